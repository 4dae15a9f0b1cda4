import type { AckReport } from './loss-detector';
import type { RttEstimator } from './rtt';

/**
 * Added to the timeout for a pause of either end's event loop, or for a delayed ACK. A path that has lost
 * nothing gets the benefit of the doubt.
 */
const SLACK = {
  lossless: { pause: 25, delayedAck: 200 },
  afterLoss: { pause: 1, delayedAck: 45 },
};

/** Tail Loss Probe (RFC 8985 7). */
export class LossProbe {
  fireAt = Infinity;
  private endSeq = -1;
  private isRetrans = false;
  private sampledSinceProbe = true;

  /** 7.2. */
  schedule(
    estimator: RttEstimator,
    mayBeDelayed: boolean,
    hasSeenLoss: boolean,
    rtoAt: number,
    now: number,
  ): void {
    // 7.3: one probe at a time, and only with a fresh RTT sample.
    if (this.endSeq >= 0 || !this.sampledSinceProbe || !estimator.hasSample) return;
    const { pause, delayedAck } = hasSeenLoss ? SLACK.afterLoss : SLACK.lossless;
    this.fireAt = Math.min(rtoAt, now + 2 * estimator.srtt + (mayBeDelayed ? delayedAck : pause));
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

  drewDsack(report: AckReport): boolean {
    return this.isRetrans && this.endSeq >= 0 && report.dsackEnd === this.endSeq;
  }

  /** 7.4.2. Returns true if the probe has repaired a loss that congestion control has not heard of. */
  repairedLoss(report: AckReport): boolean {
    if (this.endSeq < 0 || report.sndUna < this.endSeq) return false;
    const needless = !this.isRetrans || report.dsackIsOfProbe;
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
