import type { Endpoint } from '../tcp/connection/endpoint';

export type Callback = (error?: Error | null) => void;
export type Chunks = readonly { chunk: Buffer }[];

/** Moves a stream's writes into an endpoint's send buffer, as fast as there is room. */
export class Writer {
  /** The bytes of the writes that have called back. */
  written = 0;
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

  /** Copies as much as fits in the send buffer, and returns whether any byte did. */
  advance(): boolean {
    const { endpoint, chunks = [] } = this;
    const before = endpoint.sendBuffer.end;
    for (; this.index < chunks.length; this.index++, this.offset = 0) {
      const { chunk } = chunks[this.index];
      this.offset = endpoint.write(chunk, this.offset);
      if (this.offset < chunk.length) break;
    }
    return endpoint.sendBuffer.end > before;
  }

  /** Calls back if the whole write has been copied. */
  settle(): void {
    if (this.index !== this.chunks?.length) return;
    for (const { chunk } of this.chunks) this.written += chunk.length;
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
