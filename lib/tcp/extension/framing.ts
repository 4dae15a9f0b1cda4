// For a scheme that makes the header longer than Data Offset can say. The part beyond is the extension area.
import type { FramingFormat } from '../../engine/layout';
import type { Segment } from '../../engine/segment';
import type { SegmentWriter } from '../../engine/segment-writer';
import type { Codepoint } from '../../packet/options';
import type { Rejection } from './rejection';

export interface Framing {
  /** Tells the parser in C++ how to find the end of the header, and by which option. */
  readonly format: readonly [FramingFormat, Codepoint];
  /** False while the peer might read an extension area as data. */
  readonly ready: boolean;
  /** Set if `Session.repeatedOptions` may go past 40 bytes from the start. */
  readonly extendsRepeatedOptions?: boolean;
  /** Set if a host that has forgotten the connection drops an extended header, and does not reset it. */
  readonly isDroppedByOthers?: boolean;
  /** The bytes that a FIN adds to a header. */
  readonly finBytes?: number;
  /** The most option bytes that data may follow. */
  readonly mostWithData?: number;
  /** Set if more can go before the data, in a segment of their own. These options tie each of the two to the other. */
  readonly preceding?: { inOptions(length: number): Buffer; readonly inData: Buffer };

  /** Returns where the header of a segment without SYN ends. */
  readHeaderLength(segment: Segment): number | Rejection;
  /** The variable bytes that a header can have without an extension area. */
  ordinaryRoom(fixedBytes: number): number;
  /** The length of all that `write` would write. */
  optionBytes(fixedBytes: number, variableBytes: number, extended: boolean): number;
  write(writer: SegmentWriter, options: HeaderOptions): void;
  /**
   * Set if the scheme can keep a device that merges segments from hiding options. Returns how much of `length` a
   * segment with options of its own may carry straight after `previous`, or -1 to make it wait for an ACK.
   */
  safeLength?(length: number, extensionBytes: number, previous: SentBurst): number;
}

/** The options of the header being written. Fixed ones are in every header, and variable ones are not. */
export interface HeaderOptions {
  readonly flags: number;
  /** A probe or a challenge is an ACK that a peer who has forgotten the connection should reset. */
  readonly purpose: 'data' | 'ack' | 'probe';
  /** Whether the variable options need more than `ordinaryRoom`, or must not be lost to a merge. */
  readonly extended: boolean;
  readonly fixedBytes: number;
  /** The variable options: those that sessions repeat, which must come first, and this segment's own. */
  readonly repeated: Buffer;
  readonly own: Buffer;
  writeFixed(): void;
  /** Writes all three in the usual layout, which ends on a whole word. */
  writeOrdinary(): void;
}

/** Sent data that is not yet acknowledged: equal segments, the last perhaps shorter. */
export interface SentBurst {
  readonly start: number;
  readonly end: number;
  readonly segmentSize: number;
  /** Whether it is still on its way and has no extension area. */
  readonly plainInFlight: boolean;
  readonly lower: SentBurst | undefined;
}
