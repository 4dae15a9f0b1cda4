// This folder holds a connection's two byte streams, with the options that belong to them. They stand between the
// socket and the protocol, and outlive any one handshake. send-buffer.ts is ours, and receive-buffer.ts the peer's.
import { type Block, type BlockPool, SMALL_BLOCK_BYTES } from '../../engine/block-pool';
import type { Engine } from '../../engine/engine';
import type { SegmentWriter } from '../../engine/segment-writer';
import { NO_BYTES } from '../../packet/header';
import { floorIndex, Queue } from '../../util/queue';

/** The options bound to the byte at `start`, back to back. */
interface Binding {
  readonly start: number;
  options: Buffer;
}

/** All connections that have never bound an option share this empty queue. */
const NO_BINDINGS = new Queue<Binding>();

/** Holds what the application has written until the peer acknowledges it. It outlives a failed handshake. */
export class SendBuffer {
  /** The position after the last byte written. */
  end = 0;
  /** Whether a FIN follows `end`. */
  ended = false;
  segmentOptions = NO_BYTES;
  private start = 0;
  private readonly blocks = new Queue<Block>();
  private bindings = NO_BINDINGS;
  /** An upper bound on the length of the longest binding. */
  private bindingBound = 0;

  get length(): number {
    return this.end - this.start;
  }

  append(pool: BlockPool, chunk: Buffer, from: number, to: number): void {
    for (let at = from; at < to; ) {
      let block = this.blocks.last;
      if (!block || this.end === block.end)
        block = this.addBlock(pool, this.length + to - at > 4 * SMALL_BLOCK_BYTES);
      const copied = chunk.copy(block.bytes, this.end - block.start, at, to);
      at += copied;
      this.end += copied;
    }
  }

  /** Has a FIN follow what has been written. */
  close(): void {
    this.ended = true;
  }

  /** Sets the options that go on every segment. */
  setSegmentOptions(options: Buffer): void {
    this.segmentOptions = options;
  }

  /** Makes an empty buffer begin at `position`. */
  skipTo(position: number): void {
    this.start = position;
    this.end = position;
  }

  /** Returns a block with room for `length` more bytes in one piece. The caller writes them and moves `end`. */
  reserve(pool: BlockPool, length: number, isBulk: boolean): Block {
    const { last } = this.blocks;
    if (last && this.end + length <= last.end) return last;
    if (last) last.end = this.end;
    return this.addBlock(pool, isBulk || length > SMALL_BLOCK_BYTES);
  }

  copyInto(target: Buffer, targetAt: number, from: number, to: number): void {
    for (let at = from, index = floorIndex(this.blocks, from); at < to; index++) {
      const block = this.blocks.at(index) as Block;
      at += block.bytes.copy(
        target,
        targetAt + at - from,
        at - block.start,
        Math.min(to, block.end) - block.start,
      );
    }
  }

  copy(from: number, to: number): Buffer {
    const bytes = Buffer.allocUnsafe(to - from);
    this.copyInto(bytes, 0, from, to);
    return bytes;
  }

  /** Makes these bytes the payload of the send command that `writer` is building. They are not copied. */
  writePayload(writer: SegmentWriter, from: number, to: number): void {
    for (let at = from, index = floorIndex(this.blocks, from); at < to; index++) {
      const block = this.blocks.at(index) as Block;
      const length = Math.min(to, block.end) - at;
      writer.payload(block.id, at - block.start, length);
      at += length;
    }
  }

  /** Forgets everything before `position`. */
  release(pool: BlockPool, position: number): void {
    const { blocks, bindings } = this;
    this.start = Math.min(position, this.end);
    for (let block = blocks.first; block; block = blocks.first) {
      if (Math.min(this.end, block.end) > position) break;
      pool.give(block);
      blocks.shift();
    }
    while (bindings.first && bindings.first.start < position) bindings.shift();
  }

  /** Forgets everything, sent or not. */
  discard({ writer, blocks }: Engine): void {
    // Segments that are still queued may point into the blocks.
    if (this.length > 0) writer.transmit();
    this.release(blocks, Infinity);
  }

  /** Binds `option` to the byte at `position`, which must not be less than in the last call. */
  bind(position: number, option: Buffer): void {
    if (this.bindings === NO_BINDINGS) this.bindings = new Queue();
    const { last } = this.bindings;
    if (last?.start === position) last.options = Buffer.concat([last.options, option]);
    else this.bindings.push({ start: position, options: option });
    this.bindingBound = Math.max(this.bindingBound, (this.bindings.last as Binding).options.length);
  }

  optionsAt(position: number): Buffer {
    if (position > (this.bindings.last?.start ?? -1)) return NO_BYTES;
    const binding = this.bindings.at(floorIndex(this.bindings, position));
    return binding?.start === position ? binding.options : NO_BYTES;
  }

  /** Forgets the first binding, which has been sent by other means. */
  dropBinding(): void {
    this.bindings.shift();
  }

  /** Returns all the options that are waiting to be sent or acknowledged. */
  allOptions(): Buffer {
    const bound = Array.from(
      { length: this.bindings.length },
      (_, index) => (this.bindings.at(index) as Binding).options,
    );
    return Buffer.concat([this.segmentOptions, ...bound]);
  }

  /** The next position after this one that has options, and so must begin a segment. */
  nextBinding(position: number): number {
    return this.bindings.at(floorIndex(this.bindings, position) + 1)?.start ?? Infinity;
  }

  /** Returns the option bytes that the fullest segment needs. The answer is exact only if it is more than `room`. */
  optionBytesNeeded(room: number, segmentOptions = this.segmentOptions): number {
    if (segmentOptions.length + this.bindingBound > room) {
      this.bindingBound = 0;
      for (let index = 0; index < this.bindings.length; index++) {
        this.bindingBound = Math.max(this.bindingBound, (this.bindings.at(index) as Binding).options.length);
      }
    }
    return segmentOptions.length + this.bindingBound;
  }

  private addBlock(pool: BlockPool, large: boolean): Block {
    const block = pool.take(large);
    block.start = this.end;
    block.end = this.end + block.bytes.length;
    this.blocks.push(block);
    return block;
  }
}
