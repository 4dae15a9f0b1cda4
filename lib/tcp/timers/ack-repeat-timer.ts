import { backOff } from '../common/timing';
import type { Session } from '../extension/session';

const MAX_REPEATS = 6;
const MIN_INTERVAL = 500;

/**
 * Repeats an ACK that the peer will never ask for again, for as long as a session awaits an answer to it. The usual
 * case is the final ACK of a handshake, sent to a server that kept nothing and so will not repeat its SYN/ACK.
 */
export class AckRepeatTimer {
  private nextAt: number;
  private repeats = 0;

  constructor(
    private readonly sessions: readonly Session[],
    private interval: number,
    now: number,
  ) {
    this.nextAt = now + interval;
  }

  get dueAt(): number {
    const isOver = this.repeats === MAX_REPEATS;
    const isAwaited = this.sessions.some(({ awaitsAnswer }) =>
      isOver ? awaitsAnswer === 'must' : awaitsAnswer,
    );
    return isAwaited ? this.nextAt : Infinity;
  }

  get giveUpAt(): number {
    return this.repeats === MAX_REPEATS ? this.dueAt : Infinity;
  }

  /** Keeps the timer from giving up before `time`. */
  waitUntil(time: number): void {
    if (this.repeats === MAX_REPEATS) this.nextAt = Math.max(this.nextAt, time);
  }

  /** Returns true if the caller must send the ACK now. */
  fire(now: number): boolean {
    if (now < this.dueAt) return false;
    this.repeats++;
    this.interval = backOff(Math.max(this.interval, MIN_INTERVAL));
    this.nextAt = now + this.interval;
    return true;
  }
}
