// The C++ on its own, under AddressSanitizer and UndefinedBehaviorSanitizer.
import { execFileSync, spawnSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { encodeIcmpError, encodePacket } from '../../lib/packet/packet';
import { scratchFolder } from '../support/decoders';
import { frame } from '../support/frames';
import { hex, word32 } from '../support/peer';

const root = path.join(__dirname, '../..');
const scratch = scratchFolder();
const SANITIZED = ['clang++', '-g', '-fsanitize=address,undefined', '-fno-sanitize-recover=all'];
const FUZZ_SECONDS = Number(process.env.WIDETCP_FUZZ_SECONDS ?? 0);
const isX64 = process.arch === 'x64';

const output = (program, ...args) => execFileSync(program, args, { cwd: root, encoding: 'utf8' }).trim();

function compile([compiler, ...flags], name, ...sources) {
  output(process.execPath, 'scripts/layout-header.js', scratch('layout.h'));
  output(
    compiler,
    ...flags,
    '-std=c++20',
    '-O2',
    '-Inative',
    `-I${scratch('')}`,
    '-o',
    scratch(name),
    `test/native/${name}.cc`,
    ...sources,
  );
  return scratch(name);
}

test('this processor’s vector checksum matches the scalar one at every length and alignment', () => {
  const hasAvx2 = /\bavx2\b/.test(fs.readFileSync('/proc/cpuinfo', 'utf8'));
  const expected = isX64 ? (hasAvx2 ? 'avx2' : '') : 'neon';
  expect(output(compile(SANITIZED, 'checksum_test', 'native/wire/checksum.cc'))).toBe(expected);
});

if (isX64) {
  test('so does the NEON checksum, under emulation', () => {
    const program = compile(['aarch64-linux-gnu-g++', '-static'], 'checksum_test', 'native/wire/checksum.cc');
    expect(output('qemu-aarch64', program)).toBe('neon');
  }, 300_000);
}

test('ZOMBI round-trips and leaves no marker, and its vector form equals the scalar one', () => {
  expect(output(compile(SANITIZED, 'zombi_test', 'native/wire/zombi.cc'))).toBe('sound');
  if (!isX64) return;
  const program = compile(['aarch64-linux-gnu-g++', '-static'], 'zombi_test', 'native/wire/zombi.cc');
  expect(output('qemu-aarch64', program)).toBe('sound');
}, 300_000);

test('SipHash matches OpenSSL’s', () => {
  const bytes = Buffer.from(Array.from({ length: 64 }, (_, index) => index));
  const args = ['mac', '-macopt', `hexkey:${bytes.toString('hex', 0, 16)}`, '-macopt', 'size:8', 'SIPHASH'];
  const theirs = [...bytes].map((length) =>
    execFileSync('openssl', args, { input: bytes.subarray(0, length), encoding: 'utf8' }).trim(),
  );
  expect(output(compile(SANITIZED, 'siphash_test')).split('\n')).toEqual(theirs);
});

/** Inputs that reach prediction, with each framing, and every kind of item. */
function writeSeeds(folder) {
  const ends = { source: '192.0.2.2', destination: '192.0.2.1', sourcePort: 9000, destinationPort: 80 };
  const packet = (seq, options, payload, more) =>
    encodePacket({
      ...ends,
      seq,
      ack: 5,
      flags: 16,
      window: 9,
      options: hex(options),
      payload: hex(payload),
      ...more,
    });
  const item = (kind, bytes) => Buffer.concat([Buffer.from([kind, bytes.length >> 8, bytes.length]), bytes]);
  const segment = (...fields) => item(2, packet(...fields).subarray(20));
  const record = (framing, codepoint = 0x10ed0, expects = [0, 0, 0, 0], mode = 7) =>
    hex([mode, 1, 999, 0, 9, 9, 0, framing, codepoint, ...expects].map(word32).join(''));
  const stamps = '0101080a 00000001 00000001';
  const v6 = { source: '2001:db8::2', destination: '2001:db8::1' };
  const ours = packet(1, '', '', {
    source: ends.destination,
    destination: ends.source,
    sourcePort: 80,
    destinationPort: 9000,
  });
  const seeds = [
    [
      record(0),
      segment(1, stamps, '6162'),
      segment(3, `${stamps} 4d04 0000`, '63'),
      item(1, packet(4, stamps, '64')),
    ],
    [
      record(1),
      segment(1, `${stamps} fe08 0ed0 000b 002d`, '4d040000 61'),
      segment(2, `${stamps} fe08 0ed0 000a 0029`, '6263'),
    ],
    [record(2, 0x1b701), segment(1, 'fe06 b701 000b 0101', `${stamps} 4d040000 61`)],
    [record(3), segment(1, '', `${stamps} 4d04 ${'00'.repeat(34)} 61`, { dataOffset: 0 })],
    [record(4, 253), segment(1, stamps, '61'), segment(2, `${stamps} fd04 0404`, '00'.repeat(17))],
    [record(0, 0, [6, 7, 11, 9], 5), segment(1, '0606 00000001 0706 00000001 0b06 00000009', '61')],
    [
      record(0),
      item(
        6,
        Buffer.concat([
          hex('00'),
          frame(0, Buffer.alloc(41)),
          frame(49, 'a', { prefix: hex('4d020101'), suffix: hex('4e020101') }),
        ]),
      ),
      item(7, Buffer.concat([Buffer.alloc(150), Buffer.alloc(150, 1)])),
    ],
    [
      record(0),
      item(0, packet(1, '020405b4', '', v6)),
      item(0, encodeIcmpError(packet(1, '', '', v6), 2, 0, 1280)),
    ],
    [
      record(0),
      item(3, encodeIcmpError(ours, 3, 4, 1000).subarray(20)),
      item(4, Buffer.alloc(30, 1)),
      item(5, Buffer.alloc(99, 7)),
    ],
  ];
  fs.mkdirSync(folder);
  for (const [index, parts] of seeds.entries())
    fs.writeFileSync(path.join(folder, String(index)), Buffer.concat(parts));
}

test(
  'fuzzing finds no fault in the parser, prediction, the segmenter or the frame decoder',
  () => {
    const sources = ['wire', 'fastpath'].flatMap((folder) =>
      fs
        .readdirSync(path.join(root, 'native', folder))
        .flatMap((name) => (name.endsWith('.cc') ? `native/${folder}/${name}` : [])),
    );
    const fuzzer = compile([...SANITIZED, '-fsanitize=fuzzer'], 'fuzz_target', ...sources);
    writeSeeds(scratch('corpus'));
    const extent = FUZZ_SECONDS > 0 ? [`-max_total_time=${FUZZ_SECONDS}`] : ['-seed=1', '-runs=100000'];
    const { status, stderr } = spawnSync(fuzzer, [...extent, '-max_len=6000', scratch('corpus')], {
      cwd: scratch(''),
      encoding: 'utf8',
      maxBuffer: 1 << 28,
    });
    if (FUZZ_SECONDS > 0) console.log(stderr.slice(-300));
    expect([status, stderr.slice(-4000)]).toEqual([0, expect.stringMatching(/Done \d{5,} runs/)]);
  },
  (300 + FUZZ_SECONDS) * 1000,
);
