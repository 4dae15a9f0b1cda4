// widetcp/wire, against the stack, Scapy and the drafts' own layouts.
import fs from 'node:fs';
import fc from 'fast-check';
import { encodePacket } from '../../lib/packet/packet';
import { mergeSegments, splitSegments, stripOptions } from '../../lib/testing';
import {
  Decoder,
  decodeOptions,
  decodeSegment,
  encodeOptions,
  encodeSegment,
  readCapture,
} from '../../lib/wire';
import { captureConversation, OPTION, SCHEMES, STREAM } from '../support/captures';
import { scapy, scratchFolder } from '../support/decoders';
import { frame, synData } from '../support/frames';
import { hex } from '../support/peer';
import { service } from '../support/simulated';
import { noise } from '../support/streams';

const scratch = scratchFolder();
const ENDS = { source: '192.0.2.1', destination: '192.0.2.2', sourcePort: 1234, destinationPort: 80 };
const payload = Buffer.from('hello');
const ours = ({ options }) => options.filter(({ exid }) => exid === OPTION.exid);

async function packetsOf(file) {
  const packets = [];
  for await (const { bytes } of readCapture(fs.createReadStream(file))) packets.push(bytes);
  return packets;
}

function follow(packets, options) {
  const decoder = new Decoder(options);
  const segments = packets.flatMap((packet) => decoder.decode(packet));
  const sent = segments.filter(({ destinationPort }) => destinationPort === 80);
  return {
    segments,
    data: Buffer.concat(sent.map((segment) => segment.payload)),
    options: sent.flatMap(ours).map(({ data }) => data),
  };
}

test('options go both ways, with their names', () => {
  const bytes = encodeOptions([
    { kind: 2, data: hex('05b4') },
    { exid: 0x0ed0 },
    { kind: 34 },
    { exid: 0xa001, data: hex('ff') },
  ]);
  expect(bytes).toEqual(hex('020405b4 fe040ed0 2202 fe05a001ff'));
  expect(
    decodeOptions(Buffer.concat([hex('01'), bytes, hex('0000')])).map(({ name, text }) => [name, text]),
  ).toEqual([
    ['mss', 'MSS 1460'],
    ['edo', 'EDO Supported'],
    ['fastOpen', 'Fast Open cookie request'],
    [null, 'ExID 0xa001, 1 bytes: ff'],
  ]);
  expect(decodeOptions(hex('c802'), { codepoints: { edo: { kind: 200 } } })[0].name).toBe('edo');
  expect(() => decodeOptions(hex('0204 05'))).toThrow(
    expect.objectContaining({ code: 'ERR_OPTION_MALFORMED' }),
  );
});

test('Scapy reads what we encode, and we read what it does', () => {
  const packet = encodeSegment({
    ...ENDS,
    seq: 7,
    flags: 2,
    options: [{ kind: 2, data: hex('05b4') }],
    payload,
  });
  const [options, checksumsHold, built] = scapy(
    `p = IP(bytes.fromhex(sys.argv[1])); q = p.copy(); del q.chksum, q[TCP].chksum
theirs = IPv6(src='2001:db8::1', dst='2001:db8::2') / IPv6ExtHdrDestOpt() / TCP(sport=5, flags='A', options=[('WScale', 7)]) / b'hi'
result = [p[TCP].options, bytes(q) == bytes(p), bytes(theirs).hex()]`,
    packet.toString('hex'),
  );
  expect([options, checksumsHold]).toEqual([[['MSS', 1460]], true]);
  expect(decodeSegment(hex(built))).toMatchObject({
    source: '2001:db8::1',
    sourcePort: 5,
    flags: 16,
    options: [{ text: 'window scale 7' }],
    payload: Buffer.from('hi'),
  });
});

test.each([
  ['edo', 'fe08 0ed0 0008 0025 4d04 0000 68656c6c6f', 7],
  ['long-options', 'fe06 b701 0008 0101 4d04 0000 68656c6c6f', 7],
  ['extended-segments', `4d04 0000 ${'00'.repeat(44)} 68656c6c6f`, 0],
  ['tcpct', `fd04 0504 ${'cc'.repeat(16)} 4d04 0000 68656c6c6f`, 6],
  ['inner-space', frame(0, 'hello', { suffix: hex('4d040000') }).toString('hex'), 5],
])('a segment of %s has the draft’s layout, and decodes by itself', (optionSpace, bytes, dataOffset) => {
  const longOptions = [{ kind: 77, data: hex('0000') }];
  const packet = encodeSegment({
    ...ENDS,
    flags: 16,
    optionSpace,
    longOptions,
    payload,
    cookiePair: Buffer.alloc(16, 0xcc),
  });
  expect([packet.subarray(40), packet[32] >> 4]).toEqual([hex(bytes), dataOffset]);
  const segment = decodeSegment(packet);
  expect([segment.optionSpace, segment.options.at(-1), segment.payload, segment.notes]).toMatchObject([
    optionSpace,
    longOptions[0],
    payload,
    [],
  ]);
});

test('so does a SYN-U', () => {
  const packet = encodeSegment({
    ...ENDS,
    flags: 2,
    optionSpace: 'inner-space',
    longOptions: [OPTION],
    payload,
  });
  expect(packet.subarray(40)).toEqual(synData({ suffix: encodeOptions([OPTION]), data: 'hello' }));
  expect(decodeSegment(packet)).toMatchObject({ options: [{ ...OPTION, place: 'suffix' }], payload });
});

test.each([
  [{ options: [OPTION] }, /holds 40. Set optionSpace/],
  [{ longOptions: [OPTION] }, /"optionSpace" must be set/],
  [{ optionSpace: 'edo', flags: 2 }, /left out of a SYN/],
  [{ optionSpace: 'tcpct' }, /"cookiePair"/],
  [{ destination: '::1' }, /same IP version/],
  [{ data: payload }, /keys among/],
  [{ sourcePort: -1 }, /"sourcePort"/],
  [{ payload: 'text' }, /"payload" must be a Buffer/],
  [{ payload: Buffer.alloc(65_500) }, /"payload" must be short/],
])('encodeSegment names what is wrong (%#)', (fields, message) => {
  expect(() => encodeSegment({ ...ENDS, ...fields })).toThrow(message);
});

describe('following a connection', () => {
  const expected = { data: STREAM, options: [OPTION.data, OPTION.data] };

  test.each(SCHEMES)('%s gives the stream and its options', async (optionSpace) => {
    const packets = await packetsOf(await captureConversation(scratch('a'), { optionSpace }));
    expect(follow(packets)).toMatchObject(expected);
    expect(follow(packets.filter((packet) => !(packet[33] & 6)))).toMatchObject(expected);
  });

  test.each([
    [{ optionSpace: 'tcpct', tcpct: { timestamps64: true } }, {}],
    [{ optionSpace: 'edo', aggregate: { bits: [{ group: 2, bit: 0, option: 'edo' }] } }, {}],
    [{ optionSpace: 'long-options' }, { codepoints: { lo: { kind: 200 }, slo: { kind: 201 } } }],
  ])('so does %j with %j', async (settings, stacks) => {
    expect(
      follow(await packetsOf(await captureConversation(scratch('a'), settings, { stacks })), stacks),
    ).toMatchObject(expected);
  });

  test.each([1, 2, 3])(
    'Inner Space is read through splitting, merging, loss and reordering (seed %i)',
    async (seed) => {
      const path = {
        seed,
        middleboxes: [mergeSegments(), splitSegments(77)],
        loss: 0.05,
        reorder: 0.2,
        duplicate: 0.1,
      };
      expect(
        follow(
          await packetsOf(await captureConversation(scratch('a'), { optionSpace: 'inner-space' }, { path })),
        ),
      ).toMatchObject(expected);
    },
  );

  test('and with dpiTraversal, and after a ModeSwitch', async () => {
    const settings = { optionSpace: 'inner-space', innerSpace: { dpiTraversal: true } };
    const { clientStack, clock, wire } = service({ client: settings });
    const socket = clientStack.connect({ ...settings, host: '192.0.2.2', port: 80 }).resume();
    socket.write(STREAM);
    socket.on('connect', () => socket.leaveInnerSpace()).on('modeSwitch', () => socket.end(STREAM));
    await clock.advance(5000);
    expect(follow(wire.packets.map(encodePacket)).data.equals(Buffer.concat([STREAM, STREAM]))).toBe(true);
  });

  test('a scheme that was not agreed is not applied, and the notes say why', async () => {
    const fallback = follow(
      await packetsOf(await captureConversation(scratch('a'), { optionSpace: 'edo' }, { server: {} })),
    );
    expect([fallback.data, fallback.segments[1].notes]).toEqual([STREAM, ['edo fell back to plain TCP']]);
    const { segments } = follow([
      encodeSegment({ ...ENDS, flags: 2 }),
      encodeSegment({
        source: ENDS.destination,
        destination: ENDS.source,
        sourcePort: 80,
        destinationPort: 1234,
        flags: 18,
        ack: 1,
      }),
      encodeSegment({ ...ENDS, flags: 16, optionSpace: 'edo', longOptions: [OPTION] }),
    ]);
    expect(segments[2]).toMatchObject({
      length: 204,
      notes: ['it uses edo, which the handshake did not agree on'],
    });
  });

  test('a stripped option is pointed out', async () => {
    const { ask, wire } = service({
      client: { optionSpace: 'edo' },
      path: { middleboxes: [stripOptions('afterSyn')] },
    });
    await ask('a');
    expect(follow(wire.packets.map(encodePacket)).segments.flatMap(({ notes }) => notes)).toContainEqual(
      expect.stringContaining('stripped'),
    );
  });

  test('no damage or cut makes the decoder throw', async () => {
    const captures = [];
    for (const optionSpace of SCHEMES)
      captures.push(await packetsOf(await captureConversation(scratch('a'), { optionSpace, echo: true })));
    const damage = fc.record({
      packet: fc.nat(12),
      at: fc.nat(110),
      value: fc.oneof(fc.nat(255), fc.nat(3)),
      cut: fc.option(fc.nat(300), { freq: 2 }),
    });
    const property = fc.property(fc.nat(4), fc.array(damage, { maxLength: 30 }), (index, damages) => {
      const decoder = new Decoder({ udpPorts: [80] });
      for (const [number, packet] of captures[index].entries()) {
        let bytes = Buffer.from(packet);
        for (const { at, value, cut } of damages.filter((each) => each.packet === number)) {
          bytes[at] = value;
          bytes = bytes.subarray(0, cut ?? undefined);
        }
        for (const segment of decoder.decode(bytes, packet.length))
          expect(segment.length).toBeGreaterThanOrEqual(0);
      }
    });
    fc.assert(property, { seed: 1, numRuns: Number(process.env.WIDETCP_SEEDS ?? 2000) });
    expect(decodeSegment(noise(100))).toBeUndefined();
  });
});
