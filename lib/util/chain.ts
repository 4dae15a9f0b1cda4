export interface Linked<Item> {
  older: Item | undefined;
  newer: Item | undefined;
}

/**
 * A doubly linked list whose items hold their own links. An item is in one chain at a time.
 * Unlike a Set that is added to and deleted from all the time, it keeps nothing alive after its removal.
 */
export class Chain<Item extends Linked<Item>> {
  oldest: Item | undefined = undefined;
  newest: Item | undefined = undefined;

  append(item: Item): void {
    const { newest } = this;
    item.older = newest;
    item.newer = undefined;
    if (newest) newest.newer = item;
    else this.oldest = item;
    this.newest = item;
  }

  /** Returns a copy, which is safe to iterate over while items are removed. */
  toArray(): Item[] {
    const items: Item[] = [];
    for (let item = this.oldest; item; item = item.newer) items.push(item);
    return items;
  }

  /** With no `older` item, `item` becomes the oldest. */
  insertAfter(older: Item | undefined, item: Item): void {
    this.join(item, older ? older.newer : this.oldest);
    this.join(older, item);
  }

  remove(item: Item): void {
    this.join(item.older, item.newer);
    item.older = undefined;
    item.newer = undefined;
  }

  private join(older: Item | undefined, newer: Item | undefined): void {
    if (older) older.newer = newer;
    else this.oldest = newer;
    if (newer) newer.older = older;
    else this.newest = older;
  }
}
