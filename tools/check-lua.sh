#!/usr/bin/env bash
# Lints the Redis scripts. A file that no other includes is a script; the others share its
# locals, so they are checked where it includes them, as the store sends it.
set -euo pipefail

dir=store/redis/lua
out=bin/lua

join() {
  local line
  while IFS= read -r line; do
    if [[ $line =~ ^\ *--include\ ([a-z]+) ]]; then
      join "$dir/${BASH_REMATCH[1]}.lua"
    else
      printf '%s\n' "$line"
    fi
  done <"$1"
}

rm -rf "$out"
mkdir -p "$out"
for file in "$dir"/*.lua; do
  if ! grep -qE -- "--include $(basename "$file" .lua)( |$)" "$dir"/*.lua; then
    join "$file" >"$out/${file##*/}"
  fi
done
luacheck --quiet --no-color "$out"/*.lua
