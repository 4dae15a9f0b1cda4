// Unchanged programs under widetcp/register. Each also runs without it, and must give the same results.

import { once } from 'node:events';
import fs from 'node:fs';
import path from 'node:path';
import { text } from 'node:stream/consumers';
import { scratchFolder } from '../support/decoders';
import { makeIdentity } from '../support/identity';
import { Namespace } from '../support/namespaces';
import { NODE_MAJORS, nodeBinary } from '../support/nodes';

const scratch = scratchFolder();
const root = path.join(__dirname, '../..');
const [key, cert] = [scratch('key'), scratch('cert')];
const IMPORT = ['--import', 'widetcp/register'];
const REQUIRE = ['--require', 'widetcp/register'];
let namespace;

async function node(args, { major = 20, env = [], prefix = [] } = {}) {
  const command = [...prefix, 'env', `NODE_EXTRA_CA_CERTS=${cert}`, ...env, nodeBinary(major), ...args];
  const child = namespace.spawn(command, { cwd: root, timeout: 60_000, killSignal: 'SIGKILL' });
  const [stdout, stderr, [code]] = await Promise.all([
    text(child.stdout),
    text(child.stderr),
    once(child, 'exit'),
  ]);
  return { stdout, stderr, code };
}

async function resultOf(args, options) {
  const { stdout, ...rest } = await node(args, options);
  expect(rest).toEqual({ stderr: '', code: 0 });
  return JSON.parse(stdout);
}

const logs = (child, words) =>
  new Promise((resolve, reject) => {
    let log = '';
    for (const stream of [child.stdout, child.stderr])
      stream.on('data', (more) => (log += more).includes(words) && resolve());
    child.on('close', () => reject(new Error(log)));
  });

async function startDatabases() {
  const bin = `/usr/lib/postgresql/${fs.readdirSync('/usr/lib/postgresql').at(-1)}/bin`;
  // PostgreSQL refuses to run as root.
  const asUser = ['unshare', '--map-user=1', '--map-group=1'];
  namespace.sh(`${asUser.join(' ')} ${bin}/initdb -U test -A trust --no-sync ${scratch('data')}`);
  const settings = ['ssl=on', `ssl_cert_file=${cert}`, `ssl_key_file=${key}`, 'listen_addresses=127.0.0.1'];
  const flags = ['-D', scratch('data'), '-k', scratch('.'), ...settings.flatMap((each) => ['-c', each])];
  const postgres = namespace.spawn([...asUser, `${bin}/postgres`, ...flags]);
  const redis = namespace.spawn(['redis-server', '--bind', '127.0.0.1', '--save', ''], { cwd: scratch('.') });
  await Promise.all([logs(postgres, 'ready to accept'), logs(redis, 'Ready to accept')]);
  return postgres;
}

let postgres;

beforeAll(async () => {
  namespace = await Namespace.create();
  makeIdentity(key, cert);
  postgres = await startDatabases();
});

afterAll(async () => {
  // This lets PostgreSQL remove its shared memory.
  postgres.kill('SIGINT');
  await once(postgres, 'exit');
  namespace.close();
});

describe.each(NODE_MAJORS)('on Node %i', (major) => {
  test('Express, ws, HTTPS, HTTP/2 and fetch', async () => {
    const program = ['test/service/programs/web.js', key, cert];
    const theirs = await resultOf(program, { major });
    expect(theirs).toMatchObject({ fetch: [true, true], http2: ['a', 'b', 'c'], ws: true, inKernel: true });
    expect(await resultOf([...REQUIRE, ...program], { major })).toEqual({ ...theirs, inKernel: false });
  });

  test('plain sockets, and TLS started on them', async () => {
    const program = ['test/service/programs/sockets.js', key, cert];
    const [theirs, ours] = await Promise.all(
      [program, [...REQUIRE, ...program]].map((args) => resultOf(args, { major })),
    );
    expect(theirs).toMatchObject({
      STARTTLS: ['hello', '127.0.0.1', '127.0.0.1'],
      'onread pauses': [1, 1e5],
    });
    expect(ours).toEqual(theirs);
  });

  test('pg and ioredis, against real servers', async () => {
    const program = ['test/service/programs/databases.mjs', scratch('.')];
    const expected = (inKernel) => ({
      postgres: [
        [true, false, inKernel],
        [true, true, inKernel],
        [true, false, false],
      ],
      redis: [[null, 5000], true, 'OK'],
    });
    expect(await resultOf(program, { major })).toEqual(expected(true));
    expect(await resultOf([...IMPORT, ...program], { major })).toEqual(expected(false));
  });
});

test('WIDETCP gives the link and the settings, and IPC paths stay on node:net', async () => {
  const code = `const net = require('node:net');
    const server = net.createServer((socket) => socket.end(String(socket.optionSpace))).listen(80, async () => {
      const answers = [String(await net.connect(80, '127.0.0.1').toArray()), require('widetcp').getDefaultStack().udpPort];
      server.close(() => server.listen('${scratch('ipc')}', async () => {
        console.log(JSON.stringify([...answers, String(await net.connect('${scratch('ipc')}').toArray())]));
        server.close();
      }));
    });`;
  const env = [
    'WIDETCP={"link":{"type":"udp","port":9000},"optionSpace":"edo","cookieSecret":"sixteen bytes or more"}',
  ];
  expect(await resultOf([...IMPORT, '-e', code], { env })).toEqual(['edo', 9000, 'undefined']);
});

test.each([
  ['raw', /WIDETCP: it is not JSON/],
  ['[]', /"WIDETCP" must be an object/],
  ['{"optionspace":"edo"}', /no setting "optionspace". Did you mean "optionSpace"/],
  ['{"optionSpace":"EDO"}', /"optionSpace" must be one of 'edo'/],
  ['{"synCookies":true}', /"synCookies" must be one of/],
  ['{"link":{"type":"udp","port":70000}}', /"link.port"/],
  ['{"link":{"type":"packet","interface":"nope"}}', /no interface 'nope'/],
  ['{"cookieSecret":"hunter2"}', /at least 16/],
])('WIDETCP=%s stops the program', async (value, cause) => {
  const result = await node([...IMPORT, '-e', 'console.log("ran")'], { env: [`WIDETCP=${value}`] });
  expect(result).toEqual({ stdout: '', stderr: expect.stringMatching(cause), code: 1 });
  expect(result.stderr).not.toMatch(/hunter2/);
});

test('so does a missing capability', async () => {
  const prefix = ['setpriv', '--bounding-set', '-net_raw'];
  expect(await node([...REQUIRE, '-e', 'console.log("ran")'], { prefix })).toEqual({
    stdout: '',
    stderr: expect.stringMatching(/cannot start: .*needs CAP_NET_RAW/),
    code: 1,
  });
});
