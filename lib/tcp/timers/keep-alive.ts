export interface KeepAlive {
  readonly enable: boolean;
  readonly initialDelay: number;
  readonly interval: number;
  readonly count: number;
}

/** The delay is that of RFC 9293 3.8.4, and the rest is what Node asks of the kernel. */
export const NO_KEEP_ALIVE: KeepAlive = {
  enable: false,
  initialDelay: 2 * 3600 * 1000,
  interval: 1000,
  count: 10,
};

/** Probes the peer of an idle connection, and gives up on one that answers no probe (RFC 9293 3.8.4). */
export class KeepAliveTimer {
  probeAt = Infinity;
  giveUpAt = Infinity;
  private probes = 0;
  private sentAt = 0;

  /** `heardAt` is when the peer last sent anything. While we have data to send, other timers watch the peer. */
  update({ enable, initialDelay, interval, count }: KeepAlive, isIdle: boolean, heardAt: number): void {
    const next = this.probes === 0 ? heardAt + initialDelay : this.sentAt + interval;
    const dueAt = enable && isIdle ? next : Infinity;
    this.probeAt = this.probes < count ? dueAt : Infinity;
    this.giveUpAt = this.probes < count ? Infinity : dueAt;
  }

  onHeard(): void {
    this.probes = 0;
  }

  onProbeSent(now: number): void {
    this.probes++;
    this.sentAt = now;
  }
}
