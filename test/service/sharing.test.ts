// Several stacks on one port, with Linux as the client wherever it can be.
import { once } from 'node:events';
import fs from 'node:fs';
import { KINDS, nft, sh, UDP_PORT, until, World } from '../hosts/world';
import { driven } from '../support/driven';
import { start } from '../support/remote';

const SHARED = { reusePort: true };
const ONLY_NET_RAW = ['setpriv', '--bounding-set', '-all,+net_raw,+dac_override'];
const SERVERS = { ...KINDS, udp: { link: { type: 'udp', port: UDP_PORT, reusePort: true } } };

let world;
let host;
let peer;

beforeEach(async () => {
  world = new World('raw');
  ({ host, peer } = await world.pair());
});

afterEach(() => world.close());

function program(end, name, input, prefix = []) {
  const started = driven([...end.namespace.prefix, ...prefix], ['service/member', name], input);
  world.children.push(started.child);
  return started;
}

async function member(link, name, options = SHARED) {
  const server = program(host, 'server', { kind: SERVERS[link], name }, ONLY_NET_RAW);
  expect(await server.listen(options)).toBe('listening');
  return server;
}

/** The kernel spreads UDP by the peer's port, so that link's client has many stacks. */
const clientFor = (link, address = host.v4) =>
  program(peer, 'client', {
    host: address,
    ...(link === 'udp'
      ? { kind: { link: { type: 'udp', peerPort: UDP_PORT } }, stacks: 40 }
      : { kind: 'linux' }),
  });

const kernelCount = (name) => Number(sh(peer, `nstat -asz ${name}`).match(/ (\d+) /)[1]);

describe.each([
  ['raw', 'v4'],
  ['raw', 'v6'],
  ['packet', 'v4'],
  ['packet', 'v6'],
  ['udp', 'v4'],
])('on the %s link, over %s, with CAP_NET_RAW alone', (link, family) => {
  test('a connection stays with its stack while others join, drain and are killed', async () => {
    const client = clientFor(link, host[family]);
    const a = await member(link, 'a');
    expect(await client.hold(80)).toEqual(['a']);
    const b = await member(link, 'b');
    await member(link, 'c');
    expect(await client.check()).toEqual(['a true']);
    expect(await client.hold(80)).toEqual(['a', 'b', 'c']);

    await a.close();
    expect(await client.hold(80)).toEqual(['b', 'c']);
    expect(await client.check()).toEqual(['a true', 'b true', 'c true']);

    b.child.kill('SIGKILL');
    await b.exit;
    expect(await client.hold(80)).toEqual(['c']);
    expect(await client.check()).toEqual(['a true', 'b ECONNRESET', 'c true']);
  });

  test('once every server has closed, connections are refused, and the old ones go on', async () => {
    const client = clientFor(link, host[family]);
    const servers = [await member(link, 'a'), await member(link, 'b')];
    expect(await client.hold(40)).toEqual(['a', 'b']);
    for (const server of servers) await server.close();
    expect(await client.hold(40)).toEqual(['ECONNREFUSED']);
    expect(await client.check()).toEqual(['a true', 'b true']);
  });
});

describe.each(['raw', 'packet'])('on the %s link', (link) => {
  test('a successor listens while the old connections finish, and keeps the port to itself', async () => {
    const client = clientFor(link);
    const old = await member(link, 'old', {});
    const next = program(host, 'server', { kind: KINDS[link], name: 'next' });
    await client.hold(40);
    expect([await next.listen({}), await next.listen(SHARED)]).toEqual(['EADDRINUSE', 'EADDRINUSE']);
    await old.close();
    expect(await next.listen({})).toBe('listening');
    expect([await old.listen({}), await old.listen(SHARED)]).toEqual(['EADDRINUSE', 'EADDRINUSE']);
    expect(await client.hold(40)).toEqual(['next']);
    expect(await client.check()).toEqual(['next true', 'old true']);
    await next.close();
    expect(await old.listen({})).toBe('listening');
    expect(await client.hold(40)).toEqual(['old']);
    expect(await client.check()).toEqual(['next true', 'old true']);
  });

  test('each segment reaches only one stack, once the members have settled', async () => {
    const client = clientFor(link);
    const servers = [await member(link, 'a'), await member(link, 'b')];
    await client.hold(100);
    await client.check();
    const received = await Promise.all(servers.map(async (server) => (await server.stats()).segmentsIn));
    expect(received[0] + received[1]).toBeLessThanOrEqual(
      kernelCount('TcpOutSegs') + kernelCount('TcpRetransSegs'),
    );
    expect(Math.min(...received) / Math.max(...received)).toBeGreaterThan(0.3);
  });
});

test('the SYNs in a closing server’s queue are passed on, and none has to be sent again', async () => {
  const client = clientFor('raw');
  await client.check();
  const a = await member('raw', 'a');
  await member('raw', 'b');
  const closed = a.closeAfterBlocking(300);
  await once(a.child, 'message');
  expect(await client.hold(60)).toEqual(['b']);
  await closed;
  expect(kernelCount('TcpExtTCPSynRetrans')).toBe(0);
});

test('a handshake that a closing server has answered is finished, and not reset', async () => {
  const client = clientFor('raw');
  const a = await member('raw', 'a');
  // Without the client's ACKs, the handshakes stay pending until the server repeats its SYN/ACKs.
  nft(host, 'table inet t { chain c { type filter hook input priority 0; tcp flags ack drop; }; }');
  const names = client.hold(20);
  await until(async () => (await a.stats()).pendingHandshakes === 20);
  await member('raw', 'b');
  await a.close();
  nft(host, 'flush ruleset');
  expect([await names, await client.check()]).toEqual([['a'], ['a true']]);
});

test('a SYN that meets the old server’s TIME-WAIT goes to its successor', async () => {
  const serve = ({ widetcp, ready }, name) => {
    const server = widetcp.createServer((socket) => {
      socket.end(name).on('close', () => server.close(() => process.send({ isClosed: true })));
    });
    process.on('message', () => {});
    server.listen(7000, () => ready());
  };
  const ask = async ({ net }, host) =>
    String(await net.connect({ host, port: 7000, localPort: 5000 }).toArray());
  const answers = [];
  for (const name of ['old', 'next']) {
    const server = start(host.namespace, serve, name);
    await server.ready;
    const isClosed = new Promise((resolve) =>
      server.child.on('message', (sent) => sent.isClosed && resolve()),
    );
    answers.push(await start(peer.namespace, ask, host.v4).result);
    await isClosed;
  }
  expect([answers, kernelCount('TcpExtTCPSynRetrans')]).toEqual([['old', 'next'], 0]);
});

test('a SYN that follows a reset in one batch is not refused by the closed server that had the path', async () => {
  const client = clientFor('raw');
  const a = await member('raw', 'a');
  await client.hold(1, { localPort: 5000 });
  await clientFor('raw').hold(1);
  await member('raw', 'b');
  await a.close();
  a.block(300);
  await once(a.child, 'message');
  await client.resetAll();
  expect(await client.hold(1, { localPort: 5000 })).toEqual(['b']);
});

test.each([
  ['narrower', '0.0.0.0', '10.77.0.1'],
  ['wider', '10.77.0.1', '0.0.0.0'],
])(
  'a draining stack cannot listen on a %s address than its group’s, and trying harms nothing',
  async (_, first, second) => {
    const client = clientFor('raw');
    const a = await member('raw', 'a', { ...SHARED, host: first });
    await client.hold(20);
    await member('raw', 'b', { ...SHARED, host: first });
    await a.close();
    expect(await a.listen({ ...SHARED, host: second })).toBe('EADDRINUSE');
    expect([await client.hold(20), await client.check()]).toEqual([['b'], ['a true', 'b true']]);
  },
);

test('stacks on a shared UDP port connect on different paths, and each hears its own ICMP errors', async () => {
  sh(host, 'echo 40000 40099 > /proc/sys/net/ipv4/ip_local_port_range');
  const clients = [0, 1].map(() => program(host, 'client', { kind: SERVERS.udp, host: peer.v4 }));
  for (const client of clients) await client.check();
  for (const client of clients) expect(await client.hold(1)).toEqual(['ECONNREFUSED']);
  await program(peer, 'server', { kind: KINDS.udp, name: 'far' }).listen({});
  for (const client of clients) expect(await client.hold(45)).toEqual(['far']);
  for (const client of clients) expect(await client.check()).toEqual(['far true']);
});

test('thousands of connections stay claimed as the table grows', async () => {
  const client = clientFor('raw');
  await member('raw', 'a');
  const more = Array.from({ length: 7 }, () => clientFor('raw'));
  for (const each of [client, ...more]) await each.hold(800);
  await member('raw', 'b');
  for (const each of [client, ...more]) expect(await each.check()).toEqual(['a true']);
});

test('worker threads share a port', async () => {
  const task = async ({ once, ready }) => {
    const { Worker } = require('node:worker_threads');
    const code = `const { parentPort, workerData } = require('node:worker_threads');
      require(${JSON.stringify(require.resolve('../..'))}).createServer((socket) => socket.end(workerData))
        .listen({ port: 7000, reusePort: true }, () => parentPort.postMessage('up'));`;
    const workers = ['a', 'b'].map((workerData) => new Worker(code, { eval: true, workerData }));
    await Promise.all(workers.map((worker) => once(worker, 'message')));
    ready();
    await once(process, 'message');
    await workers[0].terminate();
  };
  const threads = start(host.namespace, task);
  await threads.ready;
  const client = clientFor('raw');
  expect(await client.hold(40)).toEqual(['a', 'b']);
  threads.child.send('terminate');
  await threads.result;
  expect(await client.hold(40)).toEqual(['b']);
});

test('neither a server of the kernel’s nor another user’s stack is joined', async () => {
  const code =
    'import socket, sys; s = socket.create_server(("", 7001), reuse_port=True); print(flush=True); sys.stdin.read()';
  await once(host.namespace.spawn(['/usr/bin/python3', '-c', code]).stdout, 'data');
  await member('raw', 'ours');
  const task = async ({ widetcp, once }) => {
    const stack = widetcp.createStack();
    const outcome = (port) =>
      once(stack.createServer().listen({ port, reusePort: true }).unref(), 'listening').then(
        () => 'listening',
        ({ code }) => code,
      );
    const results = [await outcome(7001)];
    // A user namespace has no other user to become, and there only the first is tried.
    if (require('node:fs').readFileSync('/proc/self/uid_map', 'latin1').includes('4294967295')) {
      process.seteuid(65534);
      results.push(await outcome(7000));
    }
    return [...new Set(results)];
  };
  expect(await start(host.namespace, task).result).toEqual(['EADDRINUSE']);
});

test('the last member removes the group’s file, and a later group removes one whose members were killed', async () => {
  const port = 7777;
  const files = () =>
    fs.readdirSync('/dev/shm').filter((name) => name.startsWith('widetcp-') && name.endsWith(`-${port}`));
  const killed = await member('raw', 'a', { ...SHARED, port });
  expect(files().map((name) => fs.statSync(`/dev/shm/${name}`).mode & 0o777)).toEqual([0o600, 0o600]);
  killed.child.kill('SIGKILL');
  await killed.exit;
  await member('raw', 'b');
  expect(files()).toEqual([]);
  await (await member('raw', 'c', { ...SHARED, port })).close();
  expect(files()).toEqual([]);
});

test.each(['v4', 'v6'])(
  'a datagram that another stack passes on keeps its CE mark, over %s',
  async (family) => {
    const client = clientFor('udp', host[family]);
    await member('udp', 'a');
    await client.hold(40, { ecn: true });
    // The kernel now gives about half of the datagrams to the newcomer, which has none of the connections.
    await member('udp', 'b');
    const mark = 'ip ecn ect0 ip ecn set ce; ip6 ecn ect0 ip6 ecn set ce;';
    const noteEce = `udp sport ${UDP_PORT} @th,169,1 1 add @echoed { udp dport };`;
    nft(host, `table inet t { chain c { type filter hook input priority 0; ${mark} }; }`);
    nft(
      peer,
      `table inet t { set echoed { type inet_service; flags dynamic; }; chain c { type filter hook input priority 0; ${noteEce} }; }`,
    );
    expect(await client.check()).toEqual(['a true']);
    const { nftables } = JSON.parse(sh(peer, 'nft -j list set inet t echoed'));
    expect(nftables.at(-1).set.elem).toHaveLength(40);
  },
);
