import { closeSync, openSync, writeFileSync } from 'node:fs';
import { alignToWord } from '../packet/header';

const SECTION_HEADER = 0x0a0d0d0a;
const INTERFACE_DESCRIPTION = 1;
const ENHANCED_PACKET = 6;
const BYTE_ORDER_MAGIC = 0x1a2b3c4d;
const VERSION_1_0 = 1;
const UNKNOWN_LENGTH = 0xffffffff;
const LINKTYPE_RAW = 101;
/** Option 2, four bytes long. Its value is 1 for inbound and 2 for outbound. */
const PACKET_FLAGS_OPTION = 0x00040002;

function block(
  type: number,
  head: number[],
  data: Uint8Array = new Uint8Array(),
  tail: number[] = [],
): Buffer {
  const length = 4 * (head.length + tail.length + 3) + alignToWord(data.length);
  const bytes = Buffer.alloc(length);
  let at = 0;
  for (const word of [type, length, ...head]) at = bytes.writeUInt32LE(word, at);
  bytes.set(data, at);
  at += alignToWord(data.length);
  for (const word of [...tail, length]) at = bytes.writeUInt32LE(word, at);
  return bytes;
}

/** Writes IP packets to a pcapng file. Writes are synchronous, so a crash loses none. */
export class Capture {
  private fd: number | undefined;
  private pending = [
    block(SECTION_HEADER, [BYTE_ORDER_MAGIC, VERSION_1_0, UNKNOWN_LENGTH, UNKNOWN_LENGTH]),
    block(INTERFACE_DESCRIPTION, [LINKTYPE_RAW, 0]),
  ];

  constructor(private readonly path: string) {
    try {
      this.fd = openSync(path, 'w');
    } catch (error) {
      (error as Error).message +=
        '. "capture" must name a file that can be written, in a folder that exists.';
      throw error;
    }
    this.flush();
  }

  add(packet: Buffer, outbound: boolean, milliseconds: number): void {
    const microseconds = Math.max(0, Math.round(milliseconds * 1000));
    const head = [0, Math.floor(microseconds / 2 ** 32), microseconds >>> 0, packet.length, packet.length];
    this.pending.push(block(ENHANCED_PACKET, head, packet, [PACKET_FLAGS_OPTION, outbound ? 2 : 1, 0]));
  }

  flush(): void {
    const { fd, pending } = this;
    this.pending = [];
    if (fd === undefined || pending.length === 0) return;
    try {
      writeFileSync(fd, Buffer.concat(pending));
    } catch (error) {
      // A full disk must not end the connections.
      process.emitWarning(`widetcp stopped capturing to ${this.path}: ${(error as Error).message}`);
      this.close();
    }
  }

  close(): void {
    if (this.fd !== undefined) closeSync(this.fd);
    this.fd = undefined;
  }
}
