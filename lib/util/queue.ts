// This folder has the data structures and helpers that know nothing of TCP. Each file can be read alone.

const NO_ITEMS: never[] = [];
const SMALL_RING = 2;

/** A first-in, first-out queue that can also be read by position. */
export class Queue<Item> {
  length = 0;
  /** The ring's length is a power of two, so that an index wraps with a mask. */
  private ring: (Item | undefined)[] = NO_ITEMS;
  private head = 0;

  /** An emptied ring of up to `keptSize` is kept, so that a busy queue allocates nothing. */
  constructor(private readonly keptSize = SMALL_RING) {}

  get first(): Item | undefined {
    return this.length > 0 ? this.ring[this.head] : undefined;
  }

  get last(): Item | undefined {
    return this.length > 0 ? this.ring[(this.head + this.length - 1) & (this.ring.length - 1)] : undefined;
  }

  at(index: number): Item | undefined {
    return index >= 0 && index < this.length
      ? this.ring[(this.head + index) & (this.ring.length - 1)]
      : undefined;
  }

  push(item: Item): void {
    if (this.length === this.ring.length) this.grow();
    this.ring[(this.head + this.length++) & (this.ring.length - 1)] = item;
  }

  shift(): Item | undefined {
    if (this.length === 0) return undefined;
    const { ring, head } = this;
    const item = ring[head];
    ring[head] = undefined;
    this.head = (head + 1) & (ring.length - 1);
    if (--this.length === 0 && ring.length > this.keptSize) this.ring = NO_ITEMS;
    return item;
  }

  private grow(): void {
    const ring = new Array<Item | undefined>(Math.max(SMALL_RING, 2 * this.length));
    for (let index = 0; index < this.length; index++) ring[index] = this.at(index);
    this.ring = ring;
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
