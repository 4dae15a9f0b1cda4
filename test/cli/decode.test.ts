// `widetcp decode`, on files that editcap, dumpcap and Scapy wrote.
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { captureConversation, OPTION, STREAM } from '../support/captures';
import { jsonLines, runCommand, startCommand } from '../support/command';
import { dissect, scapy, scratchFolder, tshark } from '../support/decoders';
import { Namespace } from '../support/namespaces';
import { noise } from '../support/streams';

const scratch = scratchFolder();
const original = scratch('edo.pcapng');
const decode = async (...args) => {
  const result = await runCommand(['decode', '--json', ...args]);
  return { ...result, segments: jsonLines(result.stdout).filter(({ event }) => !event) };
};
const edit = (...flags) => {
  execFileSync('editcap', [...flags.slice(0, -1), original, scratch('edited'), ...flags.at(-1)]);
  return scratch('edited');
};
const optionsOf = (segments) =>
  segments.flatMap(({ options }) => options.filter(({ exid }) => exid === OPTION.exid));
const dataTo = (port, segments) =>
  segments.map((each) => (each.destinationPort === port ? each.payload : '')).join('');
let reference;

beforeAll(async () => {
  await captureConversation(original, { optionSpace: 'edo' }, { path: { start: 1.7e12 + 0.25 } });
  reference = (await decode(original)).segments;
});

test('our own capture has the stream and options, and the times and numbers that tshark sees', () => {
  expect([dataTo(80, reference), optionsOf(reference).length]).toEqual([STREAM.toString('hex'), 2]);
  expect(reference.map(({ time, seq }) => [time.toFixed(5), seq])).toEqual(
    tshark(original, 'tcp', ['frame.time_epoch', 'tcp.seq_raw']).map(([time, seq]) => [
      Number(time).toFixed(5),
      Number(seq),
    ]),
  );
});

test('the text names each option, and escapes the data', async () => {
  const { stdout, stderr, status } = await runCommand(['decode', original]);
  expect([status, stderr]).toEqual([0, '']);
  expect(stdout).toMatch(
    /^1 0.000000 192.0.2.1:\d+ > 192.0.2.3:80 \[SYN\] seq 0 .*\n {4}header: MSS 1460; .*EDO Supported/,
  );
  expect(stdout).toContain(
    `extension: ExID 0xa001, 200 bytes: ${OPTION.data.toString('hex')}\n    data: 10 bytes "\\x1b[31mhello"`,
  );
  expect(stdout).toMatch(/^[ -~\n]+$/);
});

const REWRITE = `
from scapy.layers.l2 import CookedLinux, CookedLinuxV2, Dot1AD, Dot1Q, Ether
from scapy.utils import PcapWriter
link = eval(sys.argv[3])
with PcapWriter(sys.argv[2], endianness=sys.argv[4], nano=sys.argv[5] == 'ns') as out:
    for packet in rdpcap(sys.argv[1]):
        frame = link / IP(bytes(packet)) / Padding(bytes(6))
        frame.time = packet.time
        out.write(frame)
result = None`;
const ETHER = "Ether(src='02:00:00:00:00:01', dst='02:00:00:00:00:02')";

test.each([
  ['pcap', () => edit('-F', 'pcap', [])],
  ['nanosecond pcap', () => edit('-F', 'nsecpcap', [])],
  ['pcapng with comments', () => edit('-a', '1:note', '--capture-comment', 'note', [])],
  ...[
    [ETHER, '>', 'us'],
    [`${ETHER} / Dot1Q(vlan=5)`, '>', 'ns'],
    [`${ETHER} / Dot1AD(vlan=4) / Dot1Q(vlan=5)`, '<', 'us'],
    ['CookedLinux()', '<', 'ns'],
    ['CookedLinuxV2()', '<', 'us'],
  ].map((form) => [
    form.join(' ').replace(ETHER, 'Ether'),
    () => {
      scapy(`from scapy.packet import Padding${REWRITE}`, original, scratch('rewritten'), ...form);
      return scratch('rewritten');
    },
  ]),
])('%s gives the same', async (_, make) => {
  const timed = (segments) => segments.map((segment) => ({ ...segment, time: segment.time.toFixed(5) }));
  const { segments, stderr } = await decode(make());
  expect([timed(segments), stderr]).toEqual([timed(reference), '']);
});

test('two sections in a row are both read, and big-endian pcapng with its own time unit', async () => {
  const block = (type, body) => {
    const length = Buffer.from([0, 0, 0, 12 + body.length / 2]).toString('hex');
    return Buffer.from(`${type}${length}${body}${length}`, 'hex');
  };
  const packet = '4500002800000000400600000a0000010a000002' + '0001000200000000000000005002000000000000';
  const big = [
    block('0a0d0d0a', '1a2b3c4d00010000ffffffffffffffff'),
    block('00000001', '0065000000000000' + '0009000103000000'),
    block('00000006', `00000000${'00000000000005dc'}0000002800000028${packet}`),
  ];
  const { stdout } = await runCommand(['decode', '--json'], {
    input: Buffer.concat([fs.readFileSync(original), ...big]),
  });
  expect(jsonLines(stdout).slice(reference.length)).toMatchObject([
    { time: 1.5, source: '10.0.0.1', flags: ['SYN'] },
  ]);
});

test('standard input is decoded as it comes', async () => {
  const { child, says, done } = startCommand(['decode', '-']);
  const bytes = fs.readFileSync(original);
  child.stdin.write(bytes.subarray(0, 300));
  await says(/\[SYN\]/);
  child.stdin.end(bytes.subarray(300));
  expect((await done).status).toBe(0);
});

test('a reader that stops early gets no error', async () => {
  const { child, says, done } = startCommand(['decode'], {
    input: Buffer.concat(Array(500).fill(fs.readFileSync(original))),
  });
  await says(/SYN/);
  child.stdout.destroy();
  expect(await done).toMatchObject({ status: 0, stderr: '' });
});

test('a short snap length gives the headers, and says so', async () => {
  const { segments, stderr, status } = await decode(edit('-s', '96', []));
  expect([status, segments.map(({ seq, length }) => [seq, length])]).toEqual([
    0,
    reference.map(({ seq, length }) => [seq, length]),
  ]);
  expect(stderr).toMatch(/snap length of 96 bytes/);
});

test('a capture that starts mid-connection is read by each segment’s own claim, and says so', async () => {
  const { segments, stderr, status } = await decode(edit(['1-3']));
  expect([status, dataTo(80, segments), stderr]).toEqual([
    0,
    STREAM.toString('hex'),
    expect.stringMatching(/starts mid-connection/),
  ]);
});

test.each([
  ['cut', (bytes) => bytes.subarray(0, -30), /cut short.*after packet \d+/, 1],
  ['damaged', (bytes) => Buffer.concat([bytes, Buffer.alloc(40, 0x7c)]), /damaged near byte \d+/, 0],
])('a %s file gives what can be read, and the cause', async (_, spoil, message, lost) => {
  fs.writeFileSync(scratch('spoilt'), spoil(fs.readFileSync(original)));
  const { segments, stderr, status } = await decode(scratch('spoilt'));
  expect([status, segments, stderr]).toEqual([
    1,
    reference.slice(0, reference.length - lost),
    expect.stringMatching(message),
  ]);
});

test.each([
  ['', /empty/],
  ['a list of packets', /neither pcap nor pcapng/],
  [Buffer.from([0x1f, 0x8b, 8, 0]), /gzip data is cut short/],
])('%j is not a capture', async (input, message) => {
  expect(await runCommand(['decode'], { input })).toEqual({
    status: 1,
    stdout: '',
    stderr: expect.stringMatching(message),
  });
});

test('an unknown link type is named', async () => {
  expect(await decode(edit('-T', 'user0', []))).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/link type 147/),
  });
});

test('the UDP link is read from a real capture with offload, by the command and by the dissector', async () => {
  const namespace = await Namespace.create();
  try {
    namespace.sh('ip link set lo mtu 1500');
    const file = scratch('udp.pcapng');
    const dumpcap = namespace.spawn([
      'dumpcap',
      '-i',
      'any',
      '-y',
      'LINUX_SLL2',
      '-B',
      '32',
      '-w',
      '-',
      '-q',
    ]);
    dumpcap.stdout.pipe(fs.createWriteStream(file));
    const live = startCommand(['decode', '--json']);
    dumpcap.stdout.pipe(live.child.stdin);
    for (let said = ''; !said.includes('File:'); ) said += await once(dumpcap.stderr, 'data');
    const flags = ['7000', '--link', 'udp', '-s', 'inner-space'];
    const listener = startCommand(['listen', ...flags], { namespace, input: '' });
    await listener.says(/Listening/);
    await runCommand(['connect', '::1', ...flags, '-o', `a001=${OPTION.data.toString('hex')}`], {
      namespace,
      input: noise(50_000),
    });
    await live.says(/"destinationPort":7000.*"FIN"/);
    dumpcap.kill('SIGINT');
    const { stdout, stderr } = await live.done;
    const segments = jsonLines(stdout);
    expect(stderr).not.toMatch(/mid-connection/);
    expect([dataTo(7000, segments), optionsOf(segments).length]).toEqual([noise(50_000).toString('hex'), 1]);
    expect(new Set(segments.map(({ number }) => number)).size).toBeLessThan(segments.length);
    const frames = dissect(file, 'widetcp_udp && tcp.dstport == 7000 && !tcp.analysis.retransmission', [
      'widetcp.payload',
    ]);
    expect(frames.join('').replaceAll(',', '')).toBe(noise(50_000).toString('hex'));
  } finally {
    namespace.close();
  }
});

test('ECE and CWR are shown by name, and by the dissector', async () => {
  const file = await captureConversation(scratch('ecn.pcapng'), { ecn: true }, { path: { mark: 1 } });
  const { segments } = await decode(file);
  expect(segments.slice(0, 2).map(({ flags }) => flags)).toEqual([
    ['SYN', 'ECE', 'CWR'],
    ['SYN', 'ACK', 'ECE'],
  ]);
  expect((await runCommand(['decode', file])).stdout).toMatch(/\[ACK.ECE\]/);
  const echoes = segments.filter(({ flags }) => flags.includes('ECE'));
  expect(dissect(file, 'tcp.flags.ece == 1')).toHaveLength(echoes.length);
  expect(dissect(file, 'tcp.flags.cwr == 1')).toHaveLength(1);
});
