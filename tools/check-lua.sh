#!/usr/bin/env bash
# Lints the Redis scripts. The decision script's parts share locals, so they are checked
# joined, as the store sends them. A file that starts with #! stands alone.
set -euo pipefail

dir=store/redis/lua
whole=() parts=()
for file in "$dir"/*.lua; do
  case $file:$(head -c 2 "$file") in
    */begin.lua:* | */decide.lua:*) ;;
    *:'#!') whole+=("$file") ;;
    *) parts+=("$file") ;;
  esac
done

luacheck --quiet --no-color "${whole[@]}"
mkdir -p bin
cat "$dir/begin.lua" "${parts[@]}" "$dir/decide.lua" >bin/decision.lua
luacheck --quiet --no-color bin/decision.lua
