import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import path from 'node:path';
import { Namespace } from './support/namespaces';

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
      'The headers were: host, connection',
      'shop /apples',
      '  stock /count/apples',
      'shop /pears',
      '  stock /count/pears',
    ],
  ],
  ['client-address', ['You are 203.0.113.7', 'You are 203.0.113.7', 'You are 127.0.0.66']],
  ['messages', ['sleep has priority 0', 'eat has priority 1', 'run has priority 2']],
  [
    'syn-token',
    ['A good token: welcome', 'An old token: ETIMEDOUT', 'No token: ETIMEDOUT', 'SYNs dropped: 2'],
  ],
])('examples/%s.js', (name, lines) => {
  expect(run(process.execPath, `examples/${name}.js`)).toBe(`${lines.join('\n')}\n`);
});

test('examples/fingerprint.js knows Linux by its SYN', async () => {
  const namespace = await Namespace.create();
  const example = namespace.spawn([process.execPath, path.join(__dirname, '../examples/fingerprint.js')]);
  await once(example.stdout, 'data');
  namespace.sh('curl -s http://127.0.0.1:8080/');
  const [line] = await once(example.stdout, 'data');
  namespace.close();
  expect(String(line)).toMatch(/^::ffff:127.0.0.1: ttl 64, 0 hops, window \d+, DF, mss,sok,ts,nop,ws\n$/);
});
