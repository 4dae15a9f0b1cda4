// `widetcp decode` and widetcp/wire on the kinds of capture that people have. Scapy makes them, and tshark is the judge.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import fc from 'fast-check';
import {
  Decoder,
  decodeFields,
  decodeOptions,
  decodeSegment,
  encodeSegment,
  readCapture,
} from '../../lib/wire';
import { jsonLines, runCommand, startCommand } from '../support/command';
import { scapy, scratchFolder, tshark } from '../support/decoders';
import { Namespace } from '../support/namespaces';
import { hex } from '../support/peer';

const scratch = scratchFolder();

const PRELUDE = `
import struct
from scapy.contrib.erspan import ERSPAN_II, ERSPAN_III, ERSPAN_PlatformSpecific
from scapy.contrib.gtp import GTP_U_Header, GTPPDUSessionContainer
from scapy.contrib.mpls import MPLS
from scapy.layers.dot11 import Dot11, Dot11QoS, RadioTap
from scapy.layers.ipsec import AH, ESP
from scapy.layers.l2 import *
from scapy.layers.ppp import PPP, PPPoE
from scapy.layers.vxlan import VXLAN
from scapy.packet import Raw
from scapy.utils import RawPcapWriter
macs = dict(src='02:00:00:00:00:01', dst='02:00:00:00:00:02')
eth, outer = Ether(**macs), IP(src='198.51.100.1', dst='198.51.100.2')
ip, ip6 = IP(src='192.0.2.1', dst='192.0.2.2'), IPv6(src='2001:db8::1', dst='2001:db8::2')
tcp = TCP(sport=1234, dport=80, seq=7, flags='S', options=[('MSS', 1400)]) / Raw(b'hi')
v4, v6, snap = ip / tcp, ip6 / tcp, LLC() / SNAP(code=0x800)
def raw(text): return Raw(bytes.fromhex(text))
for name, link_type, frames in json.loads(sys.argv[1]):
    with RawPcapWriter(name, linktype=link_type) as out:
        out.write_header(None)
        for frame in frames: out.write_packet(bytes(eval(frame)))
result = None`;

/** Each capture is a link type, and frames in Scapy's notation. Returns the files. */
function makeCaptures(...captures) {
  const files = captures.map((_, index) => scratch(`${index}.pcap`));
  scapy(PRELUDE, JSON.stringify(captures.map((capture, index) => [files[index], ...capture])));
  return files;
}

async function framesOf(source) {
  const frames = [];
  for await (const frame of readCapture(source)) frames.push(frame);
  return frames;
}

const ENCAPSULATED = [
  ['eth / PPPoE() / PPP(proto=0x21) / v4', 'PPPoE, PPP'],
  ['eth / Dot1Q() / PPPoE() / PPP(proto=0x57) / v6', 'PPPoE, PPP'],
  ['eth / MPLS(label=20, s=0) / MPLS(label=21) / v4', 'MPLS'],
  ['eth / MPLS(label=30) / raw("00000001") / eth / v6', 'MPLS'],
  ['eth / MPLS(label=31) / eth / v4', 'MPLS'],
  ['Dot3(**macs) / snap / v4', ''],
  ['eth / outer / v4', 'IP in IP'],
  ['eth / outer / v6', 'IP in IP'],
  ['eth / ip6 / IPv6ExtHdrDestOpt(nh=4) / v4', 'IP in IP'],
  ['eth / outer / GRE() / v4', 'GRE'],
  ['eth / outer / GRE(chksum_present=1, key_present=1, seqnum_present=1) / eth / v6', 'GRE'],
  ['eth / outer / GRE_PPTP(seqnum_present=1, acknum_present=1) / raw("ff030021") / v4', 'GRE, PPP'],
  ['eth / outer / GRE(proto=0x88be) / eth / v4', 'GRE'],
  ['eth / outer / GRE(proto=0x88be, seqnum_present=1) / ERSPAN_II(ver=1) / eth / v4', 'GRE, ERSPAN'],
  ['eth / outer / GRE(proto=0x22eb) / ERSPAN_III(o=1) / ERSPAN_PlatformSpecific() / eth / v4', 'GRE, ERSPAN'],
  ['eth / outer / UDP(sport=9, dport=4789) / VXLAN(flags=8) / eth / v4', 'VXLAN'],
  ['eth / outer / UDP(sport=9, dport=4790) / raw("0c00000200000100") / v6', 'VXLAN'],
  [
    'eth / outer / UDP(sport=9, dport=6081) / raw("02006558 00000100 01020301 aabbccdd") / eth / v4',
    'Geneve',
  ],
  ['eth / outer / UDP(sport=9, dport=2152) / GTP_U_Header(gtp_type=255) / v4', 'GTP-U'],
  [
    'eth / outer / UDP(sport=9, dport=2152) / GTP_U_Header(gtp_type=255) / GTPPDUSessionContainer() / v4',
    'GTP-U',
  ],
  [
    'eth / IP(src=ip.src, dst=ip.dst, proto=51) / AH(nh=6, payloadlen=4, icv=bytes(12)) / Raw(bytes(v4)[20:])',
    'AH',
  ],
  [
    'eth / outer / GRE() / outer / UDP(sport=9, dport=4789) / VXLAN(flags=8) / eth / MPLS(label=20) / v4',
    'GRE, VXLAN, MPLS',
  ],
];

const WIFI = 'Dot11(type=2, subtype=8) / Dot11QoS() / snap / v4';
const LINK_TYPES = [
  [0, 'raw("1e000000") / v6'],
  [9, 'raw("ff030021") / v4'],
  [10, 'raw("50" + "02" * 12) / snap / v4'],
  [50, 'raw("0f000800") / v4'],
  [51, 'PPPoE() / PPP(proto=0x21) / v4'],
  [104, 'raw("0f000800") / v4'],
  [105, WIFI],
  [108, 'raw("00000002") / v4'],
  [109, 'raw("00000002" + "00" * 8) / v4'],
  [113, 'CookedLinux(proto=0x8847) / MPLS(label=20) / v4'],
  [117, 'raw("3d02" + "00" * 62) / v4'],
  [127, `RadioTap(present="TSFT+Flags") / ${WIFI}`],
  [192, 'raw("0000080001000000") / eth / v4'],
  [239, 'raw("02000000 0800010008000100") / Raw(struct.pack("<HH", 4 + len(v4), 9) + bytes(v4) + bytes(2))'],
  [258, 'raw("6c000000 01000000 01000000" + "00" * 96) / eth / v4'],
];

const FIELDS = ['frame.number', 'tcp.srcport', 'tcp.seq_raw', 'tcp.options.mss_val', 'tcp.len'];
const rowOf = (number, { sourcePort, seq, options, length }) =>
  [number, sourcePort, seq, Buffer.from(options[0].data, 'hex').readUInt16BE(), length].map(String);

test('TCP is found in each encapsulation, as tshark finds it', async () => {
  const [file] = makeCaptures([1, ENCAPSULATED.map(([frame]) => frame)]);
  const { stdout, stderr } = await runCommand(['decode', '--json', file]);
  const segments = jsonLines(stdout);
  // tshark guesses at a pseudowire by the makers of its MAC addresses, and ours have none.
  const hints = ['-d', 'mpls.label==30,pwethcw', '-d', 'mpls.label==31,pwethnocw'];
  expect(segments.map((segment) => rowOf(segment.number, segment))).toEqual(
    tshark(file, 'tcp', FIELDS, ...hints),
  );
  expect(segments.map(({ encapsulation = [] }) => encapsulation.join(', '))).toEqual(
    ENCAPSULATED.map(([, path]) => path),
  );
  expect([new Set(segments.map(({ source }) => source)), stderr]).toEqual([
    new Set(['192.0.2.1', '2001:db8::1']),
    '',
  ]);
});

test('each link type is read, as tshark reads it', async () => {
  const files = makeCaptures(...LINK_TYPES.map(([linkType, frame]) => [linkType, [frame]]));
  const merged = scratch('merged.pcapng');
  execFileSync('mergecap', ['-a', '-w', merged, ...files]);
  const frames = await Promise.all(files.map(async (file) => (await framesOf(file))[0]));
  const rows = frames.flatMap((frame, index) =>
    new Decoder().decodeFrame(frame).map((each) => rowOf(index + 1, each)),
  );
  expect(rows).toEqual(tshark(merged, 'tcp', FIELDS));
  expect(rows).toHaveLength(LINK_TYPES.length);
});

test('no damage to any of those frames makes the decoder throw, and each gives a segment or is counted', async () => {
  const files = makeCaptures(
    [1, ENCAPSULATED.map(([frame]) => frame)],
    ...LINK_TYPES.map(([type, frame]) => [type, [frame]]),
  );
  const frames = (await Promise.all(files.map(framesOf))).flat();
  const changes = fc.array(fc.tuple(fc.nat(130), fc.nat(255)), { maxLength: 4 });
  const property = fc.property(fc.constantFrom(...frames), changes, fc.nat(250), (frame, edits, length) => {
    const bytes = Buffer.from(frame.bytes.subarray(0, length));
    for (const [at, value] of edits) bytes[at] = value;
    const decoder = new Decoder();
    return decoder.decodeFrame({ ...frame, bytes }).length > 0 !== decoder.skipped.size > 0;
  });
  fc.assert(property, { numRuns: 20_000, seed: 1 });
});

describe('what is skipped', () => {
  const FRAMES = [
    'eth / v4',
    'eth / ARP(hwsrc=eth.src, psrc=ip.src)',
    'eth / outer / ESP(data=bytes(40))',
    'eth / outer / ESP(data=bytes(40))',
    'eth / IP(src=ip.src, dst=ip.dst, proto=6, frag=9) / Raw(bytes(40))',
    `eth / ${'outer / '.repeat(30)} v4`,
    'Raw(bytes(eth / v4)[:40])',
  ];

  test('is counted by reason', async () => {
    const { stderr, status } = await runCommand(['decode', ...makeCaptures([1, FRAMES])]);
    expect([status, stderr]).toEqual([
      0,
      'widetcp: skipped 6 of 7 packets: ESP, which is encrypted (2); ARP (1); a later IP fragment (1); more than 24 headers deep (1); cut short in its headers (1).\n',
    ]);
  });

  test('is reported while a pipe is still open', async () => {
    const { child, says, done } = startCommand(['decode']);
    child.stdin.write(fs.readFileSync(makeCaptures([1, FRAMES])[0]));
    await says(/skipping packets: ESP/);
    child.stdin.end();
    expect((await done).status).toBe(0);
  });
});

describe('compressed and other files', () => {
  let plain;

  beforeAll(() => {
    plain = fs.readFileSync(
      makeCaptures([1, Array.from({ length: 300 }, (_, seq) => `eth / ip / TCP(seq=${seq ** 3})`)])[0],
    );
  });

  test.each(['gzip', 'zstd', 'xz', 'bzip2', 'lz4'])(
    '%s is known by its content, and a cut file is named',
    async (program) => {
      const packed = execFileSync(program, ['-c'], { input: plain });
      expect(await framesOf(packed)).toEqual(await framesOf(plain));
      await expect(framesOf(packed.subarray(0, -30))).rejects.toMatchObject({ code: 'ERR_CAPTURE_DAMAGED' });
    },
  );

  test('a cut gzip file still gives the packets before the cut', async () => {
    const input = execFileSync('gzip', ['-c'], { input: plain }).subarray(0, -30);
    const { stdout, status } = await runCommand(['decode'], { input });
    expect([status, stdout.split('\n').length > 250]).toEqual([1, true]);
  });

  test('a program that is missing is named', async () => {
    const input = execFileSync('xz', ['-c'], { input: plain });
    const { stderr } = await runCommand(['decode'], { input, prefix: ['env', 'PATH=/nonexistent'] });
    expect(stderr).toMatch(/compressed with xz.*Install it/);
  });

  test('the modified pcap format', async () => {
    fs.writeFileSync(scratch('plain'), plain);
    const modified = execFileSync('editcap', ['-F', 'modpcap', scratch('plain'), '-']);
    expect(await framesOf(modified)).toEqual(await framesOf(plain));
  });
});

test.each([
  ['1312 000102030405060708090a0b0c0d0e0f', 'md5', 'MD5 signature 000102030405060708090a0b0c0d0e0f'],
  ['1d06 3d54 aabb', 'tcpAo', 'TCP-AO, KeyID 61, RNextKeyID 84, MAC aabb'],
  ['1c04 8005', 'userTimeout', 'User Timeout 5 min'],
  ['ac08 000001 000002', 'accEcn', 'AccECN, ECT(0) bytes 1, CE bytes 2'],
  ['ae05 000009', 'accEcn', 'AccECN, ECT(1) bytes 9'],
  ['fe04 f989', 'fastOpen', 'experimental Fast Open cookie request'],
  ['fd08 0348 cb007107', 'hostId', 'HOST_ID 203.0.113.7'],
  ['c808 c738 cb007107', 'toa', 'TOA, client 203.0.113.7:51000'],
  ['fe08 c738 cb007107', null, 'ExID 0xc738, 4 bytes: cb007107 (if TOA, client 203.0.113.7:51000)'],
  [
    `191a ${'ab'.repeat(16)} ${'cd'.repeat(8)}`,
    'traceContext',
    `trace context, trace ${'ab'.repeat(16)}, span ${'cd'.repeat(8)}, flags 1`,
  ],
  ['1303 00', null, 'kind 19, 1 bytes: 00'],
])('the option %s is named and explained', (bytes, name, text) => {
  expect(decodeOptions(hex(bytes))).toMatchObject([{ name, text }]);
});

test('the fields of MPTCP are those that tshark shows', async () => {
  const CASES = [
    [
      '1e0c 1105 0000002a 00000063',
      ['addrid', 'recvtok', 'sendrand'],
      'MP_JOIN, backup, address ID %, token %, nonce %',
    ],
    [
      '1e12 2005 00000011 00000022 00000033 0044',
      ['rawdataack', 'rawdataseqno', 'subflowseqno', 'datalvllen'],
      'DSS, data ACK %, data sequence number %, subflow sequence number %, data-level length %',
    ],
    [
      '1e0a 3107 c0000209 1f90',
      ['addrid', 'ipv4', 'port'],
      'ADD_ADDR, echo, address ID %, address %, port %',
    ],
    ['1e04 0101', ['version'], 'MP_CAPABLE, version %'],
  ];
  const frames = CASES.map(
    ([option]) => `ip / TCP(flags='A', options=[(30, bytes.fromhex('${option}')[2:])])`,
  );
  const [file] = makeCaptures([101, frames]);
  for (const [index, [option, fields, form]] of CASES.entries()) {
    const [values] = tshark(
      file,
      `frame.number == ${index + 1}`,
      fields.map((name) => `tcp.options.mptcp.${name}`),
    );
    expect(decodeOptions(hex(option))[0].text).toBe(`MPTCP ${form.replaceAll('%', () => values.shift())}`);
  }
});

test('AE, relative SACK edges and raw bytes are shown, and --port may be repeated', async () => {
  const back = "IP(src=ip.dst, dst=ip.src) / TCP(sport=80, dport=1234, seq=2**32 - 500, ack=8, flags='SA')";
  const sack = "ip / TCP(sport=1234, seq=8, ack=2**32 - 499, flags='A', options=[('SAck', (501, 1501))])";
  const others = ['ip / TCP(dport=81)', 'ip / TCP(dport=82)'];
  const [file] = makeCaptures([101, ["ip / TCP(sport=1234, seq=7, flags='SECN')", back, sack, ...others]]);
  const segments = jsonLines((await runCommand(['decode', '--json', '-p', 80, '-p', 81, file])).stdout);
  expect(segments.map(({ destinationPort }) => destinationPort)).toEqual([80, 1234, 80, 81]);
  expect(segments[0].flags).toEqual(['SYN', 'ECE', 'CWR', 'AE']);
  expect(segments[2].options).toMatchObject([{ text: 'SACK 1001-2001', raw: '050a000001f5000005dd' }]);
  expect(segments[2].relativeSack).toEqual(
    tshark(file, 'tcp.options.sack', ['tcp.options.sack_le', 'tcp.options.sack_re']).map((row) =>
      row.map(Number),
    ),
  );
});

describe('decodeFields is the inverse of encodeSegment', () => {
  test('for the SYNs of real systems, whose checksums follow a change', async () => {
    const LAYOUTS = [
      '020405b4 0402080a0000000100000000 01030307',
      '020405b4 01030308 01010402',
      '020405b4 01030306 0101080a0000000100000000 04020000',
    ];
    const frames = LAYOUTS.map(
      (options) => `ip6 / TCP(dataofs=5 + ${hex(options).length / 4}, urgptr=3) / raw('${options}')`,
    );
    for (const { bytes } of await framesOf(makeCaptures([101, frames])[0])) {
      const fields = decodeFields(bytes);
      expect([encodeSegment(fields).subarray(40), fields.checksum]).toEqual([bytes.subarray(40), undefined]);
    }
  });

  test('for any bytes at all', () => {
    const ends = { source: '192.0.2.1', destination: '192.0.2.2', sourcePort: 1, destinationPort: 2 };
    const byte = fc.oneof(fc.nat(4), fc.nat(255), fc.constant(254));
    const property = fc.property(fc.array(byte, { minLength: 20, maxLength: 80, size: 'max' }), (segment) => {
      const packet = encodeSegment({ ...ends, payload: Buffer.alloc(segment.length - 20) });
      packet.set(segment, 20);
      return encodeSegment(decodeFields(packet)).equals(packet);
    });
    fc.assert(property, { numRuns: 5000, seed: 1 });
    expect(() => encodeSegment(decodeSegment(encodeSegment(ends)))).toThrow(/Use decodeFields/);
  });
});

test.each([
  [['connect', '127.0.0.1'], /no port. Write HOST PORT or HOST:PORT/],
  [['probe', '::1'], /\[ADDRESS\]:PORT/],
  [['connect', '127.0.0.1:1', '2'], /two ports/],
  [['connect', '127.0.0.1:http'], /Its port must be a whole number/],
  [['connect', '127.0.0.1:1', '--send-echo', '01', '--send-echo', '02'], /--send-echo was given twice/],
  [['listen', '1', '--host', '::1', '--host', '127.0.0.1'], /--host was given twice/],
  [['decode', '--codepoint', 'edo=1234', '--codepoint', 'edo=5678'], /edo was given twice/],
])('%j is refused with the fix', async (args, message) => {
  expect(await runCommand(args)).toMatchObject({ status: 2, stderr: expect.stringMatching(message) });
});

test.each(['127.0.0.1:7000', '[::1]:7000'])('connect takes %s', async (target) => {
  const namespace = await Namespace.create();
  const listener = startCommand(['listen', 7000], { namespace, input: 'hello' });
  await listener.says(/listening/i);
  const { stdout, status } = await runCommand(['connect', target], { namespace });
  namespace.close();
  expect([stdout, status]).toEqual(['hello', 0]);
});
