// Hand-built segments for draft-kohler-tcpm-extopt-00.
import { encodeIcmpError } from '../../lib/packet/packet';
import { brief, hex, mss, Peer } from '../support/peer';
import { service } from '../support/simulated';
import { noise } from '../support/streams';

const ON = { optionSpace: 'extended-segments' };
const ASKING = { ...ON, extendedSegments: { ask: true } };
/** The table of section 2: each code's option space. */
const SPACE = [48, 64, 128, 256];
const option = (length) => ({ kind: 77, data: Buffer.alloc(length - 2, 7) });
const bytesOf = (length) => Buffer.from([77, length, ...option(length).data]);
const codes = (segments) => segments.map(({ flags, tcp }) => [flags, tcp.dataOffset ?? 'plain']);

function extended(code, options = [], data = '', more = {}) {
  const area = Buffer.concat([...options, hex('')], SPACE[code]);
  return { dataOffset: code, data: Buffer.concat([area, Buffer.from(data)]), ...more };
}

const SYN = extended(0, [mss(1000)], '', { flags: 'S', seq: 0 });
const SYN_ACK = { ...SYN, flags: 'SA' };

async function server() {
  const peer = new Peer();
  peer.listen(ON);
  await peer.send(SYN);
  await peer.send({});
  return peer;
}

describe('2: the five codes', () => {
  test.each(SPACE.map((space, code) => [code, space]))('%i has %i bytes of options', async (code, space) => {
    const peer = await server();
    const length = Math.min(space, 252);
    await peer.send(extended(code, [bytesOf(length)], 'in'));
    expect([String(peer.got.data), peer.got.options.map(({ raw }) => raw)]).toEqual([
      'in',
      [bytesOf(length)],
    ]);
    peer.socket.sendOption(option(length));
    peer.socket.write('out');
    const [{ tcp }] = await peer.wait();
    expect([tcp.dataOffset, tcp.payload]).toEqual([code, extended(code, [bytesOf(length)], 'out').data]);
  });

  test('4 makes the whole segment options', async () => {
    const peer = await server();
    const answers = await peer.send(
      extended(4, [bytesOf(250), bytesOf(250), bytesOf(3)], '', { flags: 'FA' }),
    );
    expect([peer.got.length, peer.got.options.length, answers.at(-1).ack]).toEqual([0, 3, 2]);
    const syn = await new Peer().connect({ ...ON, synOptions: [option(250), option(250)] });
    expect([syn.tcp.dataOffset, syn.length]).toEqual([4, 524]);
  });

  test.each([0, 1, 2, 3])('a segment shorter than the minimum for %i is dropped', async (code) => {
    const peer = await server();
    await peer.send({ dataOffset: code, data: Buffer.alloc(SPACE[code] - 1) });
    expect(peer.drops).toEqual({ badDataOffset: 1 });
  });

  test('a malformed option drops the segment', async () => {
    const peer = await server();
    await peer.send(extended(0, [hex('4d31')], 'data'));
    expect([peer.got.length, peer.drops]).toEqual([0, { malformedOption: 1 }]);
  });

  test('a segment that needs no more than 40 bytes is not extended', async () => {
    const peer = await server();
    peer.socket.sendOption(option(40));
    peer.socket.write('a');
    expect(codes(await peer.wait())).toEqual([['A', 'plain']]);
  });

  test.each([{}, ON])(
    'a connection that did not approve them drops extended segments: %j',
    async (settings) => {
      const peer = new Peer();
      await peer.accept(settings);
      await peer.send(extended(0, [], 'data'));
      expect([peer.got.length, peer.drops]).toEqual([0, { badDataOffset: 1 }]);
    },
  );
});

describe('2.1: asking by SYN', () => {
  test('an extended SYN/ACK approves', async () => {
    const peer = new Peer();
    const sent = [await peer.connect(ON), ...(await peer.send(SYN_ACK))];
    expect([codes(sent), peer.socket.optionSpace, peer.socket.info().mss]).toEqual([
      [
        ['S', 0],
        ['A', 'plain'],
      ],
      'extended-segments',
      1000,
    ]);
  });

  test('what follows the options of an extended SYN/ACK is not taken for data', async () => {
    const peer = new Peer();
    await peer.connect(ON);
    expect([
      brief(await peer.send(extended(0, [], 'pad', { flags: 'SA', seq: 0 }))),
      peer.got.length,
    ]).toEqual([['A 1 1'], 0]);
  });

  test('a listener answers with an extended SYN/ACK, or a plain reset if it has other schemes', async () => {
    const answerOf = (settings) => {
      const peer = new Peer();
      peer.listen(settings);
      return peer.send(SYN).then(codes);
    };
    expect([await answerOf(ON), await answerOf({ optionSpace: 'edo' }), await answerOf({})]).toEqual([
      [['SA', 0]],
      [['RA', 'plain']],
      [],
    ]);
  });

  test.each([
    ['a second SYN and a timeout', async (peer) => (await peer.wait(1000)).slice(1), 1100, ['R']],
    ['a plain SYN/ACK', (peer) => peer.send({ flags: 'SA', seq: 0 }), 100, ['R']],
    ['a reset', (peer) => peer.send({ flags: 'RA', seq: 0 }), 0, []],
  ])('after %s, a plain SYN follows at %i ms', async (_, fail, at, cleanUp) => {
    const peer = new Peer();
    await peer.connect(ON);
    peer.socket.write('data');
    const sent = [...(await fail(peer)), ...(await peer.wait(150))];
    expect([codes(sent), sent.at(-1).at]).toEqual([[...cleanUp, 'S'].map((flags) => [flags, 'plain']), at]);
    const answers = await peer.send({ flags: 'SA', seq: 0 });
    expect([answers.at(-1).data, peer.socket.optionSpace, peer.got.events]).toEqual([
      'data',
      null,
      ['connect'],
    ]);
  });

  test('after an ICMP error too, a reset and a pause come before the plain SYN', async () => {
    const peer = new Peer();
    const { packet } = await peer.connect(ON);
    const sent = [...(await peer.send(encodeIcmpError(packet, 3, 13))), ...(await peer.wait(150))];
    expect(sent.map(({ flags, at, tcp }) => [flags, at, tcp.dataOffset])).toEqual([
      ['R', 0, undefined],
      ['S', 100, undefined],
    ]);
  });

  test('a destination that ignored the SYN is remembered, until the memory is cleared', async () => {
    const { ask, clientStack } = service({ client: ON, server: {} });
    const [first, second] = [await ask('a'), await ask('b')];
    expect([first.took, second.took, second.socket.info().declined]).toEqual([
      1200,
      100,
      { 'extended-segments': 'it failed before: its SYN got no answer' },
    ]);
    expect(clientStack.failures()).toEqual([
      { address: '192.0.2.2', port: 80, extension: 'extended-segments', reason: 'its SYN got no answer' },
    ]);
    clientStack.clearFailures();
    expect((await ask('c')).took).toBe(1200);
  });
});

describe('2.2: asking by SYN/ACK', () => {
  async function asked() {
    const peer = new Peer();
    peer.listen(ASKING);
    expect(codes(await peer.send({ flags: 'S', seq: 0 }))).toEqual([['SA', 0]]);
    return peer;
  }

  test('a server does not ask unless it is told to, or behind a SYN cookie', async () => {
    for (const settings of [ON, { ...ASKING, synCookies: 'always' }])
      expect(codes([await new Peer().accept(settings)])).toEqual([['SA', 'plain']]);
  });

  test('an extended ACK approves', async () => {
    const peer = await asked();
    await peer.send(extended(0));
    expect(peer.socket.optionSpace).toBe('extended-segments');
  });

  test.each([
    ['a timeout', (peer) => peer.wait(1000)],
    ['a repeated SYN', (peer) => peer.send({ flags: 'S', seq: 0 })],
    ['a reset', (peer) => peer.send({ flags: 'R' })],
    ['a plain ACK', (peer) => peer.send({})],
  ])('%s brings a plain SYN/ACK', async (_, fail) => {
    const peer = await asked();
    expect(codes(await fail(peer))).toEqual([['SA', 'plain']]);
    await peer.send({ data: 'x' });
    expect([String(peer.got.data), peer.socket.optionSpace]).toEqual(['x', null]);
  });

  test('a client that is asked answers with an extended ACK, or a plain reset if it has other schemes', async () => {
    const [willing, other] = [new Peer(), new Peer()];
    expect(codes([await willing.connect({ ...ON, extendedSegments: { ask: false } })])).toEqual([
      ['S', 'plain'],
    ]);
    await other.connect({ optionSpace: 'edo' });
    expect([codes(await willing.send(SYN_ACK)), brief(await other.send(SYN_ACK))]).toEqual([
      [['A', 0]],
      ['R 1'],
    ]);
  });

  test('a client that knows nothing of it still connects', async () => {
    expect((await service({ client: {}, server: ASKING }).ask(noise(3000))).data).toEqual(noise(3000));
  });
});
