import dgram from 'node:dgram';
import { once } from 'node:events';
import { createStack } from '../../lib';
import { scratchFolder, tshark } from '../support/decoders';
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
