#!/usr/bin/env bash
# Checks the C++ with clang-format and clang-tidy. With --fix, formats it instead.
set -euo pipefail
cd "$(dirname "$0")/.."

mapfile -t files < <(find native test/native -name '*.cc' -o -name '*.h')
if [ "${1:-}" = --fix ]; then
  exec clang-format -i "${files[@]}"
fi
clang-format --dry-run --Werror "${files[@]}"

generated=$(mktemp -d)
trap 'rm -rf "$generated"' EXIT
node scripts/layout-header.js "$generated/layout.h"
node_headers=$(node -p "require('node:path').join(process.execPath, '../../include/node')")
printf '%s\n' "${files[@]}" | grep '\.cc$' | grep -vx native/addon.cc | xargs -P "$(nproc)" -I{} \
  clang-tidy --quiet {} -- -std=c++20 -Inative -I"$generated" -isystem "$node_headers" \
  -isystem node_modules/node-addon-api -DNAPI_DISABLE_CPP_EXCEPTIONS 2> >(grep -v 'warnings generated' >&2)
