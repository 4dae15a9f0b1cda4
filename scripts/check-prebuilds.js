// Fails if a prebuild needs a newer system library than docs/deployment.md promises.
const { execFileSync } = require('node:child_process');
const path = require('node:path');

// glibc 2.17 is the first with arm64, and the C++ runtime is that of GCC 4.8, its contemporary.
const OLDEST = { GLIBC: '2.17', GLIBCXX: '3.4.19', CXXABI: '1.3.7', GCC: '4.8.0' };
const LIBRARIES = /^(lib(c|m|pthread|gcc_s|stdc\+\+)|ld-linux-[\w-]+)\.so\.\d$/;
const MACHINES = { x64: 'X86-64', arm64: 'AArch64' };

const isNewer = (version, than) => version.localeCompare(than, 'en', { numeric: true }) > 0;

function faultsOf(file, machine) {
  const elf = execFileSync('readelf', ['--wide', '--file-header', '--dynamic', '--version-info', file], {
    encoding: 'utf8',
  });
  const versions = [...elf.matchAll(/Name: ([A-Z]+)_(\S+)/g)];
  const libraries = [...elf.matchAll(/Shared library: \[(.*)\]/g)].map(([, name]) => name);
  return [
    ...(elf.includes(machine) ? [] : [`is not for ${machine}`]),
    ...libraries.filter((name) => !LIBRARIES.test(name)).map((name) => `needs ${name}`),
    ...versions
      .filter(([, family, version]) => !OLDEST[family] || isNewer(version, OLDEST[family]))
      .map(([, family, version]) => `needs ${family}_${version}`),
  ];
}

const folder = process.argv[2] ?? path.join(__dirname, '..', 'prebuilds');
for (const [arch, machine] of Object.entries(MACHINES)) {
  const faults = faultsOf(path.join(folder, `linux-${arch}`, 'widetcp.glibc.node'), machine);
  console.log(`linux-${arch} ${faults.join(', ') || `loads on glibc ${OLDEST.GLIBC}`}`);
  if (faults.length > 0) process.exitCode = 1;
}
