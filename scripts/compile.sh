#!/usr/bin/env bash
# Compiles lib/ into dist/. The types come from tsc, and the JavaScript from Rollup, which joins tsc's modules.
set -euo pipefail
cd "$(dirname "$0")/.."
PATH=$PWD/node_modules/.bin:$PATH
rm -rf dist build/lib
# Rollup needs ES modules. `npm run typecheck` checks the source as the CommonJS that it ends up as.
tsc --noCheck --module preserve --moduleResolution bundler --outDir build/lib --declarationDir dist
rollup --config --silent
cp build/lib/index.mjs dist
