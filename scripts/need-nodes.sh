#!/usr/bin/env bash
# Fetches the builds of Node that the tests run widetcp on, from the packages behind npm's `node`.
# They are not devDependencies because each would put its own `node` on the scripts' PATH.
set -euo pipefail
cd "$(dirname "$0")/.."
cache=node_modules/.cache/nodes
here=$(node -p process.arch)
[ "$here" = x64 ] && other=arm64 || other=x64

for build in "$here@20.20.2" "$here@22.24.0" "$here@24.23.0" "$other@20.20.2"; do
  target=$cache/${build%%.*}
  [ -x "$target" ] && continue
  mkdir -p "$cache"
  tarball=$cache/$(npm pack --silent --pack-destination "$cache" "node-linux-$build")
  tar -xzOf "$tarball" package/bin/node >"$target.part"
  chmod +x "$target.part"
  mv "$target.part" "$target"
  rm "$tarball"
done
