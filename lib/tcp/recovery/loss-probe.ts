import type { AckReport } from './loss-detector';
import type { RttEstimator } from './rtt';

/**
 * The probe timeout is lengthened by these times, to allow for a pause of either end's event loop or for a delayed ACK.
 * They are longer on a path that has lost nothing so far, where a probe is less likely to be needed.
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

  /** Sets the probe timeout (PTO) of 7.2. */
  schedule(
    estimator: RttEstimator,
    mayBeDelayed: boolean,
    hasSeenLoss: boolean,
    rtoAt: number,
    now: number,
  ): void {
    // By 7.3, only one probe may be outstanding, and each needs an RTT sample taken since the last.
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

  /** Returns true if the probe has repaired a loss that congestion control has not heard of (7.4.2). */
  repairedLoss(report: AckReport): boolean {
    if (this.endSeq < 0 || report.sndUna < this.endSeq) return false;
    const needless = !this.isRetrans || report.dsackIsOfProbe;
    const repaired = !needless && report.sndUna > this.endSeq;
    if (needless || repaired || (!report.advanced && !report.hasSack)) this.endSeq = -1;
    return repaired;
  }

  /** Forgets any probe, as 7.1 requires when fast recovery or RTO recovery begins. */
  reset(): void {
    this.endSeq = -1;
    this.fireAt = Infinity;
  }
}
