import { createStack } from '../../lib';
import { scapy, scratchFolder, tshark } from '../support/decoders';
import { brief, established, Peer } from '../support/peer';
import { noise, record } from '../support/streams';

const scratch = scratchFolder();

test('Scapy’s SYNs are answered, behind IP options, extension headers and padding, with its checksums', async () => {
  const syns = scapy(`
v4, v6 = dict(src='192.0.2.2', dst='192.0.2.1'), dict(src='2001:db8::2', dst='2001:db8::1')
syn = lambda port: TCP(sport=port, dport=80, flags='S', options=[('MSS', 1400), ('Timestamp', (7, 0))])
result = [bytes(p).hex() for p in [
    IP(**v4) / syn(1), IP(options=[IPOption_NOP()] * 4, **v4) / syn(2), bytes(IP(**v4) / syn(3)) + bytes(18),
    IPv6(**v6) / syn(4), IPv6(**v6) / IPv6ExtHdrHopByHop() / IPv6ExtHdrDestOpt() / syn(5), bytes(IPv6(**v6) / syn(6)) + b'pad']]`);
  const answers = [];
  const stack = createStack({
    link: {
      type: 'custom',
      addresses: ['192.0.2.1', '2001:db8::1'],
      send: (packet) => answers.push(packet.toString('hex')),
    },
  });
  stack.createServer().listen(80);
  for (const syn of syns) stack.input(Buffer.from(syn, 'hex'));
  await new Promise(setImmediate);
  const decoded = scapy(
    `
result = []
for sent in map(bytes.fromhex, sys.argv[1:]):
    packet = (IP if sent[0] >> 4 == 4 else IPv6)(sent)
    del packet[TCP].chksum
    if IP in packet: del packet.chksum
    result.append([packet.dport, str(packet[TCP].flags), packet.ack, bytes(packet) == sent])`,
    ...answers,
  );
  await stack.close();
  expect(decoded).toEqual([1, 2, 3, 4, 5, 6].map((port) => [port, 'SA', 1, true]));
});

test('Scapy’s broken packets are each counted by reason', async () => {
  const cases = scapy(`
ip = lambda **more: IP(src='192.0.2.2', dst='192.0.2.1', **more)
ip6 = lambda **more: IPv6(**{'src': '2001:db8::2', 'dst': '2001:db8::1', **more})
result = [[reason, bytes(p).hex()] for reason, p in [
    ['truncated', b''], ['truncated', bytes(ip() / TCP())[:-1]], ['truncated', ip(proto=6) / b'short'],
    ['truncated', ip6(plen=99) / TCP()], ['badIpHeader', ip(version=5) / TCP()], ['badIpHeader', ip(ihl=4) / TCP()],
    ['badIpHeader', ip(chksum=1) / TCP()], ['badIpHeader', ip6() / IPv6ExtHdrDestOpt(len=9) / TCP()],
    ['fragment', ip(flags='MF') / TCP()], ['fragment', ip6() / IPv6ExtHdrFragment() / TCP()],
    ['notTcp', ip() / UDP()], ['notTcp', ip() / ICMP()], ['badChecksum', ip() / TCP(chksum=1)],
    ['badAddress', ip6(src='::ffff:192.0.2.2') / TCP()], ['badAddress', ip() / TCP(sport=0)],
    ['badDataOffset', ip() / TCP(dataofs=4)], ['badDataOffset', ip() / TCP(dataofs=6)]]]`);
  for (const [reason, packet] of cases) {
    const peer = new Peer();
    expect([packet, await peer.send(Buffer.from(packet, 'hex')), peer.drops]).toEqual([
      packet,
      [],
      { [reason]: 1 },
    ]);
  }
});

test('a checksum that only an offload could finish is refused here', async () => {
  const peer = await established();
  const packet = peer.build({ data: 'x' });
  packet.writeUInt16BE(0x8404 + 6 + 21, 36);
  await peer.send(packet);
  expect(peer.drops).toEqual({ badChecksum: 1 });
});

test('a 64 KiB packet is read whole at MTU 1500, and the caller may then reuse it', async () => {
  const peer = await established();
  const packet = peer.build({ data: noise(65_495) });
  peer.socket.pause();
  peer.stack.input(packet);
  packet.fill(0);
  peer.socket.resume();
  expect([brief(await peer.wait()), peer.got.data.equals(noise(65_495))]).toEqual([['A 1 65496'], true]);
});

test('flows that are interleaved in one batch each become one chunk', async () => {
  const peer = new Peer();
  const connections = [];
  for (const port of [1, 2]) {
    peer.port = port;
    await peer.accept();
    const chunks = [];
    peer.socket.on('data', (chunk) => chunks.push(String(chunk)));
    connections.push({
      chunks,
      packets: ['ab', 'cd', 'ef'].map((data, index) =>
        peer.build({ seq: 1 + 2 * index, data: port === 1 ? data : data.toUpperCase() }),
      ),
    });
  }
  await peer.send(...[0, 1, 2].flatMap((index) => connections.map(({ packets }) => packets[index])));
  expect(connections.map(({ chunks }) => chunks)).toEqual([['abcdef'], ['ABCDEF']]);
});

test('an endless exchange in real time lets a timer in', async () => {
  const stack = createStack({
    link: { type: 'custom', addresses: ['192.0.2.1'], send: (packet) => stack.input(packet) },
  });
  stack.createServer((socket) => socket.on('error', () => {}).pipe(socket)).listen(80);
  const socket = stack
    .connect(80, '192.0.2.1')
    .on('data', (data) => socket.bytesRead < 50_000 && socket.write(data));
  socket.write('x');
  await new Promise((resolve) => setTimeout(resolve, 1));
  expect(socket.bytesRead).toBeLessThan(50_000);
  await stack.close();
});

test('send may feed the same stack at once, and the capture has every packet with its direction', async () => {
  const capture = scratch('loop.pcapng');
  const stack = createStack({
    capture,
    link: { type: 'custom', addresses: ['2001:db8::1'], send: (packet) => stack.input(packet) },
  });
  stack.createServer((socket) => socket.pipe(socket)).listen(80);
  const got = await record(stack.connect(80, '2001:db8::1').end(noise(300_001))).closed;
  await stack.close();
  expect(got.data.equals(noise(300_001))).toBe(true);

  const { segmentsIn, segmentsOut } = stack.stats();
  const count = (direction) =>
    tshark(capture, `tcp.checksum.status == 1 && frame.packet_flags_direction == ${direction}`).length;
  expect([count(1), count(2)]).toEqual([segmentsIn, segmentsOut]);
  expect(
    Math.abs(Number(tshark(capture, 'frame.number == 1', ['frame.time_epoch'])) - Date.now() / 1000),
  ).toBeLessThan(300);
});
