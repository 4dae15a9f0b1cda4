import { Chain } from '../../util/chain';
import { OrderedList } from '../../util/ordered-list';
import { detach, PIECE_OVERHEAD } from '../stream/receive-buffer';

interface Piece {
  readonly bytes: Buffer;
  /** The options of the segment that began at this piece's first byte. */
  readonly options: Buffer | undefined;
  next: Piece | undefined;
}

/** A range of received bytes without a gap, which is reported as one SACK block. */
class ReceivedRange {
  lower: ReceivedRange | undefined = undefined;
  higher: ReceivedRange | undefined = undefined;
  older: ReceivedRange | undefined = undefined;
  newer: ReceivedRange | undefined = undefined;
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

/** Holds the data that has arrived beyond a gap. Where segments overlap, the bytes that came first are kept. */
export class Reassembly {
  /** The bytes of memory held, overhead included. */
  cost = 0;
  /** The ranges, ordered by the latest arrival in each. RFC 2018 4 reports the newest first. */
  readonly recent = new Chain<ReceivedRange>();
  private readonly ranges = new OrderedList<ReceivedRange>();

  get isEmpty(): boolean {
    return this.ranges.lowest === undefined;
  }

  /** Stores what is new in `bytes`. Returns the edges of the first part that was here already, if any, for a D-SACK. */
  add(start: number, bytes: Buffer, options: Buffer | undefined): [number, number] | undefined {
    const end = start + bytes.length;
    let duplicate: [number, number] | undefined;
    let range = this.ranges.floor(start);
    let at = start;
    while (at < end) {
      if (range && range.end > at) {
        duplicate ??= [at, Math.min(range.end, end)];
        at = range.end;
      } else {
        const to = Math.min(end, (range ? range.higher : this.ranges.lowest)?.start ?? Infinity);
        const fresh = bytes.subarray(at - start, to - start);
        range = this.fill(range, at, fresh, at === start ? options : undefined);
        at = to;
      }
    }
    if (range) {
      this.recent.remove(range);
      this.recent.append(range);
    }
    return duplicate;
  }

  /** Removes and returns the pieces that begin at `position`. */
  takeAt(position: number): Piece | undefined {
    const range = this.ranges.lowest;
    if (range?.start !== position) return undefined;
    this.remove(range);
    for (let piece: Piece | undefined = range.first; piece; piece = piece.next) {
      this.cost -= costOf(piece.bytes, piece.options);
    }
    return range.first;
  }

  /** Stores bytes that no range has, above `lower`. Returns the range that they end up in. */
  private fill(
    lower: ReceivedRange | undefined,
    start: number,
    bytes: Buffer,
    options: Buffer | undefined,
  ): ReceivedRange {
    const piece: Piece = { bytes: detach(bytes), options: options && detach(options), next: undefined };
    this.cost += costOf(bytes, options);
    let range = lower;
    if (range?.end === start) {
      range.last.next = piece;
      range.last = piece;
      range.end += bytes.length;
    } else {
      range = new ReceivedRange(start, start + bytes.length, piece);
      this.ranges.insert(range);
      this.recent.append(range);
    }
    const { higher } = range;
    if (higher?.start === range.end) {
      this.remove(higher);
      range.last.next = higher.first;
      range.last = higher.last;
      range.end = higher.end;
    }
    return range;
  }

  private remove(range: ReceivedRange): void {
    this.ranges.remove(range);
    this.recent.remove(range);
  }
}
