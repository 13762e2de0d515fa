#!/usr/bin/env bash
# Shows that the source builds for 64-bit Arm and for Windows. Nothing here runs what it builds.
# On Debian: apt-get install g++-aarch64-linux-gnu g++-mingw-w64-x86-64-posix
set -euo pipefail
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT

for compiler in aarch64-linux-gnu-g++ x86_64-w64-mingw32-g++-posix; do
    CXX=$compiler python "$(dirname "$0")/build.py" --out "$work" -- -Wall -Wextra -Werror
    # The entry points must be visible to the loader.
    "${compiler%g++*}objdump" -p -T "$work/baseline.so" 2>/dev/null >"$work/symbols" || true
    grep -q unsim_load_reverse "$work/symbols"
    echo "$compiler: built"
done
