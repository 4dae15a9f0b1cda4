import type { Scheduler } from '../tcp/flows/scheduler';
import { type Clock, MAX_TIMEOUT } from '../util/clock';

/** A clock's rounding may fire a timer this much too early. */
const CLOCK_SLACK = 1e-3;

/**
 * The timer for `socket.setTimeout`, and for the time that `connect` allows each address. To keep activity cheap,
 * `touch` only records the time, and the timer sets itself again if it fires too soon. As with the protocol's timeouts,
 * a blocked event loop is not mistaken for a silent peer.
 */
export class IdleTimer {
  private activeAt = 0;
  private firesAt = 0;
  private handle: unknown;
  private armed = false;

  /** `scheduler` returns undefined until the socket is in use. */
  constructor(
    private readonly clock: Clock,
    private readonly scheduler: () => Scheduler | undefined,
    private readonly timeout: number,
    private readonly onIdle: () => void,
  ) {
    this.touch();
  }

  touch(): void {
    this.activeAt = this.clock.now();
    if (!this.armed) this.arm(this.activeAt, this.timeout);
  }

  stop(): void {
    if (this.armed) this.clock.clearTimeout(this.handle);
    this.armed = false;
  }

  private get isDue(): boolean {
    return this.clock.now() + CLOCK_SLACK >= this.activeAt + this.timeout;
  }

  private arm(now: number, delay: number): void {
    this.armed = true;
    this.firesAt = now + delay;
    this.handle = this.clock.setTimeout(() => this.check(), Math.min(delay, MAX_TIMEOUT));
  }

  private check(): void {
    try {
      if (this.isDue) this.scheduler()?.catchUp(this.firesAt);
    } finally {
      // `catchUp` delivers waiting segments to the application, which may have stopped this timer, or thrown.
      if (this.armed) this.decide();
    }
  }

  private decide(): void {
    const dueAt = this.activeAt + this.timeout;
    const endsAt = this.isDue ? (this.scheduler()?.graceFor(this, dueAt) ?? dueAt) : dueAt;
    const now = this.clock.now();
    this.armed = false;
    if (endsAt - now > CLOCK_SLACK) this.arm(now, endsAt - now);
    else this.onIdle();
  }
}
