// The initiator's updates of its SYN options, after the handshake (2.5).
import { encodeTerms, type Tcb } from '../../tcp/extension';

/** The options of a SYN in the order of appendix A: those before the timestamps and cookie, and those after. */
export type SynOptions = readonly [head: Buffer, tail: Buffer];

/** What an update may change. The rest of a SYN's options are repeated as they were agreed. */
export interface Proposal {
  readonly mss: number;
  readonly application: Buffer;
}

/** Below this, the responder's answer and its own options could leave a segment no room for data. */
export const MIN_UPDATED_MSS = 256;

export function encodeSynOptions({ terms }: Tcb, { mss, application }: Proposal): SynOptions {
  return [
    encodeTerms({ mss, sack: terms.sack, shift: undefined }),
    Buffer.concat([encodeTerms({ mss: undefined, sack: false, shift: terms.rcvShift }), application]),
  ];
}

/** One update, for as long as it must be repeated. */
export class Update {
  readonly options: SynOptions;
  isAnswered = false;
  /** Every byte from here on is sent with the update. */
  private readonly start: number;

  /** No segment with other options had a later timestamp than `earlierTsVal`. */
  constructor(
    private readonly tcb: Tcb,
    proposal: Proposal,
    private readonly earlierTsVal: number,
  ) {
    this.options = encodeSynOptions(tcb, proposal);
    this.start = tcb.send.sndMax;
  }

  /**
   * An answer does not say which options it is for, but its echo does. Once the responder echoes a later
   * timestamp, PAWS also keeps a delayed segment from bringing the earlier options back.
   */
  onAnswer(tsEcr: number): void {
    this.isAnswered ||= ((tsEcr - this.earlierTsVal) | 0) > 0;
  }

  /** By 2.5, an update ends once it has been sent with data or a FIN, and that has been acknowledged. */
  get isOver(): boolean {
    const { send } = this.tcb;
    return this.isAnswered && (send.sndUna > this.start || send.finAcked);
  }
}
