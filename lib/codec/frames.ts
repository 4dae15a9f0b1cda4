// One direction of an Inner Space connection, as a capture shows it: with repeats, gaps and missing ends.
import { Frame, padAt, SHORT_INSPACE_BYTES } from '../extensions/inner-space/frame';
import { NO_BYTES } from '../wire/header';
import type { OptionReader } from './options';
import type { DecodedSegment } from './segment';
import { zombiDecode } from './zombi';

/** Past either, a gap is taken to be the capture's own, and reading goes on after it. */
const MAX_HELD_SEGMENTS = 256;
const MAX_HELD_BYTES = 1 << 20;

/** A decoded copy of as much as there is of the frame that begins `bytes`. Undefined if it is malformed. */
function decodeFrame(bytes: Buffer, pad: number): [Buffer, Frame] | undefined {
  const [sds, word] = [bytes.readUInt16BE(pad + 4), bytes.readUInt16BE(pad + 6)];
  const len = word & 3;
  if (bytes.readUInt16BE(pad) !== 0 || (len !== 1 && len !== 2) || sds < pad + 4 * (len + 1) + (word & ~3))
    return undefined;
  const copy = Buffer.from(bytes.subarray(0, sds));
  if (copy.length < pad + 4 * (len + 1) || !zombiDecode(copy.subarray(pad), sds - pad)) return undefined;
  const frame = new Frame().read(copy, 0, -pad);
  return frame.suffix <= frame.payload ? [copy, frame] : undefined;
}

/** Where the first frame in `bytes` begins, and its marker. */
function findFrame(bytes: Buffer): [start: number, marker: number] | undefined {
  for (let marker = 0; marker + SHORT_INSPACE_BYTES <= bytes.length; marker++) {
    if (bytes.readUInt16BE(marker) !== 0) continue;
    let start = marker;
    while (start > marker - 3 && bytes[start - 1] === 1) start--;
    for (; start <= marker; start++)
      if (decodeFrame(bytes.subarray(start), marker - start)) return [start, marker];
  }
  return undefined;
}

/** Whether `bytes` begin with a whole frame, which other data is most unlikely to. */
export function beginsWithFrame(bytes: Buffer): boolean {
  const pad = bytes.subarray(0, 4).findIndex((byte) => byte !== 1);
  return (
    pad >= 0 &&
    bytes.length >= pad + SHORT_INSPACE_BYTES &&
    (decodeFrame(bytes, pad)?.[1].end ?? Infinity) <= bytes.length
  );
}

export class FrameStream {
  /** The start of a frame whose end has not come. It ends at `next`. */
  private partial = NO_BYTES;
  private held: { seq: number; bytes: Buffer }[] = [];
  private isFramed = true;

  /** `next` is the sequence number wanted next, and `origin` that of any marker. Unknown, they are found by looking. */
  constructor(
    private readonly reader: OptionReader,
    private next?: number,
    private origin = 0,
    private unframedBytes = 0,
  ) {}

  get heldBytes(): number {
    return this.held.reduce((sum, { bytes }) => sum + bytes.length, this.partial.length);
  }

  /** Replaces the segment's payload with that of the frames that it completes, and adds their options. */
  read(segment: DecodedSegment): void {
    const { seq, payload, notes } = segment;
    if (!this.isFramed) return;
    segment.optionSpace = 'inner-space';
    if (segment.length === 0) return;
    const ahead = (at: number): number => (this.next === undefined ? 0 : (at - this.next) | 0);
    if (ahead(seq) + segment.length <= 0) notes.push('its data has been seen before');
    this.held.push({ seq, bytes: Buffer.from(payload) });
    this.held.sort((a, b) => (a.seq - b.seq) | 0);
    if (this.held.length > MAX_HELD_SEGMENTS || this.heldBytes > MAX_HELD_BYTES || segment.missing > 0) {
      if (ahead(this.held[0].seq) > 0) this.lose();
    }
    const data: Buffer[] = [];
    while (this.held.length > 0 && ahead(this.held[0].seq) <= 0) {
      const piece = this.held.shift() as FrameStream['held'][0];
      const bytes = piece.bytes.subarray(-ahead(piece.seq));
      if (bytes.length > 0) this.take(bytes, piece.seq - ahead(piece.seq), segment, data);
    }
    if (segment.missing > 0 && this.isFramed) this.salvage(segment, data);
    else if (ahead(seq) > 0) notes.push('its frames wait for earlier data');
    else if (this.partial.length > 0) notes.push('a frame goes on in a later segment');
    segment.payload = Buffer.concat(data);
  }

  private lose(): void {
    this.next = undefined;
    this.partial = NO_BYTES;
  }

  private take(fresh: Buffer, seq: number, segment: DecodedSegment, data: Buffer[]): void {
    let bytes = Buffer.concat([this.partial, fresh]);
    const end = (seq + fresh.length) | 0;
    if (this.next === undefined) {
      const found = findFrame(bytes);
      if (found?.[0] !== 0) segment.notes.push('it has part of a frame whose start was not captured');
      if (!found) return;
      bytes = bytes.subarray(found[0]);
      this.origin = seq + found[1];
    }
    this.next = end;
    const unframed = Math.min(this.unframedBytes, bytes.length);
    this.unframedBytes -= unframed;
    data.push(bytes.subarray(0, unframed));
    for (bytes = bytes.subarray(unframed); this.isFramed; ) {
      const pad = padAt(end - bytes.length - this.origin);
      if (bytes.length < pad + SHORT_INSPACE_BYTES || bytes.readUInt16BE(pad + 4) > bytes.length) {
        this.partial = bytes;
        return;
      }
      const length = this.report(bytes, pad, segment, data);
      if (length === undefined) {
        segment.notes.push('it has a malformed frame');
        this.lose();
        return;
      }
      bytes = bytes.subarray(length);
    }
    data.push(bytes);
    this.partial = NO_BYTES;
  }

  /** The options of a frame come first, so they may be there even if its end is not. */
  private salvage(segment: DecodedSegment, data: Buffer[]): void {
    const { partial, next = 0 } = this;
    const pad = padAt(next - partial.length - this.origin);
    if (partial.length >= pad + SHORT_INSPACE_BYTES) this.report(partial, pad, segment, data);
    this.lose();
  }

  /** Returns the frame's length, unless it is malformed. */
  private report(
    bytes: Buffer,
    pad: number,
    { options, notes, missing }: DecodedSegment,
    data: Buffer[],
  ): number | undefined {
    const [copy, frame] = decodeFrame(bytes, pad) ?? [];
    if (!copy || !frame) return undefined;
    const first = options.length;
    const isWhole =
      this.reader.read(copy.subarray(frame.prefix, frame.suffix), 'prefix', options, 'none') &&
      this.reader.read(copy.subarray(frame.suffix, frame.payload), 'suffix', options, 'none');
    if (!isWhole)
      notes.push(
        missing > 0 ? 'the capture ends inside its options' : 'an inner option has an impossible length',
      );
    data.push(copy.subarray(frame.payload));
    if (options.slice(first).some(({ name, data: [flags] }) => name === 'modeSwitch' && (flags & 3) === 0))
      this.isFramed = false;
    return frame.end;
  }
}
