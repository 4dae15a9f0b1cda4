import dgram from 'node:dgram';
import { once } from 'node:events';
import { createStack } from '../../lib';
import { VirtualClock } from '../../lib/testing';
import { scratchFolder, tshark } from '../support/decoders';
import { Namespace } from '../support/namespaces';
import { run } from '../support/remote';
import { noise, record } from '../support/streams';

const scratch = scratchFolder();
let stacks = [];

function open(link = {}, options = {}) {
  stacks.push(createStack({ ...options, link: { type: 'udp', ...link } }));
  return stacks.at(-1);
}

function echoServer() {
  const stack = open();
  stack
    .createServer({ optionSpace: 'edo' }, (socket) =>
      socket.on('option', (option) => socket.sendOption(option)).pipe(socket),
    )
    .listen(80);
  return stack;
}

async function echoes(stack, host, options = {}) {
  const socket = stack.connect({ host, port: 80, optionSpace: 'edo', ...options });
  const got = await record(socket.sendOption({ exid: 1, data: noise(200) }).end(noise(1e6))).closed;
  return got.data.equals(noise(1e6)) && got.options[0].data.equals(noise(200));
}

afterEach(async () => {
  await Promise.all(stacks.map((stack) => stack.close()));
  stacks = [];
});

test.each(['127.0.0.1', '127.0.0.5', '::1'])(
  'two stacks talk over %s, and the capture is plain TCP',
  async (host) => {
    const capture = scratch('udp.pcapng');
    const stack = open({ peerPort: echoServer().udpPort }, { capture });
    expect(await echoes(stack, host)).toBe(true);
    await stack.close();
    const { segmentsIn, segmentsOut } = stack.stats();
    expect(tshark(capture, 'tcp.checksum.status == 1 && !_ws.malformed')).toHaveLength(
      segmentsIn + segmentsOut,
    );
  },
);

test.each([
  [true, false],
  [false, true],
])('an end with offload: %p talks to one with offload: %p, in small segments', async (near, far) => {
  const namespace = await Namespace.create();
  namespace.sh('ip link set lo mtu 1500');
  const result = await run(
    namespace,
    async ({ open, record, noise }, { near, far }) => {
      const server = open({ link: { type: 'udp', offload: far } });
      server.createServer({ optionSpace: 'edo' }, (socket) => socket.pipe(socket)).listen(80);
      const client = open({ link: { type: 'udp', offload: near, peerPort: server.udpPort } });
      const socket = client.connect({ host: '127.0.0.1', port: 80, optionSpace: 'edo' });
      const got = await record(socket.setSegmentOptions([{ exid: 1, data: noise(200) }]).end(noise(4e6)))
        .closed;
      await Promise.all([client.close(), server.close()]);
      return {
        intact: got.data.equals(noise(4e6)),
        segments: client.stats().segmentsOut + server.stats().segmentsOut,
      };
    },
    { near, far },
  );
  const sendCalls = Number(namespace.sh('nstat -asz UdpOutDatagrams').match(/Datagrams +(\d+)/)[1]);
  namespace.close();
  expect(result.intact).toBe(true);
  // The end with offload hands the kernel its segments many at a time.
  expect(sendCalls / result.segments).toBeGreaterThan(0.4);
  expect(sendCalls / result.segments).toBeLessThan(0.8);
});

test('with reusePort, the kernel spreads peers over the stacks on one port', async () => {
  const first = open({ reusePort: true });
  const servers = [first, open({ reusePort: true, port: first.udpPort })];
  for (const [index, stack] of servers.entries())
    stack.createServer((socket) => socket.end(String(index))).listen(80);
  const clients = Array.from({ length: 30 }, () => open({ peerPort: first.udpPort }));
  const answers = await Promise.all(clients.map((stack) => stack.connect(80, '127.0.0.1').toArray()));
  expect(new Set(answers.map(String))).toEqual(new Set(['0', '1']));
  expect(() => clients[0].createServer().listen({ port: 80, reusePort: true })).toThrow(
    /type: 'udp', reusePort: true/,
  );
});

test('clients with the same address and TCP port are told apart by their UDP ports', async () => {
  const peerPort = echoServer().udpPort;
  const clients = [open({ peerPort }), open({ peerPort })];
  expect(await Promise.all(clients.map((stack) => echoes(stack, '127.0.0.1', { localPort: 5555 })))).toEqual([
    true,
    true,
  ]);
});

test('works through a relay that changes addresses, and drops what the relay damages', async () => {
  const server = echoServer();
  const relay = dgram.createSocket('udp4').bind(0, '127.0.0.2');
  await once(relay, 'listening');
  const client = open({ peerPort: relay.address().port });
  let count = 0;
  relay.on('message', (datagram, from) => {
    const toServer = from.port === client.udpPort;
    if (toServer && ++count === 5)
      relay.send(Buffer.from(datagram).fill(~datagram[4], 4, 5), server.udpPort, '127.0.0.3');
    relay.send(datagram, toServer ? server.udpPort : client.udpPort, toServer ? '127.0.0.3' : '127.0.0.1');
  });
  expect(await echoes(client, '127.0.0.2')).toBe(true);
  relay.close();
  expect(server.stats().drops.badChecksum).toBe(1);
});

test('a closed TCP port is refused, and a UDP port in use is named', async () => {
  const stack = open();
  expect((await once(stack.connect(81, '127.0.0.1'), 'error'))[0].code).toBe('ECONNREFUSED');
  expect(() => open({ port: stack.udpPort })).toThrow(
    expect.objectContaining({ code: 'EADDRINUSE', message: expect.stringContaining('link.port') }),
  );
  expect(() => stack.input(Buffer.alloc(40))).toThrow(/type: 'custom'/);
});

test('by default, one probe every 15 seconds serves all the idle connections to a peer', async () => {
  const clock = new VirtualClock();
  const server = open();
  server.createServer((socket) => socket.on('error', () => {})).listen(80);
  const client = open({ peerPort: server.udpPort }, { clock });
  const sockets = [1, 2, 3].map(() => client.connect(80, '127.0.0.1'));
  await Promise.all(sockets.map((socket) => once(socket, 'connect')));
  const sentIn = async (milliseconds) => {
    const before = client.stats().segmentsOut;
    await clock.advance(milliseconds);
    return client.stats().segmentsOut - before;
  };
  await sentIn(0);
  expect([await sentIn(14_999), await sentIn(1)]).toEqual([0, 1]);
  for (const socket of sockets) socket.resetAndDestroy();
  await sentIn(15_000);
  expect([await sentIn(60_000), clock.pending]).toEqual([0, 0]);
});
