import { type Block, type BlockPool, SMALL_BLOCK_BYTES } from '../engine/block-pool';
import type { SegmentWriter } from '../engine/segment-writer';
import { floorIndex, Queue } from '../util/queue';
import { NO_BYTES } from '../wire/header';

/** The options bound to the byte at `start`, back to back. */
interface Binding {
  readonly start: number;
  options: Buffer;
}

/** Stands in, always empty, for the queue of a connection that has never bound an option. */
const NO_BINDINGS = new Queue<Binding>();

/** What the application has sent and the peer has not acknowledged. It outlives a failed handshake. */
export class Outbox {
  /** The position after the last byte written. */
  end = 0;
  /** Whether a FIN follows `end`. */
  ended = false;
  segmentOptions = NO_BYTES;
  private start = 0;
  private readonly blocks = new Queue<Block>();
  private bindings = NO_BINDINGS;
  /** Never less than the longest binding. */
  private bindingBound = 0;

  get length(): number {
    return this.end - this.start;
  }

  append(pool: BlockPool, chunk: Buffer, from: number, to: number): void {
    for (let at = from; at < to; ) {
      let block = this.blocks.last;
      if (!block || this.end === block.start + block.bytes.length) {
        block = pool.take(this.length + to - at > 4 * SMALL_BLOCK_BYTES);
        block.start = this.end;
        this.blocks.push(block);
      }
      const copied = chunk.copy(block.bytes, this.end - block.start, at, to);
      at += copied;
      this.end += copied;
    }
  }

  /** Adds these bytes to the writer's command. */
  writePayload(writer: SegmentWriter, from: number, to: number): void {
    for (let at = from, index = floorIndex(this.blocks, from); at < to; index++) {
      const block = this.blocks.at(index) as Block;
      const length = Math.min(to, block.start + block.bytes.length) - at;
      writer.payload(block.id, at - block.start, length);
      at += length;
    }
  }

  /** Forgets everything before `position`. */
  release(pool: BlockPool, position: number): void {
    const { blocks, bindings } = this;
    this.start = Math.min(position, this.end);
    for (let block = blocks.first; block; block = blocks.first) {
      if (Math.min(this.end, block.start + block.bytes.length) > position) break;
      pool.give(block);
      blocks.shift();
    }
    while (bindings.first && bindings.first.start < position) bindings.shift();
  }

  /** `position` is never less than that of the last call. */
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

  /** The next position after this one that has options, and so must begin a segment. */
  nextBinding(position: number): number {
    return this.bindings.at(floorIndex(this.bindings, position) + 1)?.start ?? Infinity;
  }

  /** The option bytes that the fullest segment needs, if it is more than `room`; else at most `room`. */
  optionBytesNeeded(room: number, segmentOptions = this.segmentOptions): number {
    if (segmentOptions.length + this.bindingBound > room) {
      this.bindingBound = 0;
      for (let index = 0; index < this.bindings.length; index++) {
        this.bindingBound = Math.max(this.bindingBound, (this.bindings.at(index) as Binding).options.length);
      }
    }
    return segmentOptions.length + this.bindingBound;
  }
}
