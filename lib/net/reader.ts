import type { Duplex } from 'node:stream';
import { Capacity } from '../engine/layout';
import { decodeOptions, type ReceivedOption } from '../packet/options';
import type { Endpoint } from '../tcp/connection/endpoint';
import { detach } from '../tcp/stream/receive-buffer';
import type { OnRead } from './onread';

export interface OptionEvent extends ReceivedOption {
  /** The count of stream bytes before the option. */
  offset: number;
}

/** Moves data and options from an endpoint's receiveBuffer to a stream, in order and as fast as it is read. */
export class Reader {
  /** Whether the stream has been told of the peer's FIN. */
  ended = false;
  /** Whether an option is waiting for the data before it to be emitted. */
  awaitsDrain = false;
  /** Whether data is waiting for a `once` listener to be put back. */
  awaitsListener = false;
  /** How often the stream has asked for data. */
  private reads = 0;
  /** Whether the application has read. The stream also asks for data by itself, to fill its buffer. */
  private consumed = false;
  private hasRoom = true;
  private pumping = false;
  private stopped = false;
  /** The rest of one segment's options, last first. */
  private options: ReceivedOption[] | undefined = undefined;
  private areUrgent = false;

  constructor(
    private readonly stream: Duplex,
    private readonly endpoint: Endpoint,
    readonly onread: OnRead | undefined,
  ) {}

  /** Options are kept for a socket that nobody reads yet, as its data is. */
  get wantsOptions(): boolean {
    return !this.started || this.stream.listenerCount('option') > 0;
  }

  get isDrained(): boolean {
    return !this.options && !this.endpoint.receiveBuffer.next;
  }

  /** Whether node:net would be waiting on the kernel: it would then hear of an error, and hold the process. */
  get isListening(): boolean {
    return this.hasRoom && this.isDrained;
  }

  /**
   * Whether only an option keeps a socket that nobody reads from listening. In node:net the stream would have
   * taken all the data, so a failure must not wait for a reader that may never come.
   */
  get isHeldOnlyByOption(): boolean {
    const { stream } = this;
    return (
      this.awaitsDrain &&
      stream.listenerCount('data') === 0 &&
      stream.readableLength + this.endpoint.receiveBuffer.length < stream.readableHighWaterMark
    );
  }

  /** Returns true the first time. */
  onConsume(): boolean {
    const first = !this.consumed;
    this.consumed = true;
    return first;
  }

  onRead(): void {
    if (!this.isListening) this.endpoint.notify();
    this.reads++;
    this.hasRoom = true;
  }

  /** Takes nothing from the receiveBuffer until the stream asks. */
  holdBack(): void {
    if (this.reads === 0) this.hasRoom = false;
  }

  stop(): void {
    this.stopped = true;
  }

  /** `starved` says that the consumer wants more than the stream holds before it takes any. */
  pump(starved = false): void {
    if (this.pumping) return;
    const { endpoint } = this;
    const { receiveBuffer } = endpoint;
    const { taken } = receiveBuffer;
    const before = receiveBuffer.length + receiveBuffer.optionCost;
    this.pumping = true;
    try {
      this.awaitsListener = false;
      while (!this.stopped && this.step(starved, receiveBuffer.taken > taken));
    } finally {
      this.pumping = false;
      receiveBuffer.onReaderStopped();
      if (receiveBuffer.length + receiveBuffer.optionCost < before) endpoint.wantOutput();
    }
  }

  end(): void {
    if (this.ended) return;
    this.ended = true;
    this.stream.push(null);
    // As in node:net, an empty stream ends without being read.
    this.stream.read(0);
  }

  get started(): boolean {
    return this.onread !== undefined || this.consumed || this.stream.listenerCount('readable') > 0;
  }

  /** Such a consumer may leave data in the stream until more has come, so no option can wait for it to drain. */
  private get isPulled(): boolean {
    return this.stream.listenerCount('readable') > 0 && this.stream.listenerCount('data') === 0;
  }

  /** Hands on one thing. Returns false when there is nothing to hand on, or it must wait. */
  private step(starved: boolean, hasPushed: boolean): boolean {
    const { stream } = this;
    const { receiveBuffer } = this.endpoint;
    const { next } = receiveBuffer;
    this.awaitsDrain = false;
    if (this.options) {
      const option = this.options.pop() as OptionEvent;
      if (this.options.length === 0) this.options = undefined;
      option.offset =
        receiveBuffer.taken - (this.areUrgent && !stream.readableEncoding ? stream.readableLength : 0);
      stream.emit('option', option);
    } else if (!next) {
      return false;
    } else if (!next.isOptions) {
      if (this.onread && stream.isPaused()) this.hasRoom = false;
      this.awaitsListener =
        hasPushed && !this.onread && stream.readableFlowing === true && stream.listenerCount('data') === 0;
      if (!this.hasRoom || this.awaitsListener) return false;
      const { reads } = this;
      // A listener may ask for more before we have its answer.
      this.hasRoom =
        (this.onread?.fill(stream, receiveBuffer) ?? this.push(receiveBuffer.take())) || this.reads > reads;
    } else if (stream.listenerCount('option') === 0) {
      if (!this.started && !(receiveBuffer.ended && receiveBuffer.length === 0)) return false;
      receiveBuffer.take();
    } else if (stream.readableLength > 0 && !this.isPulled && !starved && !next.isUrgent) {
      this.awaitsDrain = true;
      return false;
    } else {
      this.areUrgent = next.isUrgent === true;
      this.options = decodeOptions(receiveBuffer.take()).reverse();
    }
    return true;
  }

  private push(bytes: Buffer): boolean {
    const isKept = this.stream.readableLength > 0 && bytes.length < Capacity.SharedPayloadBytes;
    return this.stream.push(isKept ? detach(bytes) : bytes);
  }
}
