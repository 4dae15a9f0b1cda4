import { backOff } from '../common/timing';

/** Exists while there is something to send and no ACK to wait for, as with a zero window (RFC 9293 3.8.6.1). */
export class PersistTimer {
  dueAt: number;

  constructor(
    private interval: number,
    now: number,
  ) {
    this.dueAt = now + interval;
  }

  onProbeSent(now: number): void {
    this.interval = backOff(this.interval);
    this.dueAt = now + this.interval;
  }
}
