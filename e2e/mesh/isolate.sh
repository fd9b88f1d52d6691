#!/usr/bin/env bash
# Usage: isolate.sh COMMAND...
# Runs a command with no network but loopback, and ends whatever it leaves running.
# Envoy Gateway listens on every address, and has no setting for that.
set -euo pipefail

if ((EUID)); then
  echo "These tests need root, to make namespaces and to run the image as its own user." >&2
  exit 1
fi
# The shell stays, since the first process of a namespace has to reap its orphans.
exec unshare --net --mount --pid --fork --kill-child --mount-proc bash -c 'ip link set lo up && "$@"; exit' isolate "$@"
