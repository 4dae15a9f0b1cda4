export abstract class Timer {
  /** Only `TimerHeap` may change these two fields. */
  heapIndex = -1;
  due = Infinity;

  /** This may be called before the time last asked for, so it must check the time and ask again. */
  abstract onTimer(): void;
}

export class TimerHeap {
  private readonly heap: Timer[] = [];

  get nextDue(): number {
    return this.heap.length > 0 ? this.heap[0].due : Infinity;
  }

  /** Fires `timer` at `due` or sooner. Most deadlines only move later, and this way that costs no work on the heap. */
  fireBy(timer: Timer, due: number): void {
    if (due >= timer.due) return;
    timer.due = due;
    this.rise(timer, timer.heapIndex < 0 ? this.heap.length : timer.heapIndex);
  }

  cancel(timer: Timer): void {
    const index = timer.heapIndex;
    if (index < 0) return;
    timer.heapIndex = -1;
    timer.due = Infinity;
    const last = this.heap.pop() as Timer;
    if (last === timer) return;
    this.rise(last, index);
    this.sink(last);
  }

  takeDue(now: number): Timer | undefined {
    if (this.nextDue > now) return undefined;
    const timer = this.heap[0];
    this.cancel(timer);
    return timer;
  }

  private rise(timer: Timer, from: number): void {
    let index = from;
    while (index > 0 && this.heap[(index - 1) >> 1].due > timer.due) {
      this.place(this.heap[(index - 1) >> 1], index);
      index = (index - 1) >> 1;
    }
    this.place(timer, index);
  }

  private sink(timer: Timer): void {
    const { heap } = this;
    let index = timer.heapIndex;
    for (let child = 2 * index + 1; child < heap.length; child = 2 * index + 1) {
      if (child + 1 < heap.length && heap[child + 1].due < heap[child].due) child++;
      if (heap[child].due >= timer.due) break;
      this.place(heap[child], index);
      index = child;
    }
    this.place(timer, index);
  }

  private place(timer: Timer, index: number): void {
    this.heap[index] = timer;
    timer.heapIndex = index;
  }
}
