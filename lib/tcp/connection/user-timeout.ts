import { backOff } from '../recovery/rtt';
import type { Sender } from '../send/sender';
import type { Endpoint } from './endpoint';

/** R2 of RFC 9293 3.8.3, near Linux's. */
const DEFAULT_USER_TIMEOUT = 900_000;
/** How long a closed socket waits for the peer's FIN, as in Linux. */
const ORPHAN_FIN_WAIT = 60_000;

/** Times are in milliseconds. */
export interface KeepAlive {
  readonly enable: boolean;
  readonly initialDelay: number;
  readonly interval: number;
  readonly count: number;
}

/** The delay is that of RFC 9293 3.8.4, and the rest what Node asks of the kernel. */
export const NO_KEEP_ALIVE: KeepAlive = {
  enable: false,
  initialDelay: 2 * 3600 * 1000,
  interval: 1000,
  count: 10,
};

/** The timers that deal with a silent peer: persist, keep-alive and the user timeout. */
export class Watchdog {
  /** RFC 9293 3.8.6.1. Runs while there is something to send and no ACK to wait for. */
  persistAt = Infinity;
  private persistInterval = 0;
  private heardAt: number;
  /** Since when the peer has owed us an answer. */
  private waitingSince = Infinity;
  /** Since when a closed socket has been without progress. */
  private orphanSince = Infinity;
  private keepAlives = 0;
  private keepAliveSentAt = 0;
  private graceEndsAt: number | undefined = undefined;
  private readonly userTimeout: number;

  constructor(
    private readonly endpoint: Endpoint,
    private readonly sender: Sender,
    userTimeout: number | undefined,
    now: number,
  ) {
    this.heardAt = now;
    this.userTimeout = userTimeout ?? DEFAULT_USER_TIMEOUT;
  }

  /** RFC 9293 3.8.4. */
  get keepAliveAt(): number {
    return this.keepAlives < this.endpoint.keepAlive.count ? this.keepAliveDueAt : Infinity;
  }

  get giveUpAt(): number {
    const orphanLimit = this.sender.finAcked ? ORPHAN_FIN_WAIT : this.userTimeout;
    const unanswered = this.keepAlives >= this.endpoint.keepAlive.count ? this.keepAliveDueAt : Infinity;
    return Math.max(
      this.graceEndsAt ?? -Infinity,
      Math.min(this.waitingSince + this.userTimeout, this.orphanSince + orphanLimit, unanswered),
    );
  }

  get deadline(): number {
    return Math.min(this.persistAt, this.keepAliveAt, this.giveUpAt);
  }

  /** Call after the sender has seen the segment. */
  onHeard(progress: boolean, now: number): void {
    const { sender } = this;
    this.heardAt = now;
    this.keepAlives = 0;
    if (progress) this.orphanSince = Infinity;
    // A peer that answers with a closed window is alive, however long that lasts (MUST-37).
    if (progress || sender.sndWnd === 0 || sender.sndUna === sender.sndNxt) this.waitingSince = Infinity;
  }

  /** Call after each turn's output. Returns true if the sender has just become stuck. */
  review(now: number): boolean {
    const { sender } = this;
    const inFlight = sender.sndUna < sender.sndNxt;
    if (inFlight && sender.sndWnd > 0) this.awaitAnswer(now);
    if (this.endpoint.released) this.orphanSince = Math.min(this.orphanSince, now);
    if (inFlight || !sender.hasUnsent || sender.paceAt !== Infinity) {
      this.persistAt = Infinity;
      return false;
    }
    if (this.persistAt !== Infinity) return false;
    this.persistInterval = sender.recovery.rtt.rto;
    this.persistAt = now + this.persistInterval;
    return true;
  }

  awaitAnswer(now: number): void {
    this.waitingSince = Math.min(this.waitingSince, now);
  }

  onPersistProbe(now: number): void {
    this.awaitAnswer(now);
    this.persistInterval = backOff(this.persistInterval);
    this.persistAt = now + this.persistInterval;
  }

  onKeepAliveProbe(now: number): void {
    this.keepAlives++;
    this.keepAliveSentAt = now;
  }

  /** Puts off giving up. */
  waitUntil(time: number): void {
    this.graceEndsAt = time;
  }

  /** When it is time for the next keep-alive, or after the last, to give up. */
  private get keepAliveDueAt(): number {
    const { sender } = this;
    const { enable, initialDelay, interval } = this.endpoint.keepAlive;
    if (!enable || sender.sndUna < sender.sndNxt || sender.hasUnsent) return Infinity;
    return this.keepAlives === 0 ? this.heardAt + initialDelay : this.keepAliveSentAt + interval;
  }
}
