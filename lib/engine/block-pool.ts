import type { NativeEngine } from './addon';

export const SMALL_BLOCK_BYTES = 2048;
const LARGE_BLOCK_BYTES = 65536;
const SPARE_BYTES_PER_SIZE = 4 << 20;

/** A piece of a send buffer. C++ knows it by its id, and sends from it directly. */
export interface Block {
  readonly id: number;
  readonly bytes: Buffer;
  /** The positions in the stream that it covers, while it is in use. */
  start: number;
  end: number;
}

/** The send blocks of a stack. A connection holds some only while it has unacknowledged data. */
export class BlockPool {
  bytesInUse = 0;
  private readonly spareSmall: Block[] = [];
  private readonly spareLarge: Block[] = [];
  private readonly freeIds: number[] = [];
  private readonly registered: (Block | undefined)[] = [];

  constructor(private readonly native: NativeEngine) {}

  take(large: boolean): Block {
    const block =
      (large ? this.spareLarge : this.spareSmall).pop() ??
      this.create(large ? LARGE_BLOCK_BYTES : SMALL_BLOCK_BYTES);
    this.bytesInUse += block.bytes.length;
    return block;
  }

  give(block: Block): void {
    const size = block.bytes.length;
    const spare = size === LARGE_BLOCK_BYTES ? this.spareLarge : this.spareSmall;
    this.bytesInUse -= size;
    if (spare.length * size < SPARE_BYTES_PER_SIZE) {
      spare.push(block);
      return;
    }
    this.native.setBlock(block.id, undefined);
    this.registered[block.id] = undefined;
    this.freeIds.push(block.id);
  }

  private create(size: number): Block {
    const block = {
      id: this.freeIds.pop() ?? this.registered.length,
      bytes: Buffer.allocUnsafeSlow(size),
      start: 0,
      end: 0,
    };
    this.registered[block.id] = block;
    this.native.setBlock(block.id, block.bytes);
    return block;
  }
}
