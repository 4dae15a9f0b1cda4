import type { SegmentWriter } from '../../engine/segment-writer';
import { alignToWord, HEADER_BYTES, NO_BYTES, ORDINARY_OPTION_BYTES } from '../../packet/header';
import { Kind } from '../../packet/options';
import { type SynTerms, termsBytes } from '../common/syn-terms';
import type { SendBuffer } from '../stream/send-buffer';

/** The most that is offered for sending before the handshake ends. */
export const MAX_PENDING_BYTES = 4096;

/** A SYN or SYN/ACK on its way to the wire. Extensions change it as they need. */
export class SynDraft {
  /** The core's options. Setting one to undefined or false leaves it out. */
  mss: number | undefined;
  shift: number | undefined;
  sack: boolean;
  timestamps: boolean;
  tsVal = 0;
  tsEcr = 0;
  /** The extensions' options. */
  options: Buffer[] = [];
  /** The most and the least bytes that the options may take in all. `padding` makes up any shortfall. */
  capacity = ORDINARY_OPTION_BYTES;
  minOptionBytes = 0;
  /** The room that a dispensable option should leave free, for what a `finish` or the peer's answer will add. */
  reservedBytes = 0;
  padding: number = Kind.Nop;
  /** If set, this is sent as the Data Offset in place of the true value. */
  dataOffset: number | undefined = undefined;

  /** Stream data, of which as much goes in this segment as `segmentLimit` allows beside the options. */
  data = NO_BYTES;
  segmentLimit = 0;
  /** Whether the peer may act on `data` before the handshake has ended. */
  isRequest = false;
  /** Whether a FIN follows all of `data`. */
  fin = false;
  /** If set, the rest of `data` follows at once, in segments of this size that have these options. */
  followers: { readonly options: Buffer; readonly segmentLimit: number } | undefined = undefined;
  /**
   * A stateless server sets these: the longest that its SYN/ACK may be, and how much of the SYN's data it acknowledges.
   */
  maxLength = Infinity;
  acknowledgedData = 0;
  /**
   * The sequence space that framing adds to the data, which must be the same at each sending, and a function to add it.
   */
  overhead = 0;
  wrap: ((data: Buffer) => Buffer) | undefined = undefined;

  constructor(
    terms: SynTerms,
    /** The application's options. */
    public application: Buffer,
    /** Whether it is a SYN/ACK. */
    readonly isAnswer: boolean,
    /** Whether the server keeps no state for this handshake. */
    readonly isStateless: boolean,
    /** How many times it has been sent before. */
    readonly repeats: number,
    /** How many of those times got no answer. The others drew a reset, a stale ACK or an ICMP error. */
    readonly timeouts: number,
    /** The largest segment that our own link takes. */
    readonly linkMss: number,
    private readonly sendBuffer: SendBuffer | undefined,
  ) {
    this.mss = terms.mss;
    this.shift = terms.shift;
    this.sack = terms.sack;
    this.timestamps = terms.timestamps;
  }

  /** The length of all the options, without padding. */
  get usedBytes(): number {
    return this.options.reduce((sum, { length }) => sum + length, termsBytes(this) + this.application.length);
  }

  get room(): number {
    return this.capacity - this.usedBytes;
  }

  get optionBytes(): number {
    return Math.max(this.minOptionBytes, alignToWord(this.usedBytes));
  }

  /** The part of `data` that goes in this segment. */
  get carried(): Buffer {
    if (this.data.length === 0) return NO_BYTES;
    return this.data.subarray(0, Math.max(0, this.segmentLimit - this.optionBytes - this.overhead));
  }

  get length(): number {
    return HEADER_BYTES + this.optionBytes + this.overhead + this.carried.length;
  }

  get fits(): boolean {
    return (
      this.room >= 0 &&
      this.length <= this.maxLength &&
      this.optionBytes + this.overhead <= Math.max(this.linkMss, ORDINARY_OPTION_BYTES)
    );
  }

  /**
   * Returns a copy of the written data that a SYN could carry, which ends before the first byte with a bound option.
   */
  pending(): Buffer {
    const { sendBuffer } = this;
    if (!sendBuffer) return NO_BYTES;
    return sendBuffer.copy(0, Math.min(sendBuffer.end, sendBuffer.nextBinding(-1), MAX_PENDING_BYTES));
  }

  /** Whether `length` bytes are all that has been written, with no option bound to them. */
  isAll(length: number): boolean {
    return this.sendBuffer?.end === length && this.sendBuffer.nextBinding(-1) === Infinity;
  }

  get hasSegmentOptions(): boolean {
    return (this.sendBuffer?.segmentOptions.length ?? 0) > 0;
  }

  /** Whether `isAll(length)` holds and a FIN follows. */
  endsAt(length: number): boolean {
    return this.isAll(length) && (this.sendBuffer as SendBuffer).ended;
  }

  /** Writes the options without gaps. Window scale has an odd length, so it follows the options that want alignment. */
  writeOptions(writer: SegmentWriter): void {
    if (this.mss !== undefined) writer.uint32((Kind.Mss << 24) | (4 << 16) | this.mss);
    if (this.sack) writer.uint16((Kind.SackPermitted << 8) | 2);
    if (this.timestamps) writer.timestamps(this.tsVal, this.tsEcr);
    for (const option of this.options) writer.bytes(option);
    if (this.shift !== undefined) {
      writer.uint16((Kind.WindowScale << 8) | 3);
      writer.uint8(this.shift);
    }
    writer.bytes(this.application);
    writer.fill(this.padding, this.optionBytes);
    writer.endOrdinaryHeader(this.dataOffset);
  }
}
