import { execFileSync } from 'node:child_process';
import path from 'node:path';

const run = (program, ...args) =>
  execFileSync(program, args, {
    cwd: path.join(__dirname, '..'),
    encoding: 'utf8',
    stdio: 'pipe',
    timeout: 100_000,
  });

test('npm start verifies a transfer, and shows the wire', () => {
  const output = run('npm', 'start');
  expect(output).toMatch(/SYN\/ACK .*EDO Supported/);
  expect(output).toMatch(/extension area \(204 bytes\)/);
  expect(output).toMatch(/Verified 512 MiB and 8192 options.*\nRate: \d/);
});

test.each([
  [
    'trace-context',
    [
      '/cart is part of 00-0123456789abcdef0123456789abcdef-00000000000000a1-01',
      '/health is part of no trace',
      '/pay is part of 00-fedcba9876543210fedcba9876543210-00000000000000b2-00',
    ],
  ],
  [
    'client-address',
    ['You are 203.0.113.7:49152', 'You are 203.0.113.7:49152', 'You are 198.51.100.23', 'You are 127.0.0.66'],
  ],
  [
    'syn-token',
    ['A good token: welcome', 'An old token: ETIMEDOUT', 'No token: ETIMEDOUT', 'SYNs dropped: 2'],
  ],
])('examples/%s.js', (name, lines) => {
  expect(run(process.execPath, `examples/${name}.js`)).toBe(`${lines.join('\n')}\n`);
});
