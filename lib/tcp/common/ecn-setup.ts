// The negotiation of Explicit Congestion Notification, by the flags of the SYN and the SYN/ACK (RFC 3168 6.1.1).
import { Flag } from '../../packet/header';

const SYN_FLAGS = Flag.Ece | Flag.Cwr;

/** Whether these are the flags of an ECN-setup SYN or SYN/ACK. A reflection of the SYN's flags is not (6.1.1.2). */
export function isEcnSetup(flags: number): boolean {
  return (flags & SYN_FLAGS) === (flags & Flag.Ack ? Flag.Ece : SYN_FLAGS);
}

/** Records which kinds of SYN and SYN/ACK a handshake has had. It exists only if we are willing to use ECN. */
export class EcnSetup {
  /** Whether our ECN-setup SYN drew a reset. */
  wasReset = false;
  private hasAsked = false;
  /** Whether either end has sent a non-ECN-setup SYN or SYN/ACK. */
  private hasNonSetup = false;

  constructor(private hasPeerSetup: boolean) {}

  /** A peer that has had our offer may set ECT even if we have since withdrawn it, so its marks are still echoed. */
  get mustEcho(): boolean {
    return this.hasPeerSetup;
  }

  get maySetEct(): boolean {
    return this.hasPeerSetup && !this.hasNonSetup;
  }

  onPeerSyn(flags: number): void {
    if (isEcnSetup(flags)) this.hasPeerSetup = true;
    else this.hasNonSetup = true;
  }

  /**
   * Returns the flags for the SYN or SYN/ACK that is being sent. Only the first SYN asks, since the flags may be why a
   * firewall has dropped or reset it (6.1.1.1).
   */
  nextFlags(isAnswer: boolean): number {
    if (isAnswer) return this.maySetEct ? Flag.Ece : 0;
    this.hasNonSetup ||= this.hasAsked;
    this.hasAsked = true;
    return this.hasNonSetup ? 0 : SYN_FLAGS;
  }
}
