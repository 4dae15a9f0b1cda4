// Options that are too long for an extended segment with data, and so go in a segment before it.
import { decodeOptions } from '../../lib/wire';
import { forEachPacket, MISHAPS } from '../support/mishaps';
import { brief, hex, mss, Peer } from '../support/peer';
import { connectedPair, SERVER, tap, twoStacks } from '../support/simulated';
import { noise, record } from '../support/streams';

const ON = { optionSpace: 'extended-segments', noDelay: true };
/** `IN_OPTIONS` is for 600 bytes. */
const [OFFER, IN_OPTIONS, IN_DATA] = ['fe04b707', 'fe06b7070258', 'fe06b7070000'].map(hex);
const ROOM = 1316;

/** Options of `bytes` in all, unlike those of any other `seed`. */
function optionsOf(bytes, seed = 0) {
  const count = Math.ceil(bytes / 250);
  return Array.from({ length: count }, (_, index) => ({
    kind: 77,
    data: noise(Math.floor((bytes + index) / count) - 2, 100 * seed + index),
  }));
}
const rawOf = (options) =>
  Buffer.concat(options.map(({ data }) => Buffer.from([77, 2 + data.length, ...data])));
const arrivals = ({ options }) => options.map(({ data, offset, seen }) => [data, offset, seen]);
const expectedAt = (offset, options) => options.map(({ data }) => [data, offset, offset]);
function bind(socket, options) {
  for (const option of options) socket.sendOption(option);
  return socket;
}

const withData = (options, data, more) => ({
  dataOffset: 0,
  data: Buffer.concat([Buffer.concat(options, 48), Buffer.from(data)]),
  ...more,
});
const before = (options, more) => ({
  dataOffset: 4,
  data: Buffer.concat([IN_OPTIONS, rawOf(options)]),
  ...more,
});
const tied = (data, more) => withData([IN_DATA], data, more);
const LONG = optionsOf(600);

async function server(offer = [OFFER]) {
  const peer = new Peer();
  peer.listen(ON);
  await peer.send(withData([mss(1000), ...offer], '', { flags: 'S', seq: 0 }));
  await peer.send({});
  return peer;
}

describe('sending', () => {
  test('the options go in a segment of code 4, and go again whenever their data does', async () => {
    const peer = await server();
    bind(peer.socket, LONG).write('data');
    for (const sent of [await peer.wait(), (await peer.wait(1000)).slice(0, 2)])
      expect(sent.map(({ seq, tcp }) => [seq, tcp.dataOffset, tcp.payload])).toEqual([
        [1, 4, Buffer.concat([hex('0101'), before(LONG).data])],
        [1, 0, withData([hex('0101'), IN_DATA], 'data').data],
      ]);
  });

  test.each([
    ['options that fit beside data', optionsOf(256), 'x', ['A', 3]],
    ['the options of a bare FIN', LONG, '', ['FA', 4]],
  ])('%s need no second segment', async (_, options, data, expected) => {
    const peer = await server();
    bind(peer.socket, options)[data ? 'write' : 'end'](data);
    expect((await peer.wait()).map(({ flags, tcp }) => [flags, tcp.dataOffset, tcp.payload])).toEqual([
      [...expected, Buffer.concat([rawOf(options), Buffer.from(data)])],
    ]);
  });

  test('segment options that are as long precede every segment of data', async () => {
    const { client, server, clock } = await connectedPair({}, ON);
    const got = record(server);
    client.setSegmentOptions(LONG).write(noise(2000));
    await clock.advance(1000);
    const offsets = new Set(got.options.map(({ offset }) => offset));
    expect([got.data, [...offsets]]).toEqual([noise(2000), [0, 840, 1680]]);
  });
});

describe('receiving', () => {
  test('options wait for their data, and copies of either deliver nothing more', async () => {
    const peer = await server();
    expect([await peer.send(before(LONG), before(LONG)), peer.got.options]).toEqual([[], []]);
    await peer.send(tied('abc'));
    expect(brief(await peer.send(tied('abc')))).toEqual(['A 1 4']);
    await peer.send(before(LONG), tied('abcdef'));
    expect([String(peer.got.data), arrivals(peer.got)]).toEqual(['abcdef', expectedAt(0, LONG)]);
  });

  test('data without its options is neither delivered nor acknowledged', async () => {
    const peer = await server();
    await peer.send(tied('abc', { flags: 'FA' }), before(LONG, { seq: 2 }), tied('abc'));
    expect([await peer.wait(500), peer.got.length, peer.drops]).toEqual([[], 0, { precedingMissing: 2 }]);
  });

  test('options that cannot be accepted are not kept', async () => {
    const peer = await server();
    await peer.send(before(LONG, { ack: 5000 }), tied('abc'));
    expect(peer.drops).toEqual({ badAck: 1, precedingMissing: 1 });
  });

  test.each([
    ['options with data', withData([hex('fe06b7070002 4d02')], 'x')],
    ['options with a FIN', before(LONG, { flags: 'FA' })],
    ['data that is empty', tied('')],
    ['a segment that was cut between two options', before(LONG.slice(0, 2))],
  ])('%s is dropped', async (_, segment) => {
    const peer = await server();
    await peer.send(segment);
    expect([peer.got.length, peer.got.options, peer.drops]).toEqual([0, [], { precedingMalformed: 1 }]);
  });

  test('past 128 KiB the oldest are forgotten, and can come again', async () => {
    const peer = await server();
    for (let seq = 1; seq <= 160; seq++) await peer.send(before(LONG, { seq }));
    await peer.send(tied('a'), tied('z', { seq: 160 }));
    expect([peer.got.length, peer.drops]).toEqual([0, { precedingMissing: 1 }]);
    await peer.send(before(LONG), tied('a'));
    expect(arrivals(peer.got)).toEqual(expectedAt(0, LONG));
  });

  test('they are not duplicate ACKs', async () => {
    const peer = await server();
    peer.socket.write(noise(5000));
    await peer.wait();
    await peer.send(...[1, 2, 3, 4].map((seq) => before(LONG, { seq })));
    expect(peer.socket.info().retransmits).toBe(0);
  });
});

describe('the offer', () => {
  const offers = ({ tcp }) => Buffer.concat([tcp.options, tcp.payload]).includes(OFFER);
  const tooLarge = expect.objectContaining({ code: 'ERR_OPTION_TOO_LARGE' });

  test.each([
    [25, 0, true],
    [26, 0, false],
    [30, 1, true],
    [237, 3, false],
    [1437, 4, true],
    [1438, 4, false],
  ])('beside %i bytes of synOptions, a SYN keeps code %i, and has it: %s', async (bytes, code, expected) => {
    const syn = await new Peer().connect({ ...ON, synOptions: optionsOf(bytes) });
    expect([syn.tcp.dataOffset, offers(syn)]).toEqual([code, expected]);
  });

  test('a client without it keeps the limit of code 3', async () => {
    const { socket } = await server([]);
    expect(socket.info().optionRoom).toBe(256);
    expect(() => bind(socket, optionsOf(257))).toThrow(tooLarge);
  });

  test('a server without it never sees it again, and fails longer options that were waiting', async () => {
    const synAck = withData([mss(1000)], '', { flags: 'SA', seq: 0 });
    const [peer, waiting] = [new Peer(), new Peer()];
    await peer.connect(ON);
    expect([(await peer.send(synAck)).map(offers), peer.socket.info().optionRoom]).toEqual([[false], 256]);
    await waiting.connect(ON);
    bind(waiting.socket, LONG).write('x');
    await waiting.send(synAck);
    expect(waiting.got.error).toEqual(tooLarge);
  });

  test('a client repeats it until the server has answered', async () => {
    const peer = new Peer();
    await peer.connect(ON);
    const sent = await peer.send(withData([mss(1000), OFFER], '', { flags: 'SA', seq: 0 }));
    await peer.send({});
    peer.socket.write('x');
    expect([...sent, ...(await peer.wait())].map(offers)).toEqual([true, false]);
  });

  test('the room is exact', async () => {
    const { client } = await connectedPair({}, ON);
    expect(client.info().optionRoom).toBe(ROOM);
    expect(() => bind(client, optionsOf(ROOM - 1)).sendOption({ kind: 77, data: hex('') })).toThrow(tooLarge);
  });

  test('widetcp/wire names its three forms', () => {
    expect(decodeOptions(Buffer.concat([OFFER, IN_OPTIONS, IN_DATA])).map(({ text }) => text)).toEqual([
      'Preceding Options permitted',
      'Preceding Options, bytes that follow 600',
      'Preceding Options, bytes that follow 0',
    ]);
  });
});

/** Each end writes `sizes` with long options before each piece and on the FIN. The client does not wait to connect. */
async function converse({ path, client = {}, server = {}, stacks, sizes = [1, 1600, 3] }) {
  const wire = tap();
  const { clock, clientStack, serverStack } = twoStacks(
    { delay: 10, ...path, middleboxes: [wire, ...(path?.middleboxes ?? [])] },
    stacks,
  );
  const stream = noise(sizes.reduce((sum, size) => sum + size));
  const ends = [];
  const talk = (socket) => {
    const got = record(socket);
    got.expected = [];
    ends.push(got);
    let offset = 0;
    for (const [index, size] of [...sizes, 0].entries()) {
      const options = optionsOf([ROOM, 247, 700, 30, 900][(index * 2) % 5], index);
      got.expected.push(...expectedAt(offset, options));
      bind(socket, options)[size > 0 ? 'write' : 'end'](stream.subarray(offset, offset + size));
      offset += size;
    }
  };
  const listener = serverStack.createServer({ allowHalfOpen: true, ...ON, ...server }, talk).listen(80);
  // A late copy of the segment that returns a SYN cookie would open a second connection.
  listener.on('connection', () => listener.close());
  talk(clientStack.connect({ host: SERVER, port: 80, allowHalfOpen: true, ...ON, ...client }));
  await clock.advance(600_000);
  expect(ends.map(({ error, events }) => error ?? events.at(-1))).toStrictEqual(['close', 'close']);
  for (const got of ends) {
    expect(got.data.equals(stream)).toBe(true);
    expect(JSON.stringify(arrivals(got))).toBe(JSON.stringify(got.expected));
  }
  expect(
    Math.max(...wire.packets.map(({ options, payload }) => options.length + payload.length)),
  ).toBeLessThanOrEqual(1460);
}

describe('each option arrives once, just before its byte', () => {
  test.each([
    ['with no room for the offer in the SYN', { client: { synOptions: optionsOf(29) } }],
    [
      'behind an EchoCookie',
      { client: { echoCookie: true }, server: { echoCookie: true, synCookies: 'always' } },
    ],
    [
      'when the server asks',
      { client: { extendedSegments: { ask: false } }, server: { extendedSegments: { ask: true } } },
    ],
    ['beside Echo', { client: { echo: true }, server: { echo: true } }],
    ['with a bare kind', { stacks: { codepoints: { precedingOptions: { kind: 200 } } } }],
    [
      'through a small window',
      { stacks: { limits: { receiveBufferBytes: 2048 } }, sizes: Array(20).fill(300) },
    ],
  ])('%s', (_, settings) => converse(settings));

  describe.each(Object.keys(MISHAPS))('with any one packet %s', (mishap) => {
    test.each([{}, { synCookies: 'always' }, { sack: false, timestamps: false }])(
      'and a server with %j',
      (server) => forEachPacket(mishap, (box) => converse({ path: { middleboxes: [box] }, server })),
    );
  });

  test.each([1, 2, 3, 4, 5, 6])('on a path that loses, repeats and reorders, with seed %i', (seed) =>
    converse({
      path: { seed, loss: 0.05, duplicate: 0.1, reorder: 0.2, batchInterval: seed % 3 },
      stacks: { fastPath: seed % 2 === 0 },
      sizes: Array.from({ length: 40 }, (_, index) => [1, 200, 3000][index % 3]),
    }),
  );

  test('on a path where data always overtakes its options', () => {
    const slow = (packet, hop) =>
      packet.dataOffset === 4 ? MISHAPS.overtaken(packet, hop) : hop.forward(packet);
    return converse({ path: { middleboxes: [slow] } });
  });
});

test.each([true, false])(
  'a path too narrow for them fails the socket by name, with ICMP: %s',
  async (icmp) => {
    const { client, server, clock } = await connectedPair({ mtu: 1000, icmp }, ON);
    const [sender, got] = [record(client), record(server)];
    bind(client, optionsOf(ROOM)).write(noise(100));
    await clock.advance(120_000);
    expect([sender.error?.code, got.length, got.options]).toEqual(['ERR_OPTION_TOO_LARGE', 0, []]);
  },
);
