import { type CongestionControl, type Delivered, INITIAL_WINDOW, MIN_SSTHRESH } from './congestion-control';

/**
 * Slow start and congestion avoidance as in RFC 5681 3.1, except that slow start counts every segment that an ACK
 * covers, since batching makes ACKs sparse.
 */
export class Reno implements CongestionControl {
  readonly name = 'reno';
  cwnd = INITIAL_WINDOW;
  ssthresh = Infinity;
  private undoCwnd = 0;
  private undoSsthresh = 0;

  onDelivered({ segments, limited }: Delivered): void {
    if (!limited) return;
    const slowStart = Math.max(0, Math.min(segments, this.ssthresh - this.cwnd));
    this.cwnd += slowStart;
    this.cwnd += (segments - slowStart) / this.cwnd;
  }

  onLoss(flightSize: number): void {
    this.undoCwnd = this.cwnd;
    this.undoSsthresh = this.ssthresh;
    this.ssthresh = Math.max(Math.min(flightSize, this.cwnd) / 2, MIN_SSTHRESH);
  }

  onTimeout(): void {
    this.cwnd = 1;
  }

  undo(): void {
    this.cwnd = Math.max(this.cwnd, this.undoCwnd);
    this.ssthresh = Math.max(this.ssthresh, this.undoSsthresh);
  }

  restart(window: number): void {
    this.cwnd = Math.min(this.cwnd, window);
  }
}
