// The sending half of an upgraded connection (2.3.1).
import { type Block, SMALL_BLOCK_BYTES } from '../../engine/block-pool';
import type { Engine } from '../../engine/engine';
import { NO_BYTES } from '../../packet/header';
import type { SendBudget, SendBuffer, StreamEncoder, StreamEnds } from '../../tcp/extension';
import { headBytes, writeHead } from './frame';

export class Framer implements StreamEncoder {
  /** False after a ModeSwitch, when the stream goes as it is. */
  isFraming = true;
  /** Suffix options of our own for the next frame, and whether framing ends with it. */
  private control = NO_BYTES;
  private controlIsLast = false;
  /** The block that holds frames that are written but not yet ZOMBI-encoded, and the position where those begin. */
  private block: Block | undefined = undefined;
  private encodedTo = 0;

  private readonly source: SendBuffer;
  private readonly wire: SendBuffer;
  /** How far the source has been moved to the wire. */
  private taken: number;
  /** The wire is not framed before this position. */
  private readonly rawEnd: number;

  /** `rawBytes` follow the SYN without frames (C.3). `onUnframed` runs whenever data is sent after a ModeSwitch. */
  constructor(
    private readonly engine: Engine,
    { source, wire }: StreamEnds,
    rawBytes: number,
    private readonly onUnframed: () => void,
  ) {
    this.source = source;
    this.wire = wire;
    this.taken = wire.end;
    this.rawEnd = wire.end + rawBytes;
    source.release(engine.blocks, this.taken);
  }

  get hasPending(): boolean {
    const { source, taken } = this;
    // After a ModeSwitch, the options of every segment move from the frames back to the header.
    if (!this.isFraming && this.wire.segmentOptions !== source.segmentOptions)
      this.wire.setSegmentOptions(source.segmentOptions);
    // A Suffix option can go without data, but an Outer Option needs a byte or a FIN to go with.
    return (
      taken < source.end ||
      this.control.length > 0 ||
      ((this.isFraming || source.ended) && source.optionsAt(taken).length > 0)
    );
  }

  /** Whether the frame that ends framing has been decided on. */
  get isEnding(): boolean {
    return this.controlIsLast;
  }

  /** Queues a ModeSwitch option for the next frame. With `isLast`, no frame follows that one. */
  addControl(option: Buffer, isLast: boolean): void {
    if (this.controlIsLast || this.wire.ended) return;
    // An answer that has not left yet is out of date.
    this.control = option;
    this.controlIsLast = isLast;
  }

  encode(budget: SendBudget): void {
    const { wire, source } = this;
    const start = wire.end;
    if (this.isFraming && start >= this.rawEnd) {
      const isOffloaded = budget.isOffloaded && source.segmentOptions.length === 0;
      while (this.isFraming && this.hasPending && this.addFrame(budget, start, isOffloaded));
      this.applyZombi();
    } else {
      this.copyRaw(this.isFraming ? Math.min(budget.bytes, this.rawEnd - start) : budget.bytes, budget);
    }
    source.release(this.engine.blocks, this.taken);
    if (!this.isFraming) this.onUnframed();
  }

  encodeOptionsOnly(options: Buffer): boolean {
    if (this.wire.end < this.rawEnd) return false;
    this.add(options, NO_BYTES, 0);
    this.applyZombi();
    return true;
  }

  /** Returns whether another frame may follow in the same burst. */
  private addFrame(
    { bytes, segmentSize, mayBeShort }: SendBudget,
    start: number,
    isOffloaded: boolean,
  ): boolean {
    const { wire, source, taken, control } = this;
    const left = start + bytes - wire.end;
    const bound = source.optionsAt(taken);
    const suffix = control.length > 0 ? Buffer.concat([bound, control]) : bound;
    const head = headBytes(wire.end, source.segmentOptions, suffix);
    const room = (isOffloaded ? left : Math.min(left, segmentSize)) - head;
    if (room <= 0 && wire.end > start) return false;
    const stretch = Math.min(source.nextBinding(taken), source.end) - taken;
    // A short frame waits if more data could fill it, as in the Nagle algorithm (RFC 9293 3.7.4).
    const mayGrow =
      taken + stretch === source.end && stretch > 0 && stretch < room && head + stretch < segmentSize;
    if (mayGrow && !mayBeShort && control.length === 0 && !(isOffloaded && wire.end > start)) return false;
    const length = Math.min(stretch, Math.max(room, suffix.length > 0 ? 0 : 1));
    if (bound.length > 0) source.dropBinding();
    this.add(source.segmentOptions, suffix, length);
    this.control = NO_BYTES;
    this.isFraming = !this.controlIsLast;
    return isOffloaded || head + length === segmentSize;
  }

  private add(prefix: Buffer, suffix: Buffer, length: number): void {
    const { wire, source, taken } = this;
    const head = headBytes(wire.end, prefix, suffix);
    const block = wire.reserve(this.engine.blocks, head + length, source.end - taken > 4 * SMALL_BLOCK_BYTES);
    if (block !== this.block) {
      this.applyZombi();
      this.block = block;
      this.encodedTo = wire.end;
    }
    const at = wire.end - block.start;
    writeHead(block.bytes, at, wire.end, head + length, prefix, suffix);
    source.copyInto(block.bytes, at + head, taken, taken + length);
    wire.extend(head + length);
    this.taken += length;
  }

  /** Applies ZOMBI (appendix A), which replaces the zeros in each frame so that only its marker has them. */
  private applyZombi(): void {
    const { block, encodedTo } = this;
    if (block)
      this.engine.native.encodeFrames(
        block.bytes,
        encodedTo - block.start,
        this.wire.end - block.start,
        encodedTo & 3,
      );
    this.block = undefined;
  }

  /** Moves up to `most` bytes to the wire without frames. */
  private copyRaw(most: number, { segmentSize, mayBeShort }: SendBudget): void {
    const { wire, source, taken } = this;
    const options = source.optionsAt(taken);
    let length = Math.min(most, source.nextBinding(taken) - taken, source.end - taken);
    if (!mayBeShort && taken + length === source.end) length -= length % segmentSize;
    if (length === 0 && taken < source.end) return;
    if (options.length > 0) {
      source.dropBinding();
      wire.bind(wire.end, options);
    }
    if (length === 0) return;
    const block = wire.reserve(this.engine.blocks, length, false);
    source.copyInto(block.bytes, wire.end - block.start, taken, taken + length);
    wire.extend(length);
    this.taken += length;
  }
}
