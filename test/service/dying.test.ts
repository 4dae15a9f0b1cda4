// What peers see, and how the process ends, when a signal or an abort kills it.
import { once } from 'node:events';
import { Namespace } from '../support/namespaces';
import { NODE_MAJORS, nodeBinary } from '../support/nodes';
import { start } from '../support/remote';

let namespace;

beforeEach(async () => {
  namespace = await Namespace.create();
});

afterEach(() => namespace.close());

/** It greets each client, and does as `how` says once the test has seen them all connected. */
function victim({ open, ready }, { kind, how }) {
  const listen = (tcp) =>
    tcp.createServer((socket) => socket.on('error', () => {}).write('hello')).listen(7000);
  const listener = () => process.send({ heard: true });
  const blocked = () => {
    require('node:fs').writeSync(2, 'blocked');
    for (;;);
  };
  const acts = {
    idle() {},
    blocked,
    abort: () => process.abort(),
    'out of memory'() {
      for (const kept = []; ; ) kept.push(Array(1e5).fill(0));
    },
    'listening once'() {},
    'in a worker'() {},
    busy() {
      const tcp = open(kind);
      const churn = () => tcp.connect(1, '127.0.0.1').on('error', churn);
      for (let count = 0; count < 200; count++) churn();
    },
  };
  if (how === 'listening once') process.once('SIGTERM', listener);
  process.on('message', () => process.send({ isActing: true }, acts[how]));
  if (how !== 'in a worker') return void listen(open(kind)).on('listening', () => ready());
  const code = `(${listen})(require(${JSON.stringify(require.resolve('../..'))}))
    .on('listening', () => require('node:worker_threads').parentPort.postMessage(0))`;
  new (require('node:worker_threads').Worker)(code, { eval: true }).on('message', () => ready());
}

/** Holds idle connections, so that only a reset can end them. */
async function witness({ open, once, ready }, kind) {
  const tcp = open(kind);
  const sockets = Array.from({ length: 50 }, (_, index) =>
    tcp.connect(7000, index % 2 ? '::1' : '127.0.0.1'),
  );
  await Promise.all(sockets.map((socket) => once(socket, 'data')));
  ready();
  const errors = await Promise.all(sockets.map((socket) => once(socket, 'error')));
  return [...new Set(errors.map(([{ code }]) => code))];
}

async function kill(how, signal, { kind = {}, peerKind = 'linux', major = 20 } = {}) {
  const limits = ['prlimit', '--core=0', 'env', 'NODE_OPTIONS=--max-old-space-size=64'];
  const dying = start([...namespace.prefix, ...limits], victim, { kind, how }, nodeBinary(major));
  await dying.ready;
  const peer = start(namespace, witness, peerKind);
  await peer.ready;
  const hasActed = how === 'blocked' ? once(dying.child.stderr, 'data') : once(dying.child, 'message');
  dying.child.send('act');
  await hasActed;
  if (how === 'listening once') {
    dying.child.kill(signal);
    await once(dying.child, 'message');
  }
  if (signal) dying.child.kill(signal);
  return [await peer.result, await dying.exit];
}

describe.each(NODE_MAJORS)('on Node %i, peers get a reset, and the status is the signal’s', (major) => {
  test.each([
    ['idle', 'SIGTERM'],
    ['idle', 'SIGINT'],
    ['idle', 'SIGHUP'],
    ['blocked', 'SIGINT'],
    ['busy', 'SIGTERM'],
    ['listening once', 'SIGTERM'],
    ['in a worker', 'SIGTERM'],
    ['abort', undefined],
    ['out of memory', undefined],
  ])('%s, %s', async (how, signal) => {
    expect(await kill(how, signal, { major })).toEqual([['ECONNRESET'], signal ?? 'SIGABRT']);
  });
});

test.each([
  [{ type: 'packet', interface: 'lo' }, 'linux'],
  [{ type: 'udp', port: 9000 }, { link: { type: 'udp', peerPort: 9000 } }],
])('so it is on the link %j', async (link, peerKind) => {
  expect(await kill('idle', 'SIGTERM', { kind: { link }, peerKind })).toEqual([['ECONNRESET'], 'SIGTERM']);
});

test('a listener, added before or after the stack opens, takes the signal, and the connections go on', async () => {
  const task = async ({ widetcp, net, once }) => {
    const before = once(process, 'SIGINT');
    const server = widetcp.createServer((socket) => socket.pipe(socket)).listen(7000);
    const after = once(process, 'SIGTERM');
    const socket = net.connect(7000, '127.0.0.1');
    await once(server, 'connection');
    for (const signal of ['SIGINT', 'SIGTERM']) process.kill(process.pid, signal);
    await Promise.all([before, after]);
    server.close();
    return String(await socket.end('alive').toArray());
  };
  const { result, exit } = start(namespace, task);
  expect([await result, await exit]).toEqual(['alive', 0]);
});
