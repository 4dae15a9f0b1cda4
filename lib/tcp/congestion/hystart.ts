import type { Delivered } from './congestion-control';

const MIN_RTT_THRESH = 4;
const MAX_RTT_THRESH = 16;
const MIN_RTT_DIVISOR = 8;
const N_RTT_SAMPLE = 8;
const CSS_GROWTH_DIVISOR = 4;
const CSS_ROUNDS = 5;

/** HyStart++ ends the first slow start when the RTT rises, before there is loss (RFC 9406 4.2). */
export class HyStart {
  private windowEnd = 0;
  private lastRoundMinRtt = Infinity;
  private currentRoundMinRtt = Infinity;
  private rttSampleCount = 0;
  /** This is finite only during Conservative Slow Start (CSS). */
  private cssBaselineMinRtt = Infinity;
  private cssRounds = 0;

  get finished(): boolean {
    return this.cssRounds >= CSS_ROUNDS;
  }

  /** Returns how many segments to add to the window. */
  onDelivered({ segments, ack, sndNxt, sample }: Delivered): number {
    const conservative = this.cssBaselineMinRtt !== Infinity;
    if (ack > this.windowEnd) {
      this.windowEnd = sndNxt;
      this.lastRoundMinRtt = this.currentRoundMinRtt;
      this.currentRoundMinRtt = Infinity;
      this.rttSampleCount = 0;
      if (conservative) this.cssRounds++;
    }
    if (sample !== Infinity) {
      this.currentRoundMinRtt = Math.min(this.currentRoundMinRtt, sample);
      this.rttSampleCount++;
    }
    if (this.rttSampleCount >= N_RTT_SAMPLE) this.judgeRound(conservative);
    return conservative ? segments / CSS_GROWTH_DIVISOR : segments;
  }

  private judgeRound(conservative: boolean): void {
    const rttThresh = Math.max(
      MIN_RTT_THRESH,
      Math.min(this.lastRoundMinRtt / MIN_RTT_DIVISOR, MAX_RTT_THRESH),
    );
    if (!conservative && this.currentRoundMinRtt >= this.lastRoundMinRtt + rttThresh) {
      this.cssBaselineMinRtt = this.currentRoundMinRtt;
    } else if (conservative && this.currentRoundMinRtt < this.cssBaselineMinRtt) {
      this.cssBaselineMinRtt = Infinity;
      this.cssRounds = 0;
    }
  }
}
