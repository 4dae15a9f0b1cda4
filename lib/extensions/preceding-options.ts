// Options too long for a segment with data go before it, in one of code 4. This is our own addition to extended
// segments, and docs/extended-segments.md specifies it.
//
// A segment without data is never acknowledged. So the receiver refuses the data until it has the options, and the
// sender sends both each time. The ACK of the data then stands for the two.
import type { Segment } from '../engine/segment';
import { Flag, NO_BYTES } from '../packet/header';
import { type Codepoint, encodeOption, isApplicationOption } from '../packet/options';
import { detach, PIECE_OVERHEAD, type Rejection, type Tcb } from '../tcp/extension';

/** The option's value counts the bytes of options after it, and is zero beside the data. An offer has no value. */
export const LENGTH_BYTES = 2;

/** Options are sent again with their data, so forgetting the oldest costs only a retransmission. */
const MAX_HELD_BYTES = 128 << 10;

const MALFORMED: Rejection = { reason: 'precedingMalformed' };
const MISSING: Rejection = { reason: 'precedingMissing' };

type Part = 'options' | 'data' | 'malformed';

/** The three forms of the option. */
export class PrecedingOption {
  /** Says that its sender can receive the other two. */
  readonly offer: Buffer;
  readonly inData: Buffer;

  constructor(readonly codepoint: Codepoint) {
    this.offer = encodeOption(codepoint);
    this.inData = this.inOptions(0);
  }

  inOptions(length: number): Buffer {
    return encodeOption(this.codepoint, [length >> 8, length]);
  }

  isOfferedBy(segment: Segment): boolean {
    return segment.options().seek(this.codepoint, 0);
  }

  /** Which of the two segments this is, if either. */
  partOf(segment: Segment): Part | undefined {
    if (segment.isRun || segment.has(Flag.Syn)) return undefined;
    const cursor = segment.options();
    if (!cursor.seek(this.codepoint, LENGTH_BYTES)) return undefined;
    const length = cursor.value.readUInt16BE();
    if (length === 0) return segment.length > 0 ? 'data' : 'malformed';
    // A device that cut the segment between two options would otherwise lose the rest unnoticed.
    return segment.sequenceLength === 0 && cursor.gather().length === length ? 'options' : 'malformed';
  }
}

/** One connection's options that have arrived and await their data. */
class HeldOptions {
  /** The options, keyed by the position of their data, oldest first. */
  private readonly held = new Map<number, Buffer>();
  private cost = 0;

  has(position: number): boolean {
    return this.held.has(position);
  }

  add(position: number, options: Buffer): void {
    this.take(position);
    this.held.set(position, detach(options));
    this.cost += options.length + PIECE_OVERHEAD;
    for (const oldest of this.held.keys()) {
      if (this.cost <= MAX_HELD_BYTES) break;
      this.take(oldest);
    }
  }

  take(position: number): Buffer {
    const options = this.held.get(position);
    if (!options) return NO_BYTES;
    this.held.delete(position);
    this.cost -= options.length + PIECE_OVERHEAD;
    return options;
  }

  dropBefore(position: number): void {
    for (const each of this.held.keys()) if (each < position) this.take(each);
  }
}

/** Puts the two segments together again, so that the core sees data with options of its own. */
export class PrecedingReceiver {
  private readonly held = new HeldOptions();

  constructor(private readonly tcb: Tcb) {}

  /** Refuses data whose options have not come. `receiver` is undefined until the connection has had some. */
  static inspect(
    receiver: PrecedingReceiver | undefined,
    segment: Segment,
    part: Part,
  ): Rejection | undefined {
    if (part !== 'data') return part === 'options' ? undefined : MALFORMED;
    return receiver?.mayTake(segment) ? undefined : MISSING;
  }

  onAccepted(segment: Segment, part: Part): void {
    const { held } = this;
    const position = this.positionOf(segment);
    held.dropBefore(this.tcb.receive.rcvNxt);
    if (part === 'data') {
      segment.setOptions(Buffer.concat([held.take(position), segment.options().gather()]));
      return;
    }
    held.add(position, segment.applicationOptions() ?? NO_BYTES);
    segment.setOptions(segment.options().gather((cursor) => !isApplicationOption(cursor, segment.claimants)));
    segment.precedesData = true;
  }

  /** Data whose first byte has been delivered needs no options, and must still draw an ACK. */
  private mayTake(segment: Segment): boolean {
    const position = this.positionOf(segment);
    return position < this.tcb.receive.rcvNxt || this.held.has(position);
  }

  private positionOf({ seq }: Segment): number {
    const { sequence, receive } = this.tcb;
    return sequence.receivedPosition(seq, receive.rcvNxt);
  }
}
