#!/usr/bin/env bash
# Makes prebuilds/ for x64 and arm64, one of them cross-compiled, and checks what they need of a system.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/need-tools.sh pack >&2

# Node's own headers, where it has them, save a download.
prefix=$(node -p "path.join(process.execPath, '../..')")
[ ! -d "$prefix/include/node" ] || export npm_config_nodedir=${npm_config_nodedir:-$prefix}

# prebuildify replaces build/, which in a checkout holds the addon in use.
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
rm -rf prebuilds
for pair in x64:x86_64 arm64:aarch64; do
  tools=${pair#*:}-linux-gnu
  mkdir "$work/$tools"
  cp -r binding.gyp package.json lib native scripts "$work/$tools"
  ln -s "$PWD/node_modules" "$work/$tools"
  (cd "$work/$tools" && CC=$tools-gcc CXX=$tools-g++ JOBS=max node_modules/.bin/prebuildify --napi --tag-libc \
    --libc glibc --arch "${pair%:*}" --target "$(node -p process.versions.node)" --strip --strip-bin "$tools-strip") >&2
  cp -r "$work/$tools/prebuilds" .
done
node scripts/check-prebuilds.js >&2
