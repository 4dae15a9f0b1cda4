import { backOff, INITIAL_RTO, MAX_RTO } from '../common/timing';

/** RFC 6298 5.7. */
const RTO_AFTER_LOST_SYN = 3000;
/** Stands in for G and for the one-second floor, as in Linux: it outlasts any delayed ACK. */
const MIN_VARIANCE_TERM = 200;
const MIN_RTT_WINDOW = 300_000;

/** RFC 6298, in milliseconds. */
export class RttEstimator {
  hasSample = false;
  srtt = 0;
  rttvar = 0;
  rto: number;
  /** The least of the last five to ten minutes. */
  minRtt = Infinity;
  private windowMin = Infinity;
  private windowEndsAt = -Infinity;

  constructor(synTimedOut: boolean) {
    this.rto = synTimedOut ? RTO_AFTER_LOST_SYN : INITIAL_RTO;
  }

  /** With several samples a round trip, each weighs less (RFC 7323 appendix G). */
  add(sample: number, expectedSamples: number, now: number): void {
    if (this.hasSample) {
      this.rttvar += (Math.abs(this.srtt - sample) - this.rttvar) / (4 * expectedSamples);
      this.srtt += (sample - this.srtt) / (8 * expectedSamples);
    } else {
      this.hasSample = true;
      this.srtt = sample;
      this.rttvar = sample / 2;
    }
    this.endBackOff();

    if (now >= this.windowEndsAt) {
      this.minRtt = this.windowMin;
      this.windowMin = Infinity;
      this.windowEndsAt = now + MIN_RTT_WINDOW;
    }
    this.windowMin = Math.min(this.windowMin, sample);
    this.minRtt = Math.min(this.minRtt, sample);
  }

  /** 5.5. */
  backOff(): void {
    this.rto = backOff(this.rto);
  }

  /** 2.1 to 2.3: the timeout that the samples alone give. */
  endBackOff(): void {
    this.rto = this.hasSample
      ? Math.min(this.srtt + Math.max(MIN_VARIANCE_TERM, 4 * this.rttvar), MAX_RTO)
      : INITIAL_RTO;
  }
}
