module.exports = {
  roots: ['<rootDir>/test'],
  testMatch: ['**/*.test.ts'],
  maxWorkers: 2,
  testSequencer: '<rootDir>/test/support/sequencer.js',
  testTimeout: 120_000,
  // Reading a global through jest's sandbox is slow enough to triple the time of a simulation.
  sandboxInjectedGlobals: ['Math', 'Infinity', 'Buffer', 'Array', 'Map', 'Set', 'String'],
  // This package has only ES modules, which jest cannot load as they are.
  transformIgnorePatterns: ['/node_modules/(?!@noble/)'],
  transform: {
    '(\\.ts|/@noble/.*\\.js)$': [
      '@swc/jest',
      {
        jsc: {
          target: 'es2022',
          parser: { syntax: 'typescript' },
          transform: { useDefineForClassFields: false },
        },
      },
    ],
  },
};
