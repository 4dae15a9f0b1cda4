/** A first-in, first-out queue that can also be read by position. */
export class Queue<Item> {
  private items: (Item | undefined)[] = [];
  private head = 0;

  get length(): number {
    return this.items.length - this.head;
  }

  get first(): Item | undefined {
    return this.at(0);
  }

  get last(): Item | undefined {
    return this.at(this.length - 1);
  }

  at(index: number): Item | undefined {
    return index >= 0 && index < this.length ? this.items[this.head + index] : undefined;
  }

  push(item: Item): void {
    this.items.push(item);
  }

  shift(): Item | undefined {
    const item = this.first;
    if (item === undefined) return undefined;
    this.items[this.head++] = undefined;
    if (this.head === this.items.length) {
      this.clear();
    } else if (this.head >= 64 && this.head * 2 >= this.items.length) {
      this.items = this.items.slice(this.head);
      this.head = 0;
    }
    return item;
  }

  clear(): void {
    this.items = [];
    this.head = 0;
  }
}

/** In a sequence sorted by `start`, the index of the last item that starts at or before `position`, or -1. */
export function floorIndex(
  items: { readonly length: number; at(index: number): { readonly start: number } | undefined },
  position: number,
): number {
  let low = 0;
  let high = items.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if ((items.at(middle) as { start: number }).start <= position) low = middle + 1;
    else high = middle;
  }
  return low - 1;
}
