// What a handshake hands to a connection.
import type { EcnSetup } from '../common/ecn-setup';
import type { Declined } from '../common/failure';
import type { Timestamps } from '../common/timestamps';
import type { Extension } from '../extension/negotiation';
import type { Session } from '../extension/session';
import type { AgreedTerms } from '../extension/tcb';
import type { PendingSynAck } from './pending-syn-ack';
import type { Settings } from './settings';

/** The terms that a handshake settles. It never changes, so connections with the same terms may share one. */
export interface Agreement extends AgreedTerms {
  readonly settings: Settings;
  /** The extension that lifts the 40-byte limit, if one was agreed. Its session is the first. */
  readonly scheme: Extension | undefined;
  readonly sessions: readonly Session[];
  /** The name of each session's extension. */
  readonly sessionNames: readonly string[];
  /** The names of the extensions that took part to the end. Those in `declined` are off all the same. */
  readonly extensions: readonly string[];
  readonly declined: Declined;
  readonly synCookie: boolean;
}

/** Where the two streams stand when the handshake hands over. */
export interface StreamStart {
  readonly iss: number;
  readonly irs: number;
  readonly timestamps: Timestamps | undefined;
  /** Set if either end has offered ECN and we are willing. */
  readonly ecn: EcnSetup | undefined;
  /** As `Tcb.peerSynOptions`. */
  readonly peerSynOptions: string;
  /** Set if an ICMP message has already said how much the path takes. */
  readonly pathMtu: number | undefined;
  /** The window that our SYN offered. */
  readonly rcvWnd: number;
  /** The handshake's round trip, or a negative number if it could not be timed. */
  readonly rtt: number;
  readonly synTimedOut: boolean;
  /** The window in the peer's SYN, and whatever of its data and FIN we have acknowledged. */
  readonly peer: {
    readonly window: number;
    readonly data: Buffer;
    readonly fin: boolean;
    /** The SYN's `Segment.synHeader` and `rawOptionsText`. A server that kept no state has no text. */
    readonly header: number;
    readonly rawOptions: string | undefined;
  };
  /** How far our own stream has been acknowledged and sent. */
  readonly acknowledged: number;
  readonly sent: number;
  /** Set if the connection starts before our SYN has been acknowledged. */
  readonly pendingSynAck: PendingSynAck | undefined;
  /** Whether the peer's SYN/ACK was the whole conversation. */
  readonly isFinal: boolean;
}
