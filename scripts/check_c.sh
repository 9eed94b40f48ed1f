#!/bin/sh
# Checks the format of all C and C++, and has the compiler's warnings serve as the linter.
set -eu
cd "$(dirname "$0")/.."

git ls-files '*.c' '*.cpp' '*.h' | xargs clang-format-19 --dry-run -Werror

for file in $(git ls-files '*.c' '*.cpp'); do
  case $file in
    *.cpp) compiler="bin/skein.js c++" ;;
    *) if grep -q MPI_ "$file"; then compiler="bin/skein.js cc"; else compiler=clang-19; fi ;;
  esac
  $compiler -fsyntax-only -Wall -Werror -Wno-unused-function "$file"
done
