import { DOUBLE_ZERO } from '../../util/double';
import { type CongestionControl, type Delivered, INITIAL_WINDOW, MIN_SSTHRESH } from './congestion-control';
import { HyStart } from './hystart';

const C = 0.4;
const BETA = 0.7;
const ALPHA = (3 * (1 - BETA)) / (1 + BETA);

/** One congestion avoidance stage, with the variables t, K and W_est of 4.1.2. */
interface Epoch {
  /** The seconds since the stage began, less those in which the application held the sender back (4.2). */
  t: number;
  readonly k: number;
  wEst: number;
}

/** CUBIC. Sections are those of draft-ietf-tcpm-rfc8312bis-15, which became RFC 9438. */
export class Cubic implements CongestionControl {
  readonly name = 'cubic';
  cwnd = INITIAL_WINDOW;
  ssthresh = Infinity;
  private wMax = 0;
  private cwndPrior = 0;
  private epoch: Epoch | undefined = undefined;
  private lastAckAt = DOUBLE_ZERO;
  private hyStart: HyStart | undefined = undefined;
  private beforeLoss:
    | { cwndPrior: number; ssthresh: number; wMax: number; epoch: Epoch | undefined }
    | undefined = undefined;

  onDelivered(delivered: Delivered): void {
    const elapsed = delivered.now - this.lastAckAt;
    this.lastAckAt = delivered.now;
    if (!delivered.limited) return;
    let { segments } = delivered;
    if (this.ssthresh === Infinity) {
      this.firstSlowStart(delivered);
      return;
    }
    if (this.cwnd < this.ssthresh) {
      const growth = Math.min(segments, this.ssthresh - this.cwnd);
      this.cwnd += growth;
      segments -= growth;
    }
    if (segments <= 0) return;
    if (this.epoch) this.epoch.t += Math.min(elapsed, 2 * delivered.srtt + 1) / 1000;
    this.avoidCongestion(this.epoch ?? this.beginEpoch(), segments, delivered.srtt / 1000);
  }

  /**
   * Applies multiplicative decrease (4.6) and fast convergence (4.7). The window grows only while it is in use, so it
   * may stand in for the flight size.
   */
  onLoss(): void {
    const { cwnd, cwndPrior, ssthresh, wMax, epoch } = this;
    this.beforeLoss = { cwndPrior, ssthresh, wMax, epoch };
    this.wMax = cwnd < wMax ? (cwnd * (1 + BETA)) / 2 : cwnd;
    this.cwndPrior = cwnd;
    this.ssthresh = Math.max(cwnd * BETA, MIN_SSTHRESH);
    this.epoch = undefined;
    this.hyStart = undefined;
  }

  /**
   * By 4.8, the stage after a timeout starts with K at zero, which `beginEpoch` arranges when `wMax` is below `cwnd`.
   */
  onTimeout(): void {
    this.cwnd = 1;
    this.wMax = 0;
    this.epoch = undefined;
  }

  /** Restores the state from before a spurious loss, unless the window has already grown back (4.9.2). */
  undo(): void {
    if (this.cwnd < this.cwndPrior) Object.assign(this, { cwnd: this.cwndPrior }, this.beforeLoss);
  }

  restart(window: number): void {
    if (this.cwnd <= window) return;
    // Slow start should return most of the way to where the window stood.
    this.ssthresh = Math.max(this.ssthresh, 0.75 * this.cwnd);
    this.cwnd = window;
    this.epoch = undefined;
  }

  /** By 4.10, the first slow start uses HyStart++, which may end it without a loss. */
  private firstSlowStart(delivered: Delivered): void {
    this.hyStart ??= new HyStart();
    this.cwnd += this.hyStart.onDelivered(delivered);
    if (!this.hyStart.finished) return;
    this.ssthresh = this.cwnd;
    this.cwndPrior = this.cwnd;
    this.hyStart = undefined;
  }

  private beginEpoch(): Epoch {
    this.wMax = Math.max(this.wMax, this.cwnd);
    this.epoch = { t: DOUBLE_ZERO, k: Math.cbrt((this.wMax - this.cwnd) / C), wEst: this.cwnd };
    return this.epoch;
  }

  /** Grows the window along the cubic function (4.2, 4.4 and 4.5), or as Reno would if that is faster (4.3). */
  private avoidCongestion(epoch: Epoch, segments: number, rtt: number): void {
    const { cwnd } = this;
    const wCubic = (t: number): number => C * (t - epoch.k) ** 3 + this.wMax;
    epoch.wEst += ((epoch.wEst >= this.cwndPrior ? 1 : ALPHA) * segments) / cwnd;
    if (wCubic(epoch.t) < epoch.wEst) {
      this.cwnd = Math.max(cwnd, epoch.wEst);
    } else {
      const target = Math.min(Math.max(wCubic(epoch.t + rtt), cwnd), 1.5 * cwnd);
      this.cwnd += (target - cwnd) * Math.min(1, segments / cwnd);
    }
  }
}
