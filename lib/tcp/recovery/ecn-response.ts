import type { CongestionControl } from '../congestion/congestion-control';
import type { RttEstimator } from './rtt';
import type { Scoreboard } from './scoreboard';

/**
 * The sender's answer to ECN-Echo (RFC 3168 6.1.2). The window is reduced once for all the marks and losses in one
 * window of data, so loss recovery reports its own reductions here.
 */
export class EcnResponse {
  /** Whether the next new data must have CWR. */
  owesCwr = false;
  /** Whether the ACK that is being handled has ECE, and so must not open the window. */
  forbidsGrowth = false;
  /** The data before this position was sent before the latest reduction. */
  private reducedAt = -1;
  /** Whether a mark caused that reduction, or has been echoed since. */
  private wasMarked = false;
  private resumeAt = -Infinity;

  constructor(
    private readonly congestion: CongestionControl,
    private readonly rtt: RttEstimator,
  ) {}

  onAckWithoutEce(): void {
    this.forbidsGrowth = false;
  }

  /** Call before loss recovery sees the ACK. `flightSize` is in segments. */
  onEce(ack: number, sndNxt: number, flightSize: number, now: number): void {
    const { congestion } = this;
    this.forbidsGrowth = congestion.onEcnEcho === undefined;
    this.wasMarked = true;
    // Until the peer has acknowledged the segment with CWR, it may be repeating an echo that we have answered.
    if (this.owesCwr || ack <= this.reducedAt) return;
    this.onReduced(sndNxt);
    if (congestion.onEcnEcho) {
      congestion.onEcnEcho(flightSize);
      return;
    }
    const { cwnd } = congestion;
    congestion.onLoss(Math.max(flightSize, cwnd));
    // The threshold stops at two segments, but the window goes down to one. After that, only waiting slows the sender.
    congestion.cwnd = congestion.ssthresh < Math.floor(cwnd) ? congestion.ssthresh : Math.max(1, cwnd / 2);
    if (cwnd < 2) this.resumeAt = now + this.rtt.rto;
  }

  /** Any reduction calls for CWR, whatever its cause. */
  onReduced(sndNxt: number): void {
    this.owesCwr = true;
    this.reducedAt = sndNxt;
  }

  onCwrSent(position: number): void {
    this.owesCwr = false;
    this.reducedAt = position;
  }

  /**
   * Takes a loss at `sndUna`, and returns true if the window has already been reduced for it. An algorithm that has its
   * own answer to marks hears of every loss.
   */
  absorbsLoss(sndUna: number, sndNxt: number): boolean {
    if (this.wasMarked && sndUna < this.reducedAt && !this.congestion.onEcnEcho) return true;
    this.wasMarked = this.forbidsGrowth;
    this.onReduced(sndNxt);
    return false;
  }

  /** A loss has proved spurious. Returns true if the reduction stands all the same, because it also answers a mark. */
  refusesUndo(): boolean {
    if (this.wasMarked) return true;
    this.owesCwr = false;
    this.reducedAt = -1;
    return false;
  }

  /** Whether new data must wait for the retransmission timeout. If so, the pacing timer is set to end the wait. */
  holdsBack(
    recovery: { readonly scoreboard: Scoreboard; paceAt: number },
    hasData: boolean,
    now: number,
  ): boolean {
    if (now >= this.resumeAt || !hasData || recovery.scoreboard.lost > 0) return false;
    recovery.paceAt = this.resumeAt;
    return true;
  }
}
