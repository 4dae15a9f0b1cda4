import { setImmediate } from 'node:timers/promises';
import type { Clock } from '../util/clock';
import { codedError, invalidType } from '../util/errors';
import { Timer, TimerHeap } from '../util/timer-heap';
import { checkDuration } from '../util/validate';

const DEFAULT_PATIENCE = 3_600_000;

interface Handle {
  readonly moment: Moment;
  readonly callback: () => void;
}

/** The callbacks due at one time, in the order they were set. */
class Moment extends Timer {
  readonly handles = new Set<Handle>();

  constructor(readonly time: number) {
    super();
  }

  onTimer(): void {
    for (const { callback } of this.handles) callback();
  }
}

/** A clock that moves only when told to. Before each step, pending promises and stream events run to their end. */
export class VirtualClock implements Clock {
  readonly #heap = new TimerHeap();
  readonly #moments = new Map<number, Moment>();
  #time: number;

  constructor(start = 0) {
    this.#time = checkDuration('start', start);
  }

  /** How many callbacks are waiting. */
  get pending(): number {
    return [...this.#moments.values()].reduce((count, { handles }) => count + handles.size, 0);
  }

  now(): number {
    return this.#time;
  }

  setTimeout(callback: () => void, milliseconds: number): unknown {
    const time = this.#time + Math.max(0, milliseconds || 0);
    const moment = this.#moments.get(time) ?? new Moment(time);
    this.#moments.set(time, moment);
    this.#heap.fireBy(moment, time);
    const handle = { moment, callback };
    moment.handles.add(handle);
    return handle;
  }

  clearTimeout(handle: unknown): void {
    const moment = (handle as Handle | undefined)?.moment;
    if (!moment?.handles.delete(handle as Handle) || moment.handles.size > 0 || moment.heapIndex < 0) return;
    this.#heap.cancel(moment);
    this.#moments.delete(moment.time);
  }

  /** Runs all that falls due in the next `milliseconds`. */
  async advance(milliseconds = 0): Promise<void> {
    const end = this.#time + checkDuration('milliseconds', milliseconds);
    do await setImmediate();
    while (this.#step(end));
    if (end !== Infinity) this.#time = Math.max(this.#time, end);
  }

  /** Moves time until `promise` settles. Throws ERR_SIMULATION_STALLED if it has not in `patience`. */
  async until<Result>(promise: PromiseLike<Result>, patience = DEFAULT_PATIENCE): Promise<Result> {
    const end = this.#time + checkDuration('patience', patience);
    if (typeof promise?.then !== 'function') throw invalidType('promise', 'a promise', promise);
    let settled = false;
    const settle = (): void => {
      settled = true;
    };
    promise.then(settle, settle);
    do await setImmediate();
    while (!settled && this.#step(end));
    if (settled) return promise;
    const why =
      this.#moments.size === 0 ? 'nothing more is due to happen' : `${patience} virtual ms have passed`;
    throw codedError('ERR_SIMULATION_STALLED', `The promise has not settled, and ${why}.`);
  }

  #step(end: number): boolean {
    const moment = this.#moments.size > 0 ? (this.#heap.takeDue(end) as Moment | undefined) : undefined;
    if (!moment) return false;
    this.#moments.delete(moment.time);
    this.#time = moment.time;
    moment.onTimer();
    return true;
  }
}
