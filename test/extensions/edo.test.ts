// Hand-built segments for the requirements of draft-ietf-tcpm-tcp-edo-13, by section.
import { mergeSegments, reflectOptions, splitSegments, stripOptions } from '../../lib/testing';
import { brief, established, hex, mss, Peer, SACK_PERMITTED, word16 } from '../support/peer';
import { connectedPair, SERVER, twoStacks } from '../support/simulated';
import { noise, record } from '../support/streams';

const SUPPORTED = hex('fe04 0ed0');
const EDO = { optionSpace: 'edo' };
const LONG = Buffer.concat([hex('fecc a001'), Buffer.alloc(200, 0x4f)]);
const longOption = { exid: 0xa001, data: LONG.subarray(4) };

/** A segment with the EDO Extension option and an extension `area`, without timestamps. */
function edo({
  area = Buffer.alloc(0),
  data = '',
  short = false,
  kind = 'fe',
  headerWords,
  segmentLength,
  ...rest
} = {}) {
  const fields =
    word16(headerWords ?? 7 + area.length / 4) +
    (short ? '0101' : word16(segmentLength ?? 28 + area.length + data.length));
  return {
    ...rest,
    options: [hex(`${kind}${short ? '06' : '08'} 0ed0 ${fields}`)],
    data: Buffer.concat([area, Buffer.from(data)]),
  };
}

function server(stackOptions = {}, options = {}) {
  return established(
    { ...EDO, options: [mss(1000), SUPPORTED, SACK_PERMITTED], ackOptions: edo().options, ...options },
    stackOptions,
  );
}

async function client(options = {}) {
  const peer = new Peer();
  await peer.connect({ ...EDO, ...options });
  return peer;
}

const SYN_ACK = { flags: 'SA', seq: 0, options: [mss(1000), SUPPORTED] };
const edoOptions = (segment) => segment.options.filter((option) => /^f[de]..0ed0/.test(option));

describe('5.1: negotiation', () => {
  test('6.1: EDO is off by default', async () => {
    expect(edoOptions(await new Peer().connect())).toEqual([]);
    expect(edoOptions(await new Peer().accept({ options: [SUPPORTED] }))).toEqual([]);
  });

  test('the SYN has EDO Supported alone, on a 16-bit boundary', async () => {
    const syn = await new Peer().connect(EDO);
    expect([edoOptions(syn), syn.tcp.options.indexOf(SUPPORTED) % 2, syn.length]).toEqual([
      ['fe040ed0'],
      0,
      0,
    ]);
  });

  test.each(['fe', 'fd'])(
    'a server confirms an offer of kind 0x%s with EDO Supported alone',
    async (kind) => {
      expect(edoOptions(await new Peer().accept({ ...EDO, options: [hex(`${kind}04 0ed0`)] }))).toEqual([
        'fe040ed0',
      ]);
    },
  );

  test('a server does not confirm what was not offered', async () => {
    const peer = new Peer();
    expect(edoOptions(await peer.accept({ ...EDO, ackOptions: edo().options }))).toEqual([]);
    expect(peer.socket.info()).toMatchObject({
      optionSpace: null,
      declined: { edo: expect.stringContaining('did not offer') },
    });
  });

  test('nor does a SYN cookie, or a simultaneous open, let a bare Extension turn EDO on', async () => {
    const stateless = await established({ ...EDO, synCookies: 'always', ackOptions: edo().options });
    const crossed = await client();
    await crossed.send({ flags: 'S', seq: 0 }, edo());
    expect([stateless, crossed].map(({ state, socket }) => [state, socket.optionSpace])).toEqual(
      Array(2).fill(['ESTABLISHED', null]),
    );
  });

  test('5.2: an EDO Extension in a SYN is ignored and not acknowledged', async () => {
    expect(edoOptions(await new Peer().accept({ ...EDO, options: edo().options }))).toEqual([]);
  });

  test('5.2: an EDO Extension in a SYN/ACK is ignored', async () => {
    const peer = await client();
    const [ack] = await peer.send({ ...edo(), flags: 'SA', seq: 0 });
    expect([peer.socket.optionSpace, edoOptions(ack)]).toEqual([null, []]);
  });

  test('5.2: a client is enabled by the SYN/ACK, and puts the Extension in the final ACK', async () => {
    const peer = await client();
    expect((await peer.send(SYN_ACK)).map(edoOptions)).toEqual([['fe080ed00007001c']]);
    expect(peer.socket.optionSpace).toBe('edo');
    expect(brief(await peer.send(SYN_ACK))).toEqual(['A 1 1']);
  });

  test('5.2: without confirmation a client uses no EDO option', async () => {
    const peer = await client();
    peer.socket.end('plain');
    expect((await peer.send({ flags: 'SA', seq: 0 })).map(({ options }) => options)).toEqual([[]]);
  });

  test('5.2: without the Extension in the final ACK a server uses no EDO option', async () => {
    const peer = await server({}, { ackOptions: [] });
    peer.socket.write('plain');
    expect([(await peer.wait())[0].options, peer.socket.optionSpace]).toEqual([[], null]);
  });

  test('the segment that ends the handshake may itself be extended', async () => {
    const peer = new Peer();
    peer.listen(EDO);
    await peer.send({ flags: 'S', seq: 0, options: [SUPPORTED] });
    await peer.send(edo({ area: LONG, data: 'one' }), edo({ seq: 4, area: LONG, data: 'two' }));
    expect([peer.got.data.toString(), peer.got.options.map(({ offset }) => offset)]).toEqual([
      'onetwo',
      [0, 3],
    ]);
  });

  test.each([
    [[SUPPORTED], 'edo'],
    [[], null],
  ])('a simultaneous open with %j agrees on %p', async (options, scheme) => {
    const peer = await client();
    expect(edoOptions((await peer.send({ flags: 'S', seq: 0, options }))[0])).toHaveLength(options.length);
    await peer.send({ flags: 'SA', seq: 0, options });
    expect([peer.state, peer.socket.optionSpace]).toEqual(['ESTABLISHED', scheme]);
  });

  test('requireOptionSpace fails a client, and makes a server refuse at either step', async () => {
    const initiator = await client({ requireOptionSpace: true });
    expect(brief(await initiator.send({ flags: 'SA', seq: 0 }))).toEqual(['R 1']);
    expect([initiator.got.error.code, initiator.got.events]).toEqual([
      'ERR_OPTION_SPACE_UNAVAILABLE',
      ['error', 'close'],
    ]);

    const peer = new Peer();
    peer.listen({ ...EDO, requireOptionSpace: true });
    expect(brief(await peer.send({ flags: 'S', seq: 0 }))).toEqual(['RA 0 1']);
    await peer.send({ flags: 'S', seq: 0, options: [SUPPORTED] });
    expect([brief(await peer.send({})), peer.sockets]).toEqual([['RA 1 1'], []]);
  });
});

describe('sending', () => {
  test('5.2, 5.3 and 10: every segment has the Extension, aligned, last, and with true lengths', async () => {
    const peer = await server();
    const segments = await peer.send(edo({ seq: 5, data: 'gap' }), edo({ data: 'fill' }));
    peer.socket.write(Buffer.alloc(1500));
    segments.push(...(await peer.wait(500)));
    peer.socket.end();
    segments.push(...(await peer.send(edo({ seq: 8, ack: 1501 }))));
    segments.push(...(await peer.send(edo({ flags: 'FA', seq: 8, ack: 1502 }))));
    segments.push(...(await peer.send(edo({ flags: 'FA', seq: 8, ack: 1502 }))));
    expect(peer.stack.stats().timeWait).toBe(1);
    expect(segments.length).toBeGreaterThan(7);
    for (const { tcp } of segments) {
      const dataOffset = 20 + tcp.options.length;
      expect(tcp.options.subarray(-8)).toEqual(
        hex(`fe08 0ed0 ${word16(dataOffset / 4)} ${word16(dataOffset + tcp.payload.length)}`),
      );
    }
  });

  test('a long option goes in the extension area, outside sequence space and inside the MSS', async () => {
    const peer = await server();
    peer.socket.sendOption(longOption).write(Buffer.alloc(1780, 'd'));
    const [first, second] = await peer.wait();
    expect(first.tcp.options).toEqual(hex(`fe08 0ed0 ${word16(58)} ${word16(1020)}`));
    expect(first.tcp.payload).toEqual(Buffer.concat([LONG, Buffer.alloc(788, 'd')]));
    expect([second.seq, second.length]).toEqual([789, 992]);
    expect((await peer.wait(1000)).find(({ seq }) => seq === 1).tcp.payload).toEqual(first.tcp.payload);
  });

  test.each([
    [{}, {}, 'fe04 0ed0', 'fe08 0ed0 0007 001c'],
    [{}, { segmentLength: false }, 'fe04 0ed0', 'fe06 0ed0 0007 0101'],
    [{ edo: { exid: 0x1234 } }, {}, 'fe04 1234', 'fe08 1234 0007 001c'],
    [{ edo: { kind: 200 } }, { segmentLength: false }, 'c802', 'c804 0006'],
    [{ edo: { kind: 200 } }, {}, 'c802', 'c806 0007 001c 0101'],
  ])('figures 1 to 3 with codepoints %j and %j', async (codepoints, variant, supported, extension) => {
    const peer = new Peer({ codepoints });
    expect((await peer.connect({ ...EDO, edo: variant })).options).toContain(hex(supported).toString('hex'));
    expect((await peer.send({ flags: 'SA', seq: 0, options: [hex(supported)] }))[0].tcp.options).toEqual(
      hex(extension),
    );
    await peer.send({ options: [hex(extension)] });
    await peer.send({ options: [hex(extension)], window: 1 });
    expect(peer.stack.stats()).toMatchObject({ segmentsPredicted: 1, drops: {} });
  });

  test('6.5: a reset has no Extension', async () => {
    const peer = await server();
    peer.socket.resetAndDestroy();
    const resets = [...(await peer.wait()), ...(await peer.send({})), ...(await peer.send(edo()))];
    expect(resets.map(({ flags, options }) => [flags[0], options])).toEqual(Array(3).fill(['R', []]));
  });

  test('9: options leave 128 bytes of the MSS for data', async () => {
    const { socket } = await server();
    expect(socket.info().optionRoom).toBe(1000 - 128 - 8);
    for (let count = 0; count < 4; count++) socket.sendOption(longOption);
    expect(() => socket.sendOption(longOption)).toThrow(
      expect.objectContaining({ code: 'ERR_OPTION_TOO_LARGE' }),
    );
  });

  test.each([
    [4, false],
    [12, false],
    [7, true],
  ])('after %i plain bytes, a bare ACK may have an extension area of 204: %p', async (plain, extended) => {
    const peer = await server();
    peer.socket.write(Buffer.alloc(plain));
    peer.socket.setSegmentOptions([longOption]);
    await peer.wait();
    expect((await peer.send(edo({ flags: 'FA' }))).map(({ length }) => length)).toEqual([extended ? 204 : 0]);
  });

  test('a tiny MSS leaves room for data', async () => {
    const peer = await server({}, { options: [mss(1), SUPPORTED] });
    peer.socket.sendOption({ kind: 77, data: Buffer.alloc(peer.socket.info().optionRoom - 2) }).write('data');
    expect((await peer.wait())[0].data).toMatch(/data$/);
  });

  test('SACK has a block for every hole, up to 31', async () => {
    const peer = await server();
    const acks = await peer.send(
      ...Array.from({ length: 40 }, (_, index) => edo({ seq: 3 + 2 * index, data: 'x' })),
    );
    const areaBlocks = ({ tcp }) => (tcp.payload[1] - 2) / 8;
    expect([acks[2].sack.length, areaBlocks(acks[3]), areaBlocks(acks[19]), areaBlocks(acks[39])]).toEqual([
      3, 4, 20, 31,
    ]);
  });
});

describe.each([true, false])('receiving, with fastPath: %p', (fastPath) => {
  test.each([
    ['Segment_Length', {}],
    ['the short variant', { short: true }],
    ['kind 253', { kind: 'fd' }],
  ])('5.3 and 9: an extended segment with %s', async (_name, variant) => {
    const peer = await server({ fastPath });
    const answers = await peer.send(
      edo({ ...variant, data: 'ab' }),
      edo({ ...variant, seq: 3, area: LONG, data: 'cd' }),
    );
    expect([brief(answers), peer.got.data.toString()]).toEqual([['A 1 5'], 'abcd']);
    expect(peer.got.options).toEqual([{ kind: 254, ...longOption, raw: LONG, offset: 2, seen: 2 }]);
    expect(peer.stack.stats().segmentsPredicted).toBe(fastPath ? 2 : 0);
  });

  test('a segment may be all options', async () => {
    const peer = await server({ fastPath });
    await peer.send(edo({ area: LONG }));
    expect([peer.got.length, peer.got.options.length]).toEqual([0, 1]);
  });

  test('6.3: options go on after the Extension, across Data Offset and past padding', async () => {
    const peer = await server({ fastPath });
    await peer.send({ options: [hex('fe06 0ed0 0008 4d06')], data: hex('01020304 61') });
    await peer.send({ seq: 2, options: [hex('fe06 0ed0 0009 0000')], data: hex('4e03 09 00 ffffffff 62') });
    expect([peer.got.data.toString(), peer.got.options.map(({ raw }) => raw.toString('hex'))]).toEqual([
      'ab',
      ['4d0601020304', '4e0309'],
    ]);
  });

  test('6.3: timestamps in the extension area count, for PAWS too', async () => {
    const peer = new Peer({ fastPath });
    const stamped = (tsVal, rest) => edo({ area: hex(`0101 080a 0000${word16(tsVal)} 00000000`), ...rest });
    peer.listen(EDO);
    await peer.send({ flags: 'S', seq: 0, tsVal: 10, options: [SUPPORTED] });
    await peer.send(stamped(11));
    await peer.send(stamped(12, { data: 'new' }));
    await peer.send(stamped(5, { seq: 4, data: 'old' }));
    expect([peer.got.data.toString(), peer.drops]).toEqual(['new', { paws: 1 }]);
  });

  test.each([
    ['5.2: no Extension', { data: 'data' }, 'edoMissing'],
    ['5.2: EDO Supported in its place', { options: [SUPPORTED], data: 'data' }, 'edoMissing'],
    ['5.2: the Extension beyond Data Offset', { data: hex('fe06 0ed0 0007 0101 64') }, 'edoMissing'],
    ['5.2: Header_Length below Data Offset', edo({ headerWords: 6, data: 'data' }), 'edoHeaderLength'],
    ['5.2: Header_Length of zero', edo({ short: true, headerWords: 0, data: 'data' }), 'edoHeaderLength'],
    ['5.2: Header_Length past the segment', edo({ headerWords: 9, data: 'data' }), 'edoHeaderLength'],
    ['5.2: a reset with a bad Header_Length', edo({ flags: 'R', headerWords: 99 }), 'edoHeaderLength'],
    ['5.3: a split segment', edo({ segmentLength: 36, data: 'data' }), 'edoSegmentLength'],
    ['5.3: merged segments of unequal size', edo({ segmentLength: 31, data: 'data' }), 'edoSegmentLength'],
    ['5.3: data merged onto a bare ACK', edo({ segmentLength: 28, data: 'data' }), 'edoSegmentLength'],
    ['5.3: data cut off', edo({ segmentLength: 32 }), 'edoSegmentLength'],
    [
      '5.3: merged extended segments',
      edo({ area: LONG, segmentLength: 234, data: 'data' }),
      'edoSegmentLength',
    ],
    [
      'an Extension of another length',
      { options: [hex('fe07 0ed0 0007 00 01')], data: 'data' },
      'edoMalformed',
    ],
    ['two Extensions', { options: [hex('fe06 0ed0 0008 fe06 0ed0 0009')], data: 'data' }, 'edoMalformed'],
    [
      'an option that overruns the area',
      edo({ area: hex('4d09 0000'), data: 'long data' }),
      'malformedOption',
    ],
  ])('%s: dropped in silence, and counted', async (_name, segment, reason) => {
    const peer = await server({ fastPath });
    expect([...(await peer.send(segment)), ...(await peer.wait(1000))]).toEqual([]);
    expect([peer.drops, peer.got.length, peer.got.options]).toEqual([{ [reason]: 1 }, 0, []]);
    await peer.send(edo({ data: 'fine' }));
    expect(peer.got.data.toString()).toBe('fine');
  });

  test('equal segments that offload has merged are accepted', async () => {
    const peer = await server({ fastPath });
    await peer.send(edo({ segmentLength: 1028, data: noise(8000) }));
    expect([peer.got.data, peer.stack.stats().segmentsPredicted]).toEqual([noise(8000), fastPath ? 1 : 0]);
  });

  test('5.2: EDO Supported on a later segment is ignored', async () => {
    const peer = await server({ fastPath });
    await peer.send({ options: [SUPPORTED, hex('fe08 0ed0 0008 0022')], data: 'ok' });
    expect([peer.got.data.toString(), peer.got.options]).toEqual(['ok', []]);
  });

  test('5.2: where EDO was never agreed, the Extension is ignored', async () => {
    const peer = await established({}, { fastPath });
    await peer.send(edo({ headerWords: 8, data: 'all data' }));
    // The option is then like any other that the stack does not know.
    expect([peer.got.data.toString(), peer.got.options, peer.drops]).toEqual([
      'all data',
      [expect.objectContaining({ exid: 0x0ed0 })],
      {},
    ]);
  });

  test('a server that confirmed EDO and then lost it never reads an extension area as data', async () => {
    const peer = await server({ fastPath }, { ackOptions: [] });
    await peer.send(edo({ data: 'ok' }), edo({ seq: 3, area: LONG, data: 'no' }));
    expect([peer.got.data.toString(), peer.drops]).toEqual(['ok', { edoNotAgreed: 1 }]);
  });

  test.each([[{ flags: 'R' }], [edo({ flags: 'R' })]])(
    '6.5: a reset works with or without the Extension',
    async (reset) => {
      const peer = await server({ fastPath });
      await peer.send(reset);
      expect(peer.got.error.code).toBe('ECONNRESET');
    },
  );
});

describe('a path that passes SYN options and strips later ones', () => {
  test('a client keeps out of the extension area, and prompts until it has seen an Extension', async () => {
    const peer = await client();
    peer.socket.sendOption(longOption).write('x');
    expect(brief(await peer.send(SYN_ACK))).toEqual(['A 1 1', 'A 0 1']);
    expect(brief(await peer.wait(200))).toEqual(['A 1 1', 'A 0 1']);
    expect((await peer.send(edo()))[0].tcp.payload).toEqual(Buffer.concat([LONG, Buffer.from('x')]));
  });

  test('a server answers the prompt', async () => {
    expect((await (await server()).send(edo({ seq: 0 }))).map(edoOptions)).toEqual([['fe080ed00007001c']]);
  });

  test('a client that has received data does not connect again, which would repeat it', async () => {
    const peer = await client();
    await peer.send({ ...SYN_ACK, data: 'hello' }, { seq: 6, data: ' world' });
    expect([peer.got.data.toString(), peer.got.error.code]).toEqual([
      'hello',
      'ERR_OPTION_SPACE_UNAVAILABLE',
    ]);
  });

  test('a forged segment neither ends nor confirms it', async () => {
    const peer = await client();
    peer.socket.sendOption(longOption).write('x');
    await peer.send(SYN_ACK);
    const answers = await peer.send({ seq: 1e6 }, { ack: 500 }, edo({ ack: 500 }));
    expect([peer.state, answers.filter(({ length }) => length > 0)]).toEqual(['ESTABLISHED', []]);
  });

  test('a client that has sent nothing resets, and connects again without EDO', async () => {
    const peer = await client();
    await peer.send(SYN_ACK);
    const [reset, syn] = await peer.send({ data: 'hello' });
    expect([reset.flags, syn.flags, edoOptions(syn)]).toEqual(['RA', 'S', []]);
    peer.socket.write('queued');
    expect(brief(await peer.send({ flags: 'SA', seq: 0 }, { data: 'hello' }))).toEqual(['A 1:7 6']);
    expect([peer.got.data.toString(), peer.got.events]).toEqual(['hello', ['connect']]);
    expect(peer.socket.info()).toMatchObject({
      optionSpace: null,
      declined: { edo: expect.stringContaining('strips') },
    });
  });

  test.each([
    ['has sent data', {}, (socket) => socket.write('sent'), 'ERR_OPTION_SPACE_UNAVAILABLE'],
    ['requires EDO', { requireOptionSpace: true }, () => {}, 'ERR_OPTION_SPACE_UNAVAILABLE'],
    [
      'has a long option waiting',
      {},
      (socket) => socket.sendOption(longOption).write('x'),
      'ERR_OPTION_TOO_LARGE',
    ],
  ])('a client that %s resets, and fails naming the cause', async (_name, options, act, code) => {
    const peer = await client(options);
    act(peer.socket);
    await peer.send(SYN_ACK);
    expect((await peer.send({})).map(({ flags }) => flags)).toEqual(['RA']);
    expect(peer.got.error).toMatchObject({ code, message: expect.stringMatching(/EDO.*strips/) });
  });
});

describe('through middleboxes', () => {
  test.each([
    ['strips after the SYN', () => stripOptions('afterSyn')],
    ['strips only the answers', () => stripOptions('afterSyn', 'toClient')],
    ['copies SYN options into the SYN/ACK', () => reflectOptions()],
  ])('one that %s lets no option byte into either stream', async (_name, box) => {
    const { clock, clientStack, serverStack } = twoStacks({ middleboxes: [box()] });
    const far = [];
    serverStack
      .createServer(EDO, (socket) => {
        far.push(record(socket));
        if (socket.optionSpace) socket.sendOption(longOption).write('x');
      })
      .listen(80);
    const socket = clientStack.connect({ ...EDO, host: SERVER, port: 80 });
    const near = record(socket.sendOption(longOption).end('secret'));
    await clock.until(near.closed);
    await clock.advance(100);
    expect([near.error.code, near.length, far.map(({ length }) => length)]).toEqual([
      'ERR_OPTION_TOO_LARGE',
      0,
      [0],
    ]);
  });

  test('one that starts stripping later gives a timeout that names the cause', async () => {
    const { clock, client } = await connectedPair({ middleboxes: [stripOptions(100, 'toClient')] }, EDO);
    const near = record(client);
    client.write('early');
    await clock.advance(200);
    client.write('late');
    await clock.until(near.closed);
    expect(near.error).toMatchObject({ code: 'ETIMEDOUT', message: expect.stringContaining('edoMissing') });
  });

  test('one that splits segments stops the stream without harming it', async () => {
    const { clock, client, server } = await connectedPair({ middleboxes: [splitSegments(100)] }, EDO);
    const [near, far] = [record(client), record(server)];
    client.sendOption(longOption).write(noise(5000));
    await clock.until(near.closed);
    expect([near.error.code, far.length]).toEqual(['ETIMEDOUT', 0]);
  });

  test.each([1, 4, 720, 1440, 2880])(
    'one that merges %i plain bytes with an extended segment is caught',
    async (plain) => {
      const { clock, client, server } = await connectedPair(
        { middleboxes: [mergeSegments()] },
        { ...EDO, noDelay: true },
      );
      const [, near] = [record(server), record(client)];
      const data = noise(plain + 1236);
      server.write(data.subarray(0, plain));
      server.sendOption(longOption).end(data.subarray(plain));
      await clock.advance(60_000);
      expect([near.data, near.options.map(({ offset }) => offset)]).toEqual([data, [plain]]);
    },
  );

  test('one that merges cannot hide a short option in the first flight', async () => {
    const { clock, clientStack, serverStack } = twoStacks({ middleboxes: [mergeSegments()] });
    let far;
    serverStack.createServer(EDO, (socket) => (far = record(socket))).listen(80);
    const client = clientStack.connect({ ...EDO, host: SERVER, port: 80, noDelay: true });
    client.write('ab');
    client.sendOption({ exid: 0xa001, data: Buffer.alloc(0) }).write(noise(1448));
    await clock.advance(60_000);
    expect([far.length, far.options.map(({ offset }) => offset)]).toEqual([1450, [2]]);
  });
});
