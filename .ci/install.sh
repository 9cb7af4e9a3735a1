# shellcheck shell=bash

export CARGO_TARGET_DIR="${CARGO_TARGET_DIR:-${XDG_CACHE_HOME:-$HOME/.cache}/hamava/target}"

# install_missing PROGRAM[:PACKAGE]...: installs Debian's package for each program that is not on PATH.
install_missing() {
  local wanted missing=()
  for wanted; do command -v "${wanted%%:*}" >/dev/null || missing+=("${wanted##*:}"); done
  ((${#missing[@]} > 0)) || return 0
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}
