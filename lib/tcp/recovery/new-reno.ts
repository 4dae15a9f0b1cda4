import { type AckReport, DUP_THRESH, type LossDetector } from './loss-detector';
import type { Scoreboard } from './scoreboard';

/**
 * Loss detection for peers without SACK (RFC 6582 3.2). Each duplicate ACK stands for one segment that
 * has left the network, which has the effect of Limited Transmit and of inflating the window.
 */
export class NewReno implements LossDetector {
  departed = 0;
  readonly recheckAt = Infinity;
  private dupAcks = 0;
  /** The first position that had not been sent when recovery began, which is one past the RFC's `recover`. */
  private recover = -1;
  private inFastRecovery = false;
  private headIsLost = false;

  constructor(private readonly scoreboard: Scoreboard) {}

  onDelivered(): void {}

  onAck(report: AckReport): void {
    const before = this.departed;
    if (report.advanced) {
      this.dupAcks = 0;
      // By step 3, a partial ACK shows that the next segment is lost too.
      this.inFastRecovery &&= report.sndUna < this.recover;
      this.headIsLost = this.inFastRecovery;
      this.departed = this.inFastRecovery ? Math.max(0, before - Math.max(0, report.delivered - 1)) : 0;
      report.delivered = Math.max(Math.min(1, report.delivered), report.delivered - before);
    } else if (report.duplicate) {
      this.departed++;
      // By step 2, duplicates that our own retransmissions caused must not start another recovery.
      if (++this.dupAcks === DUP_THRESH && !this.inFastRecovery && report.sndUna > this.recover) {
        this.recover = report.sndNxt;
        this.inFastRecovery = true;
        this.headIsLost = true;
      }
    }
    // However many duplicates a peer invents, no more can have left than were sent.
    this.departed = Math.min(this.departed, Math.max(0, this.scoreboard.inFlight - 1));
    if (report.duplicate) report.delivered = Math.max(0, this.departed - before);
  }

  detect(): void {
    const head = this.scoreboard.spans.lowest;
    if (this.headIsLost && head) this.scoreboard.markSegmentLost(head.start);
    this.headIsLost = false;
  }

  /** By step 4, a timeout records the highest position sent and ends fast recovery. */
  onTimeout(sndNxt: number): void {
    this.recover = sndNxt;
    this.onRecoveryEnd();
    this.scoreboard.markLostWhere(() => true);
  }

  onRecoveryEnd(): void {
    this.inFastRecovery = false;
    this.headIsLost = false;
    this.departed = 0;
  }
}
