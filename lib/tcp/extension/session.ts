// An extension's part in a connection, once the handshake has ended.
import type { Segment } from '../../engine/segment';
import type { SegmentWriter } from '../../engine/segment-writer';
import type { Claimant, Codepoint, OptionCursor } from '../../packet/options';
import type { Timestamps } from '../common/timestamps';
import type { Framing } from './framing';
import type { Rejection } from './rejection';
import type { StreamDecoder, StreamEncoder, StreamEnds } from './stream-codec';
import type { Tcb } from './tcb';

/** A session has only the members that it needs. Options that it `claims` never reach the application. */
export interface Session extends Claimant {
  /** Runs once the connection exists, before the final ACK is processed and before the application hears of it. */
  start?(tcb: Tcb): void;
  onClose?(tcb: Tcb): void;
  /** Returns fields to add to the socket's `info()`. */
  info?(): object;
  /** A scheme's session has one of these two: it lengthens the header, or it frames the stream. */
  readonly framing?: Framing;
  frameStream?(tcb: Tcb, ends: StreamEnds): { encoder: StreamEncoder; decoder: StreamDecoder };

  // Receiving. C++ never predicts a segment that has one of the extension's codepoints, unless `expects` says so.

  /**
   * Sees each segment that C++ has neither predicted nor merged, before the core checks it. It also sees the segment
   * that ends the handshake, before `start`.
   */
  inspect?(segment: Segment): Rejection | undefined;
  /** An unpredicted segment has passed every check, so it is the peer's. */
  onAccepted?(segment: Segment): void;
  /** Gets the options of such a segment, and any that come inside a framed stream. */
  onOptions?(options: OptionCursor): void;
  /** While this is true, C++ neither predicts nor merges segments, so `inspect` sees them all. */
  readonly needsEverySegment?: boolean;
  /** Options of four bytes that C++ can check: a timestamp and its echo, and a tag whose value never changes. */
  readonly expects?: {
    readonly stamps?: readonly [stamp: Codepoint, reply: Codepoint];
    readonly tag?: readonly [Codepoint, value: number];
  };
  /** May return a stand-in for the Timestamps option. `recent` is the peer's latest value, if it sent that option. */
  makeTimestamps?(offset: number, now: number, recent: number): Timestamps | undefined;

  // Sending.

  /** `writeFixed` adds this many bytes of options to every header, for the life of the connection. */
  readonly fixedBytes?: number;
  writeFixed?(writer: SegmentWriter, now: number): void;
  /** These come first in every header for as long as they are set. Data waits if they leave it no room. */
  readonly repeatedOptions?: Buffer;
  /** These go on the next segment alone, which will be a bare ACK. `onOneShotSent` follows. */
  readonly oneShotOptions?: Buffer;
  onOneShotSent?(): void;
  /** Returns the bytes that the application's options may take in a segment, where the core would allow `room`. */
  adjustOptionRoom?(room: number, mss: number, fixedBytes: number, hasData: boolean): number;
  /**
   * Set while the peer has yet to answer what the session has sent. The core then repeats an ACK on a timer, and
   * with 'must' fails the connection if that never helps. In a framed stream, one-shot options become reliable.
   */
  readonly awaitsAnswer?: 'should' | 'must';
  /** For a scheme: true while nothing that has arrived may be acknowledged. */
  readonly withholdsAcks?: boolean;

  // Closing.

  /** Returns how long to stay in TIME-WAIT, where the core would stay for `usual`. */
  timeWait?(usual: number, tcb: Tcb): number;
  /** Names the extension with which a new connection of ours may take over the TIME-WAIT at once. */
  readonly reusableWith?: string;
  /** Says whether this SYN begins a later connection on the same path. Undefined leaves that to the core. */
  isSuccessor?(syn: Segment): boolean | 'refuse' | undefined;
}
