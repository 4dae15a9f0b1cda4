// The one interface between the core and the extensions. docs/architecture.md walks through it.
import type { FramingFormat } from '../engine/layout';
import type { Segment } from '../engine/segment';
import type { SegmentWriter } from '../engine/segment-writer';
import type { Codepoint } from '../wire/options';

/** An extension as one `connect` or one server configured it. It holds nothing about any peer. */
export interface Extension {
  /** Its name in `info()`, and in `optionSpace` if it frames segments. */
  readonly name: string;
  /** The most bytes that it puts in a SYN or SYN/ACK. */
  readonly synBytes: number;
  /** Set if it lifts the 40-byte limit: what its framing costs in each header. */
  readonly framingBytes?: number;

  /** Begins one attempt at an active open. */
  offer(): Negotiation;
  /** Answers a peer's SYN. A string says why the connection will go without the extension. */
  answer(syn: Segment): Negotiation | string;
  /** Picks up, from the ACK alone, a handshake that the server answered without keeping state. */
  resume(ack: Segment): Negotiation | string;
}

/** An extension's part in one handshake. */
export interface Negotiation {
  readonly extension: Extension;
  /** For our SYN, or for our SYN/ACK to `peerSyn`. */
  synOptions(peerSyn?: Segment): Buffer;
  /** The outcome if `segment` completes the handshake. It may not, so this changes nothing. */
  conclude(segment: Segment): Outcome;
}

export interface Outcome {
  /** Stays with the connection. Without one, the extension costs the connection nothing more. */
  readonly session?: Session;
  /** Why the extension is off, if it is. */
  readonly declined?: string;
}

/** An extension's part in one connection. */
export interface Session {
  readonly extension: Extension;
  readonly framing?: Framing;
  /** Sees each segment that C++ has not merged, before the core does, and may call its `extendHeader`. */
  inspect(segment: Segment): Rejection | undefined;
  /** The unpredicted segment has passed every check, so it is the peer's. */
  onAccepted?(segment: Segment): void;
}

/** For each extension that was asked for and is off, the reason. */
export type Declined = Readonly<Record<string, string>>;
export const NONE_DECLINED: Declined = {};

export interface Rejection {
  /** Its name in `stats().drops`. */
  readonly reason: string;
  /** Set if the segment, should it be the peer's, shows that the extension cannot work on this path. */
  readonly broken?: { readonly extension: Extension; readonly why: string };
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

/** A way to make the header longer than Data Offset can say. */
export interface Framing {
  /** How the native parser finds the end of the header. */
  readonly format: FramingFormat;
  readonly codepoint: Codepoint;
  /** The whole words that `write` adds. */
  readonly bytes: number;
  /** False while an extension area might be read as data. Segments are predicted only once it is true. */
  readonly ready: boolean;

  /** Ends the ordinary options of a header that `extensionBytes` more will follow. */
  write(writer: SegmentWriter, extensionBytes: number): void;
  /**
   * How much of `length` a segment with options of its own may carry straight after `previous`.
   * -1 makes it wait for an ACK.
   */
  safeLength(length: number, extensionBytes: number, previous: SentBurst): number;
}

export function inspect(sessions: readonly Session[], segment: Segment): Rejection | undefined {
  if (segment.isRun) return undefined;
  for (const session of sessions) {
    const rejection = session.inspect(segment);
    if (rejection) return rejection;
  }
  return segment.readOptions() ? undefined : MALFORMED;
}

const MALFORMED: Rejection = { reason: 'malformedOption' };
