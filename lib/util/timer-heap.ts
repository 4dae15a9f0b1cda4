export abstract class Timer {
  /** Only `TimerHeap` may change these two fields. */
  heapIndex = -1;
  due = Infinity;

  /** This may be called before the time last asked for, so it must check the time and ask again. */
  abstract onTimer(): void;
}

export class TimerHeap {
  nextDue = Infinity;
  private readonly timers: Timer[] = [];
  /** A copy of each timer's `due`. Timers are of many classes, which makes their own fields slow to compare. */
  private readonly dues: number[] = [];

  /** Fires `timer` at `due` or sooner. Most deadlines only move later, and this way that costs no work on the heap. */
  fireBy(timer: Timer, due: number): void {
    if (due >= timer.due) return;
    timer.due = due;
    this.place(timer, due, timer.heapIndex < 0 ? this.timers.length : timer.heapIndex);
  }

  cancel(timer: Timer): void {
    const index = timer.heapIndex;
    if (index < 0) return;
    timer.heapIndex = -1;
    timer.due = Infinity;
    const last = this.timers.pop() as Timer;
    const due = this.dues.pop() as number;
    if (last !== timer) this.place(last, due, index);
    else if (index === 0) this.nextDue = Infinity;
  }

  takeDue(now: number): Timer | undefined {
    if (this.nextDue > now) return undefined;
    const timer = this.timers[0];
    this.cancel(timer);
    return timer;
  }

  /** Moves the vacancy at `from` up or down to where `timer` belongs, and puts the timer there. */
  private place(timer: Timer, due: number, from: number): void {
    const { timers, dues } = this;
    let index = from;
    for (;;) {
      let next = (index - 1) >> 1;
      if (index === 0 || dues[next] <= due) {
        next = 2 * index + 1;
        if (next + 1 < dues.length && dues[next + 1] < dues[next]) next++;
        if (next >= dues.length || dues[next] >= due) break;
      }
      timers[index] = timers[next];
      timers[index].heapIndex = index;
      dues[index] = dues[next];
      index = next;
    }
    timers[index] = timer;
    timer.heapIndex = index;
    dues[index] = due;
    this.nextDue = dues[0];
  }
}
