// An extension's part in opening a connection.
import type { Segment } from '../../engine/segment';
import type { Path } from '../../packet/address';
import type { Codepoint } from '../../packet/options';
import type { Failure } from '../common/failure';
import type { Services } from '../common/services';
import type { SynTerms, WantedTerms } from '../common/syn-terms';
import type { Rejection } from './rejection';
import type { Session } from './session';
import type { SynDraft } from './syn-draft';
import type { Tcb } from './tcb';

/** An extension as one `connect` or one server configured it. What it learns of peers goes in `host.peers`. */
export interface Extension {
  /** Its name in `info()`. */
  readonly name: string;
  /** The application may not send options with these codepoints while the extension is on. */
  readonly codepoints: readonly Codepoint[];
  /** The fewest bytes that it adds to the options of a SYN. */
  readonly synBytes: number;
  /** What a server must keep between its SYN/ACK and the final ACK. A plain SYN cookie allows only 'nothing'. */
  readonly keeps: 'nothing' | 'synOptions' | 'state';
  /** Set if a server may act on data in its SYN before the handshake ends. */
  readonly sendsEarly?: boolean;
  /** Set if it lifts the 40-byte limit. A connection has at most one scheme. */
  readonly scheme?: Scheme;
  readonly cookie?: HandshakeCookie;

  /** Begins one attempt at an active open. `isOwnSyn` says that the SYN is to be in this scheme's own form. */
  offer(context: HandshakeContext, isOwnSyn: boolean): Decision;
  /**
   * For a signature, which is never turned off. It is the first to see each segment that comes to a listener, and gives
   * the context's path its `Signer`. It returns the reason if the segment must be dropped.
   */
  authenticate?(segment: Segment, context: HandshakeContext): string | undefined;
  /** Brings out the options that a SYN or SYN/ACK holds in the extension's own form, before anything reads them. */
  unwrap?(syn: Segment): Rejection | undefined;
  /** May turn a SYN away before the server's application hears of it. */
  screen?(syn: Segment, context: HandshakeContext): Rejection | undefined;
  /** Begins a passive open. */
  answer(syn: Segment, context: HandshakeContext): Decision;
  /**
   * Makes a new negotiation at the final ACK, when the server answered with a cookie and so did not keep the one from
   * `answer`. A scheme is asked only if the cookie says that it was chosen.
   */
  resume?(context: HandshakeContext): Negotiation | undefined;
}

/** The connection that an extension is being asked about. */
export interface HandshakeContext {
  readonly host: Services;
  readonly path: Path;
  /** The schemes come last among the extensions, by preference. */
  readonly settings: WantedTerms & { readonly extensions: readonly Extension[] };
  /** The largest segment that our own link takes. */
  readonly linkMss: number;
  /** In an active open, this identifies the socket from one attempt to the next. It is also `Tcb.application`. */
  readonly application?: object;
}

/** An extension's part in a handshake, or the reason why it is off, or undefined if it has no part to play. */
export type Decision = Negotiation | string | undefined;

/** An extension's part in one handshake. */
export interface Negotiation {
  readonly extension: Extension;
  /** For a scheme that the peer's SYN offers: its place among that SYN's options. The lowest is chosen. */
  readonly rank?: number;
  /** Set if this handshake cannot go behind a cookie, whatever `Extension.keeps` says. */
  readonly needsState?: boolean;
  readonly opening?: Opening;
  /** Set by a server that is to keep nothing: the ISN from which its `HandshakeCookie` will know the final ACK. */
  readonly iss?: number;
  /** These replace the stack's own timestamp offset and initial retransmission timeout. */
  readonly tsOffset?: number;
  readonly rto?: number;

  /** Adds the extension's part to our SYN or SYN/ACK. It runs for each sending, and also just to see if all fits. */
  compose?(draft: SynDraft): void;
  /** Runs after every extension's `compose`, to rearrange or measure what is there. Schemes come last. */
  finish?(draft: SynDraft): void;
  /** Reads the peer's SYN in a simultaneous open. A string is the reason to drop it. */
  onCrossedSyn?(syn: Segment): string | undefined;
  /** Returns the peer's terms, with any that the extension carried in a form of its own. */
  amendTerms?(terms: SynTerms, syn: Segment): SynTerms;
  /** May answer 'retry', to have the SYN or SYN/ACK composed and sent again, or 'drop', to ignore the event. */
  onEvent?(event: HandshakeEvent): 'retry' | 'drop' | undefined;
  /**
   * Returns the outcome that holds if `segment` completes the handshake, or undefined to take no further part. It runs
   * for every segment that the handshake receives, before the core has checked it, so it must change nothing.
   */
  conclude(segment: Segment): Outcome | undefined;
}

/**
 * When a connection starts, for the end that has received a SYN. By default that is at the final ACK, and data in the
 * SYN is not acknowledged.
 * - 'afterFinalAck': no other extension may start it sooner.
 * - 'holdingData': data in the SYN is acknowledged, but held from the application until the final ACK.
 * - 'atOnce': the SYN is known to be genuine, so its data is delivered now (RFC 7413 4.2.2).
 * - 'halfSynchronized': as 'atOnce', and also the SYN/ACK waits for the reply, a repeat of it keeps its data, and
 *   the peer may send more before it has one (RFC 1644 2.2 and 4.2).
 */
export type Opening = 'afterFinalAck' | 'holdingData' | 'atOnce' | 'halfSynchronized';

export type HandshakeEvent =
  /** A host that had no connection has reset our stream up to `position`. It may be a device on the path. */
  | { readonly type: 'synRefused'; readonly position: number }
  /** Our SYN/ACK has met a timeout, a reset or a repeat of the SYN. */
  | { readonly type: 'synAckFailed' }
  /** The segment acknowledges something else than our SYN, and is about to be reset. */
  | { readonly type: 'unacceptableAck'; readonly segment: Segment }
  /** The segment acknowledges our SYN/ACK. */
  | { readonly type: 'finalAck'; readonly segment: Segment };

/** How a handshake ends for one extension. An empty outcome says that the extension is on. */
export interface Outcome {
  /** Stays with the connection. Without one, the extension costs the connection nothing more. */
  readonly session?: Session;
  /** Why the extension is off, if it is. */
  readonly declined?: string;
  /** Drops the segment. */
  readonly drop?: Rejection;
  /** Resets the handshake, if the segment is otherwise acceptable. */
  readonly reset?: Failure;
  /** For a SYN/ACK: starts the active open again, with this in place of the extension. */
  readonly retry?: Extension;
  /** Says that the peer's SYN/ACK was the whole conversation, and the peer has already forgotten it. */
  readonly isFinal?: boolean;
  /** Runs if the handshake does end this way. `acknowledged` counts our SYN's data. It may still decline. */
  commit?(tcb: Tcb, acknowledged: number): string | undefined;
}

/** What the core must know of a way past 40 bytes of options, before a connection has agreed on it. */
export interface Scheme {
  /** The most bytes of application options that one segment can hold, beside the options of every header. */
  optionRoom(mss: number, fixedBytes: number): number;
  /** Set if it lengthens SYNs: the most bytes of application options that they can ever have. */
  readonly synRoom?: number;
  /** The names of the extensions that a server must leave out beside it. */
  readonly excludes?: readonly string[];
  readonly ownSyn?: OwnSyn;
  /** Returns the options that the final ACK has beyond Data Offset, for a server that kept nothing. */
  reveal?(ack: Segment): Buffer | undefined;
}

/** For a scheme whose SYN an ordinary peer cannot take, so that falling back needs a second handshake. */
export interface OwnSyn {
  /**
   * Set if an ordinary peer drops the SYN in silence. Trying it then costs a timeout, so it is tried first only if
   * the scheme is first in the list, it carries no request, and any failure of it is remembered.
   */
  readonly isDroppedByOthers: boolean;
  /** Whether the SYN is repeated before the scheme is given up. */
  readonly isWorthWaitingFor: boolean;
  /** Whether to send an ordinary SYN from another port at the same time. */
  races?(context: HandshakeContext): boolean;
  /** May return a variant to try next. `ordinaryWasReset` says what became of the other SYN of a race. */
  onFailure?(
    context: HandshakeContext,
    failure: SynFailure,
    ordinaryWasReset: boolean,
  ): Extension | undefined;
}

export type SynFailure = 'reset' | 'unreachable' | 'timeout' | 'declined';

/** A way for a server to put a handshake's state in its SYN/ACK, and get it back from the final ACK. */
export interface HandshakeCookie {
  /** For a server under pressure. `scheme` is a small number that `decode` must give back. */
  encode?(syn: Segment, context: HandshakeContext, terms: SynTerms, scheme: number): Negotiation | undefined;
  /** A rejection is overruled if the ACK returns a valid SYN cookie. `reveal` asks the schemes for more options. */
  decode(
    ack: Segment,
    context: HandshakeContext,
    reveal: () => Buffer | undefined,
  ): RestoredHandshake | Rejection | undefined;
}

export interface RestoredHandshake {
  readonly negotiation: Negotiation;
  /** The options of the peer's SYN. The other extensions answer them again. */
  readonly synOptions: Buffer;
  readonly scheme?: number;
  /** Set if the request has had its answer, which the connection then sends with no socket. */
  readonly reply?: { readonly bytes: Buffer; readonly requestLength: number };
}
