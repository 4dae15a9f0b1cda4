import { floorIndex } from './queue';

interface Ordered<Item> {
  /** This may change while the item is listed, as long as the order does not. */
  start: number;
  lower: Item | undefined;
  higher: Item | undefined;
}

const BUCKET_ITEMS = 64;
const LONGEST_WALK = 8;

class Bucket<Item extends Ordered<Item>> {
  constructor(readonly items: Item[]) {}

  get start(): number {
    return this.items[0].start;
  }
}

/** Small buckets keep an insertion or removal in the middle cheap however many holes a peer makes. */
class Index<Item extends Ordered<Item>> {
  private readonly buckets: Bucket<Item>[];

  constructor(first: Item) {
    this.buckets = [new Bucket([first])];
  }

  /** `position` must not be before the first item. */
  floor(position: number): Item {
    const { items } = this.buckets[floorIndex(this.buckets, position)];
    return items[floorIndex(items, position)];
  }

  insert(item: Item): void {
    const { buckets } = this;
    const bucket = item.higher ? Math.max(0, floorIndex(buckets, item.start)) : buckets.length - 1;
    const { items } = buckets[bucket];
    if (item.start > items[items.length - 1].start) items.push(item);
    else items.splice(floorIndex(items, item.start) + 1, 0, item);
    if (items.length > BUCKET_ITEMS)
      buckets.splice(bucket + 1, 0, new Bucket(items.splice(BUCKET_ITEMS / 2)));
  }

  remove(item: Item): void {
    const { buckets } = this;
    const bucket = item.lower ? floorIndex(buckets, item.start) : 0;
    const { items } = buckets[bucket];
    if (items.length > 1) removeAt(items, items.indexOf(item));
    else removeAt(buckets, bucket);
  }
}

/** A linked list sorted by `start`, which no two items share. It builds an index only once a search gets long. */
export class OrderedList<Item extends Ordered<Item>> {
  lowest: Item | undefined = undefined;
  highest: Item | undefined = undefined;
  private index: Index<Item> | undefined = undefined;

  /** The last item that starts at or before `position`. */
  floor(position: number): Item | undefined {
    if (!this.lowest || position < this.lowest.start) return undefined;
    let item = this.highest as Item;
    for (let steps = 0; item.start > position; steps++, item = item.lower as Item) {
      if (this.index || steps === LONGEST_WALK)
        return (this.index ?? this.buildIndex(this.lowest)).floor(position);
    }
    return item;
  }

  insert(item: Item): void {
    const lower = this.floor(item.start);
    this.join(item, lower ? lower.higher : this.lowest);
    this.join(lower, item);
    this.index?.insert(item);
  }

  /** As `insert`, for an item that starts after all the others. */
  append(item: Item): void {
    const { highest } = this;
    item.lower = highest;
    item.higher = undefined;
    if (highest) highest.higher = item;
    else this.lowest = item;
    this.highest = item;
    this.index?.insert(item);
  }

  remove(item: Item): void {
    this.index?.remove(item);
    this.join(item.lower, item.higher);
    if (!this.lowest) this.index = undefined;
  }

  private buildIndex(lowest: Item): Index<Item> {
    this.index = new Index(lowest);
    for (let item = lowest.higher; item; item = item.higher) this.index.insert(item);
    return this.index;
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
