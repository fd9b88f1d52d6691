#!/usr/bin/env bash
# Usage: dist.sh FOLDER VERSION OS/ARCH...
# Writes an archive for each platform, and their checksums, into FOLDER.
set -euo pipefail

out=$1 version=$2
shift 2
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
mkdir -p "$out"

archives=()
for platform in "$@"; do
  os=${platform%/*} arch=${platform#*/}
  name=quotaweir_${version}_${os}_${arch}
  mkdir "$stage/$name"
  GOOS=$os GOARCH=$arch CGO_ENABLED=0 go build -trimpath -ldflags "-s -w -X main.version=$version" \
    -o "$stage/$name/" ./cmd/quotaweir
  cp LICENSE README.md "$stage/$name/"
  if [[ $os == linux ]]; then
    cp deploy/quotaweir.service "$stage/$name/"
  fi
  tar -C "$stage" -czf "$out/$name.tar.gz" "$name"
  archives+=("$name.tar.gz")
  echo "$out/$name.tar.gz"
done

sum=(sha256sum)
command -v sha256sum >/dev/null || sum=(shasum -a 256)
(cd "$out" && "${sum[@]}" "${archives[@]}" >SHA256SUMS)
echo "$out/SHA256SUMS"
