import { DOUBLE_ZERO } from '../../util/double';
import { backOff, INITIAL_RTO, MAX_RTO } from '../common/timing';

/** By RFC 6298 5.7, data starts with this timeout if the SYN timed out. */
const RTO_AFTER_LOST_SYN = 3000;
/** As in Linux, this replaces both the clock granularity G and the one-second minimum. It outlasts any delayed ACK. */
const MIN_VARIANCE_TERM = 200;
const MIN_RTT_WINDOW = 300_000;

/**
 * Estimates the round-trip time, and computes the retransmission timeout from it (RFC 6298). Times are in milliseconds.
 */
export class RttEstimator {
  hasSample = false;
  srtt = DOUBLE_ZERO;
  rttvar = DOUBLE_ZERO;
  rto = DOUBLE_ZERO;
  /** The shortest RTT of the last five to ten minutes. */
  minRtt = Infinity;
  private windowMin = Infinity;
  private windowEndsAt = -Infinity;

  constructor(private readonly synTimedOut: boolean) {
    this.rto = this.initialRto;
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

  /** Doubles the timeout after it has expired (5.5). */
  backOff(): void {
    this.rto = backOff(this.rto);
  }

  /** Goes back to the timeout that the samples alone give (2.1 to 2.3). */
  endBackOff(): void {
    this.rto = this.hasSample
      ? Math.min(this.srtt + Math.max(MIN_VARIANCE_TERM, 4 * this.rttvar), MAX_RTO)
      : this.initialRto;
  }

  private get initialRto(): number {
    return this.synTimedOut ? RTO_AFTER_LOST_SYN : INITIAL_RTO;
  }
}
