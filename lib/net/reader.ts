import type { Readable } from 'node:stream';
import { Capacity } from '../engine/layout';
import type { Endpoint } from '../tcp/endpoint';
import { detach } from '../tcp/inbox';
import { decodeOptions, type ReceivedOption } from '../wire/options';

export interface OptionEvent extends ReceivedOption {
  /** The count of stream bytes before the option. */
  offset: number;
}

/** Moves data and options from an endpoint's inbox to a stream, in order and as fast as it is read. */
export class Reader {
  /** Whether the stream has been told of the peer's FIN. */
  ended = false;
  /** Whether an option is waiting for the data before it to be emitted. */
  awaitsDrain = false;
  /** How often the stream has asked for data. */
  private reads = 0;
  /** Whether the application has read. The stream also asks for data by itself, to fill its buffer. */
  private consumed = false;
  private hasRoom = true;
  private pumping = false;
  /** The rest of one segment's options, last first. */
  private options: ReceivedOption[] | undefined = undefined;

  constructor(
    private readonly stream: Readable,
    private readonly endpoint: Endpoint,
  ) {}

  /** Options are kept for a socket that nobody reads yet, as its data is. */
  get wantsOptions(): boolean {
    return !this.started || this.stream.listenerCount('option') > 0;
  }

  get isDrained(): boolean {
    return !this.options && !this.endpoint.inbox.next;
  }

  /** Whether node:net would be waiting on the kernel: it would then hear of an error, and hold the process. */
  get isListening(): boolean {
    return this.hasRoom && this.isDrained;
  }

  /** Returns true the first time. */
  onConsume(): boolean {
    const first = !this.consumed;
    this.consumed = true;
    return first;
  }

  onRead(): void {
    this.reads++;
    this.hasRoom = true;
  }

  /** `starved` says that the consumer wants more than the stream holds before it takes any. */
  pump(starved = false): void {
    if (this.pumping) return;
    const { stream, endpoint } = this;
    const { inbox } = endpoint;
    const before = inbox.length + inbox.optionCost;
    this.pumping = true;
    try {
      while (!stream.destroyed && this.step(starved));
    } finally {
      this.pumping = false;
      inbox.stalled = inbox.next !== undefined;
      if (inbox.length + inbox.optionCost < before) endpoint.poke();
    }
    if (inbox.ended && this.isDrained && !this.ended && !stream.destroyed) {
      this.ended = true;
      stream.push(null);
      // As in node:net, an empty stream ends without being read.
      stream.read(0);
    }
  }

  private get started(): boolean {
    return this.consumed || this.stream.listenerCount('readable') > 0;
  }

  /** Hands on one thing. Returns false when there is nothing to hand on, or it must wait. */
  private step(starved: boolean): boolean {
    const { stream } = this;
    const { inbox } = this.endpoint;
    const { next } = inbox;
    this.awaitsDrain = false;
    if (this.options) {
      const option = this.options.pop() as OptionEvent;
      if (this.options.length === 0) this.options = undefined;
      option.offset = inbox.taken;
      stream.emit('option', option);
    } else if (!next) {
      return false;
    } else if (!next.isOptions) {
      if (!this.hasRoom) return false;
      const bytes = inbox.take();
      const { reads } = this;
      const isKept = stream.readableLength > 0 && bytes.length < Capacity.SharedPayloadBytes;
      // A 'data' listener may ask for more before `push` has answered.
      this.hasRoom = stream.push(isKept ? detach(bytes) : bytes) || this.reads > reads;
    } else if (stream.listenerCount('option') === 0) {
      if (!this.started && !(inbox.ended && inbox.length === 0)) return false;
      inbox.take();
    } else if (stream.readableLength > 0 && stream.listenerCount('data') > 0 && !starved) {
      this.awaitsDrain = true;
      return false;
    } else {
      this.options = decodeOptions(inbox.take()).reverse();
    }
    return true;
  }
}
