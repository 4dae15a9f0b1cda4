// Reads one frame piece by piece, in any format: figures 3b and 3c, or the jumbo one of figure 8 (C.2).
import { NO_BYTES } from '../../packet/header';
import { padAt, SHORT_INSPACE_BYTES } from './frame';

/** By 2.4, no segment is longer, so a greater SDS in a regular frame only says where the next frame begins. */
const MAX_SENT_BYTES = 0xffeb;
/** A jumbo frame could claim 4 GiB of options. This is more than a regular one can have. */
export const MAX_INNER_OPTION_BYTES = 1 << 16;

/** These are also the reasons for which a segment is dropped. */
export type FrameFault = 'innerSpaceLen' | 'innerSpaceMalformed' | 'innerSpaceOptionsTooLong';

/** In a regular frame the short after the marker is never zero, so the two markers cannot be confused. */
export function isJumbo(bytes: Buffer, marker: number): boolean {
  return bytes.readUInt32BE(marker) === 0;
}

/**
 * Whether a frame's payload must be handed on as it arrives, judging by the 8 bytes at its marker. The end of
 * such a frame may be gigabytes away, or may not have been written yet.
 */
export function isStreamed(bytes: Buffer, marker: number): boolean {
  return isJumbo(bytes, marker) || bytes.readUInt16BE(marker + 4) > MAX_SENT_BYTES;
}

/** Keeps only the head of the frame, which is all that comes before the payload. Offsets count from the pad. */
export class FrameReader {
  /** Once this is set, nothing more is read. */
  fault: FrameFault | undefined = undefined;
  hasHead = false;
  isJumbo = false;
  /** How much of the frame has been read. */
  length = 0;
  /** The frame's Sent Data Size, which is infinite until it has been read. */
  sds = Infinity;
  readonly marker: number;
  /** Where the Suffix options begin. What comes before them is outside flow control. */
  suffixAt = 0;
  private prefixAt = 0;
  /** The head, in a buffer that grows as its fields reveal its length. */
  private head: Buffer;
  /** Where the next ZOMBI offset lies, and the value of those of its bytes that have come. */
  private offsetAt = Infinity;
  private offset = 0;

  /** `position` is the frame's place in the stream. */
  constructor(readonly position: number) {
    this.marker = padAt(position);
    this.head = Buffer.alloc(this.marker + SHORT_INSPACE_BYTES);
  }

  /** `prefix` and `suffix` are as much of each kind of options as has come. */
  get prefix(): Buffer {
    return this.head.subarray(this.prefixAt, Math.min(this.suffixAt, this.length));
  }

  get suffix(): Buffer {
    return this.suffixAt > 0 ? this.head.subarray(this.suffixAt, this.length) : NO_BYTES;
  }

  get heldBytes(): number {
    return this.head.length;
  }

  get isComplete(): boolean {
    return this.length === this.sds;
  }

  /** As `isStreamed`, once SDS has been read. */
  get isStreamed(): boolean {
    return this.isJumbo || this.sds > MAX_SENT_BYTES;
  }

  /** Whether the stream may end here. It may in the payload of a frame whose SDS was no promise of bytes. */
  get mayEnd(): boolean {
    return this.hasHead && !this.isJumbo && this.sds > MAX_SENT_BYTES && this.length <= this.offsetAt;
  }

  /** Copies what `bytes` has of the head, and returns how much that is. */
  readHead(bytes: Buffer): number {
    let at = 0;
    while (at < bytes.length && !this.hasHead && !this.fault) {
      const { head, length } = this;
      const copied = bytes.copy(head, length, at);
      at += copied;
      this.decode(head.subarray(length, length + copied));
      if (this.length === head.length && !this.fault) this.readFields();
    }
    return at;
  }

  /** Decodes in place, and returns, what `bytes` has of the payload. */
  readPayload(bytes: Buffer): Buffer {
    if (!this.hasHead || this.fault) return NO_BYTES;
    const payload = bytes.subarray(0, this.sds - this.length);
    this.decode(payload);
    return payload;
  }

  /** The size of the marker, and of the units that ZOMBI counts and replaces (appendix A). */
  private get unit(): number {
    return this.isJumbo ? 4 : 2;
  }

  /** Reads the fields in `head` once it is full. Each says how much more of the head there is. */
  private readFields(): void {
    if (this.sds === Infinity) this.readStart();
    if (this.suffixAt === 0 && this.length === this.prefixAt && !this.fault) this.readOptionSizes();
    this.hasHead = this.length === this.head.length && !this.fault;
  }

  /** Reads the fields that ZOMBI never changes, as they are never zero: all up to SDS and Len. */
  private readStart(): void {
    const { head, marker } = this;
    this.isJumbo = isJumbo(head, marker);
    if (head.readUInt16BE(marker) !== 0) this.fault = 'innerSpaceMalformed';
    else if (this.isJumbo) this.readJumboStart();
    else {
      const offset = head.readUInt16BE(marker + 2) >> 1;
      // An offset of two says that the short with Len was zero.
      const len = offset > 2 ? head[marker + 7] & 3 : 0;
      if (len === 1 || len === 2) this.begin(len, head.readUInt16BE(marker + 4), offset);
      else this.fault = 'innerSpaceLen';
    }
  }

  private readJumboStart(): void {
    const { head, marker } = this;
    const word = head.readUInt32BE(marker + 4);
    const len = word & 3 || 4;
    if (len === 1) this.fault = 'innerSpaceLen';
    // An offset of one would say that SDS was zero.
    else if (word >>> 2 < 2) this.fault = 'innerSpaceMalformed';
    else if (head.length < marker + 12) this.growHead(marker + 12);
    else this.begin(len, head.readUInt32BE(marker + 8), word >>> 2);
  }

  private begin(len: number, sds: number, firstOffset: number): void {
    this.sds = sds;
    this.prefixAt = this.marker + 4 * (len + 1);
    this.follow(this.marker + this.unit, firstOffset);
    this.growHead(this.prefixAt);
  }

  private readOptionSizes(): void {
    const { head, marker, prefixAt } = this;
    const words = (prefixAt - marker) / 4;
    let inOo = 0;
    let soo = 0;
    if (!this.isJumbo) {
      inOo = head.readUInt16BE(marker + 6) >> 2;
      soo = words === 3 ? head.readUInt16BE(marker + 10) >> 2 : (head[marker + 3] & 1) * inOo;
    } else if (words > 3) {
      inOo = head.readUInt32BE(marker + 12) >>> 2;
      soo = words === 5 ? head.readUInt32BE(marker + 16) >>> 2 : (head[marker + 15] & 1) * inOo;
    }
    if (soo > inOo || prefixAt + 4 * inOo > this.sds) this.fault = 'innerSpaceMalformed';
    else if (4 * inOo > MAX_INNER_OPTION_BYTES) this.fault = 'innerSpaceOptionsTooLong';
    else {
      this.suffixAt = prefixAt + 4 * soo;
      this.growHead(prefixAt + 4 * inOo);
    }
  }

  private growHead(length: number): void {
    if (length > this.sds) this.fault = 'innerSpaceMalformed';
    if (length === this.head.length || this.fault) return;
    const head = Buffer.allocUnsafeSlow(length);
    this.head.copy(head);
    this.head = head;
  }

  /** Undoes ZOMBI in the frame's next bytes. An offset stands for zeros, so even part of one can be decoded. */
  private decode(bytes: Buffer): void {
    const { length: start, unit } = this;
    this.length += bytes.length;
    while (this.offsetAt < this.length && !this.fault) {
      const end = this.offsetAt + unit - start;
      for (let at = Math.max(0, end - unit); at < Math.min(end, bytes.length); at++) {
        this.offset = 256 * this.offset + bytes[at];
        bytes[at] = 0;
      }
      if (end > bytes.length) return;
      this.follow(this.offsetAt, this.offset);
    }
  }

  /** An offset leads to a whole unit of the frame, or to just past its end, where a part counts as a unit. */
  private follow(from: number, offset: number): void {
    const { unit, sds } = this;
    const to = from + unit * offset;
    const isLast = to >= sds && to < sds + unit;
    if (offset === 0 || (!isLast && to + unit > sds)) this.fault = 'innerSpaceMalformed';
    this.offsetAt = to;
    this.offset = 0;
  }
}
