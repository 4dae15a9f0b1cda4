// Frames that outlast a segment, in draft-briscoe-tcpm-inspace-mode-tcpbis-00: an SDS above 0xFFEB (2.4) and jumbo
// frames (C.2). The stack, widetcp/wire and the dissector are given the same bytes.
import fs from 'node:fs';
import fc from 'fast-check';
import { Decoder, decodeSegment, encodeSegment } from '../../lib/wire';
import { dissect, scapy, scratchFolder } from '../support/decoders';
import { frame, jumboFrame, synData } from '../support/frames';
import { hex, mss, Peer, splitOptions } from '../support/peer';
import { noise } from '../support/streams';
import { A, arrivals, B, FIRST, ON, upgraded } from '../support/upgraded';

const scratch = scratchFolder();
const C = hex('4f04 0000');
const NONE = hex('');
/** Figure 3c with an SDS of 0xFFFF, no options, and an offset that leads to the frame's end. */
const OPEN = hex('0000 fffe ffff 0001');
const SWITCH = hex('d003 0001');
const OUT = { source: '192.0.2.1', destination: '192.0.2.2', sourcePort: 1234, destinationPort: 80 };
const BACK = { source: OUT.destination, destination: OUT.source, sourcePort: 80, destinationPort: 1234 };
const HANDSHAKE = [
  encodeSegment({ ...OUT, flags: 2, payload: synData() }),
  encodeSegment({ ...BACK, flags: 18, ack: FIRST, payload: synData() }),
];

/** Runs of zeros of every short length, at every alignment, between other bytes. */
const holey = (length, seed = 0) => Buffer.from(noise(length, seed).map((byte) => (byte < 170 ? 0 : byte)));
const packetAt = (position, payload) =>
  encodeSegment({ ...OUT, flags: 16, seq: FIRST + position, ack: FIRST, payload });

/** A regular frame with this SDS. */
function longFrame(at, sds, options = {}) {
  const data = holey(sds - frame(at, '', options).length);
  return { data, bytes: frame(at, data, options) };
}

/** The stream in order, cut at `cuts` and wherever a piece would not fit in a segment. */
function piecesOf(stream, cuts = []) {
  const regular = Array.from({ length: Math.ceil(stream.length / 1400) }, (_, index) => 1400 * index);
  const edges = [...new Set([...regular, ...cuts, stream.length])].sort((a, b) => a - b);
  return edges.slice(1).map((edge, index) => [edges[index], stream.subarray(edges[index], edge)]);
}

async function byStack(pieces) {
  const peer = await upgraded();
  for (const [at, bytes] of pieces) await peer.send(peer.at(at, bytes));
  return { data: peer.got.data, kinds: peer.got.options.map(({ kind }) => kind), peer };
}

function byDecoder(pieces) {
  const decoder = new Decoder({ codepoints: { modeSwitch: { kind: 0xd0 } } });
  const packets = [...HANDSHAKE, ...pieces.map(([at, bytes]) => packetAt(at, bytes))];
  const segments = packets.flatMap((packet) => decoder.decode(packet));
  return {
    data: Buffer.concat(segments.map(({ payload }) => payload)),
    kinds: segments.flatMap(({ options }) => options.filter(({ name }) => !name).map(({ kind }) => kind)),
    notes: segments.slice(2).flatMap(({ notes }) => notes),
  };
}

describe.each([
  ['the stack', byStack],
  ['widetcp/wire', byDecoder],
])('%s', (_, read) => {
  async function expectRead(pieces, data, kinds) {
    const got = await read(pieces);
    expect([got.data.length, got.data.equals(data), got.kinds]).toEqual([data.length, true, kinds]);
  }

  test.each([
    ['Len 2', '00000000 0000000e 0000000f 616263', '616263', []],
    [
      'Len 2 and zero words',
      '00000000 0000000a 00000019 00000002 00006162 00000002 63',
      '00000000 00006162 00000000 63',
      [],
    ],
    ['Len 3 and an InOO of zero', '00000000 0000000b 00000011 00000002 61', '61', []],
    ['Len 3 and a Suffix option', '00000000 00000017 00000015 00000004 4d040000 61', '61', [77]],
    ['Len 3 and P', '00000000 00000017 00000015 00000005 4d040000 61', '61', [77]],
    [
      'Len 4, written 00',
      '00000000 0000001c 0000001d 00000008 00000004 4d040000 4e040102 61',
      '61',
      [77, 78],
    ],
    ['Len 4 and an SOO of zero', '00000000 0000000c 00000019 00000004 00000003 4d040000 61', '61', [77]],
    ['unused bits set', '00000000 00000018 00000019 00000006 00000007 4d040000 61', '61', [77]],
  ])('figure 8 by hand, cut at each byte: %s', async (_, text, data, kinds) => {
    const stream = Buffer.concat([hex(text), frame(hex(text).length, 'z')]);
    for (let cut = 0; cut < stream.length; cut++)
      await expectRead(piecesOf(stream, [cut]), hex(`${data} 7a`), kinds);
  });

  test('2.4: payload under an SDS of 0xFFFF is delivered byte by byte, with zeros that could not be encoded', async () => {
    const stream = Buffer.concat([OPEN, hex('6162 0000 0000 63')]);
    const pieces = piecesOf(stream, [...stream.keys()]);
    for (let length = OPEN.length; length <= stream.length; length++)
      await expectRead(pieces.slice(0, length), stream.subarray(OPEN.length, length), []);
  });

  test.each([
    [0xffeb, false],
    [0xffec, true],
    [0xfffe, true],
    [0xffff, true],
  ])(
    'an SDS of %i is the distance to the next frame, after any pad (streamed: %s)',
    async (sds, isStreamed) => {
      for (const opening of ['a', 'ab', 'abc', 'abcd']) {
        const first = frame(0, opening);
        const { data, bytes } = longFrame(first.length, sds, { prefix: A, suffix: B });
        const stream = Buffer.concat([first, bytes, frame(first.length + sds, 'z', { suffix: C })]);
        await expectRead(
          piecesOf(stream),
          Buffer.concat([Buffer.from(opening), data, hex('7a')]),
          [77, 78, 79],
        );
        const early = data.subarray(0, isStreamed ? data.length - sds + 1000 : 0);
        await expectRead(
          piecesOf(stream.subarray(0, first.length + 1000)),
          Buffer.concat([Buffer.from(opening), early]),
          isStreamed ? [77, 78] : [],
        );
      }
    },
  );

  test('a jumbo frame may be longer than the window, with an offset of more than 16 bits', async () => {
    const data = Buffer.concat([Buffer.alloc(300_000, 7), holey(1001)]);
    const bytes = jumboFrame(0, data, { suffix: A });
    const stream = Buffer.concat([bytes, frame(bytes.length, 'z')]);
    await expectRead(piecesOf(stream), Buffer.concat([data, hex('7a')]), [77]);
  });

  test('frames of every format survive any cutting, repetition and order', async () => {
    const part = fc.record({
      make: fc.constantFrom(frame, jumboFrame, jumboFrame),
      length: fc.nat(40),
      prefix: fc.constantFrom(NONE, C),
      suffix: fc.constantFrom(NONE, A, B),
    });
    const property = fc.asyncProperty(
      fc.array(part, { minLength: 1, maxLength: 5 }),
      fc.option(fc.integer({ min: 0xffec, max: 0xffff }), { freq: 2 }),
      fc.array(fc.nat(), { maxLength: 30, size: 'max' }),
      fc.array(fc.tuple(fc.nat(), fc.nat(50)), { maxLength: 20 }),
      async (parts, sds, places, ranges) => {
        let { bytes: stream, data } = sds ? longFrame(0, sds) : { bytes: NONE, data: NONE };
        for (const [index, { make, length, ...options }] of parts.entries()) {
          stream = Buffer.concat([stream, make(stream.length, holey(length, index), options)]);
          data = Buffer.concat([data, holey(length, index)]);
        }
        // The boundaries are all near the two ends.
        const near = (place) =>
          place % 3 === 0 ? place % 12 : stream.length - (place % Math.min(300, stream.length));
        const early = ranges
          .map(([place, length]) => [near(place), stream.subarray(near(place), near(place) + length)])
          .filter(([, bytes]) => bytes.length > 0);
        const got = await read([
          ...early,
          ...piecesOf(
            stream,
            places.map(near).filter((cut) => cut < stream.length),
          ),
        ]);
        expect(got.data.equals(data)).toBe(true);
        expect(got.kinds.filter((kind) => kind !== 79)).toEqual(
          parts.flatMap(({ suffix }) => suffix[0] ?? []),
        );
        expect(got.kinds.filter((kind) => kind === 79)).toEqual(
          parts.flatMap(({ prefix }) => prefix[0] ?? []),
        );
      },
    );
    await fc.assert(property, { seed: 1, numRuns: 150 });
  });

  test.each([
    ['jumbo', () => ({ data: holey(3001), bytes: jumboFrame(0, holey(3001), { suffix: SWITCH }) })],
    ['0xFFFF', () => longFrame(0, 0xffff, { suffix: SWITCH })],
  ])('appendix B: a ModeSwitch in a %s frame takes effect at its end', async (_, make) => {
    const { data, bytes } = make();
    await expectRead(piecesOf(Buffer.concat([bytes, OPEN])), Buffer.concat([data, OPEN]), []);
  });

  test('a jumbo frame may have 64 KiB of options', async () => {
    const suffix = Buffer.concat([Buffer.alloc(65_532, 1), A]);
    await expectRead(piecesOf(jumboFrame(0, 'a', { suffix })), hex('61'), [77]);
  });
});

describe('malformed frames', () => {
  const MALFORMED = 'innerSpaceMalformed';
  const CASES = [
    ['a Len of 1', '00000000 0000000d 00000010 61626364', 'innerSpaceLen'],
    ['a first offset of zero', '00000000 00000002 00000010 61626364', MALFORMED],
    ['an offset to SDS', '00000000 00000006 00000010 61626364', MALFORMED],
    ['an SDS of zero', '00000000 0000000a 00000000 61626364', MALFORMED],
    ['an SDS shorter than the InSpace option', '00000000 0000000c 00000010 61626364', MALFORMED],
    ['an SDS shorter than the options', '00000000 00000013 00000014 00000008 4d040000', MALFORMED],
    ['an SOO past InOO', '00000000 00000014 00000018 00000004 00000008 4d040000', MALFORMED],
    ['an offset past the end', '00000000 00000012 00000010 61626364', MALFORMED],
    ['an offset to a part of a word', '00000000 0000000a 0000000f 616263', MALFORMED],
    ['a later offset of zero', '00000000 0000000a 00000100 00000000', MALFORMED],
    ['a later offset of 32 bits', '00000000 0000000a ffffffff ffffffff', MALFORMED],
    ['an option that runs past InOO', '00000000 00000013 00000014 00000004 4d050000', MALFORMED],
    ['more than 64 KiB of options', '00000000 00100003 7fffffff 00010004', 'innerSpaceOptionsTooLong'],
    ['an SDS of 0xFFFF and a Len of 3', '0000 fffe ffff 0003', 'innerSpaceLen'],
    ['an SDS of 0xFFFF and no marker', '0900 fffe ffff 0001', MALFORMED],
    ['an SDS of 0xFFFF and an offset of zero', '0000 0006 ffff 0001 0000', MALFORMED],
    ['an SDS of 0xFFFF and an offset to its odd byte', '0000 fffc ffff 0001', MALFORMED],
    ['an SDS of 0xFFFF and an SOO past InOO', '0000 fffe ffff 0002 0101 0004', MALFORMED],
  ];
  const good = frame(0, 'good');

  test.each(CASES)(
    'one with %s is dropped, or fails the socket once it is partly acknowledged',
    async (_, text, reason) => {
      const stream = Buffer.concat([good, hex(text)]);
      const peer = await upgraded();
      const answers = await peer.raw(stream);
      await peer.send(peer.at(good.length, frame(good.length, '!')));
      expect([answers.at(-1).ack, peer.drops, String(peer.got.data)]).toEqual([
        FIRST + good.length,
        { [reason]: 1 },
        'good!',
      ]);
      const cut = await byStack(piecesOf(stream, [...stream.keys()]));
      expect([cut.peer.got.error.code, cut.kinds]).toEqual(['EPROTO', []]);
      // The first bytes of an offset that proves wrong have been delivered as zeros.
      expect(String(cut.data)).toMatch(/^good\0{0,3}$/);
      expect(byDecoder(piecesOf(stream)).notes).toEqual([
        expect.stringMatching(/malformed|impossible|65536 bytes/),
      ]);
    },
  );

  test('after any damage, the stack has failed or has delivered what the decoder finds in the bytes acknowledged', async () => {
    const first = jumboFrame(0, holey(30), { prefix: A, suffix: B });
    const sound = Buffer.concat([
      first,
      longFrame(first.length, 0xffff, { suffix: A }).bytes.subarray(0, 60),
    ]);
    const place = fc.nat(sound.length - 1);
    const damages = fc.array(fc.tuple(place, fc.oneof(fc.nat(255), fc.nat(8))), {
      minLength: 1,
      maxLength: 3,
    });
    const property = fc.asyncProperty(damages, fc.array(place), async (changes, cuts) => {
      const stream = Buffer.from(sound);
      for (const [at, value] of changes) stream[at] = value;
      const { peer } = await byStack(piecesOf(stream, cuts));
      const [{ ack }] = await peer.send(peer.at(-1, 'x'));
      await peer.send(peer.at(ack - FIRST, '', { flags: 'FA' }));
      if (peer.got.error) expect(peer.got.error.code).toBe('EPROTO');
      else
        expect([peer.got.events, peer.got.data]).toEqual([
          ['end'],
          byDecoder(piecesOf(stream.subarray(0, ack - FIRST))).data,
        ]);
    });
    await fc.assert(property, { seed: 1, numRuns: 300 });
  });
});

describe('in the stack', () => {
  test('a FIN ends a frame with an SDS of 0xFFFF cleanly, unless it cuts the head or an offset', async () => {
    const bytes = hex('0000 000c ffff 0005 4e04 0102 6162 7ff9 63');
    const outcomes = [];
    for (let length = 1; length <= bytes.length; length++) {
      const peer = await upgraded();
      await peer.raw(bytes.subarray(0, length), { flags: 'FA' });
      outcomes.push(peer.got.error?.code ?? `${peer.got.events} ${peer.got.data.toString('hex')}`);
    }
    const failures = Array(11).fill('EPROTO');
    expect(outcomes).toEqual([
      ...failures,
      'end ',
      'end 61',
      'end 6162',
      'EPROTO',
      'end 61620000',
      'end 6162000063',
    ]);
  });

  test('a FIN inside a jumbo frame is no clean end, as its SDS is what was sent', async () => {
    const bytes = jumboFrame(0, 'abcdef', { suffix: A });
    for (let length = 1; length <= bytes.length; length++) {
      const peer = await upgraded();
      await peer.raw(bytes.subarray(0, length), { flags: 'FA' });
      expect(peer.got.error?.code ?? peer.got.events[0]).toBe(length < bytes.length ? 'EPROTO' : 'end');
    }
  });

  test('Prefix, then Outer, then Suffix options, at the offset of the payload', async () => {
    const peer = await upgraded();
    await peer.next('ab');
    await peer.raw(jumboFrame(peer.position, 'x', { prefix: A, suffix: C }), { options: [B] });
    await peer.raw(jumboFrame(peer.position, 'y', { prefix: A }), { options: [B] });
    await peer.raw(jumboFrame(peer.position, 'z', { suffix: A }), { options: [B] });
    expect(arrivals(peer.got).join(' ')).toBe('77,2 78,2 79,2 77,3 78,3 78,4 77,4');
  });

  test.each([
    ['a jumbo frame', (data) => jumboFrame(0, data), 12],
    [
      'a jumbo frame that is itself behind a gap',
      (data) => Buffer.concat([frame(0), jumboFrame(8, data)]),
      0,
    ],
    ['a frame with an SDS of 0xFFFF', (data) => Buffer.concat([OPEN, data]), 8],
  ])('payload that looks like a frame gives no option from behind a gap in %s', async (_, make, inOrder) => {
    const lookalike = frame(0, 'text', { prefix: B });
    const data = Buffer.concat([Buffer.from('lost'), lookalike]);
    const stream = make(data);
    const ahead = inOrder > 0 ? stream.length - lookalike.length : 8;
    const got = await byStack([
      [0, stream.subarray(0, inOrder)],
      [ahead, stream.subarray(ahead)],
      [0, stream],
    ]);
    expect([got.data, got.kinds]).toEqual([data, []]);
  });

  test('beyond the end of a frame with an SDS of 0xFFFF, Prefix options still pass a gap', async () => {
    const got = await byStack([
      [0, OPEN],
      [0xffff, frame(0xffff, 'a', { prefix: A })],
    ]);
    expect(got.kinds).toEqual([77]);
  });

  test('streamed payload uses the window, and a reader that resumes gets all that was acknowledged', async () => {
    const peer = await upgraded({ limits: { receiveBufferBytes: 4096 } });
    peer.socket.pause();
    let last;
    for (const [at, bytes] of piecesOf(jumboFrame(0, noise(300_000))))
      last = (await peer.send(peer.at(at, bytes))).at(-1) ?? last;
    expect([last.window, last.ack < 150_000]).toEqual([0, true]);
    peer.socket.resume();
    await peer.wait();
    expect(peer.got.data.equals(noise(last.ack - FIRST - 12))).toBe(true);
  });

  test.each([
    ['a jumbo frame', (prefix) => jumboFrame(0, 'a', { prefix })],
    [
      'a frame with an SDS of 0xFFFF',
      (prefix) =>
        frame(0, Buffer.alloc(0xffff - 8 - prefix.length, 'a'), { prefix }).subarray(0, 9 + prefix.length),
    ],
  ])('a server without state finds its EchoCookie in %s', async (_, make) => {
    const peer = new Peer({ codepoints: { echoCookie: { kind: 0xcc } } });
    peer.listen({ ...ON, echoCookie: true, synCookies: 'always' });
    const [synAck] = await peer.send({
      flags: 'S',
      seq: 0,
      options: [mss(1000), Buffer.alloc(36, 1)],
      data: synData(),
    });
    const cookie = splitOptions(synAck.tcp.payload.subarray(12)).find(([kind]) => kind === 0xcc);
    const prefix = Buffer.concat([cookie, Buffer.alloc(-cookie.length & 3, 1)]);
    await peer.send({ seq: synAck.ack, ack: 1 + synAck.length, data: make(prefix) });
    expect(String(peer.got.data)).toBe('a');
  });
});

describe('in a capture', () => {
  test('a whole jumbo frame is known without the handshake, even in an IPv6 jumbogram that Scapy made', () => {
    const data = holey(70_000);
    fs.writeFileSync(scratch('frame'), jumboFrame(0, data, { prefix: A, suffix: B }));
    const packet = scapy(
      `tcp = bytes(TCP(flags='A', chksum=0)) + open(sys.argv[1], 'rb').read()
hop = IPv6ExtHdrHopByHop(nh=6, options=[Jumbo(jumboplen=8 + len(tcp))])
result = (bytes(IPv6(src='2001:db8::1', dst='2001:db8::2', plen=0) / hop) + tcp).hex()`,
      scratch('frame'),
    );
    const { payload, options } = decodeSegment(hex(packet));
    expect([payload.equals(data), options.map(({ place }) => place)]).toEqual([true, ['prefix', 'suffix']]);
  });

  test('the dissector reads jumbo frames, and the start of one that goes on', () => {
    const frames = [
      jumboFrame(0, hex('00000000 61')),
      jumboFrame(1, 'b', { prefix: A }),
      jumboFrame(2, 'c', { suffix: B }),
      jumboFrame(3, 'd', { prefix: A, suffix: B }),
      jumboFrame(0, 'e', { len: 4 }),
      jumboFrame(0, Buffer.alloc(100_000)).subarray(0, 20),
      Buffer.concat([OPEN, hex('66')]),
    ];
    const packets = [...HANDSHAKE, ...frames.map((bytes, index) => packetAt(100 * index, bytes))];
    scapy(
      'from scapy.utils import wrpcap\nwrpcap(sys.argv[1], [IP(bytes.fromhex(text)) for text in sys.argv[2:]])\nresult = 0',
      scratch('a.pcap'),
      ...packets.map((packet) => packet.toString('hex')),
    );
    expect(
      dissect(scratch('a.pcap'), 'widetcp.frame', [
        'widetcp.frame',
        'widetcp.option.place',
        'widetcp.payload',
      ]),
    ).toEqual([
      ['17', '', '0000000061'],
      ['24', 'prefix', '62'],
      ['23', 'suffix', '63'],
      ['30', 'prefix,suffix', '64'],
      ['21', '', '65'],
      ['100012', '', '0000000000000000'],
      ['65535', '', '66'],
    ]);
  });
});
