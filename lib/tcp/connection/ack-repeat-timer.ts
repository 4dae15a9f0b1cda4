import type { Session } from '../extension/session';
import { backOff } from '../recovery/rtt';

const MAX_REMINDERS = 6;

/** Repeats an ACK that the peer will not ask for again, such as the handshake's last to a server that kept nothing. */
export class AckRepeatTimer {
  private nextAt: number;
  private count = 0;

  constructor(
    private readonly sessions: readonly Session[],
    private interval: number,
    now: number,
  ) {
    this.nextAt = now + interval;
  }

  get dueAt(): number {
    const isOver = this.count === MAX_REMINDERS;
    return this.sessions.some(({ awaitsAnswer }) => (isOver ? awaitsAnswer === 'must' : awaitsAnswer))
      ? this.nextAt
      : Infinity;
  }

  get giveUpAt(): number {
    return this.count === MAX_REMINDERS ? this.dueAt : Infinity;
  }

  /** Puts off giving up. */
  waitUntil(time: number): void {
    if (this.count === MAX_REMINDERS) this.nextAt = Math.max(this.nextAt, time);
  }

  /** If so, the caller sends the ACK. */
  isDue(now: number): boolean {
    if (now < this.dueAt) return false;
    this.count++;
    this.interval = backOff(Math.max(this.interval, 500));
    this.nextAt = now + this.interval;
    return true;
  }
}
