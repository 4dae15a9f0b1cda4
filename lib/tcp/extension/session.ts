// The interface between the core and the extensions, once the handshake has ended.
import type { FramingFormat } from '../../engine/layout';
import type { Segment } from '../../engine/segment';
import type { SegmentWriter } from '../../engine/segment-writer';
import { Flag } from '../../packet/header';
import type { Claimant, Codepoint, OptionCursor } from '../../packet/options';
import type { Timestamps } from '../common/timestamps';
import type { Connection } from '../connection/connection';
import type { Failure } from '../connection/settings';
import type { SendBuffer } from '../stream/send-buffer';
import type { Extension } from './negotiation';

/** An extension's part in one connection. It has only the members that it needs. */
export interface Session extends Claimant {
  readonly extension: Extension;
  /** A scheme has one of these two. */
  readonly framing?: Framing;
  readonly codec?: StreamCodec;
  start?(connection: Connection): void;
  onClose?(connection: Connection): void;

  // Receiving. A segment that has one of the extension's codepoints is never predicted, unless `expects` says so.

  /** Sees each segment that C++ has not merged, once the end of its header is known and before the core does. */
  inspect?(segment: Segment): Rejection | undefined;
  /** The unpredicted segment has passed every check, so it is the peer's. */
  onAccepted?(segment: Segment): void;
  /** Its options, or options from inside the stream. */
  onOptions?(options: OptionCursor): void;
  /** For a scheme: options from inside the stream, in order. */
  onInnerOptions?(options: OptionCursor): void;
  /** True while it must see every segment. */
  readonly needsEverySegment?: boolean;
  /** Options of four bytes that C++ deals with: a stamp and its reply, and a tag whose value never changes. */
  readonly expects?: {
    readonly stamps?: readonly [stamp: Codepoint, reply: Codepoint];
    readonly tag?: readonly [Codepoint, value: number];
  };
  /** May stand in for the Timestamps option. `recent` is the peer's latest, if it sent that option. */
  makeTimestamps?(offset: number, now: number, recent: number): Timestamps | undefined;

  // Sending.

  /** `Extension.fixedBytes` of options, for every header. */
  writeFixed?(writer: SegmentWriter, now: number): void;
  /** Options that come first in every header, for now. Data waits if they leave it no room. */
  readonly standing?: Buffer;
  /** How much of the application's room they take, if they may not end until data has gone. */
  readonly reservedBytes?: number;
  /** Options for the next segment alone, which will be a bare ACK. `onOneShotSent` follows. */
  readonly news?: Buffer;
  onOneShotSent?(): void;
  /** The next segment is a probe or a challenge, which a peer that has forgotten the connection will reset. */
  beforeProbe?(): void;
  /** The retransmission timer has expired. */
  onTimeout?(connection: Connection): void;
  /** Has news that goes in sequence space retransmitted. */
  readonly isNewsVital?: boolean;
  /** Has the connection's `AckRepeatTimer` repeat an ACK. With 'must', the connection fails if that never helps. */
  readonly awaitsAnswer?: 'should' | 'must';
  /** True while nothing that has arrived may be acknowledged. */
  readonly withholdsAcks?: boolean;

  // Ending.

  /** How long to stay in TIME-WAIT. `usual` is zero after a passive close. */
  timeWait?(usual: number, connection: Connection): number;
  /** Whether a new connection of ours may end TIME-WAIT at once. */
  readonly allowsReuse?: boolean;
  /** Whether this SYN begins a later connection on the same path. Undefined leaves that to the core. */
  isSuccessor?(syn: Segment): boolean | 'refuse' | undefined;
}

export interface Rejection {
  /** Its name in `stats().drops`. */
  readonly reason: string;
  /** Set if the segment, should it be the peer's, shows that the extension cannot work on this path. */
  readonly broken?: { readonly extension: Extension; readonly why: string };
  /** The segment is not for this connection, and the listener should have it. */
  readonly isStray?: boolean;
  /** The segment is a reset that cannot be verified. It counts only if the peer then answers no probe. */
  readonly isAdvisory?: boolean;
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

/** The options of the header being written. Fixed ones are in every header, and variable ones are not. */
export interface HeaderOptions {
  readonly flags: number;
  readonly hasData: boolean;
  readonly now: number;
  /** Whether the variable options need more room than `ordinaryRoom`, or must not be merged away. */
  readonly extended: boolean;
  readonly fixedBytes: number;
  /** Those of `writeStanding` and `writeVariable` together. */
  readonly variableBytes: number;
  writeStanding(): void;
  writeFixed(): void;
  writeVariable(): void;
  /** All three, in the usual layout, which ends on a whole word. */
  writeOrdinary(): void;
}

/** A way to make the header longer than Data Offset can say. */
export interface Framing {
  /** How the native parser finds the end of the header. */
  readonly format: FramingFormat;
  readonly codepoint: Codepoint;
  /** False while an extension area might be read as data. */
  readonly ready: boolean;
  /** What a FIN adds to a header. */
  readonly finBytes?: number;
  /** The most option bytes that data may follow. */
  readonly mostWithData?: number;
  /** Set if more can go before the data, in a segment of their own: the option that ties each to the other. */
  readonly preceding?: { inOptions(length: number): Buffer; readonly inData: Buffer };
  /** Whether `Session.standing` may go past 40 bytes from the start. */
  readonly extendsStanding?: boolean;

  /** In place of the scheme's, if it depends on the peer. */
  optionRoom?(mss: number, fixedBytes: number): number;
  /** Where the header of a segment without SYN ends. */
  readHeaderLength(segment: Segment): number | Rejection;
  /** The variable bytes that a header can have and not be `extended`. */
  ordinaryRoom(fixedBytes: number): number;
  /** All that `write` would write. */
  optionBytes(fixedBytes: number, variableBytes: number, extended: boolean): number;
  write(writer: SegmentWriter, options: HeaderOptions): void;
  /**
   * Set if a device that merges segments can be outwitted. Says how much of `length` a segment with options
   * of its own may carry straight after `previous`. -1 makes it wait for an ACK.
   */
  safeLength?(length: number, extensionBytes: number, previous: SentBurst): number;
}

/** How much a `StreamCodec` may add to the wire. */
export interface SendBudget {
  bytes: number;
  /** The data that a full segment holds. */
  segmentSize: number;
  /** Whether the link cuts segments for itself, so that a frame need not be one segment. */
  isOffloaded: boolean;
  /** Whether the last segment may be short for want of data. */
  mayBeShort: boolean;
}

/** A way to carry options in sequence space, by framing the stream. Positions here are the wire's. */
export interface StreamCodec {
  /** Whether options go through it. Once they do not, they are in the header as usual. */
  readonly carriesOptions: boolean;
  /** Whether it has something to send that is not yet on `wire`. */
  readonly hasPending: boolean;
  /** The two SYNs carried so many bytes of data, unframed. */
  open(connection: Connection, wire: SendBuffer, sent: number, received: number): void;
  /** Moves data and options from the endpoint's sendBuffer to the wire. */
  seal(budget: SendBudget): void;
  /** Adds a frame with only these options, which nobody need acknowledge. False if it cannot now. */
  sealAside(options: Buffer): boolean;

  /** Takes the next bytes of the stream, and the options of their header. Returns how many it accepted. */
  take(bytes: Buffer, position: number, options: Buffer | undefined): number | Failure;
  /** Sees bytes beyond a gap. Returns true if they are only asides. */
  scanAhead(bytes: Buffer, position: number): boolean;
  /** Set while a FIN would cut a frame short. */
  readonly objectionToEnd: Failure | undefined;
  /** Of the bytes taken so far, those that the window does not count, and those of whole frames that are not asides. */
  readonly freeBytes: number;
  readonly ackElicitingBytes: number;
}

const MALFORMED: Rejection = { reason: 'malformedOption' };
const BAD_DATA_OFFSET: Rejection = { reason: 'badDataOffset' };

/** Shows a segment to one session. This is the only place where the end of a header moves. */
export function showTo(session: Session, segment: Segment): Rejection | undefined {
  if (session.framing && !segment.has(Flag.Syn)) {
    const headerLength = session.framing.readHeaderLength(segment);
    if (typeof headerLength !== 'number') return headerLength;
    segment.extendHeader(headerLength);
  }
  return session.inspect?.(segment);
}

/** The scheme's session comes first, as it says where the options are. No other has a `framing`. */
export function inspect(sessions: readonly Session[], segment: Segment): Rejection | undefined {
  if (segment.isRun) return undefined;
  for (const session of sessions) {
    const rejection = showTo(session, segment);
    if (rejection) return rejection;
  }
  if (segment.isUnclaimed) return BAD_DATA_OFFSET;
  return segment.readOptions() ? undefined : MALFORMED;
}

/** The first opinion of `Session.isSuccessor`. */
export function isSuccessor(sessions: readonly Session[], syn: Segment): boolean | 'refuse' | undefined {
  return sessions.map((session) => session.isSuccessor?.(syn)).find((verdict) => verdict !== undefined);
}
