// A TLS socket holds writes back, and joins them into records. So an option for its next plaintext cannot be bound to
// the next byte of the widetcp socket beneath it at once. It travels with its write instead, and is bound when that
// write's turn comes, by which time the ciphertext of every earlier one has been passed down.
import type { Socket as NodeSocket } from 'node:net';
import { isUint8Array } from 'node:util/types';
import type { Socket } from '../net/socket';
import type { Callback } from '../net/writer';
import type { ApplicationOption } from '../packet/application-options';
import type { ReceivedOption } from '../packet/options';
import { codedError } from '../util/errors';

type Chunks = { chunk: object; encoding: BufferEncoding }[];

export class OutgoingOptions {
  /** The options for the next write. */
  private waiting: ReceivedOption[] = [];
  private readonly ofChunk = new WeakMap<object, ReceivedOption[]>();

  constructor(
    private readonly outer: NodeSocket,
    private readonly inner: Socket,
  ) {
    this.markWrites();
    this.bindInTurn();
    // node:http2 writes from C++, so with it an option belongs to no write.
    outer.once('secure', () => this.isHttp2 && this.bind(this.waiting.splice(0)));
  }

  add(option: ApplicationOption): void {
    const copy = this.inner.checkOption(option, this.waiting);
    if (this.outer.writableEnded)
      throw codedError(
        'ERR_STREAM_WRITE_AFTER_END',
        'sendOption() came after end(), so no byte is left to carry it. Call it first.',
      );
    if (this.isHttp2) this.inner.sendOption(copy);
    else this.waiting.push(copy);
  }

  private get isHttp2(): boolean {
    return Reflect.get(this.outer, 'alpnProtocol') === 'h2';
  }

  private markWrites(): void {
    const { outer } = this;
    for (const name of ['write', 'end'] as const) {
      const method = outer[name];
      const marking = (chunk: unknown, encoding: unknown, callback: unknown): unknown =>
        Reflect.apply(method, outer, [this.mark(chunk, encoding), encoding, callback]);
      Object.assign(outer, { [name]: marking });
    }
  }

  /** Returns a Buffer of its own for a chunk that has options, since the application may write the same one twice. */
  private mark(chunk: unknown, encoding: unknown): unknown {
    if (
      this.waiting.length === 0 ||
      !(typeof chunk === 'string' || isUint8Array(chunk)) ||
      chunk.length === 0
    )
      return chunk;
    const { defaultEncoding } = Reflect.get(this.outer, '_writableState');
    const bytes =
      typeof chunk === 'string'
        ? Buffer.from(chunk, typeof encoding === 'string' ? encoding : defaultEncoding)
        : Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length);
    this.ofChunk.set(bytes, this.waiting.splice(0));
    return bytes;
  }

  private bindInTurn(): void {
    const { outer, ofChunk } = this;
    const { _write, _writev, _final } = outer;
    outer._write = (chunk, encoding, callback) => {
      if (this.bind(ofChunk.get(chunk), callback)) _write.call(outer, chunk, encoding, callback);
    };
    const writeInGroups = (chunks: Chunks, callback: Callback): void => {
      const cut = chunks.findIndex(({ chunk }, index) => index > 0 && ofChunk.has(chunk));
      if (!this.bind(ofChunk.get(chunks[0].chunk), callback)) return;
      if (cut < 0) _writev?.call(outer, chunks, callback);
      else
        _writev?.call(outer, chunks.slice(0, cut), (error) =>
          error ? callback(error) : writeInGroups(chunks.slice(cut), callback),
        );
    };
    outer._writev = writeInGroups;
    outer._final = (callback) => {
      if (this.bind(this.waiting.splice(0), callback)) _final.call(outer, callback);
    };
  }

  /** Returns false if the options no longer fit. */
  private bind(
    options: readonly ReceivedOption[] = [],
    onError: Callback = (error) => this.outer.destroy(error as Error),
  ): boolean {
    try {
      for (const option of options) this.inner.sendOption(option);
      return true;
    } catch (error) {
      onError(error as Error);
      return false;
    }
  }
}
