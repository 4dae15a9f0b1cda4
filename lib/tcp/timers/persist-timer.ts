import { backOff } from '../common/timing';
import type { Sender } from '../send/sender';

/** Runs while there is something to send and no ACK to wait for, as with a zero window (RFC 9293 3.8.6.1). */
export class PersistTimer {
  dueAt = Infinity;
  private interval = 0;

  /** Call after each turn's data. Returns true if the timer has just started. */
  update(sender: Sender, now: number): boolean {
    if (sender.sndUna < sender.sndNxt || !sender.hasUnsent || sender.paceAt !== Infinity) {
      this.dueAt = Infinity;
      return false;
    }
    if (this.dueAt !== Infinity) return false;
    this.interval = sender.recovery.rtt.rto;
    this.dueAt = now + this.interval;
    return true;
  }

  onProbeSent(now: number): void {
    this.interval = backOff(this.interval);
    this.dueAt = now + this.interval;
  }

  stop(): void {
    this.dueAt = Infinity;
  }
}
