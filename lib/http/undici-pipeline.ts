// This file matches the options of a socket to the responses that undici reads from it.
import { type OptionEvent, unboundOptions } from '../net/reader';
import { consumedBy, OptionQueue, type OptionSource } from '../options/option-queue';
import { NO_BYTES } from '../packet/header';
import { addOption } from './message-options';

const pipelines = new WeakMap<object, Pipeline>();

/**
 * Has undici's parser read each option's bytes in a chunk of their own. It has then finished with all earlier bytes, so
 * the options belong to the first response that is still incomplete.
 */
export class Pipeline {
  /** Each response that is awaited has a list here, in order. */
  private readonly responses: OptionEvent[][] = [];
  private readonly queue: OptionQueue;
  private hasFlushed = false;
  private isUpgraded = false;
  private readonly onOption = (option: OptionEvent): void => {
    if (!unboundOptions.has(option)) this.queue.push(option);
  };

  private constructor(private readonly socket: OptionSource) {
    this.queue = new OptionQueue(socket);
    socket.on('option', this.onOption);
    const read = socket.read.bind(socket);
    socket.read = (size) => {
      if (this.queue.nextOffset === Infinity) return read(size);
      if (this.isUpgraded) this.repeatOptions(size ?? 1);
      if (size !== undefined || socket.readableLength === 0) return read(size);
      if (!this.isUpgraded && !this.matchOptions()) return NO_BYTES;
      const length = this.queue.nextOffset - consumedBy(socket);
      return read(length < socket.readableLength ? length : undefined);
    };
  }

  static of(socket: OptionSource): Pipeline {
    if (!pipelines.has(socket)) pipelines.set(socket, new Pipeline(socket));
    return pipelines.get(socket) as Pipeline;
  }

  expect(options: OptionEvent[]): void {
    this.responses.push(options);
  }

  complete(options: OptionEvent[]): void {
    this.responses.splice(0, this.responses.indexOf(options) + 1);
  }

  /** The socket now belongs to the application. */
  upgrade(): void {
    this.isUpgraded = true;
    this.socket.off('option', this.onOption);
  }

  /** Returns false if the parser must first have an empty chunk. */
  private matchOptions(): boolean {
    const position = consumedBy(this.socket);
    // A parser that paused at the last byte of a response reports its end only on the next chunk.
    this.hasFlushed = !this.hasFlushed && this.queue.nextOffset <= position;
    if (this.hasFlushed) return false;
    for (const option of this.queue.takeBefore(position + 1)) addOption(this.responses[0] ?? [], option);
    return true;
  }

  /** Options that came close behind a 101 were emitted before the application had the socket. */
  private repeatOptions(size: number): void {
    const { socket } = this;
    const end = socket.readableEncoding ? Infinity : consumedBy(socket) + size;
    for (const option of this.queue.takeBefore(end)) socket.emit('option', option);
  }
}
