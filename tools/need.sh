#!/usr/bin/env bash
# Usage: need.sh PROGRAM...
# Installs from Debian's packages each of these programs that the machine lacks.
set -euo pipefail

have() {
  case $1 in
    postgres) command -v postgres || compgen -G '/usr/lib/postgresql/*/bin/postgres' ;;
    gcc) gcc -E - <<<'#include <stdlib.h>' ;;
    venv) python3 -c 'import ensurepip, venv' ;;
    *) command -v "$1" ;;
  esac >/dev/null 2>&1
}

package() {
  case $1 in
    postgres) echo postgresql ;;
    # The race detector needs the C headers, which gcc only recommends.
    gcc) echo gcc libc6-dev ;;
    venv) echo python3-venv ;;
    etcd) echo etcd-server ;;
    ip) echo iproute2 ;;
    unshare) echo util-linux ;;
    luacheck) echo lua-check ;;
    # Debian 13 gave promtool a package of its own.
    promtool) if apt-cache show promtool 2>/dev/null | grep -q .; then echo promtool; else echo prometheus; fi ;;
    *) echo "$1" ;;
  esac
}

missing=()
for program in "$@"; do
  have "$program" || missing+=("$program")
done
((${#missing[@]})) || exit 0

if ! command -v apt-get >/dev/null || { ((EUID)) && ! command -v sudo >/dev/null; }; then
  echo "Missing: ${missing[*]}. Install them with this system's package manager, then run make again." >&2
  exit 1
fi

apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
((EUID == 0)) || apt=(sudo "${apt[@]}")
echo "Installing with apt-get: ${missing[*]}"
echo "Debian starts the servers among them as services. The tests do not use those, so you may disable them."
"${apt[@]}" update
packages=()
for program in "${missing[@]}"; do
  read -ra names <<<"$(package "$program")"
  packages+=("${names[@]}")
done
"${apt[@]}" install -y --no-install-recommends "${packages[@]}" >/dev/null
