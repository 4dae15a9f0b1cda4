// TLS decrypts all that it is given at once. So when the widetcp socket beneath it emits an option, the plaintext so far
// is exactly what came before that option, and the option can wait for the TLS socket's reader to get there.
import type { Socket as NodeSocket } from 'node:net';
import { type OptionEvent, unboundOptions } from '../net/reader';
import type { Socket } from '../net/socket';
import { consumedBy, OptionQueue } from '../options/option-queue';

const bridges = new WeakMap<Socket, IncomingOptions>();

export class IncomingOptions {
  private readonly queue: OptionQueue;
  private outer: NodeSocket | undefined = undefined;
  private watchesReads = false;

  private constructor(inner: Socket) {
    this.queue = new OptionQueue(inner);
    inner.on('option', (option) => this.onOption(option));
  }

  /** A server must call this before the handshake, during which the first options may come. */
  static of(inner: Socket): IncomingOptions {
    if (!bridges.has(inner)) bridges.set(inner, new IncomingOptions(inner));
    return bridges.get(inner) as IncomingOptions;
  }

  emitOn(outer: NodeSocket): void {
    this.outer = outer;
  }

  /** Emits the options that are due, if anything listens. The HTTP parser may read from C++, with no event to wait for. */
  release(): void {
    const { outer, queue } = this;
    if (!outer || queue.nextOffset === Infinity) return;
    // A reader that pulls may leave data in the stream until more has come, so for it no option waits.
    const isPulled = outer.listenerCount('readable') > 0 && outer.listenerCount('data') === 0;
    if (outer.listenerCount('option') === 0) queue.takeBefore(consumedBy(outer));
    else this.emitBefore(outer, isPulled ? Infinity : consumedBy(outer) + 1);
    if (queue.nextOffset < Infinity) this.watchReads(outer);
  }

  private onOption(option: OptionEvent): void {
    const translated = { ...option, offset: this.outer?.bytesRead ?? 0 };
    if (unboundOptions.has(option)) unboundOptions.add(translated);
    this.queue.push(translated);
    this.release();
  }

  private emitBefore(outer: NodeSocket, offset: number): void {
    for (const option of this.queue.takeBefore(offset)) outer.emit('option', option);
  }

  /** A 'data' listener would set the stream flowing, so this steps in front of its events instead. */
  private watchReads(outer: NodeSocket): void {
    if (this.watchesReads) return;
    this.watchesReads = true;
    const { emit } = outer;
    outer.emit = (event: string | symbol, ...args: unknown[]): boolean => {
      if (event === 'data') this.emitBefore(outer, consumedBy(outer));
      else if (event === 'end') this.emitBefore(outer, Infinity);
      else if (event === 'readable') this.release();
      return Reflect.apply(emit, outer, [event, ...args]);
    };
  }
}
