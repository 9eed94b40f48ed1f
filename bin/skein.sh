# How the command starts from a shell; $self is the real path of skein.js. The installed package
# goes straight to its Deno, which saves starting Node.js and works where that is not on the PATH.
# Every other case is left to skein.js.
home=${self%/*/*}

# The flags for V8 must be those of the command's nodes: see src/runtime/process/v8_flags.ts.
case ${DENO_V8_FLAGS-} in *expose[-_]gc*) collector=gc ;; *) collector=skeinCollect ;; esac
flags=--min-semi-space-size=8,--expose-gc-as=$collector
case "$*" in
  map* | join* | cluster* | attach* | pool*--input* | pool*--output* | pool*--cluster*)
    flags=$flags,--max-semi-space-size=8,--heap-growing-percent=25 ;;
esac

if [ ! -f "$home/mod.ts" ] && [ "${SKEIN_RUNTIME:-deno}" = deno ]; then
  # Where npm puts it for a local install and for a global one, with install scripts and without.
  for deno in "${home%/*}"/deno/deno "$home"/node_modules/deno/deno \
    "${home%/*}"/@deno/*/deno "$home"/node_modules/@deno/*/deno; do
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
