// The receiving half of an upgraded connection (2.3.2.2 and 2.4).
import { Capacity, FrameStop } from '../../engine/layout';
import type { Connection } from '../../tcp/connection';
import type { Failure } from '../../tcp/settings';
import { isApplicationOption, OptionCursor } from '../../wire/options';
import { decodeCopy, Frame, padAt, SHORT_INSPACE_BYTES } from './frame';

/** Frames beyond a gap whose Prefix options have been processed. Past this many, they wait for their turn. */
const MAX_GLANCED = 4096;

const BROKEN: Failure = {
  code: 'EPROTO',
  detail: 'the peer sent a malformed Inner Space frame, part of which had been acknowledged.',
};
const CUT_SHORT: Failure = { code: 'EPROTO', detail: 'the stream ended inside an Inner Space frame.' };

// One frame is read at a time, so all connections share these.
const frame = new Frame();
const cursor = new OptionCursor(Buffer.alloc(0));

function isWellFormed(bytes: Buffer, from: number, to: number): boolean {
  for (cursor.reset(bytes, from, to, to); cursor.next(); );
  return !cursor.malformed;
}

export class Deframer {
  freeBytes = 0;
  solidBytes = 0;
  /** False once the peer may have stopped framing somewhere beyond a gap. */
  mayGlance = true;
  /** The start of a frame whose end has not come, and how much of it is here. */
  private partial: Buffer | undefined = undefined;
  private partialLength = 0;
  private glanced: Set<number> | undefined = undefined;
  /** The options of the header that came with the bytes being read. They follow its Prefix options. */
  private outer: Buffer | undefined = undefined;

  /** The stream is not framed before `rawEnd`. */
  constructor(
    private readonly connection: Connection,
    private rawEnd: number,
  ) {}

  get isFraming(): boolean {
    return this.rawEnd !== Infinity;
  }

  get objectionToEnd(): Failure | undefined {
    return this.partial && CUT_SHORT;
  }

  /** After the frame being read. */
  stopFraming(): void {
    this.rawEnd = Infinity;
  }

  take(bytes: Buffer, position: number, outer: Buffer | undefined): number | Failure {
    const { inbox } = this.connection.endpoint;
    this.outer = outer;
    let at = this.partial && bytes.length > 0 ? this.complete(bytes, position) : 0;
    if (at < 0) return BROKEN;
    while (at < bytes.length) {
      if (position + at < this.rawEnd) {
        const end = Math.min(bytes.length, this.rawEnd - position);
        this.flushOuter();
        inbox.addData(bytes.subarray(at, end));
        this.solidBytes += end - at;
        at = end;
        continue;
      }
      const [end, stop] = this.read(bytes, at, position + at);
      at = end;
      if (stop === FrameStop.Incomplete && at < bytes.length) {
        this.partial = Buffer.alloc(0);
        this.partialLength = 0;
        if (this.complete(bytes.subarray(at), position + at) < 0) return BROKEN;
        at = bytes.length;
      } else if (stop > FrameStop.Options) {
        this.connection.host.drop(stop === FrameStop.UnknownLen ? 'innerSpaceLen' : 'innerSpaceMalformed');
        return at;
      }
    }
    this.flushOuter();
    return at;
  }

  /** Processes the Prefix options of the whole frames in `bytes`. Returns true if those are asides and nothing else. */
  glance(bytes: Buffer, position: number): boolean {
    const { native } = this.connection.host.engine;
    let asideBytes = 0;
    if (!this.mayGlance || position < this.rawEnd) return false;
    for (let marker = padAt(position); marker + SHORT_INSPACE_BYTES <= bytes.length; marker += 4) {
      if (bytes[marker] !== 0 || bytes[marker + 1] !== 0) continue;
      const mayHavePrefix = (bytes[marker + 3] & 1) === 1 || (bytes[marker + 7] & 3) === 2;
      // SDS counts the pad, and only the frame before this one could say how long that is.
      for (let pad = 0; mayHavePrefix && pad < 4; pad++) {
        const copy = decodeCopy(native, bytes, marker - pad, position + marker - pad);
        if (!copy || !this.isSound(copy, frame.read(copy, 0, position + marker - pad))) continue;
        if (frame.isAside) asideBytes += frame.end;
        this.glanced ??= new Set();
        if (
          frame.suffix > frame.prefix &&
          !this.glanced.has(position + marker) &&
          this.glanced.size < MAX_GLANCED
        ) {
          this.glanced.add(position + marker);
          this.process(copy, frame.prefix, frame.suffix, true, true);
        }
        break;
      }
      marker += Math.max(0, bytes.readUInt16BE(marker + 4) - 8) & ~3;
    }
    return asideBytes >= bytes.length;
  }

  /** Adds to `partial`, and reads it if that makes it whole. Returns the bytes used, or -1 if it is malformed. */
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
      const [end, stop] = this.read(partial, 0, start);
      if (stop > FrameStop.Options) return -1;
      if (end === 0) continue;
      this.partial = undefined;
      return at;
    }
  }

  /** Decodes and hands on the frames from `from` on. Returns where it stopped, and why. */
  private read(bytes: Buffer, from: number, position: number): [end: number, stop: FrameStop] {
    const { inbox } = this.connection.endpoint;
    const result = this.connection.host.engine.native.decodeFrames(bytes, from, bytes.length, position & 3);
    const end = from + Math.floor(result / FrameStop.Count);
    let stop: FrameStop = result % FrameStop.Count;
    let [at, runStart, runEnd] = [from, from, from];
    const flushRun = (next: number): void => {
      if (runEnd > runStart) inbox.addData(bytes.subarray(runStart, runEnd));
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
        isAside,
      } = frame.read(bytes, at, position + at - from);
      if (payload > prefix) {
        if (!this.isSound(bytes, frame)) {
          stop = FrameStop.Malformed;
          break;
        }
        flushRun(payload);
        if (suffix > prefix)
          this.process(bytes, prefix, suffix, true, !this.glanced?.delete(position + marker - from), true);
      }
      this.flushOuter();
      if (payload > suffix) this.process(bytes, suffix, payload, false, true, true);
      // Short payloads are moved together, so that the application gets one chunk.
      if (runEnd === runStart || next - payload >= Capacity.SharedPayloadBytes) flushRun(payload);
      else bytes.copyWithin(runEnd, payload, next);
      runEnd += next - payload;
      this.freeBytes += suffix - at;
      if (!isAside) this.solidBytes += next - at;
      at = next;
    }
    flushRun(at);
    return [at, stop];
  }

  private isSound(bytes: Buffer, { prefix, suffix, payload }: Frame): boolean {
    return isWellFormed(bytes, prefix, suffix) && isWellFormed(bytes, suffix, payload);
  }

  /** `isNew` is false for options that were glanced at. The scheme's own count only `isInOrder`. */
  private process(
    bytes: Buffer,
    from: number,
    to: number,
    isPrefix: boolean,
    isNew: boolean,
    isInOrder = false,
  ): void {
    const { endpoint, agreement } = this.connection;
    for (const session of agreement.sessions) {
      const options = cursor.reset(bytes, from, to, to);
      if (session.codec && isInOrder) session.onInnerOptions?.(options);
      else if (isNew) session.onOptions?.(options);
    }
    if (!isNew || !endpoint.wantsOptions) return;
    const options = cursor
      .reset(bytes, from, to, to)
      .gather((option) => isApplicationOption(option, agreement.sessions));
    if (options.length === 0) return;
    if (isPrefix) endpoint.inbox.addUrgentOptions(options);
    else endpoint.inbox.addOptions(options);
  }

  private flushOuter(): void {
    if (this.outer) this.connection.endpoint.inbox.addOptions(this.outer);
    this.outer = undefined;
  }
}
