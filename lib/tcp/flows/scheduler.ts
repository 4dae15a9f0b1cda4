import { Capacity } from '../../engine/layout';
import { type Clock, MAX_TIMEOUT } from '../../util/clock';
import { DOUBLE_ZERO } from '../../util/double';
import { Queue } from '../../util/queue';
import { type Timer, TimerHeap } from '../../util/timer-heap';
import { Stalls } from './stalls';

/** Something that may have segments to send at the end of the turn. `slot` is negative once it has ended. */
interface OutputSource {
  wantsOutput: boolean;
  readonly slot: number;
  output(): void;
}

/** Something that has to tell the application of a change. */
export interface Wakeable {
  awake: boolean;
  onWake(): void;
}

interface TurnIo {
  defer(task: () => void): void;
  poll(): boolean;
  transmit(): void;
}

/** A clock's rounding may fire a timer this much too early. */
const CLOCK_SLACK = 1e-3;

/**
 * Orders the phases of a turn of the event loop. The protocol takes in a batch, then the application hears of it, and
 * then everything is sent at once. So the application never runs inside the protocol.
 */
export class Scheduler {
  /** The time at the start of the present phase. */
  now: number;
  stopped = false;
  readonly timers = new TimerHeap();
  private readonly outputs = new Queue<OutputSource>(Capacity.BatchPackets);
  private readonly wakes = new Queue<Wakeable>(Capacity.BatchPackets);
  /** Whether a flush has been scheduled with `io.defer`. */
  private deferred = false;
  /** Whether a batch, the timers or a flush is running. Each sees to a flush when it ends, so `wantFlush` need not. */
  private busy = false;
  private waking = false;
  private alarm: unknown;
  private alarmAt = Infinity;
  /** When the alarm should ring, which is later than `alarmAt` if that had passed when it was set. */
  private ringsAt = Infinity;
  /** When the timer that is running was due. */
  private runningDue = DOUBLE_ZERO;
  /** The latest time at which this turn's work was known to be under way. */
  private workedAt = DOUBLE_ZERO;
  private readonly stalls: Stalls;

  constructor(
    private readonly clock: Clock,
    private readonly io: TurnIo,
  ) {
    this.now = clock.now();
    this.stalls = new Stalls(clock, () => io.poll());
  }

  readClock(): number {
    this.now = Math.max(this.now, this.clock.now());
    // If segments were waiting to be sent, a long gap since the last reading means that the application has blocked.
    if (this.deferred || this.busy) this.stalls.noteDelay(this.workedAt, this.now);
    this.workedAt = this.now;
    return this.now;
  }

  /**
   * Call from `onTimer` before giving up on a peer. Returns when to do so, which is now, or after a grace period if the
   * silence may be our own fault. A timer that is not in `timers` must pass the time at which it was due.
   */
  graceFor(owner: object, dueAt = this.runningDue): number {
    return this.stalls.graceFor(owner, dueAt, this.now);
  }

  /** Applies `graceFor` to a timer that has nothing to do meanwhile. If this returns true, the timer will run again. */
  postpones(timer: Timer): boolean {
    const until = this.graceFor(timer);
    if (until > this.now) this.timers.fireBy(timer, until);
    return until > this.now;
  }

  /** Reads the segments that may cancel a timer that is not in `timers`, and that should have run at `expectedAt`. */
  catchUp(expectedAt: number): void {
    const now = this.readClock();
    this.stalls.noteDelay(expectedAt, now);
    if (this.stalls.isBehind(expectedAt)) this.stalls.catchUp(now);
    this.readClock();
  }

  wantOutput(flow: OutputSource): void {
    if (flow.wantsOutput) return;
    flow.wantsOutput = true;
    this.outputs.push(flow);
    if (!this.busy) this.wantFlush();
  }

  wake(target: Wakeable): void {
    if (target.awake) return;
    target.awake = true;
    this.wakes.push(target);
    if (!this.busy) this.wantFlush();
  }

  wantFlush(): void {
    if (this.deferred || this.busy) return;
    this.deferred = true;
    this.workedAt = this.clock.now();
    this.io.defer(this.deferredFlush);
  }

  beginBatch(): void {
    this.readClock();
    this.busy = true;
  }

  /**
   * Tells the application of the batch. With `sendNow`, the ACKs and what the application wrote in its listeners leave
   * before this returns. Without it, they wait for a deferred flush.
   */
  endBatch(sendNow: boolean): void {
    if (sendNow) {
      this.flush();
      return;
    }
    this.busy = false;
    this.wantFlush();
    this.runWakes();
  }

  /** Tells the application. If a listener throws, the others wait for the next flush. */
  private runWakes(): void {
    if (this.waking) return;
    this.waking = true;
    let target: Wakeable | undefined;
    try {
      while (this.wakes.length > 0) {
        target = this.wakes.shift() as Wakeable;
        target.awake = false;
        target.onWake();
      }
      target = undefined;
    } finally {
      this.waking = false;
      if (target) {
        this.wake(target);
        this.busy = false;
        this.wantFlush();
      }
    }
  }

  /** Wakes the application before the flows send, so that its reply can carry the ACK of what it has just read. */
  flush(): void {
    if (this.stopped) return;
    this.busy = true;
    if (this.wakes.length > 0) this.runWakes();
    this.readClock();
    while (this.outputs.length > 0) {
      const flow = this.outputs.shift() as OutputSource;
      flow.wantsOutput = false;
      if (flow.slot >= 0) flow.output();
    }
    this.busy = false;
    if (this.wakes.length > 0) this.wantFlush();
    if (this.timers.nextDue < this.alarmAt || this.timers.nextDue === Infinity) this.setAlarm();
    this.io.transmit();
  }

  private readonly deferredFlush = (): void => {
    this.deferred = false;
    this.flush();
  };

  stop(): void {
    this.stopped = true;
    this.clearAlarm();
  }

  private setAlarm(): void {
    const due = this.timers.nextDue;
    if (due === Infinity) this.clearAlarm();
    if (due >= this.alarmAt || this.stopped) return;
    this.clearAlarm();
    this.alarmAt = due;
    this.ringsAt = Math.max(due, this.now);
    this.alarm = this.clock.setTimeout(this.onAlarm, Math.min(Math.max(0, due - this.now), MAX_TIMEOUT));
  }

  private clearAlarm(): void {
    if (this.alarmAt !== Infinity) this.clock.clearTimeout(this.alarm);
    this.alarmAt = Infinity;
  }

  private readonly onAlarm = (): void => {
    this.alarmAt = Infinity;
    // The time is taken before reading, since the application may block while it hears of what was read.
    const horizon = this.readClock() + CLOCK_SLACK;
    this.stalls.noteDelay(this.ringsAt, this.now);
    // The ACKs that would cancel a timeout may be waiting unread.
    this.stalls.catchUp(horizon);
    // Reading has set an alarm for the timers that are about to run.
    this.clearAlarm();
    this.readClock();
    this.busy = true;
    while (this.timers.nextDue <= horizon) {
      this.runningDue = this.timers.nextDue;
      this.now = Math.max(this.now, this.runningDue);
      this.timers.takeDue(horizon)?.onTimer();
    }
    this.flush();
  };
}
