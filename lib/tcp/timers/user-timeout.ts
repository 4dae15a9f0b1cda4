import { DEFAULT_USER_TIMEOUT } from '../common/timing';

/** How long a closed socket waits for the peer's FIN, as in Linux. */
const ORPHAN_FIN_WAIT = 60_000;

/** Says when to give up on a peer that owes us an answer (RFC 9293 3.10.8). */
export class UserTimeout {
  private waitingSince = Infinity;
  /** When the connection last made progress, once the application has closed its socket. */
  private orphanSince: number | undefined = undefined;

  constructor(private duration = DEFAULT_USER_TIMEOUT) {}

  setDuration(duration: number): void {
    this.duration = duration;
  }

  giveUpAt(sender: { readonly finAcked: boolean }): number {
    const { orphanSince, duration } = this;
    const unansweredAt = this.waitingSince + duration;
    if (orphanSince === undefined) return unansweredAt;
    return Math.min(unansweredAt, orphanSince + (sender.finAcked ? ORPHAN_FIN_WAIT : duration));
  }

  awaitAnswer(now: number): void {
    this.waitingSince = Math.min(this.waitingSince, now);
  }

  /** The application has closed its socket, so nobody else will end the connection. */
  onOrphaned(now: number): void {
    this.orphanSince ??= now;
  }

  /** `isProgress` says that the answer acknowledges new data. */
  onAnswer(isProgress: boolean): void {
    this.waitingSince = Infinity;
    if (isProgress) this.orphanSince = undefined;
  }
}
