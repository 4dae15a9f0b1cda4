import { floorIndex } from './queue';

export interface Ordered<Item> {
  /** May change while the item is listed, as long as the order does not. */
  start: number;
  lower: Item | undefined;
  higher: Item | undefined;
}

const BUCKET_ITEMS = 64;

class Bucket<Item extends Ordered<Item>> {
  constructor(readonly items: Item[]) {}

  get start(): number {
    return this.items[0].start;
  }
}

/**
 * Items with distinct starts, linked to their neighbours. Small buckets keep an insertion or removal in
 * the middle cheap however many holes a peer makes.
 */
export class OrderedList<Item extends Ordered<Item>> {
  lowest: Item | undefined = undefined;
  highest: Item | undefined = undefined;
  private readonly buckets: Bucket<Item>[] = [];

  /** The last item that starts at or before `position`. */
  floor(position: number): Item | undefined {
    if (!this.lowest || position < this.lowest.start) return undefined;
    const { items } = this.buckets[floorIndex(this.buckets, position)];
    return items[floorIndex(items, position)];
  }

  insert(item: Item): void {
    const { buckets, highest } = this;
    if (!highest) {
      buckets.push(new Bucket([item]));
      this.join(item, undefined);
      this.join(undefined, item);
      return;
    }
    const appending = item.start > highest.start;
    const bucket = appending ? buckets.length - 1 : Math.max(0, floorIndex(buckets, item.start));
    const { items } = buckets[bucket];
    const index = appending ? items.length : floorIndex(items, item.start) + 1;
    const lower = index > 0 ? items[index - 1] : undefined;
    this.join(item, lower ? lower.higher : this.lowest);
    this.join(lower, item);
    if (appending) items.push(item);
    else items.splice(index, 0, item);
    if (items.length > BUCKET_ITEMS)
      buckets.splice(bucket + 1, 0, new Bucket(items.splice(BUCKET_ITEMS / 2)));
  }

  remove(item: Item): void {
    const { buckets } = this;
    const bucket = item.lower ? floorIndex(buckets, item.start) : 0;
    const { items } = buckets[bucket];
    if (items.length > 1) removeAt(items, items.indexOf(item));
    else removeAt(buckets, bucket);
    this.join(item.lower, item.higher);
  }

  private join(lower: Item | undefined, higher: Item | undefined): void {
    if (lower) lower.higher = higher;
    else this.lowest = higher;
    if (higher) higher.lower = lower;
    else this.highest = lower;
  }
}

function removeAt(array: unknown[], index: number): void {
  if (index === 0) array.shift();
  else array.splice(index, 1);
}
