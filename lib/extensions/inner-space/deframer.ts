// The receiving half of an upgraded connection (2.3.2.2 and 2.4).
import { Capacity, FrameStop } from '../../engine/layout';
import { OptionCursor } from '../../packet/options';
import type { Failure, Services, StreamDecoder, StreamEnds } from '../../tcp/extension';
import { decodeCopy, Frame, padAt, SHORT_INSPACE_BYTES } from './frame';
import { type FrameFault, FrameReader, isJumbo, isStreamed, MAX_INNER_OPTION_BYTES } from './frame-reader';

/** Frames beyond a gap whose Prefix options have been processed. Past this many, they wait for their turn. */
const MAX_SCANNED_AHEAD = 4096;

const BROKEN: Failure = {
  code: 'EPROTO',
  detail: 'the peer sent a malformed Inner Space frame, part of which had been acknowledged.',
};
const TOO_LONG: Failure = {
  code: 'EPROTO',
  detail: `the peer sent a jumbo Inner Space frame with more than ${MAX_INNER_OPTION_BYTES} bytes of options.`,
};
const CUT_SHORT: Failure = { code: 'EPROTO', detail: 'the stream ended inside an Inner Space frame.' };

// One frame is read at a time, so all connections share these.
const frame = new Frame();
const cursor = new OptionCursor(Buffer.alloc(0));

function isWellFormed(bytes: Buffer, from: number, to: number): boolean {
  for (cursor.reset(bytes, from, to, to); cursor.next(); );
  return !cursor.malformed;
}

export class Deframer implements StreamDecoder {
  uncountedBytes = 0;
  ackElicitingBytes = 0;
  /** False once the peer may have stopped framing somewhere beyond a gap. */
  mayScanAhead = true;
  /** The start of a frame whose end has not come, and how much of it is here. */
  private partial: Buffer | undefined = undefined;
  private partialLength = 0;
  /** This takes the place of `partial` for a frame whose payload is handed on as it arrives. */
  private streamed: FrameReader | undefined = undefined;
  /** The payload of a jumbo frame may hold anything that a regular frame does, so markers prove nothing after one. */
  private hasSeenJumbo = false;
  private scannedAhead: Set<number> | undefined = undefined;
  /** The options of the header that came with the bytes being read. They follow its Prefix options. */
  private outer: Buffer | undefined = undefined;

  /** The stream is not framed before this position. */
  private rawEnd: number;

  /** `rawBytes` follow the peer's SYN without frames (C.3). `onOwnOptions` gets each frame's options, in order. */
  constructor(
    private readonly host: Services,
    private readonly ends: StreamEnds,
    rawBytes: number,
    private readonly onOwnOptions: (options: OptionCursor) => void,
  ) {
    this.rawEnd = ends.synDataBytes + rawBytes;
  }

  get isFraming(): boolean {
    return this.rawEnd !== Infinity;
  }

  get objectionToEnd(): Failure | undefined {
    return this.partial || this.streamed?.mayEnd === false ? CUT_SHORT : undefined;
  }

  /** Takes all that follows the frame being read as plain data. */
  stopFraming(): void {
    this.rawEnd = Infinity;
  }

  take(bytes: Buffer, position: number, outer: Buffer | undefined): number | Failure {
    const { sink } = this.ends;
    this.outer = outer;
    let at = this.partial && bytes.length > 0 ? this.complete(bytes, position) : 0;
    if (at < 0) return BROKEN;
    while (at < bytes.length) {
      if (this.streamed) {
        const isFirstPiece = this.streamed.length === 0;
        const used = this.stream(this.streamed, bytes.subarray(at));
        if (typeof used === 'number') at += used;
        else if (isFirstPiece) return this.refuse(used, at);
        else return used === 'innerSpaceOptionsTooLong' ? TOO_LONG : BROKEN;
        continue;
      }
      if (position + at < this.rawEnd) {
        const end = Math.min(bytes.length, this.rawEnd - position);
        this.flushOuter();
        sink.addData(bytes.subarray(at, end));
        this.ackElicitingBytes += end - at;
        at = end;
        continue;
      }
      const [end, stop] = this.read(bytes, at, position + at);
      at = end;
      if (stop === FrameStop.Options || at === bytes.length) continue;
      const marker = at + padAt(position + at);
      // C++ takes a jumbo frame for one with an unknown Len.
      const hasInSpace = stop !== FrameStop.Malformed && marker + SHORT_INSPACE_BYTES <= bytes.length;
      if (hasInSpace && isStreamed(bytes, marker)) {
        this.streamed = new FrameReader(position + at);
      } else if (stop === FrameStop.Incomplete) {
        this.partial = Buffer.alloc(0);
        this.partialLength = 0;
        if (this.complete(bytes.subarray(at), position + at) < 0) return BROKEN;
        at = bytes.length;
      } else {
        return this.refuse(stop === FrameStop.UnknownLen ? 'innerSpaceLen' : 'innerSpaceMalformed', at);
      }
    }
    this.flushOuter();
    return at;
  }

  /** Processes the Prefix options of the whole frames in `bytes`. Returns true if it holds only option-only frames. */
  scanAhead(bytes: Buffer, position: number): boolean {
    const { native } = this.host.engine;
    let optionOnlyBytes = 0;
    if (!this.mayScanAhead || this.hasSeenJumbo || position < this.rawEnd) return false;
    // A sender that begins a frame before it has the payload cannot encode the zeros that come later.
    const from = this.streamed?.hasHead
      ? Math.max(0, this.streamed.position + this.streamed.sds - position)
      : 0;
    for (
      let marker = from + padAt(position + from);
      marker + SHORT_INSPACE_BYTES <= bytes.length;
      marker += 4
    ) {
      if (bytes[marker] !== 0 || bytes[marker + 1] !== 0) continue;
      this.hasSeenJumbo = isJumbo(bytes, marker);
      if (this.hasSeenJumbo) return false;
      const mayHavePrefix = (bytes[marker + 3] & 1) === 1 || (bytes[marker + 7] & 3) === 2;
      // SDS counts the pad, and only the frame before this one could say how long that is.
      for (let pad = 0; mayHavePrefix && pad < 4; pad++) {
        const copy = decodeCopy(native, bytes, marker - pad, position + marker - pad);
        if (!copy || !this.isSound(copy, frame.read(copy, 0, position + marker - pad))) continue;
        if (frame.isOptionsOnly) optionOnlyBytes += frame.end;
        this.scannedAhead ??= new Set();
        if (
          frame.suffix > frame.prefix &&
          !this.scannedAhead.has(position + marker) &&
          this.scannedAhead.size < MAX_SCANNED_AHEAD
        ) {
          this.scannedAhead.add(position + marker);
          this.process(copy, frame.prefix, frame.suffix, true, true);
        }
        break;
      }
      marker += Math.max(0, bytes.readUInt16BE(marker + 4) - 8) & ~3;
    }
    return optionOnlyBytes >= bytes.length;
  }

  /** By 2.4, the segment is dropped from the frame at `at` on, and what came before that is acknowledged. */
  private refuse(fault: FrameFault, at: number): number {
    this.streamed = undefined;
    this.host.counters.drop(fault);
    return at;
  }

  /** Hands on what `bytes` has of a streamed frame, or nothing if it shows a fault. Returns the bytes used. */
  private stream(reader: FrameReader, bytes: Buffer): number | FrameFault {
    const hadHead = reader.hasHead;
    const headBytes = reader.readHead(bytes);
    const payload = reader.readPayload(bytes.subarray(headBytes));
    if (reader.fault) return reader.fault;
    this.hasSeenJumbo ||= reader.isJumbo;
    if (!reader.hasHead) return headBytes;
    if (!hadHead && !this.processHead(reader)) return 'innerSpaceMalformed';
    this.flushOuter();
    if (payload.length > 0) this.ends.sink.addData(payload);
    this.ackElicitingBytes += payload.length;
    if (reader.isComplete) this.streamed = undefined;
    return headBytes + payload.length;
  }

  /** Returns false if the options are malformed. */
  private processHead({ prefix, suffix, position, marker, suffixAt }: FrameReader): boolean {
    if (!isWellFormed(prefix, 0, prefix.length) || !isWellFormed(suffix, 0, suffix.length)) return false;
    if (prefix.length > 0)
      this.process(prefix, 0, prefix.length, true, !this.scannedAhead?.delete(position + marker), true);
    this.flushOuter();
    if (suffix.length > 0) this.process(suffix, 0, suffix.length, false, true, true);
    this.uncountedBytes += suffixAt;
    this.ackElicitingBytes += suffix.length;
    return true;
  }

  /**
   * Adds to `partial`, and reads it if that makes it whole, or passes it on if it proves to be streamed.
   * Returns the bytes used, or -1 if it is malformed.
   */
  private complete(bytes: Buffer, position: number): number {
    const start = position - this.partialLength;
    const headBytes = padAt(start) + SHORT_INSPACE_BYTES;
    for (let at = 0; ; ) {
      let partial = this.partial as Buffer;
      const needed = this.partialLength < headBytes ? headBytes : partial.readUInt16BE(headBytes - 4);
      if (partial.length < needed) {
        this.partial = Buffer.allocUnsafeSlow(needed);
        partial.copy(this.partial);
        partial = this.partial;
      }
      const copied = bytes.copy(partial, this.partialLength, at);
      at += copied;
      this.partialLength += copied;
      if (this.partialLength < needed) return at;
      if (needed === headBytes && isStreamed(partial, padAt(start))) {
        this.partial = undefined;
        this.streamed = new FrameReader(start);
        return typeof this.stream(this.streamed, partial) === 'number' ? at : -1;
      }
      const [end, stop] = this.read(partial, 0, start);
      if (stop > FrameStop.Options) return -1;
      if (end === 0) continue;
      this.partial = undefined;
      return at;
    }
  }

  /** Decodes and hands on the frames from `from` on. Returns where it stopped, and why. */
  private read(bytes: Buffer, from: number, position: number): [end: number, stop: FrameStop] {
    const { sink } = this.ends;
    const result = this.host.engine.native.decodeFrames(bytes, from, bytes.length, position & 3);
    const end = from + Math.floor(result / FrameStop.Count);
    let stop: FrameStop = result % FrameStop.Count;
    let [at, runStart, runEnd] = [from, from, from];
    const flushRun = (next: number): void => {
      if (runEnd > runStart) sink.addData(bytes.subarray(runStart, runEnd));
      runStart = next;
      runEnd = next;
    };
    while (at < end) {
      const {
        marker,
        prefix,
        suffix,
        payload,
        end: next,
        isOptionsOnly,
      } = frame.read(bytes, at, position + at - from);
      if (payload > prefix) {
        if (!this.isSound(bytes, frame)) {
          stop = FrameStop.Malformed;
          break;
        }
        flushRun(payload);
        if (suffix > prefix)
          this.process(
            bytes,
            prefix,
            suffix,
            true,
            !this.scannedAhead?.delete(position + marker - from),
            true,
          );
      }
      this.flushOuter();
      if (payload > suffix) this.process(bytes, suffix, payload, false, true, true);
      // Short payloads are moved together, so that the application gets one chunk.
      if (runEnd === runStart || next - payload >= Capacity.SharedPayloadBytes) flushRun(payload);
      else bytes.copyWithin(runEnd, payload, next);
      runEnd += next - payload;
      this.uncountedBytes += suffix - at;
      if (!isOptionsOnly) this.ackElicitingBytes += next - at;
      at = next;
    }
    flushRun(at);
    return [at, stop];
  }

  private isSound(bytes: Buffer, { prefix, suffix, payload }: Frame): boolean {
    return isWellFormed(bytes, prefix, suffix) && isWellFormed(bytes, suffix, payload);
  }

  /**
   * Hands on one kind of a frame's options. `isNew` is false if `scanAhead` has already delivered them. Inner Space's
   * own options take effect only if `isInOrder` is set.
   */
  private process(
    bytes: Buffer,
    from: number,
    to: number,
    isPrefix: boolean,
    isNew: boolean,
    isInOrder = false,
  ): void {
    if (isInOrder) this.onOwnOptions(cursor.reset(bytes, from, to, to));
    if (isNew) this.ends.deliverOptions(bytes, from, to, isPrefix);
  }

  private flushOuter(): void {
    if (this.outer) this.ends.sink.addOptions(this.outer);
    this.outer = undefined;
  }
}
