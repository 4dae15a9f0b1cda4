import { type Clock, MAX_TIMEOUT } from '../util/clock';

/** Behind `socket.setTimeout`. Activity only notes the time; the timer finds out when it fires. */
export class IdleTimer {
  private activeAt = 0;
  private handle: unknown;
  private armed = false;

  constructor(
    private readonly clock: Clock,
    private readonly timeout: number,
    private readonly onIdle: () => void,
  ) {
    this.touch();
  }

  touch(): void {
    this.activeAt = this.clock.now();
    if (!this.armed) this.arm(this.timeout);
  }

  stop(): void {
    if (this.armed) this.clock.clearTimeout(this.handle);
    this.armed = false;
  }

  private arm(delay: number): void {
    this.armed = true;
    this.handle = this.clock.setTimeout(() => this.check(), Math.min(delay, MAX_TIMEOUT));
  }

  private check(): void {
    const left = this.activeAt + this.timeout - this.clock.now();
    this.armed = false;
    if (left > 1e-3) this.arm(left);
    else this.onIdle();
  }
}
