# How the command starts from a shell; $self is the real path of skein.js. The installed package
# goes straight to its Deno, which saves starting Node.js and works where that is not on the PATH.
# Every other case is left to skein.js.
home=${self%/*/*}

# Many builds need a compiler whose name is one word.
case ${0##*/} in skein-cc | skein-c++) set -- "${0##*skein-}" "$@" ;; esac

# Process 1 of a container inherits every orphan, and must collect it. Neither Deno nor Node.js
# does, but a shell that waits does. So there the shell stays, and passes signals on.
if [ $$ = 1 ]; then
  exec 3<&0
  sh "$self" "$@" <&3 3<&- &
  child=$!
  for signal in HUP INT TERM USR1 USR2; do
    trap "was_signalled=yes; kill -$signal $child 2>/dev/null" $signal
  done
  # A terminal sends Ctrl-C to the command too, and a second one would cut its saving short.
  if [ -t 0 ]; then trap was_signalled=yes INT; fi
  while :; do
    was_signalled=
    wait $child
    status=$?
    if [ -z "$was_signalled" ] || [ $status -le 128 ]; then exit $status; fi
  done
fi

# The flags for V8 must be those of the command's nodes: see src/runtime/process/v8_flags.ts.
case ${DENO_V8_FLAGS-} in *expose[-_]gc*) collector=gc ;; *) collector=skeinCollect ;; esac
flags=--min-semi-space-size=8,--expose-gc-as=$collector
case "$*" in
  map* | join* | cluster* | attach* | pool*--input* | pool*--output* | pool*--cluster*)
    flags=$flags,--max-semi-space-size=8,--heap-growing-percent=25 ;;
esac

# Whether the folder, or else the nearest one above it, is on a file system of this host alone.
is_local() {
  folder=$1
  while [ ! -d "$folder" ] && [ "$folder" != "${folder%/*}" ]; do folder=${folder%/*}; done
  # Only the stat of Linux knows this flag. Elsewhere the answer is empty, and nothing changes.
  case $(stat --file-system -c %T -- "${folder:-/}" 2>/dev/null) in
    '' | ext* | xfs | btrfs | zfs | f2fs | tmpfs | overlay*) return 0 ;;
  esac
  return 1
}

# Deno's cache holds SQLite databases, which can hang in a home folder that hosts share. There it
# gets a folder on this host, which leads back to the modules that have been downloaded.
shared=${XDG_CACHE_HOME:-$HOME/.cache}/deno
if [ -z "${DENO_DIR-}" ] && ! is_local "$shared"; then
  for place in "${TMPDIR:-/tmp}" /tmp /dev/shm; do
    own=$place/skein-deno-$(id -u)
    is_local "$place" || continue
    mkdir -m 700 "$own" 2>/dev/null
    # Another user could have put code into a folder of this name.
    if [ ! -d "$own" ] || [ ! -O "$own" ] || [ -L "$own" ]; then continue; fi
    for part in remote npm; do
      if [ -d "$shared/$part" ] && [ ! -d "$own/$part" ]; then
        ln -sfn "$shared/$part" "$own/$part" 2>/dev/null
      fi
    done
    export DENO_DIR="$own"
    break
  done
fi

if [ ! -f "$home/mod.ts" ] && [ "${SKEIN_RUNTIME:-deno}" = deno ]; then
  # Where npm puts it for a global install and for a local one, with install scripts and without.
  # Skein's own folder comes first, since the project may depend on another version.
  for deno in "$home"/node_modules/deno/deno "$home"/node_modules/@deno/*/deno \
    "${home%/*}"/deno/deno "${home%/*}"/@deno/*/deno; do
    if [ -x "$deno" ]; then
      export DENO_NO_UPDATE_CHECK=1
      exec "$deno" run --allow-all --quiet --no-config --no-lock --node-modules-dir=manual \
        --v8-flags="$flags" "$home/dist/main.js" "$@"
    fi
  done
fi

# Under nvm, Node.js lies beside the command, and is not on the PATH that ssh gives.
PATH=$PATH:${0%/*}
if command -v node >/dev/null; then exec node "$self" "$@"; fi
if command -v deno >/dev/null; then exec deno run --allow-all --quiet --no-config "$self" "$@"; fi
echo "skein: neither node nor deno is on the PATH" >&2
exit 127
