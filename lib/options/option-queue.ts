import type { Duplex } from 'node:stream';
import { type OptionEvent, unboundOptions } from '../net/reader';
import { systemError } from '../util/errors';
import { Queue } from '../util/queue';

/** A socket of widetcp's, or one of Node's over it. */
export type OptionSource = Duplex & { readonly bytesRead: number };

const MAX_OPTIONS = 65_536;
/** These are best effort, so they are dropped sooner. */
const MAX_WITH_UNBOUND = 1024;

/** Holds received options until the socket's reader comes to their bytes. */
export class OptionQueue {
  private readonly options = new Queue<OptionEvent>();

  /** A queue that overflows destroys `socket`, since to lose a bound option could mismatch the others. */
  constructor(private readonly socket: Duplex) {}

  /** Makes a queue that gets the bound options of `socket` from now on. */
  static of(socket: Duplex): OptionQueue {
    const queue = new OptionQueue(socket);
    socket.on('option', (option: OptionEvent) => unboundOptions.has(option) || queue.push(option));
    return queue;
  }

  get nextOffset(): number {
    return this.options.first?.offset ?? Infinity;
  }

  push(option: OptionEvent): void {
    const { length } = this.options;
    if (length >= MAX_OPTIONS)
      this.socket.destroy(
        systemError('ENOBUFS', 'read', {}, `the peer sent over ${MAX_OPTIONS} options ahead of the reader.`),
      );
    else if (length < MAX_WITH_UNBOUND || !unboundOptions.has(option)) this.options.push(option);
  }

  /** Takes the options of the bytes before `offset`. */
  takeBefore(offset: number): OptionEvent[] {
    const taken: OptionEvent[] = [];
    while (this.nextOffset < offset) taken.push(this.options.shift() as OptionEvent);
    return taken;
  }
}

/** The count of bytes that the socket's reader has taken. It holds only while the socket has no encoding. */
export function consumedBy(socket: OptionSource): number {
  return socket.bytesRead - socket.readableLength;
}
