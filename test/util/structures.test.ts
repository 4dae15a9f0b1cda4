import fc from 'fast-check';
import { Reassembly } from '../../lib/tcp/receive/reassembly';
import { OrderedList } from '../../lib/util/ordered-list';
import { Timer, TimerHeap } from '../../lib/util/timer-heap';

const check = (arbitrary, predicate) =>
  fc.assert(fc.property(arbitrary, predicate), { seed: 1, numRuns: 100 });
const many = (arbitrary, maxLength) => fc.array(arbitrary, { maxLength, size: 'max' });

test('OrderedList agrees with a sorted array', () => {
  check(many(fc.nat(600), 1500), (toggles) => {
    const list = new OrderedList();
    const present = new Set();
    for (const start of toggles) {
      if (present.delete(start)) list.remove(list.floor(start));
      else if (present.add(start)) list.insert({ start });
    }
    const starts = [];
    for (let item = list.lowest; item; item = item.higher) starts.push(item.start);
    expect(starts).toEqual([...present].sort((a, b) => a - b));
    expect([list.highest?.start, list.floor(300)?.start]).toEqual([
      starts.at(-1),
      starts.findLast((start) => start <= 300),
    ]);
  });
});

test('TimerHeap fires each timer once, by its earliest request, in order', () => {
  check(many(fc.tuple(fc.nat(50), fc.option(fc.nat(1000))), 300), (requests) => {
    const heap = new TimerHeap();
    const timers = Array.from({ length: 51 }, () => new Timer());
    const model = new Map();
    for (const [index, due] of requests) {
      const timer = timers[index];
      if (due === null) heap.cancel(timer);
      else heap.fireBy(timer, due);
      if (due === null) model.delete(timer);
      else model.set(timer, Math.min(due, model.get(timer) ?? due));
    }
    const fired = [];
    while (heap.nextDue < Infinity) fired.push(model.get(heap.takeDue(1000)));
    expect(fired).toEqual([...model.values()].sort((a, b) => a - b));
  });
});

test('Reassembly keeps the first copy of each byte, and gives all its memory back', () => {
  check(many(fc.tuple(fc.nat(200), fc.integer({ min: 1, max: 30 })), 100), (segments) => {
    const reassembly = new Reassembly();
    const model = Array(230);
    for (const [index, [start, length]] of [...segments, [0, 230]].entries()) {
      reassembly.add(start, Buffer.alloc(length, index), undefined);
      for (let at = start; at < start + length; at++) model[at] ??= index;
    }
    const bytes = [];
    for (let piece = reassembly.takeAt(0); piece; piece = piece.next) bytes.push(...piece.bytes);
    expect([bytes, reassembly.cost, reassembly.isEmpty]).toEqual([model, 0, true]);
  });
});
