import { isV4, type Path } from '../packet/address';
import { Flag, HEADER_BYTES, NO_BYTES } from '../packet/header';
import { type IcmpError, icmpErrorCode } from '../packet/icmp';
import { type Claimant, isApplicationOption, Kind, OptionCursor, TIMESTAMPS_BYTES } from '../packet/options';
import { packSynHeader } from '../packet/syn-header';
import type { Payloads, SharedMemory } from './addon';
import { EventField, EventTrait, MarkField } from './layout';
import { readPath } from './path-row';
import { linkErrorCode, type SendError } from './send-error';

/**
 * The event being handled, which is one segment, or a run of merged segments that reads as one (see layout.ts). A stack
 * has a single instance and reloads it for each event, so keep nothing from it but `payload()` and copies.
 */
export class Segment {
  slot = -1;
  seq = 0;
  ack = 0;
  flags = 0;
  window = 0;
  /** Payload bytes. */
  length = 0;
  /** How many segments were merged. */
  count = 0;
  /** Whether it is a run, whose framing C++ has read, and whether it has also passed header prediction. */
  isRun = false;
  predicted = false;
  hasTimestamps = false;
  tsVal = 0;
  tsEcr = 0;
  /** The edges of the SACK blocks, left and right in turn, after `readOptions`. */
  readonly sack: number[] = [];
  /** Both are in bytes. `headerLength` is the greater when there is an extension area. */
  dataOffset = 0;
  headerLength = 0;
  /** Whether its Data Offset is 0 to 4, and whether it still awaits an extension that accepts that. */
  isExtended = false;
  isUnclaimed = false;
  /** A scheme sets this on a segment that only brings the options of the next one, and so is not a duplicate ACK. */
  precedesData = false;
  /** False if the event is news of a segment that we sent, which `icmpError` or else `sendError` gives. */
  isSegment = true;
  /** The mark of the first segment in a run that has application options, or -1. */
  firstMark = -1;
  /** An extension that has taken a SYN's options out of its data leaves its own record of that here. */
  wrapping: object | undefined = undefined;
  /** The extensions of the segment's connection. Whoever reads application options sets this first. */
  claimants: readonly Claimant[] = [];

  private payloadAt = 0;
  private view: Buffer | undefined = undefined;
  private stampsAreSet = false;
  private row = 0;
  private traits = 0;
  private area = NO_BYTES;
  private payloads: Payloads = [];
  private readonly events: Int32Array;
  private readonly marks: Int32Array;
  private readonly cursor = new OptionCursor(NO_BYTES);

  constructor(memory: SharedMemory) {
    this.events = memory.events;
    this.marks = memory.marks;
  }

  /** `area` holds the batch's packets as they arrived. */
  setBatch(area: Buffer, payloads: Payloads): void {
    this.area = area;
    this.payloads = payloads;
  }

  load(index: number): void {
    const { events } = this;
    const row = index * EventField.Words;
    this.row = row;
    this.slot = events[row + EventField.Flow];
    this.traits = events[row + EventField.Traits];
    this.seq = events[row + EventField.Seq];
    this.ack = events[row + EventField.Ack];
    this.flags = events[row + EventField.Flags];
    this.window = events[row + EventField.Window];
    this.length = events[row + EventField.PayloadLength];
    this.count = events[row + EventField.Segments];
    this.isRun = (this.traits & EventTrait.Run) !== 0;
    this.predicted = (this.traits & EventTrait.Predicted) !== 0;
    this.hasTimestamps = (this.traits & EventTrait.Timestamps) !== 0;
    this.tsVal = events[row + EventField.TsVal];
    this.tsEcr = events[row + EventField.TsEcr];
    this.dataOffset = events[row + EventField.DataOffset];
    this.headerLength = this.dataOffset;
    this.isExtended = (this.traits & EventTrait.Extended) !== 0;
    this.isUnclaimed = this.isExtended;
    this.isSegment = (this.traits & (EventTrait.Icmp | EventTrait.SendFailure)) === 0;
    this.firstMark = events[row + EventField.FirstMark];
    this.precedesData = false;
    this.wrapping = undefined;
    this.payloadAt = events[row + EventField.PayloadAt];
    this.view = undefined;
    this.stampsAreSet = false;
    if (this.sack.length > 0) this.sack.length = 0;
  }

  /** Undoes what extensions have done to it. */
  reload(): void {
    this.load(this.row / EventField.Words);
  }

  /** Its length as it arrived, from the TCP header on. */
  get wireLength(): number {
    return this.dataOffset + this.events[this.row + EventField.PayloadLength];
  }

  /** A view of all of it as it arrived, which lasts until the batch ends. It must not be a run. */
  wireBytes(): Buffer {
    const at = this.events[this.row + EventField.HeaderAt];
    return this.area.subarray(at, at + this.wireLength);
  }

  has(flag: Flag): boolean {
    return (this.flags & flag) !== 0;
  }

  /** Whether it, or a segment with data in the run, arrived with the CE codepoint. */
  get isCongestionExperienced(): boolean {
    return (this.traits & EventTrait.CongestionExperienced) !== 0;
  }

  /** SEG.LEN: the sequence space taken, SYN and FIN included. */
  get sequenceLength(): number {
    return this.length + (this.flags & Flag.Syn ? 1 : 0) + (this.flags & Flag.Fin ? 1 : 0);
  }

  path(): Path {
    return readPath(this.events, this.row);
  }

  /** Undefined if the event says that the cause of an earlier error has gone. */
  sendError(): SendError | undefined {
    return this.flags === 0
      ? undefined
      : { code: linkErrorCode(this.flags), seq: this.seq, mtu: this.window };
  }

  icmpError(): IcmpError | undefined {
    if ((this.traits & EventTrait.Icmp) === 0) return undefined;
    const code = icmpErrorCode(isV4(this.path().remote), this.flags >> 8, this.flags & 0xff);
    return { code, seq: this.seq, mtu: this.window >>> 0 };
  }

  /** Payload bytes, as a view that may be kept. */
  payload(from: number, to: number): Buffer {
    if (from === to) return NO_BYTES;
    const buffer = this.payloads[this.events[this.row + EventField.PayloadBuffer]];
    const at = this.payloadAt;
    return to - from === buffer.length ? buffer : buffer.subarray(at + from, at + to);
  }

  /**
   * Counts the front of the payload as options. `headerLength` must lie within the segment. Only the core calls
   * this, once for each segment, so no extension can undo what the connection's scheme has read.
   */
  extendHeader(headerLength: number): void {
    this.payloadAt += headerLength - this.headerLength;
    this.length -= headerLength - this.headerLength;
    this.headerLength = headerLength;
  }

  /** Takes framing that is in sequence space off both ends of a SYN's data, as if the ISN came after it. */
  unframe(front: number, back: number): void {
    this.payloadAt += front;
    this.length -= front + back;
    this.seq = (this.seq + front + back) | 0;
  }

  /** Makes readers see `options`, back to back, in place of the header's own. Undefined restores the header's. */
  setOptions(options: Buffer | undefined): void {
    this.view = options;
    this.traits |= EventTrait.MoreOptions;
  }

  /** Sets TSval and TSecr, for an extension that carries timestamps in a form of its own. */
  setStamps(tsVal: number | undefined, tsEcr: number): void {
    this.stampsAreSet = true;
    this.hasTimestamps = tsVal !== undefined;
    this.tsVal = tsVal ?? 0;
    this.tsEcr = tsEcr;
  }

  /** Returns a cursor before the first option. There is only one, so each call resets the last call's result. */
  options(): OptionCursor {
    if (this.view) return this.cursor.reset(this.view, 0, this.view.length, this.view.length);
    return this.cursorOver(this.events[this.row + EventField.HeaderAt], this.dataOffset, this.headerLength);
  }

  /** Copies the options to a string with one character a byte, which takes a fifth of the memory of a short Buffer. */
  optionsText(): string {
    return this.view ? this.view.toString('latin1') : this.rawOptionsText();
  }

  /** Whether `setOptions` has put other options in place of the header's own. */
  get hasOtherOptions(): boolean {
    return this.view !== undefined;
  }

  /** As `optionsText`, but always the header's own. */
  rawOptionsText(): string {
    const at = this.events[this.row + EventField.HeaderAt];
    return this.area.toString('latin1', at + HEADER_BYTES, at + this.headerLength);
  }

  /** Only for a SYN. See `unpackSynHeader`. */
  synHeader(): number {
    const { events, row } = this;
    const dontFragment = (this.traits & EventTrait.DontFragment) !== 0;
    return packSynHeader(
      events[row + EventField.Window],
      events[row + EventField.HopLimit],
      events[row + EventField.Flags],
      dontFragment,
    );
  }

  /** Reads timestamps and SACK blocks, once the header's end is known. False if an option is malformed. */
  readOptions(): boolean {
    if ((this.traits & EventTrait.MoreOptions) === 0) return true;
    const cursor = this.options();
    const area = cursor.bytes;
    let hasStamps = this.stampsAreSet;
    this.hasTimestamps &&= hasStamps;
    if (this.sack.length > 0) this.sack.length = 0;
    while (cursor.next()) {
      const { codepoint, at, length } = cursor;
      if (codepoint === Kind.Timestamps && length === TIMESTAMPS_BYTES && !hasStamps) {
        hasStamps = true;
        this.hasTimestamps = true;
        this.tsVal = area.readInt32BE(at + 2);
        this.tsEcr = area.readInt32BE(at + 6);
      } else if (codepoint === Kind.Sack && length % 8 === 2) {
        for (let edge = at + 2; edge < at + length; edge += 4) this.sack.push(area.readInt32BE(edge));
      }
    }
    return !cursor.malformed;
  }

  /** A copy of the application's options in an unpredicted segment, back to back. A SYN's do not count. */
  applicationOptions(): Buffer | undefined {
    if ((this.traits & EventTrait.MoreOptions) === 0 || this.has(Flag.Syn)) return undefined;
    return this.collect(this.options());
  }

  nextMark(mark: number): number {
    return this.marks[mark * MarkField.Words + MarkField.Next];
  }

  /** The payload bytes of the run that come before the marked segment. */
  markOffset(mark: number): number {
    return this.marks[mark * MarkField.Words + MarkField.RunOffset];
  }

  markOptions(mark: number): Buffer | undefined {
    const { marks } = this;
    const row = mark * MarkField.Words;
    return this.collect(
      this.cursorOver(
        marks[row + MarkField.HeaderAt],
        marks[row + MarkField.DataOffset],
        marks[row + MarkField.HeaderLength],
      ),
    );
  }

  private cursorOver(headerAt: number, dataOffset: number, headerLength: number): OptionCursor {
    return this.cursor.reset(
      this.area,
      headerAt + HEADER_BYTES,
      headerAt + dataOffset,
      headerAt + headerLength,
    );
  }

  private collect(cursor: OptionCursor): Buffer | undefined {
    let options: Buffer | undefined;
    let from = 0;
    let to = 0;
    // Adjacent options are copied together, and usually all of them are adjacent.
    while (cursor.next()) {
      if (!isApplicationOption(cursor, this.claimants)) continue;
      if (cursor.at > to) {
        options = append(options, cursor.bytes, from, to);
        from = cursor.at;
      }
      to = cursor.at + cursor.length;
    }
    return append(options, cursor.bytes, from, to);
  }
}

function append(options: Buffer | undefined, source: Buffer, from: number, to: number): Buffer | undefined {
  if (from === to) return options;
  const copy = Buffer.allocUnsafe((options?.length ?? 0) + to - from);
  source.copy(copy, options?.copy(copy) ?? 0, from, to);
  return copy;
}
