# shellcheck shell=bash
# Puts `hamava` on PATH: the one in the directory HAMAVA_BINARIES, or else the debug build.

target=$(cargo metadata --format-version 1 --no-deps | sed -E 's/.*"target_directory":"([^"]*)".*/\1/')
if [[ -z ${HAMAVA_BINARIES:-} ]]; then
  # Built as `cargo test` builds it, so that nothing is compiled twice.
  cargo test --workspace --no-run --test processes
  HAMAVA_BINARIES=$target/debug
fi
PATH=$(readlink -f "$HAMAVA_BINARIES"):$PATH
