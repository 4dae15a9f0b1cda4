import { DOUBLE_ZERO } from '../../util/double';
import { INITIAL_WINDOW } from '../congestion/congestion-control';

/** Timers are no finer than a millisecond, so on a shorter path they would only add delay. */
export const MIN_PACED_RTT = 2;
/** The RTT is capped for pacing, so that one outlying sample cannot bring the sender to a halt. */
export const MAX_PACED_RTT = 2000;
const BURST_MILLISECONDS = 2;

/** A token bucket, in segments, that spreads a window over its round trip. */
export class Pacer {
  private tokens = Infinity;
  private filledAt = -Infinity;
  private rate = DOUBLE_ZERO;

  /** How many segments may go now at `rate` segments a millisecond. */
  allowance(rate: number, now: number): number {
    const depth = Math.max(INITIAL_WINDOW, rate * BURST_MILLISECONDS);
    this.tokens = Math.min(depth, this.tokens + (now - this.filledAt) * rate);
    this.filledAt = now;
    this.rate = rate;
    return Math.floor(this.tokens);
  }

  spend(segments: number): void {
    this.tokens -= segments;
  }

  /** When it is worth trying again. */
  get readyAt(): number {
    return this.filledAt + Math.max(1, (1 - this.tokens) / this.rate);
  }
}
