#!/usr/bin/env bash
# Fails if `make gen` would change a file. It leaves the work tree alone.
set -euo pipefail

fresh=$(mktemp -d)
trap 'rm -rf "$fresh"' EXIT
buf generate --output "$fresh"
go run ./tools/openapi proto/openapi.overlay.yaml "$fresh/docs/quotaweir.swagger.json"

for path in gen internal/generated/gateway docs/quotaweir.swagger.json; do
  if ! diff -rq "$fresh/$path" "$path"; then
    echo "$path is out of date: run make gen." >&2
    exit 1
  fi
done
