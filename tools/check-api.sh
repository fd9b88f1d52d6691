#!/usr/bin/env bash
# Usage: check-api.sh [--write]
# Fails if the Go API breaks that of the last release, which --write saves. The
# saved copy is a file, so that a shallow clone can be checked too.
set -euo pipefail

baseline=$(cd "$(dirname "$0")" && pwd)/apidiff/baseline.zip
module=$(go list -m)
# As `make build` does: the compiled packages are then shared, and name no folder.
export CGO_ENABLED=0 GOFLAGS=-trimpath

if [[ ${1-} == --write ]]; then
  work=$(mktemp -d)
  trap 'rm -rf "$work"' EXIT
  apidiff -m -w "$work/all.zip" "$module"
  # Only what a user can import is promised.
  go list -f '{{if and .GoFiles (ne .Name "main")}}{{.ImportPath}}.x{{end}}' ./... | grep -vE '/(internal|e2e)/' |
    python3 -c '
import sys, zipfile
with zipfile.ZipFile(sys.argv[1]) as whole, zipfile.ZipFile(sys.argv[2], "w") as kept:
    for name in ["module", *sys.stdin.read().split()]:
        kept.writestr(zipfile.ZipInfo(name), whole.read(name), zipfile.ZIP_DEFLATED)
' "$work/all.zip" "$baseline"
  exit
fi

changes=$(apidiff -m -incompatible "$baseline" "$module" 2> >(grep -v '^Ignoring internal package' >&2))
# Only generated code implements a gRPC client's interface, so it may gain methods.
if grep -vE '^$|^- \./gen/quotaweir/v1\.[A-Za-z]+ServiceClient\.[A-Za-z]+: added$' <<<"$changes" >&2; then
  echo "These changes break programs that were written against the last release." >&2
  exit 1
fi
