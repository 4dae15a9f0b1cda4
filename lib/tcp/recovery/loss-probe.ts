import type { AckReport } from './loss-detector';
import type { RttEstimator } from './rtt';

const MAX_ACK_DELAY = 200;
/** Added to the timeout, since either end's event loop may pause. A path that has lost nothing gets more. */
const SLACK = { afterLoss: 1, lossless: 25 };

/** Tail Loss Probe (RFC 8985 7). */
export class LossProbe {
  fireAt = Infinity;
  private endSeq = -1;
  private isRetrans = false;
  private sampledSinceProbe = true;

  /** 7.2. */
  schedule(estimator: RttEstimator, segmentsInFlight: number, hasSeenLoss: boolean, now: number): void {
    // 7.3: one probe at a time, and only with a fresh RTT sample.
    const allowed = this.endSeq < 0 && this.sampledSinceProbe && estimator.hasSample;
    const slack = segmentsInFlight === 1 ? MAX_ACK_DELAY : SLACK[hasSeenLoss ? 'afterLoss' : 'lossless'];
    this.fireAt = allowed ? now + 2 * estimator.srtt + slack : Infinity;
  }

  onSent(sndNxt: number, isRetrans: boolean): void {
    this.endSeq = sndNxt;
    this.isRetrans = isRetrans;
    this.sampledSinceProbe = false;
    this.fireAt = Infinity;
  }

  onRttSample(): void {
    this.sampledSinceProbe = true;
  }

  /** 7.4.2. Returns true if the probe has repaired a loss that congestion control has not heard of. */
  repairedLoss(report: AckReport): boolean {
    if (this.endSeq < 0 || report.sndUna < this.endSeq) return false;
    const needless = !this.isRetrans || report.dsackEnd === this.endSeq;
    const repaired = !needless && report.sndUna > this.endSeq;
    if (needless || repaired || (!report.advanced && !report.hasSack)) this.endSeq = -1;
    return repaired;
  }

  /** 7.1. */
  reset(): void {
    this.endSeq = -1;
    this.fireAt = Infinity;
  }
}
