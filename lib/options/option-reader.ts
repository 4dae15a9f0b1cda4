import type { OptionEvent } from '../net/reader';
import { NO_BYTES } from '../packet/header';
import { codedError, invalidType } from '../util/errors';
import { consumedBy, OptionQueue, type OptionSource } from './option-queue';

export interface DataWithOptions {
  data: Buffer;
  /** The options that were bound to the bytes of `data`, and no others. */
  options: OptionEvent[];
}

/**
 * Reads a socket's data together with its options. A reader that pulls data gets 'option' events early, so it could not
 * otherwise tell which bytes they go with. Make it before anything reads the socket.
 */
export class OptionReader implements AsyncIterable<DataWithOptions> {
  readonly #socket: OptionSource;
  readonly #queue: OptionQueue;

  constructor(socket: OptionSource) {
    if (!('sendOption' in Object(socket)))
      throw invalidType('socket', "a socket of widetcp's, or a TLS socket from widetcp/http", socket);
    this.#socket = socket;
    this.#refuseText();
    this.#queue = OptionQueue.of(socket);
  }

  /** As `socket.read(size)`. */
  read(size?: number): DataWithOptions | null {
    this.#refuseText();
    const data: Buffer | null = this.#socket.read(size);
    return data && { data, options: this.#queue.takeBefore(consumedBy(this.#socket)) };
  }

  /** Starts a new piece at each byte that has options. Those that were bound to the FIN come last, with no data. */
  async *[Symbol.asyncIterator](): AsyncGenerator<DataWithOptions, void, undefined> {
    const queue = this.#queue;
    // The socket stays open when the peer's data ends, so that a reply can still be written.
    let hasEnded = false;
    try {
      for await (const chunk of this.#socket.iterator({ destroyOnReturn: false })) {
        this.#refuseText();
        const end = consumedBy(this.#socket);
        const start = end - chunk.length;
        for (let at = start; at < end; ) {
          const options = queue.takeBefore(at + 1);
          const next = Math.min(end, queue.nextOffset);
          yield { data: chunk.subarray(at - start, next - start), options };
          at = next;
        }
      }
      hasEnded = true;
    } finally {
      if (!hasEnded) this.#socket.destroy();
    }
    const options = queue.takeBefore(Infinity);
    if (options.length > 0) yield { data: NO_BYTES, options };
  }

  #refuseText(): void {
    if (this.#socket.readableEncoding)
      throw codedError(
        'ERR_INVALID_STATE',
        'An OptionReader counts bytes. Decode its data, and do not call setEncoding().',
      );
  }
}
