# shellcheck shell=bash
# The first release, with which this checkout stays compatible.

release=981a9dc36f25aa26a7a2f27578e3996583959a9e
release_cache=${XDG_CACHE_HOME:-$HOME/.cache}/hamava/releases/$release

# Puts the release's files into $release_cache/source, unless they are there.
unpack_release() {
  [[ ! -d $release_cache/source ]] || return 0
  if ! git cat-file -e "$release^{commit}" 2>/dev/null; then
    # Not every server hands out a commit by its id.
    git fetch --quiet origin "$release" || git fetch --quiet --unshallow origin
  fi
  rm -rf "$release_cache/partial"
  mkdir -p "$release_cache/partial"
  git archive "$release" | tar -x -C "$release_cache/partial"
  mv "$release_cache/partial" "$release_cache/source"
}
