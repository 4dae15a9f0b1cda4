// Builds the addon from source, unless a prebuild loads or the system cannot have one.
const { spawnSync } = require('node:child_process');
const loadAddon = require('./load-addon');

function loads() {
  try {
    return Boolean(loadAddon());
  } catch {
    return false;
  }
}

if (process.platform !== 'linux') {
  console.log(`widetcp needs Linux. On ${process.platform} it can be imported, but cannot open a link.`);
} else if (process.env.npm_config_build_from_source === 'true' || !loads()) {
  const { status } = spawnSync('node-gyp', ['rebuild', '--jobs', 'max'], { stdio: 'inherit' });
  if (status !== 0) {
    console.error(
      'No prebuild of widetcp fits this system, and the source build failed. It needs g++ 11 or later, make and python3.',
    );
    process.exitCode = 1;
  }
}
