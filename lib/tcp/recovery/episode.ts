import type { AckReport } from './loss-detector';

/** One reduction of the congestion window, from the first loss until all that was then sent is ACKed. */
export class Episode {
  /** Proportional Rate Reduction's variables (RFC 6937 3), in segments. */
  private prrDelivered = 0;
  private prrOut = 0;
  private firstResentAt = Infinity;
  private awaitsFirstAck = true;
  /** Retransmitted bytes that the peer has not reported as duplicates. */
  private undisputedBytes = 0;

  constructor(
    private readonly startUna: number,
    public recoveryPoint: number,
    private readonly recoverFs: number,
    /** After a timeout, slow start takes the place of PRR. */
    public timedOut: boolean,
  ) {}

  onSent(segments: number): void {
    this.prrOut += segments;
  }

  onResent(bytes: number, now: number): void {
    this.firstResentAt = Math.min(this.firstResentAt, now);
    this.undisputedBytes += bytes;
  }

  /** PRR-SSRB: how many segments may go out in answer to this ACK. */
  sndcnt(delivered: number, pipe: number, ssthresh: number): number {
    this.prrDelivered += delivered;
    const count =
      pipe > ssthresh
        ? Math.ceil((this.prrDelivered * ssthresh) / this.recoverFs) - this.prrOut
        : Math.min(ssthresh - pipe, Math.max(this.prrDelivered - this.prrOut, delivered) + 1);
    // The first retransmission never waits (RFC 5681 3.2).
    return Math.max(count, this.prrOut === 0 ? 1 : 0);
  }

  /** Whether `report` shows that nothing had been lost. */
  provesNeedless(report: AckReport): boolean {
    if (this.firstResentAt === Infinity) return false;
    // Every retransmission was a duplicate (RFC 2883 5.2).
    if (report.dsackEnd > this.startUna && this.undisputedBytes > 0) {
      this.undisputedBytes -= report.dsackBytes;
      if (this.undisputedBytes <= 0) return true;
    }
    if (!report.advanced || !this.awaitsFirstAck) return false;
    this.awaitsFirstAck = false;
    // The first ACK echoes the original. With a D-SACK, it is the earlier ACK that was lost.
    return report.dsackBytes === 0 && report.echoedAt < Math.floor(this.firstResentAt);
  }
}
