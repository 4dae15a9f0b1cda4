// The layout of a frame before ZOMBI has encoded it, or after it has been decoded (figures 2, 3b and 3c). Of the
// draft's fields, SDS is the Sent Data Size, InOO the Inner Options Offset and SOO the Suffix Options Offset.

import type { NativeEngine } from '../../engine/addon';
import { FrameStop } from '../../engine/layout';
import { alignToWord } from '../../packet/header';
import { Kind } from '../../packet/options';

export const SHORT_INSPACE_BYTES = 8;
const LONG_INSPACE_BYTES = 12;
/** The most that a frame has beside its options and payload: pad, InSpace option, and NOPs after both kinds. */
export const MAX_FRAME_OVERHEAD = 3 + LONG_INSPACE_BYTES + 6;
const PAD = 1;

export function padAt(position: number): number {
  return -position & 3;
}

/** Returns the length of all that comes before the payload of a frame at `position`. */
export function headBytes(position: number, prefix: Buffer, suffix: Buffer): number {
  const inSpace = prefix.length > 0 && suffix.length > 0 ? LONG_INSPACE_BYTES : SHORT_INSPACE_BYTES;
  return padAt(position) + inSpace + alignToWord(prefix.length) + alignToWord(suffix.length);
}

export function writeHead(
  bytes: Buffer,
  start: number,
  position: number,
  sds: number,
  prefix: Buffer,
  suffix: Buffer,
): void {
  const isLong = prefix.length > 0 && suffix.length > 0;
  const soo = alignToWord(prefix.length);
  let at = start;
  while (at < start + padAt(position)) bytes[at++] = PAD;
  at = bytes.writeUInt32BE(prefix.length > 0 && !isLong ? 1 : 0, at);
  at = bytes.writeUInt16BE(sds, at);
  at = bytes.writeUInt16BE((soo + alignToWord(suffix.length)) | (isLong ? 2 : 1), at);
  if (isLong) at = bytes.writeUInt32BE(soo, at);
  writeOptions(bytes, writeOptions(bytes, at, prefix), suffix);
}

function writeOptions(bytes: Buffer, start: number, options: Buffer): number {
  if (options.length === 0) return start;
  const end = start + alignToWord(options.length);
  bytes.set(options, start);
  for (let at = start + options.length; at < end; at++) bytes[at] = Kind.Nop;
  return end;
}

/** Where the parts of a decoded frame begin, and where it ends. */
export class Frame {
  marker = 0;
  prefix = 0;
  suffix = 0;
  payload = 0;
  end = 0;

  /** Whether it has no Suffix options and no payload, and so nothing that must arrive. */
  get isOptionsOnly(): boolean {
    return this.suffix === this.end;
  }

  read(bytes: Buffer, start: number, position: number): this {
    const marker = start + padAt(position);
    const word = bytes.readUInt16BE(marker + 6);
    const isLong = (word & 3) === 2;
    this.marker = marker;
    this.prefix = marker + (isLong ? LONG_INSPACE_BYTES : SHORT_INSPACE_BYTES);
    this.payload = this.prefix + (word & ~3);
    if (isLong) this.suffix = this.prefix + (bytes.readUInt16BE(marker + 10) & ~3);
    else this.suffix = bytes[marker + 3] & 1 ? this.payload : this.prefix;
    this.end = start + bytes.readUInt16BE(marker + 4);
    return this;
  }
}

/** Returns a decoded copy of the frame at `start`, if all of it is in `bytes` and it is well formed. */
export function decodeCopy(
  native: Pick<NativeEngine, 'decodeFrames'>,
  bytes: Buffer,
  start: number,
  position: number,
): Buffer | undefined {
  const sdsAt = start + padAt(position) + 4;
  if (start < 0 || sdsAt + 4 > bytes.length || start + bytes.readUInt16BE(sdsAt) > bytes.length)
    return undefined;
  const copy = Buffer.from(bytes.subarray(start, start + bytes.readUInt16BE(sdsAt)));
  return native.decodeFrames(copy, 0, copy.length, position & 3) >= FrameStop.Count ? copy : undefined;
}
