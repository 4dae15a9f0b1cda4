// TLS decrypts all that it is given at once. So when the widetcp socket beneath it emits an option, the plaintext so far
// is exactly what came before that option, and the option can wait for the TLS socket's reader to get there.
import type { Socket as NodeSocket } from 'node:net';
import { StringDecoder } from 'node:string_decoder';
import { type OptionEvent, unboundOptions } from '../net/reader';
import type { Socket } from '../net/socket';
import { consumedBy, OptionQueue } from '../options/option-queue';

const bridges = new WeakMap<Socket, IncomingOptions>();
/** While an option waits, its `offset` is a place in the stream, which counts characters once there is an encoding. */
const byteOffsets = new WeakMap<OptionEvent, number>();

export class IncomingOptions {
  private readonly queue: OptionQueue;
  private outer: NodeSocket | undefined = undefined;
  private watchesReads = false;
  /** How far places have fallen behind byte offsets. */
  private shrinkage = 0;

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
    if (outer.listenerCount('option') === 0) queue.takeBefore(this.placeOf(outer));
    else this.emitBefore(outer, isPulled ? Infinity : this.placeOf(outer) + 1);
    if (queue.nextOffset < Infinity) this.watchReads(outer);
  }

  /** How far the reader has come. */
  private placeOf(outer: NodeSocket): number {
    return consumedBy(outer) - this.shrinkage;
  }

  private onOption(option: OptionEvent): void {
    const offset = this.outer?.bytesRead ?? 0;
    const translated = { ...option, offset: offset - this.shrinkage };
    byteOffsets.set(translated, offset);
    if (unboundOptions.has(option)) unboundOptions.add(translated);
    this.queue.push(translated);
    this.release();
  }

  private emitBefore(outer: NodeSocket, place: number): void {
    for (const option of this.queue.takeBefore(place))
      outer.emit('option', Object.assign(option, { offset: byteOffsets.get(option) }));
  }

  /** A 'data' listener would set the stream flowing, so this steps in front of its events instead. */
  private watchReads(outer: NodeSocket): void {
    if (this.watchesReads) return;
    this.watchesReads = true;
    const { emit } = outer;
    outer.emit = (event: string | symbol, ...args: unknown[]): boolean => {
      if (event === 'data') this.emitBefore(outer, this.placeOf(outer));
      else if (event === 'end') this.emitBefore(outer, Infinity);
      else if (event === 'readable') this.release();
      return Reflect.apply(emit, outer, [event, ...args]);
    };
    this.watchText(outer);
  }

  private watchText(outer: NodeSocket): void {
    const { push, read, setEncoding } = outer;
    outer.push = (chunk, encoding) => {
      const { readableEncoding, readableLength } = outer;
      const hasRoom = push.call(outer, chunk, encoding);
      if (readableEncoding && chunk) this.shrinkage += chunk.length - (outer.readableLength - readableLength);
      return hasRoom;
    };
    outer.setEncoding = (encoding) => {
      const { readableEncoding, readableLength } = outer;
      if (!readableEncoding) this.moveToText(outer, new StringDecoder(encoding));
      setEncoding.call(outer, encoding);
      this.shrinkage += readableLength - outer.readableLength;
      return outer;
    };
    // `setEncoding` joins all that the stream holds, so it must be cut again at each option.
    outer.read = (size) => {
      if (size !== undefined || !outer.readableEncoding || !outer.readableFlowing)
        return read.call(outer, size);
      this.emitBefore(outer, this.placeOf(outer) + 1);
      const length = this.queue.nextOffset - this.placeOf(outer);
      return read.call(outer, length < outer.readableLength ? length : undefined);
    };
  }

  /** Gives each waiting option the place that it will have once the bytes in the stream have been decoded. */
  private moveToText(outer: NodeSocket, decoder: StringDecoder): void {
    // Since Node 22, the chunks that have been read stay in this list as nulls.
    const bytes = Buffer.concat([...Reflect.get(outer, 'readableBuffer')].filter(Boolean));
    const start = this.placeOf(outer);
    let decoded = 0;
    let place = start;
    for (const option of this.queue.takeBefore(Infinity)) {
      const end = Math.max(decoded, option.offset - start);
      place += decoder.write(bytes.subarray(decoded, end)).length;
      decoded = end;
      this.queue.push(Object.assign(option, { offset: place }));
    }
  }
}
