// Finds the addon: a source build if there is one, else the prebuild for this system. Plain JavaScript,
// because the install script needs it before TypeScript has been compiled.
const { readFileSync } = require('node:fs');
const path = require('node:path');
const findBuild = require('node-gyp-build').path;

// node-gyp-build recognises only Alpine, and musl's loader may accept a library that was built for glibc.
function runsOnMusl() {
  try {
    return readFileSync('/proc/self/maps', 'latin1').includes('/ld-musl-');
  } catch {
    return false;
  }
}

module.exports = function loadAddon() {
  const file = findBuild(path.join(__dirname, '..'));
  if (file.endsWith('.glibc.node') && runsOnMusl())
    throw new Error('The prebuilds need glibc, and this is musl.');
  return require(file);
};
