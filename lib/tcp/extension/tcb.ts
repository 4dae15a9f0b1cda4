import type { Path } from '../../packet/address';
import type { Failure } from '../common/failure';
import type { SequenceSpace } from '../common/sequence-space';
import type { Services } from '../common/services';
import type { WantedTerms } from '../common/syn-terms';
import type { Timestamps } from '../common/timestamps';

/** What a handshake has agreed. An extension may revise some of it later. */
export interface AgreedTerms {
  readonly settings: WantedTerms;
  /** The smaller of the two ends' MSS values, and our own. */
  readonly mss: number;
  readonly linkMss: number;
  readonly sack: boolean;
  /** Both are undefined without window scaling. */
  readonly sndShift: number | undefined;
  readonly rcvShift: number | undefined;
  /** The bytes of data that the SYN and the SYN/ACK delivered, in both directions together. */
  readonly earlyBytes: number;
}

export interface Revision extends Partial<Pick<AgreedTerms, 'sndShift' | 'rcvShift'>> {
  readonly peerSynOptions?: string;
  readonly peerMss?: number;
  readonly sack?: true;
  /** How long sent data may go unacknowledged (RFC 9293 3.8.3). */
  readonly userTimeout?: number;
}

/** A connection's Transmission Control Block, as far as an extension may read and steer it. */
export interface Tcb {
  readonly host: Services;
  readonly path: Path;
  /** Identifies the socket. */
  readonly application: object;
  readonly terms: AgreedTerms;
  readonly timestamps: Timestamps | undefined;
  /** The options of the peer's SYN, one character for each byte. */
  readonly peerSynOptions: string;
  readonly sequence: SequenceSpace;
  /** The sequence variables of RFC 9293 3.3.1, as positions. `sndMax` is the furthest that has been sent. */
  readonly send: Readonly<{
    sndUna: number;
    sndMax: number;
    maxSndWnd: number;
    finAcked: boolean;
    owesData: boolean;
  }>;
  readonly receive: Readonly<{ rcvNxt: number; lastAckSent: number; hasFin: boolean }>;
  /** The largest segment that the peer and the path take, and the congestion window in such segments. */
  readonly mss: number;
  readonly cwnd: number;
  readonly rtt: Readonly<{ hasSample: boolean; srtt: number; rto: number }>;
  /** Whether the connection started from a SYN alone, and the peer has yet to acknowledge ours. */
  readonly isHalfSynchronized: boolean;

  /** The bytes of application options that one segment can hold now. */
  optionRoom(hasData: boolean): number;
  /** Call when `Session.adjustOptionRoom` has a new answer. Returns a failure if waiting options need more room. */
  reviseOptionRoom(): Failure | undefined;
  revise(revision: Revision): void;
  /**
   * Call if the window scale was agreed where devices on the path cannot see it. If one of them needs to, later
   * connections go without the extension named `culprit`. No more than `firstWindow` is sent before the first ACK.
   */
  guardHiddenScale(culprit?: string, firstWindow?: number): void;
  /** Counts the first `bytes` of the stream as sent before the connection existed, and sets the congestion window. */
  adoptSent(bytes: number, cwnd: number): void;
  /** Has the connection send what is due by the end of the turn. `withAck` sends at least an ACK. */
  wantOutput(withAck: boolean): void;
  /** Starts the timer that `Session.awaitsAnswer` describes afresh. */
  restartAnswerTimer(): void;
  /** Has the socket emit an event. */
  emit(event: string, value: unknown): void;
}
