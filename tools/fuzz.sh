#!/usr/bin/env bash
# Usage: fuzz.sh DURATION
# Runs each fuzzer of the main module in turn, since go test takes one at a time.
set -euo pipefail

go list -f '{{.Dir}}' ./... | while read -r dir; do
  { grep -sho '^func Fuzz[A-Za-z0-9_]*' "$dir"/*_test.go || true; } | while read -r _ fuzzer; do
    echo "$fuzzer in ${dir#"$PWD"/}"
    go test -run '^$' -fuzz "^$fuzzer\$" -fuzztime "$1" "$dir" </dev/null
  done
done
