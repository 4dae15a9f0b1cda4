import type { Clock } from '../../util/clock';

/** Work that starts this late shows that the event loop was blocked. */
const MIN_STALL = 10;
/** A grace period is as long as its stall, up to the RTO of an unknown path (RFC 6298 2.1). */
const MAX_GRACE = 1000;
/** The least that a real timer can wait. */
const MIN_GRACE = 1;
/** This many batches empty the kernel's queue, unless there is a flood. */
const MAX_BATCHES = 512;

/**
 * Keeps a stall, in which the event loop was blocked, from being mistaken for a silent peer. The answer may be waiting
 * unread, or we may not have sent what the peer was to answer. So a timeout that falls due just after a stall is put
 * off, once, for a grace period.
 */
export class Stalls {
  /** When the grace period for the latest stall ends. */
  private graceEndsAt = -Infinity;
  /** All that had arrived by this time has been read, unless there was a flood. */
  private readUpTo = -Infinity;
  /**
   * The end of the last grace period given. Until all that arrived by then has been read, `catchUp` reads all it can.
   */
  private thoroughUntil = -Infinity;
  private mayHaveUnread = false;
  private readonly graces = new WeakMap<object, number>();

  /** `poll` reads one batch, and returns whether there was any. */
  constructor(
    private readonly clock: Clock,
    private readonly poll: () => boolean,
  ) {}

  /** Something that should have run at `expectedAt` is running now. */
  noteDelay(expectedAt: number, now: number): void {
    if (now - expectedAt < MIN_STALL) return;
    this.graceEndsAt = Math.max(this.graceEndsAt, now + Math.min(now - expectedAt, MAX_GRACE));
  }

  /**
   * Call before timers run. It reads one batch as a rule, goes on for as long as a stall's grace period lasts, and
   * reads all that is waiting if a grace period may be ending.
   */
  catchUp(now: number): void {
    const isThorough = this.readUpTo < this.thoroughUntil;
    const stopAt = isThorough ? Infinity : this.graceEndsAt;
    let batches = 0;
    let hasRead: boolean;
    do hasRead = this.poll();
    while (hasRead && ++batches < MAX_BATCHES && now < stopAt && this.clock.now() < stopAt);
    this.mayHaveUnread = hasRead;
    if (isThorough || !hasRead) this.readUpTo = now;
  }

  /** When a timeout that `owner` set for `dueAt` may take effect. A time up to `now` means at once. */
  graceFor(owner: object, dueAt: number, now: number): number {
    const given = this.graces.get(owner) ?? -Infinity;
    // A process that is always stalling must still give up in the end.
    if (dueAt <= given) return given;
    if (now >= this.graceEndsAt && !this.mayHaveUnread) return now;
    const until = Math.max(this.graceEndsAt, now + MIN_GRACE);
    this.graces.set(owner, until);
    this.thoroughUntil = Math.max(this.thoroughUntil, until);
    return until;
  }

  /** Whether a timer that is due at `dueAt` needs `catchUp` first. */
  isBehind(dueAt: number): boolean {
    return this.readUpTo < dueAt;
  }
}
