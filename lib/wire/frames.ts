// This file reads the frames of one direction of an Inner Space connection from a capture, which may have
// retransmissions, gaps and truncated segments.
import { SHORT_INSPACE_BYTES } from '../extensions/inner-space/frame';
import { FrameReader, MAX_INNER_OPTION_BYTES } from '../extensions/inner-space/frame-reader';
import { NO_BYTES } from '../packet/header';
import type { OptionReader } from './options';
import type { DecodedSegment } from './segment';

/** Past either limit, the capture is assumed to have missed the data in a gap, and reading goes on after it. */
const MAX_HELD_SEGMENTS = 256;
const MAX_HELD_BYTES = 1 << 20;

const TOO_LONG = `it has a jumbo frame with more than ${MAX_INNER_OPTION_BYTES} bytes of options`;

/**
 * Reads as much as there is of the frame that begins `bytes`, without changing them. Returns undefined if it is
 * malformed.
 */
function tryFrame(bytes: Buffer, pad: number): FrameReader | undefined {
  const frame = new FrameReader(-pad);
  const headBytes = frame.readHead(bytes);
  if (frame.fault || frame.suffixAt === 0) return undefined;
  frame.readPayload(Buffer.from(bytes.subarray(headBytes, frame.sds)));
  return frame.fault ? undefined : frame;
}

/** Returns the offsets of the first frame in `bytes` and of its marker. */
function findFrame(bytes: Buffer): [start: number, marker: number] | undefined {
  for (let marker = 0; marker + SHORT_INSPACE_BYTES <= bytes.length; marker++) {
    if (bytes.readUInt16BE(marker) !== 0) continue;
    let start = marker;
    while (start > marker - 3 && bytes[start - 1] === 1) start--;
    for (; start <= marker; start++)
      if (tryFrame(bytes.subarray(start), marker - start)) return [start, marker];
  }
  return undefined;
}

/** Whether `bytes` begin with a whole frame, which other data is most unlikely to. */
export function beginsWithFrame(bytes: Buffer): boolean {
  const pad = bytes.subarray(0, 4).findIndex((byte) => byte !== 1);
  return pad >= 0 && tryFrame(bytes, pad)?.isComplete === true;
}

export class FrameStream {
  /** The frame whose end has not come, and the payload that it has not yet given to a segment. */
  private frame: FrameReader | undefined = undefined;
  private payload = NO_BYTES;
  private held: { seq: number; bytes: Buffer }[] = [];
  /** False if no frame follows the one being read. */
  private isFramed = true;

  /**
   * `next` is the next sequence number expected, and `origin` is that of any marker, which fixes the frames' alignment.
   * Without `next`, both are found by searching for a frame.
   */
  constructor(
    private readonly reader: OptionReader,
    private next?: number,
    private origin = 0,
    private unframedBytes = 0,
  ) {}

  get heldBytes(): number {
    const ofFrame = (this.frame?.heldBytes ?? 0) + this.payload.length;
    return this.held.reduce((sum, { bytes }) => sum + bytes.length, ofFrame);
  }

  /**
   * Replaces the segment's payload with that of the frames that it completes, and adds their options.
   * A streamed frame gives its options when they are whole, and its payload as it comes.
   */
  read(segment: DecodedSegment): void {
    const { seq, payload, notes } = segment;
    if (!this.isFramed && !this.frame) {
      this.skipRepeatedFrames(segment);
      return;
    }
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
    if (segment.missing > 0 && (this.isFramed || this.frame)) this.salvage(segment, data);
    else if (ahead(seq) > 0) notes.push('its frames wait for earlier data');
    else if (this.frame && !this.frame.mayEnd) notes.push('a frame goes on in a later segment');
    segment.payload = Buffer.concat(data);
  }

  /** After a ModeSwitch, only a retransmission has frames. */
  private skipRepeatedFrames(segment: DecodedSegment): void {
    const seen = this.next === undefined ? 0 : (this.next - segment.seq) | 0;
    // Sequence numbers wrap, so the place of the switch is forgotten once it is far behind.
    if (seen < -(2 ** 30)) this.next = undefined;
    if (seen <= 0 || segment.length === 0) return;
    segment.notes.push('its data has been seen before');
    segment.payload = segment.payload.subarray(seen);
  }

  /** Gives up the place in the stream, so that the next data is searched for the start of a frame. */
  private lose(): void {
    this.next = undefined;
    this.frame = undefined;
    this.payload = NO_BYTES;
  }

  /** Reads the next bytes of the stream. `fresh` must be our own copy, because it is decoded in place. */
  private take(fresh: Buffer, seq: number, segment: DecodedSegment, data: Buffer[]): void {
    let bytes = fresh;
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
    for (bytes = bytes.subarray(unframed); bytes.length > 0 && (this.isFramed || this.frame); ) {
      this.frame ??= new FrameReader(end - bytes.length - this.origin);
      const { frame } = this;
      const hadHead = frame.hasHead;
      const headBytes = frame.readHead(bytes);
      const payload = frame.readPayload(bytes.subarray(headBytes));
      if (frame.fault) {
        segment.notes.push(
          frame.fault === 'innerSpaceOptionsTooLong' ? TOO_LONG : 'it has a malformed frame',
        );
        this.lose();
        return;
      }
      this.payload = Buffer.concat([this.payload, payload]);
      if (frame.isStreamed ? frame.hasHead && !hadHead : frame.isComplete) this.reportOptions(frame, segment);
      if (frame.isStreamed || frame.isComplete) this.reportPayload(data);
      if (frame.isComplete) this.frame = undefined;
      bytes = bytes.subarray(headBytes + payload.length);
    }
    data.push(bytes);
  }

  /**
   * Reports what a truncated segment has of a frame. The options come first, so they may be there even if the frame's
   * end is not.
   */
  private salvage(segment: DecodedSegment, data: Buffer[]): void {
    const { frame } = this;
    if (frame && !(frame.isStreamed && frame.hasHead)) this.reportOptions(frame, segment);
    this.reportPayload(data);
    this.lose();
  }

  private reportOptions({ prefix, suffix }: FrameReader, { options, notes, missing }: DecodedSegment): void {
    const first = options.length;
    const isWhole =
      this.reader.read(prefix, 'prefix', options, 'none') &&
      this.reader.read(suffix, 'suffix', options, 'none');
    if (!isWhole)
      notes.push(
        missing > 0 ? 'the capture ends inside its options' : 'an inner option has an impossible length',
      );
    if (options.slice(first).some(({ name, data: [flags] }) => name === 'modeSwitch' && (flags & 3) === 0))
      this.isFramed = false;
  }

  private reportPayload(data: Buffer[]): void {
    data.push(this.payload);
    this.payload = NO_BYTES;
  }
}
