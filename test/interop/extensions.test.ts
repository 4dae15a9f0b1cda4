// Every extension against the kernel's own TCP, and Inner Space through a real NAT, in network namespaces.
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { scratchFolder, tshark } from '../support/decoders';
import { Namespace, vethPair } from '../support/namespaces';
import { run, start } from '../support/remote';

const scratch = scratchFolder();
const ROUNDS = 3;
let left;
let right;
let nextPort = 7000;

beforeAll(async () => {
  [left, right] = await vethPair();
  // Fast Open for clients and servers, and for listeners that did not ask.
  for (const { namespace } of [left, right]) namespace.sh('echo 1027 > /proc/sys/net/ipv4/tcp_fastopen');
});

afterAll(() => {
  for (const { namespace } of [left, right]) namespace.close();
});

/** Echoes each request. It takes connections until one is empty, and returns what the others had. */
async function serve({ open, record, digest, ready }, { kind, host, port, options }) {
  const tcp = open(kind);
  const requests = [];
  await new Promise((resolve) => {
    const server = tcp.createServer({ allowHalfOpen: true, ...options }, (socket) => {
      const [got, info] = [record(socket), socket.info?.()];
      socket.on('end', () => {
        socket.end(got.data);
        if (got.length === 0) server.close(resolve);
      });
      requests.push({ got, info });
    });
    server.listen({ host, port }, ready);
  });
  await tcp.close?.();
  return requests.slice(0, -1).map(({ got, info }) => ({
    digest: digest(got.data),
    options: got.options.map(({ offset, data }) => [offset, digest(data)]),
    info,
  }));
}

async function ask({ open, record, digest, noise }, { kind, host, port, options, lengths, withOption }) {
  const tcp = open(kind);
  const replies = [];
  for (const length of [...lengths, 0]) {
    const socket = tcp.connect({ host, port, ...options });
    if (withOption && length > 0) socket.sendOption({ exid: 1, data: noise(200) });
    const { data, error } = await record(socket.end(noise(length, length))).closed;
    const option = digest(noise(200));
    replies.push({
      sent: digest(noise(length, length)),
      got: digest(data),
      error,
      option,
      info: socket.info?.(),
    });
  }
  await tcp.close?.();
  return replies.slice(0, -1);
}

/** Checks that the server accepted exactly one connection for each request, with exactly its bytes. */
async function converse(client, server, { from = right.namespace, ...job } = {}) {
  const shared = { host: left.v4, port: nextPort++, lengths: [100, 200, 1 << 20], ...job };
  const served = start(left.namespace, serve, { ...shared, ...server });
  await served.ready;
  const replies = await run(from, ask, { ...shared, ...client });
  const requests = await served.result;
  const sent = replies.map((reply) => reply.sent);
  expect([requests.map(({ digest }) => digest), replies.map(({ got, error }) => error ?? got)]).toEqual([
    sent,
    sent,
  ]);
  return { replies, requests };
}

const LINUX = { kind: 'linux' };
const ours = (options, stack = {}) => ({ kind: { link: { type: 'raw' }, ...stack }, options });
const TRUST = { trust: ['10.77.0.0/16'] };
const inner = (innerSpace) => ({ optionSpace: 'inner-space', innerSpace });

test.each([
  ['long-options', { optionSpace: 'long-options' }],
  ['extended-segments', { optionSpace: 'extended-segments' }],
  ['tcpct', { optionSpace: 'tcpct', tcpct: { synDataLimit: 496 } }],
  ['inner-space', inner({})],
  ['inner-space', inner({ handshake: 'explicit', dpiTraversal: true })],
  ['inner-space', { ...inner({ handshake: 'single' }), fastOpen: true }],
  ['aggregate', { aggregate: true }],
  ['echo', { echo: true, echoCookie: true }],
  ['rfc1072Echo', { rfc1072Echo: true }],
  ['ttcp', { ttcp: true }],
])('a Linux server has plain TCP, and no byte but the stream’s, from %s: %j', async (name, options) => {
  const { replies } = await converse(ours(options), LINUX);
  for (const { info } of replies)
    expect(info).toMatchObject({ optionSpace: null, declined: { [name]: expect.any(String) } });
  expect(replies.at(-1).info).toMatchObject({ sack: true, mss: 1460 });
});

test.each([
  ['everything', { synCookies: 'auto' }],
  ['everything, and SYN cookies', { synCookies: 'always' }],
  ['a SYN/ACK that asks for extended segments', { extendedSegments: { ask: true } }],
])('a Linux client has plain TCP from a server with %s', async (_, more) => {
  const optionSpace = ['inner-space', 'tcpct', 'long-options', 'extended-segments', 'edo'];
  const others = {
    aggregate: true,
    echo: true,
    echoCookie: true,
    rfc1072Echo: true,
    fastOpen: true,
    ttcp: TRUST,
  };
  const { requests } = await converse(LINUX, ours({ optionSpace, ...others, ...more }), {
    lengths: [1 << 20],
  });
  expect(requests[0].info).toMatchObject({ optionSpace: null, extensions: [], sack: true });
});

test.each(['long-options', 'extended-segments', 'inner-space', 'tcpct'])(
  '%s carries long options between two packet links',
  async (optionSpace) => {
    const on = ({ device }) => ours({ optionSpace }, { link: { type: 'packet', interface: device } });
    const { replies, requests } = await converse(on(right), on(left), {
      withOption: true,
      lengths: [1, 16 << 20],
    });
    expect(requests.map(({ options }) => options)).toEqual(replies.map(({ option }) => [[0, option]]));
  },
);

describe('Fast Open', () => {
  const passiveOpens = () =>
    Number(left.namespace.sh('nstat -asz TcpExtTCPFastOpenPassive').match(/Passive +(\d+)/)[1]);

  test('Linux takes the data in our SYN', async () => {
    const before = passiveOpens();
    const capture = scratch('fast-open.pcapng');
    const { replies } = await converse(ours({ fastOpen: true }, { capture }), LINUX);
    expect(replies.map(({ info }) => info.earlyBytes)).toEqual([0, 200, 1428]);
    // The empty connection that stops the server has a cookie too.
    expect(passiveOpens() - before).toBe(3);
    expect(tshark(capture, 'tcp.flags == 2 && tcp.options.tfo.cookie && tcp.len > 0')).toHaveLength(2);
  });

  test('we take the data in Linux’s SYN', async () => {
    const port = nextPort++;
    const served = start(left.namespace, serve, { host: left.v4, port, ...ours({ fastOpen: true }) });
    await served.ready;
    const program = `
import socket
for request in [b'request %d' % n for n in range(${ROUNDS})] + [b'']:
    with socket.socket() as s:
        s.sendto(request, socket.MSG_FASTOPEN, ('${left.v4}', ${port}))
        s.shutdown(socket.SHUT_WR)
        print(s.makefile().read())`;
    const python = right.namespace.spawn(['/usr/bin/python3', '-c', program], {
      stdio: ['ignore', 'pipe', 'inherit'],
    });
    const [output] = await Promise.all([text(python.stdout), once(python, 'exit')]);
    expect(output.trim().split('\n')).toEqual(['request 0', 'request 1', 'request 2']);
    expect((await served.result).map(({ info }) => info.earlyBytes)).toEqual([0, 9, 9]);
  });
});

test('Inner Space works through an nftables NAT that strips unknown options, where EDO cannot', async () => {
  const inside = await Namespace.create(left.namespace);
  try {
    const [gateway] = right.namespace.link(inside, 1);
    inside.sh(`ip route add default via ${gateway.v4}`);
    right.namespace.sh(`echo 1 > /proc/sys/net/ipv4/ip_forward
      nft 'add table ip box
        add chain ip box out { type nat hook postrouting priority 100; }
        add rule ip box out oifname ${right.device} masquerade random
        add chain ip box through { type filter hook forward priority 0; }
        add rule ip box through reset tcp option 253 reset tcp option 254'`);
    const through = { from: inside, withOption: true };
    const { replies, requests } = await converse(
      ours(inner({ handshake: 'explicit' })),
      ours(inner({})),
      through,
    );
    expect(requests.map(({ options }) => options)).toEqual(replies.map(({ option }) => [[0, option]]));
    const edo = ours({ optionSpace: 'edo' });
    expect((await converse(edo, edo, { from: inside, lengths: [1] })).replies[0].info.optionSpace).toBeNull();
  } finally {
    inside.close();
  }
});
