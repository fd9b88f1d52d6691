#!/usr/bin/env bash
# Usage: test.sh MODULE...
# Runs every test of these Go modules under the race detector. A skipped test is a failure.
set -euo pipefail

events=$(mktemp)
trap 'rm -f "$events"' EXIT

status=0
for module in "$@"; do
  # -count=1: Go's test cache cannot see a change in the programs that tests start.
  (cd "$module" && gotestsum --format pkgname --format-hide-empty-pkg --jsonfile "$events" -- \
    -race -count=1 -timeout 30m ./...) || status=1
  if grep '"Action":"skip".*"Test":' "$events" >&2; then
    echo "These tests of $module were skipped. Under make test, every test must run." >&2
    status=1
  fi
done
exit "$status"
