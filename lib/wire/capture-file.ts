// This file reads pcap and pcapng from a stream, one record at a time.
import { createReadStream } from 'node:fs';
import { isUint8Array } from 'node:util/types';
import { codedError, invalidType } from '../util/errors';
import { compressionOf, decompress } from './decompress';
import { asBuffer } from './options';

export interface CapturedFrame {
  /** Seconds since 1970. */
  readonly time: number;
  readonly linkType: number;
  readonly bytes: Buffer;
  /** The frame's length on the wire, which may be more than was captured. */
  readonly length: number;
}

const SECTION_HEADER = 0x0a0d0d0a;
const BYTE_ORDER_MAGIC = 0x1a2b3c4d;
const enum Block {
  Interface = 1,
  ObsoletePacket = 2,
  SimplePacket = 3,
  EnhancedPacket = 6,
}
/** Some Linux builds of tcpdump, and many routers, write this variant, whose records have eight more bytes. */
const MODIFIED_PCAP = 0xa1b2cd34;
/** A pcap file's first word, and the units of time in a second that it stands for. */
const PCAP_UNITS = new Map([
  [0xa1b2c3d4, 1e6],
  [0xa1b23c4d, 1e9],
  [MODIFIED_PCAP, 1e6],
]);
const MAX_RECORD_BYTES = 16 << 20;
const MAX_INTERFACES = 65_536;

class Input {
  isBigEndian = false;
  offset = 0;
  frames = 0;
  private bytes: Buffer = Buffer.alloc(0);

  constructor(private readonly chunks: AsyncIterator<Buffer>) {}

  /** Returns the next `length` bytes without consuming them, or fewer at the end of the input. */
  async peek(length: number): Promise<Buffer> {
    const parts = [this.bytes];
    for (let have = this.bytes.length; have < length; have += (parts.at(-1) as Buffer).length) {
      const { done, value } = await this.chunks.next();
      if (done) break;
      parts.push(value);
    }
    if (parts.length > 1) this.bytes = Buffer.concat(parts);
    return this.bytes.subarray(0, length);
  }

  async take(length: number): Promise<Buffer> {
    if (length > MAX_RECORD_BYTES) throw this.damaged(`a record claims ${length} bytes`);
    const bytes = await this.peek(length);
    if (bytes.length < length) {
      const message = `the file is cut short: it ends ${length - bytes.length} bytes before the end of a record, after packet ${this.frames}.`;
      throw codedError('ERR_CAPTURE_CUT', `${message} Was the capture still being written or copied?`);
    }
    this.bytes = this.bytes.subarray(length);
    this.offset += length;
    return bytes;
  }

  /** Gives up all that has not been taken. */
  async *rest(): AsyncGenerator<Buffer> {
    yield this.bytes;
    for (let next = await this.chunks.next(); !next.done; next = await this.chunks.next()) yield next.value;
  }

  short(bytes: Buffer, at: number): number {
    return this.isBigEndian ? bytes.readUInt16BE(at) : bytes.readUInt16LE(at);
  }

  word(bytes: Buffer, at: number): number {
    return this.isBigEndian ? bytes.readUInt32BE(at) : bytes.readUInt32LE(at);
  }

  damaged(why: string): Error {
    return codedError(
      'ERR_CAPTURE_DAMAGED',
      `the file is damaged near byte ${this.offset}, after packet ${this.frames}: ${why}.`,
    );
  }
}

async function* readPcap(input: Input): AsyncGenerator<CapturedFrame> {
  const header = await input.take(24);
  input.isBigEndian = PCAP_UNITS.has(header.readUInt32BE());
  const units = PCAP_UNITS.get(input.word(header, 0)) as number;
  // The upper bits describe a frame check sequence.
  const linkType = input.word(header, 20) & 0xffff;
  while ((await input.peek(1)).length > 0) {
    const record = await input.take(input.word(header, 0) === MODIFIED_PCAP ? 24 : 16);
    const bytes = await input.take(input.word(record, 8));
    input.frames++;
    yield {
      time: input.word(record, 0) + input.word(record, 4) / units,
      linkType,
      bytes,
      length: input.word(record, 12),
    };
  }
}

interface Interface {
  readonly linkType: number;
  readonly snapLength: number;
  units: number;
  offset: number;
}

function readInterface(input: Input, body: Buffer): Interface {
  const found = {
    linkType: input.short(body, 0),
    snapLength: input.word(body, 4) || Infinity,
    units: 1e6,
    offset: 0,
  };
  for (let at = 8; at + 8 <= body.length; at += 4 + ((input.short(body, at + 2) + 3) & ~3)) {
    const code = input.short(body, at);
    // Option 9 is if_tsresol, the unit of the timestamps, and option 14 is if_tsoffset, their base in seconds.
    if (code === 9) found.units = (body[at + 4] & 0x80 ? 2 : 10) ** (body[at + 4] & 0x7f);
    if (code === 14 && at + 12 <= body.length)
      found.offset = Number(input.isBigEndian ? body.readBigInt64BE(at + 4) : body.readBigInt64LE(at + 4));
  }
  return found;
}

function readPacket(
  input: Input,
  type: Block,
  body: Buffer,
  interfaces: readonly Interface[],
): CapturedFrame {
  const isSimple = type === Block.SimplePacket;
  if (body.length < (isSimple ? 4 : 20)) throw input.damaged('a packet block is too short');
  const source = interfaces.at(
    isSimple ? 0 : type === Block.EnhancedPacket ? input.word(body, 0) : input.short(body, 0),
  );
  if (!source) throw input.damaged('a packet is from an interface that was not described');
  const { linkType, units, offset, snapLength } = source;
  const length = input.word(body, isSimple ? 0 : 16);
  if (isSimple)
    return { time: 0, linkType, bytes: body.subarray(4, 4 + Math.min(length, snapLength)), length };
  const time = offset + (input.word(body, 4) * 2 ** 32) / units + input.word(body, 8) / units;
  return { time, linkType, bytes: body.subarray(20, 20 + input.word(body, 12)), length };
}

async function* readPcapng(input: Input): AsyncGenerator<CapturedFrame> {
  let interfaces: Interface[] = [];
  for (let head = await input.peek(12); head.length > 0; head = await input.peek(12)) {
    if (head.length < 12) await input.take(12);
    const type = input.word(head, 0);
    if (type === SECTION_HEADER)
      [input.isBigEndian, interfaces] = [head.readUInt32BE(8) === BYTE_ORDER_MAGIC, []];
    const length = input.word(head, 4);
    if (length < 12 || length % 4 !== 0) throw input.damaged(`a block claims ${length} bytes`);
    const block = await input.take(length);
    if (input.word(block, length - 4) !== length) throw input.damaged('the two lengths of a block differ');
    const body = block.subarray(8, -4);
    if (type === Block.Interface && body.length >= 8 && interfaces.length < MAX_INTERFACES)
      interfaces.push(readInterface(input, body));
    if (type !== Block.EnhancedPacket && type !== Block.SimplePacket && type !== Block.ObsoletePacket)
      continue;
    const frame = readPacket(input, type, body, interfaces);
    input.frames++;
    yield frame;
  }
}

/** Only one layer of compression is taken off, so that a file cannot ask for any number of them. */
async function* readFrames(
  stream: AsyncIterable<Buffer>,
  mayBeCompressed: boolean,
): AsyncGenerator<CapturedFrame> {
  const chunks = stream[Symbol.asyncIterator]();
  try {
    const input = new Input(chunks);
    const start = await input.peek(4);
    const words = start.length === 4 ? [start.readUInt32BE(), start.readUInt32LE()] : [];
    const compression = mayBeCompressed && compressionOf(start);
    if (compression) return yield* readFrames(decompress(compression, input.rest()), false);
    if (words[0] === SECTION_HEADER) return yield* readPcapng(input);
    if (words.some((word) => PCAP_UNITS.has(word))) return yield* readPcap(input);
    const why =
      start.length === 0
        ? 'the input is empty. Was anything captured?'
        : `the input is neither pcap nor pcapng: it begins with ${start.toString('hex')}. Save it with "tcpdump -w", or convert it with editcap or text2pcap.`;
    throw codedError('ERR_NOT_A_CAPTURE', why);
  } finally {
    // This closes the file. It is not awaited, since a read of a live pipe may be ahead of it.
    chunks.return?.().catch(() => {});
  }
}

async function* chunksOf(source: string | Uint8Array | AsyncIterable<Uint8Array>): AsyncGenerator<Buffer> {
  const chunks =
    typeof source === 'string' ? createReadStream(source) : isUint8Array(source) ? [source] : source;
  for await (const chunk of chunks) yield asBuffer('a chunk of source', chunk);
}

/** Reads the frames of a pcap or pcapng capture, which may be compressed. `source` is a path, the bytes, or a stream. */
export function readCapture(
  source: string | Uint8Array | AsyncIterable<Uint8Array>,
): AsyncGenerator<CapturedFrame> {
  if (typeof source !== 'string' && !isUint8Array(source) && !(Symbol.asyncIterator in Object(source)))
    throw invalidType('source', 'a path, a Buffer or a readable stream', source);
  return readFrames(chunksOf(source), true);
}
