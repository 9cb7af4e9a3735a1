# shellcheck shell=bash
# What the bed's scripts share.

BED_SOURCE=$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")
# A bed's directory is this prefix and a random suffix. It is on disk, so that volumes really sync.
export BED_PREFIX=/var/tmp/hamava-bed
export BED_SOURCE

die() {
  echo "test bed: $*" >&2
  exit 1
}

# await SECONDS WHAT COMMAND...: repeats COMMAND until it succeeds.
await() {
  local limit=$1 what=$2 deadline=$((SECONDS + $1)) output
  shift 2
  until output=$("$@" 2>&1); do
    ((SECONDS < deadline)) || die "waited $limit s in vain for $what${output:+: $output}"
    sleep 0.2
  done
}

require_root() {
  ((EUID == 0)) || die "run this as root: the bed makes namespaces and containers"
}

require_inside() {
  [[ -f /run/hamava-bed ]] || die "${0##*/} works only inside the bed: use e2e/bed/run or e2e/bed/enter"
}
