import { Chain } from '../util/chain';
import { OrderedList } from '../util/ordered-list';
import { detach, PIECE_OVERHEAD } from './inbox';

export interface Piece {
  readonly bytes: Buffer;
  /** The options of the segment that began at this piece's first byte. */
  readonly options: Buffer | undefined;
  next: Piece | undefined;
}

/** Bytes without a gap: one SACK block. */
export class Island {
  lower: Island | undefined = undefined;
  higher: Island | undefined = undefined;
  older: Island | undefined = undefined;
  newer: Island | undefined = undefined;
  last: Piece;

  constructor(
    public start: number,
    public end: number,
    public first: Piece,
  ) {
    this.last = first;
  }
}

export function costOf(bytes: Buffer, options: Buffer | undefined): number {
  return bytes.length + PIECE_OVERHEAD + (options ? options.length + PIECE_OVERHEAD : 0);
}

/** Data that arrived beyond a gap. Where segments overlap, the bytes that came first stand. */
export class Reassembly {
  /** The memory held. */
  cost = 0;
  /** By the time of the latest arrival in each, as RFC 2018 4 reports them. */
  readonly recent = new Chain<Island>();
  private readonly islands = new OrderedList<Island>();

  get isEmpty(): boolean {
    return this.islands.lowest === undefined;
  }

  /** Returns the first stretch of `bytes` that was here already, if any. */
  add(start: number, bytes: Buffer, options: Buffer | undefined): [number, number] | undefined {
    const end = start + bytes.length;
    let duplicate: [number, number] | undefined;
    let island = this.islands.floor(start);
    let at = start;
    while (at < end) {
      if (island && island.end > at) {
        duplicate ??= [at, Math.min(island.end, end)];
        at = island.end;
      } else {
        const to = Math.min(end, (island ? island.higher : this.islands.lowest)?.start ?? Infinity);
        const fresh = bytes.subarray(at - start, to - start);
        island = this.fill(island, at, fresh, at === start ? options : undefined);
        at = to;
      }
    }
    if (island) {
      this.recent.remove(island);
      this.recent.append(island);
    }
    return duplicate;
  }

  /** Removes and returns the pieces that begin at `position`. */
  takeAt(position: number): Piece | undefined {
    const island = this.islands.lowest;
    if (island?.start !== position) return undefined;
    this.remove(island);
    for (let piece: Piece | undefined = island.first; piece; piece = piece.next) {
      this.cost -= costOf(piece.bytes, piece.options);
    }
    return island.first;
  }

  /** Stores bytes that no island has, above `lower`. Returns the island that they end up in. */
  private fill(lower: Island | undefined, start: number, bytes: Buffer, options: Buffer | undefined): Island {
    const piece: Piece = { bytes: detach(bytes), options: options && detach(options), next: undefined };
    this.cost += costOf(bytes, options);
    let island = lower;
    if (island?.end === start) {
      island.last.next = piece;
      island.last = piece;
      island.end += bytes.length;
    } else {
      island = new Island(start, start + bytes.length, piece);
      this.islands.insert(island);
      this.recent.append(island);
    }
    const { higher } = island;
    if (higher?.start === island.end) {
      this.remove(higher);
      island.last.next = higher.first;
      island.last = higher.last;
      island.end = higher.end;
    }
    return island;
  }

  private remove(island: Island): void {
    this.islands.remove(island);
    this.recent.remove(island);
  }
}
