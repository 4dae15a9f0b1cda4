import { type Endpoint, MIN_BORROWED_BYTES } from '../tcp/connection/endpoint';

export type Callback = (error?: Error | null) => void;
export type Chunks = readonly { chunk: Buffer }[];

/** Buffers that were made from strings, and that the application has therefore never seen. */
const encodedStrings = new WeakSet<Buffer>();

/** Encodes a long string ahead of the stream, so that its bytes can be sent from where they are. */
export function encodeLongString(
  chunk: unknown,
  encoding: unknown,
  defaultEncoding: BufferEncoding,
): unknown {
  if (typeof chunk !== 'string' || chunk.length < MIN_BORROWED_BYTES) return chunk;
  const name = !encoding || typeof encoding === 'function' ? defaultEncoding : (encoding as string);
  if (!Buffer.isEncoding(name)) return chunk;
  const bytes = Buffer.from(chunk, name);
  encodedStrings.add(bytes);
  return bytes;
}

/** Moves a stream's writes into an endpoint's send buffer, as fast as there is room. */
export class Writer {
  /** The bytes of the writes that have called back. */
  written = 0;
  /** Whether the application has promised never to change a buffer that it has written. */
  areImmutable = false;
  private chunks: Chunks | undefined = undefined;
  private index = 0;
  private offset = 0;
  private callback: Callback | undefined = undefined;

  constructor(private readonly endpoint: Endpoint) {}

  get isBusy(): boolean {
    return this.chunks !== undefined;
  }

  get hasData(): boolean {
    return this.chunks !== undefined && this.chunks.length > 0;
  }

  /** Starts a write. A stream has only one at a time, and its end is treated as a write of no chunks. */
  begin(chunks: Chunks, callback: Callback): void {
    this.chunks = chunks;
    this.index = 0;
    this.offset = 0;
    this.callback = callback;
  }

  /** Makes a whole write at once if there is room for it, and returns whether there was. No other may be under way. */
  writeWhole(chunk: Buffer): boolean {
    if (!this.endpoint.writeWhole(chunk)) return false;
    this.written += chunk.length;
    return true;
  }

  /** Copies as much as fits in the send buffer, and returns whether any byte did. */
  advance(): boolean {
    const { endpoint, chunks = [] } = this;
    const before = endpoint.sendBuffer.end;
    for (; this.index < chunks.length; this.index++, this.offset = 0) {
      const { chunk } = chunks[this.index];
      const isImmutable =
        this.areImmutable || (chunk.length >= MIN_BORROWED_BYTES && encodedStrings.has(chunk));
      this.offset = endpoint.write(chunk, this.offset, isImmutable);
      if (this.offset < chunk.length) break;
    }
    return endpoint.sendBuffer.end > before;
  }

  /** Calls back if the whole write has been copied. */
  settle(): void {
    if (this.index !== this.chunks?.length) return;
    for (let index = 0; index < this.index; index++) this.written += this.chunks[index].chunk.length;
    this.abandon()?.();
  }

  /** Forgets the write, and returns its callback. */
  abandon(): Callback | undefined {
    const { callback } = this;
    this.chunks = undefined;
    this.callback = undefined;
    return callback;
  }
}
