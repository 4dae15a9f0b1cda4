// This folder holds a connection's two byte streams, with the options that belong to them. They stand between the
// socket and the protocol, and outlive any one handshake. send-buffer.ts is ours, and receive-buffer.ts the peer's.
import { type Block, type BlockPool, BORROWED, SMALL_BLOCK_BYTES } from '../../engine/block-pool';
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
  /** The bytes that it holds, which are the last ones before `end`. */
  length = 0;
  /** Whether a FIN follows `end`. */
  ended = false;
  segmentOptions = NO_BYTES;
  /** The two ends of a linked list of blocks. */
  private lowest: Block | undefined = undefined;
  private highest: Block | undefined = undefined;
  private bindings = NO_BINDINGS;
  /** An upper bound on the length of the longest binding. */
  private bindingBound = 0;

  /** Whether any options are bound to its bytes, or are to go on every segment. */
  get hasOptions(): boolean {
    return this.bindings.length > 0 || this.segmentOptions.length > 0;
  }

  /** Whether the application has taken away the memory of a buffer that it lent, as a transfer does. */
  get hasLostBytes(): boolean {
    for (let block = this.lowest; block; block = block.higher)
      if (block.bytes.length < block.size) return true;
    return false;
  }

  append(pool: BlockPool, chunk: Buffer, from: number, to: number): void {
    for (let at = from; at < to; ) {
      let block = this.highest;
      if (!block || this.end === block.end) {
        // What lies between borrowed blocks is mostly a short header.
        const expected = to - at + (block?.id === BORROWED ? 0 : this.length);
        block = this.addBlock(pool.take(expected > 4 * SMALL_BLOCK_BYTES));
      }
      const length = Math.min(to - at, block.end - this.end);
      if (length === chunk.length) block.bytes.set(chunk, this.end - block.start);
      else chunk.copy(block.bytes, this.end - block.start, at, at + length);
      at += length;
      this.end += length;
      this.length += length;
    }
  }

  /** As `append`, but without a copy, so `bytes` must not change until they are released. */
  borrow(pool: BlockPool, bytes: Buffer): void {
    this.addBlock(pool.borrow(bytes));
    this.extend(bytes.length);
  }

  /** Replaces with a copy whatever has not been released of the bytes that `borrow` has just added. */
  copyLastBorrowed(pool: BlockPool): void {
    const block = this.highest;
    if (block?.id !== BORROWED) return;
    const from = Math.max(block.start, this.end - this.length);
    this.highest = block.lower;
    if (block.lower) block.lower.higher = undefined;
    else this.lowest = undefined;
    pool.give(block);
    this.extend(from - this.end);
    this.append(pool, block.bytes, from - block.start, block.size);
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
    this.end = position;
  }

  /** Returns a block with room for `length` more bytes in one piece. The caller writes them and calls `extend`. */
  reserve(pool: BlockPool, length: number, isBulk: boolean): Block {
    const { highest } = this;
    if (highest && this.end + length <= highest.end) return highest;
    return this.addBlock(pool.take(isBulk || length > SMALL_BLOCK_BYTES));
  }

  extend(length: number): void {
    this.end += length;
    this.length += length;
  }

  copyInto(target: Buffer, targetAt: number, from: number, to: number): void {
    for (let at = from, block = this.blockAt(from); block && at < to; block = block.higher) {
      const end = Math.min(to, block.end);
      if (block.bytes.length < block.size) target.fill(0, targetAt + at - from, targetAt + end - from);
      else block.bytes.copy(target, targetAt + at - from, at - block.start, end - block.start);
      at = end;
    }
  }

  copy(from: number, to: number): Buffer {
    const bytes = Buffer.allocUnsafe(to - from);
    this.copyInto(bytes, 0, from, to);
    return bytes;
  }

  /** Makes these bytes the payload of the send command that `writer` is building. They are not copied. */
  writePayload(writer: SegmentWriter, from: number, to: number): void {
    for (let at = from, block = this.blockAt(from); block && at < to; block = block.higher) {
      const length = Math.min(to, block.end) - at;
      writer.payload(block, at - block.start, length);
      at += length;
    }
  }

  /** Forgets everything before `position`. */
  release(pool: BlockPool, position: number): void {
    const { bindings } = this;
    this.length = position < this.end ? this.end - position : 0;
    for (let block = this.lowest; block && Math.min(this.end, block.end) <= position; block = this.lowest) {
      this.lowest = block.higher;
      if (block.higher) block.higher.lower = undefined;
      else this.highest = undefined;
      block.higher = undefined;
      pool.give(block);
    }
    while (bindings.length > 0 && (bindings.first as Binding).start < position) bindings.shift();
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
    const options = last?.start === position ? Buffer.concat([last.options, option]) : option;
    if (last?.start === position) last.options = options;
    else this.bindings.push({ start: position, options });
    this.bindingBound = Math.max(this.bindingBound, options.length);
  }

  optionsAt(position: number): Buffer {
    const { bindings } = this;
    const { last } = bindings;
    const binding = !last || position >= last.start ? last : bindings.at(floorIndex(bindings, position));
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
    const { bindings } = this;
    if (bindings.length === 0 || position >= (bindings.last as Binding).start) return Infinity;
    return (bindings.at(floorIndex(bindings, position) + 1) as Binding).start;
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

  /** New data is sent from near the end and lost data from near the start, so the search begins at the nearer. */
  private blockAt(position: number): Block | undefined {
    const isNearEnd = 2 * (this.end - position) < this.length;
    let block = isNearEnd ? this.highest : this.lowest;
    if (isNearEnd) while (block && block.start > position) block = block.lower;
    else while (block && block.end <= position) block = block.higher;
    return block;
  }

  /** Gives up whatever room is left in the block before it. */
  private addBlock(block: Block): Block {
    const { highest } = this;
    block.start = this.end;
    block.end = this.end + block.size;
    block.lower = highest;
    if (highest) {
      highest.end = this.end;
      highest.higher = block;
    } else {
      this.lowest = block;
    }
    this.highest = block;
    return block;
  }
}
