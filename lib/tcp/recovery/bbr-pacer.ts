import { DOUBLE_ZERO } from '../../util/double';
import { MIN_PIPE_CWND } from '../congestion/bbr-model';
import { MAX_PACED_RTT } from './pacer';

/** A timer rings up to about this many milliseconds late, and the sender may make up for that much. */
const TIMER_SLACK = 2;
/** One outlying sample must not bring the sender to a halt. */
const MIN_RATE = MIN_PIPE_CWND / MAX_PACED_RTT;

/**
 * Spaces quanta by their departure times, as in 5.6.2 of draft-ietf-ccwg-bbr. Whole quanta keep bursts long enough for
 * segmentation offload, which a segment or two for each ACK would not.
 */
export class BbrPacer {
  nextSendTime = -Infinity;
  private rate = DOUBLE_ZERO;

  /**
   * How many segments may go now at `rate` segments a millisecond: all the quanta whose time has come. Time that went
   * unused is forfeit unless `mayCatchUp`, since making up for it takes a burst that a shallow buffer would drop.
   */
  allowance(rate: number, quantum: number, mayCatchUp: boolean, now: number): number {
    this.rate = Math.max(rate, MIN_RATE);
    this.nextSendTime = Math.max(this.nextSendTime, mayCatchUp ? now - TIMER_SLACK : now);
    if (now < this.nextSendTime) return 0;
    return quantum * (1 + Math.floor(((now - this.nextSendTime) * this.rate) / quantum));
  }

  spend(segments: number): void {
    // Data that was sent with a SYN comes before any allowance.
    if (this.rate > 0) this.nextSendTime += segments / this.rate;
  }
}
