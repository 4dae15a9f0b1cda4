import type { AckReport } from './loss-detector';

/**
 * A recovery episode is one reduction of the congestion window. It lasts from the first loss until all that had been
 * sent by then is acknowledged.
 */
export class Episode {
  /** After a timeout, slow start takes the place of PRR. */
  timedOut = false;
  /** Proportional Rate Reduction's variables (RFC 6937 3), in segments. */
  private prrDelivered = 0;
  private prrOut = 0;
  private firstResentAt = Infinity;
  private awaitsFirstAck = true;
  /** Retransmitted bytes that the peer has not reported as duplicates. */
  private unreportedBytes = 0;

  constructor(
    private readonly startUna: number,
    public recoveryPoint: number,
    private readonly recoverFs: number,
  ) {}

  onSent(segments: number): void {
    this.prrOut += segments;
  }

  onResent(bytes: number, now: number): void {
    this.firstResentAt = Math.min(this.firstResentAt, now);
    this.unreportedBytes += bytes;
  }

  /**
   * Returns how many segments may be sent in answer to this ACK, by PRR with the slow start reduction bound (PRR-SSRB).
   */
  sndcnt(delivered: number, pipe: number, ssthresh: number): number {
    this.prrDelivered += delivered;
    const count =
      pipe > ssthresh
        ? Math.ceil((this.prrDelivered * ssthresh) / this.recoverFs) - this.prrOut
        : Math.min(ssthresh - pipe, Math.max(this.prrDelivered - this.prrOut, delivered) + 1);
    // The first retransmission never waits (RFC 5681 3.2).
    return Math.max(count, this.prrOut === 0 ? 1 : 0);
  }

  /** Whether `report` shows that the episode was spurious, because nothing had been lost. */
  provesSpurious(report: AckReport): boolean {
    if (this.firstResentAt === Infinity) return false;
    // The episode was spurious if D-SACKs report every retransmission as a duplicate (RFC 2883 5).
    if (report.dsackEnd > this.startUna && this.unreportedBytes > 0) {
      this.unreportedBytes -= report.dsackBytes;
      if (this.unreportedBytes <= 0) return true;
    }
    if (!report.advanced || !this.awaitsFirstAck) return false;
    this.awaitsFirstAck = false;
    // It was also spurious if the first ACK echoes the timestamp of the original. If that ACK has a D-SACK, though, an
    // earlier ACK was lost.
    return report.dsackBytes === 0 && report.echoedAt < Math.floor(this.firstResentAt);
  }
}
