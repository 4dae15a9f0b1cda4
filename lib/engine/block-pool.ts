import type { NativeEngine } from './addon';

export const SMALL_BLOCK_BYTES = 2048;
const LARGE_BLOCK_BYTES = 65536;
const SPARE_BYTES_PER_SIZE = 4 << 20;

/** The id of every block whose bytes are the application's own. */
export const BORROWED = -1;

/** A piece of a send buffer. C++ knows it by its id, and sends from it directly. */
export class Block {
  /** The positions in the stream that it covers, and its neighbours there, while it is in use. */
  start = 0;
  end = 0;
  lower: Block | undefined = undefined;
  higher: Block | undefined = undefined;

  constructor(
    readonly id: number,
    readonly bytes: Buffer,
    /** The length that `bytes` had at first. A borrowed buffer can lose its memory. */
    readonly size = bytes.length,
  ) {}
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
    this.bytesInUse += block.size;
    return block;
  }

  /** Makes a block of bytes that will not change, without copying them. */
  borrow(bytes: Buffer): Block {
    this.bytesInUse += bytes.length;
    return new Block(BORROWED, bytes);
  }

  give(block: Block): void {
    const { size } = block;
    const spare = size === LARGE_BLOCK_BYTES ? this.spareLarge : this.spareSmall;
    this.bytesInUse -= size;
    if (block.id === BORROWED) return;
    if (spare.length * size < SPARE_BYTES_PER_SIZE) {
      spare.push(block);
      return;
    }
    this.native.setBlock(block.id, undefined);
    this.registered[block.id] = undefined;
    this.freeIds.push(block.id);
  }

  private create(size: number): Block {
    const block = new Block(this.freeIds.pop() ?? this.registered.length, Buffer.allocUnsafeSlow(size));
    this.registered[block.id] = block;
    this.native.setBlock(block.id, block.bytes);
    return block;
  }
}
