import { type Clock, MAX_TIMEOUT } from '../util/clock';
import { Queue } from '../util/queue';
import { TimerHeap } from '../util/timer-heap';
import type { Flow } from './flow';

/** Something with news for the application. */
export interface Wakeable {
  awake: boolean;
  onWake(): void;
}

export interface TurnIo {
  defer(task: () => void): void;
  poll(): void;
  transmit(): void;
}

/** A clock's rounding may fire a timer this much too early. */
const CLOCK_SLACK = 1e-3;

/**
 * Orders a turn of the event loop: the protocol takes in a batch, then the application hears of it, then
 * everything is sent at once. So the application never runs inside the protocol.
 */
export class Scheduler {
  /** The time at the start of the present phase. */
  now: number;
  stopped = false;
  readonly timers = new TimerHeap();
  private readonly outputs: Flow[] = [];
  private readonly wakes = new Queue<Wakeable>();
  private flushPending = false;
  private waking = false;
  private alarm: unknown;
  private alarmAt = Infinity;

  constructor(
    private readonly clock: Clock,
    private readonly io: TurnIo,
  ) {
    this.now = clock.now();
  }

  readClock(): number {
    this.now = Math.max(this.now, this.clock.now());
    return this.now;
  }

  wantOutput(flow: Flow): void {
    if (flow.wantsOutput) return;
    flow.wantsOutput = true;
    this.outputs.push(flow);
    this.wantFlush();
  }

  wake(target: Wakeable): void {
    if (target.awake) return;
    target.awake = true;
    this.wakes.push(target);
    this.wantFlush();
  }

  wantFlush(): void {
    if (this.flushPending) return;
    this.flushPending = true;
    this.io.defer(this.flush);
  }

  /** Tells the application. If a listener throws, the rest of the news waits for the next flush. */
  runWakes(): void {
    if (this.waking) return;
    this.waking = true;
    let target = this.wakes.shift();
    try {
      for (; target; target = this.wakes.shift()) {
        target.awake = false;
        target.onWake();
      }
    } finally {
      this.waking = false;
      if (target) {
        this.wake(target);
        this.flushPending = false;
        this.wantFlush();
      }
    }
  }

  readonly flush = (): void => {
    if (this.stopped) return;
    this.runWakes();
    this.readClock();
    for (const flow of this.outputs) {
      flow.wantsOutput = false;
      if (flow.slot >= 0) flow.output();
    }
    this.outputs.length = 0;
    this.flushPending = false;
    if (this.wakes.length > 0) this.wantFlush();
    this.setAlarm();
    this.io.transmit();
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
    this.alarm = this.clock.setTimeout(this.onAlarm, Math.min(Math.max(0, due - this.now), MAX_TIMEOUT));
  }

  private clearAlarm(): void {
    if (this.alarmAt !== Infinity) this.clock.clearTimeout(this.alarm);
    this.alarmAt = Infinity;
  }

  private readonly onAlarm = (): void => {
    this.alarmAt = Infinity;
    this.flushPending = true;
    // After a stall of our own, the ACKs that would cancel a timeout may be waiting unread.
    this.io.poll();
    const horizon = this.readClock() + CLOCK_SLACK;
    while (this.timers.nextDue <= horizon) {
      this.now = Math.max(this.now, this.timers.nextDue);
      this.timers.takeDue(horizon)?.onTimer();
    }
    this.flush();
  };
}
