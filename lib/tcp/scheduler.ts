import { Capacity } from '../engine/layout';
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
  private readonly outputs = new Queue<Flow>(Capacity.BatchPackets);
  private readonly wakes = new Queue<Wakeable>(Capacity.BatchPackets);
  /** Whether a flush has been deferred, and whether one will follow what is running anyway. */
  private deferred = false;
  private busy = false;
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
    if (this.deferred || this.busy) return;
    this.deferred = true;
    this.io.defer(this.deferredFlush);
  }

  beginBatch(): void {
    this.readClock();
    this.busy = true;
  }

  /** With `sendNow`, what the application wrote in its listeners leaves without waiting for the turn's end. */
  endBatch(sendNow: boolean): void {
    if (sendNow) {
      this.flush();
      return;
    }
    this.busy = false;
    this.wantFlush();
    this.runWakes();
  }

  /** Tells the application. If a listener throws, the rest of the news waits for the next flush. */
  private runWakes(): void {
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
        this.busy = false;
        this.wantFlush();
      }
    }
  }

  flush(): void {
    if (this.stopped) return;
    this.busy = true;
    this.runWakes();
    this.readClock();
    for (let flow = this.outputs.shift(); flow; flow = this.outputs.shift()) {
      flow.wantsOutput = false;
      if (flow.slot >= 0) flow.output();
    }
    this.busy = false;
    if (this.wakes.length > 0) this.wantFlush();
    this.setAlarm();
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
    this.alarm = this.clock.setTimeout(this.onAlarm, Math.min(Math.max(0, due - this.now), MAX_TIMEOUT));
  }

  private clearAlarm(): void {
    if (this.alarmAt !== Infinity) this.clock.clearTimeout(this.alarm);
    this.alarmAt = Infinity;
  }

  private readonly onAlarm = (): void => {
    this.alarmAt = Infinity;
    // After a stall of our own, the ACKs that would cancel a timeout may be waiting unread.
    this.io.poll();
    this.busy = true;
    const horizon = this.readClock() + CLOCK_SLACK;
    while (this.timers.nextDue <= horizon) {
      this.now = Math.max(this.now, this.timers.nextDue);
      this.timers.takeDue(horizon)?.onTimer();
    }
    this.flush();
  };
}
