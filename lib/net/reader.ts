import { type Duplex, Readable } from 'node:stream';
import { Capacity } from '../engine/layout';
import { decodeOptions, type ReceivedOption } from '../packet/options';
import type { Endpoint } from '../tcp/connection/endpoint';
import { Content, type Delivery, detach } from '../tcp/stream/receive-buffer';
import type { OnRead } from './onread';

export interface OptionEvent extends ReceivedOption {
  /** The count of stream bytes before the option. */
  offset: number;
}

/** The emitted options that belong to no byte, as they came on a bare ACK or may have overtaken data. */
export const unboundOptions = new WeakSet<OptionEvent>();

/** Moves data and options from an endpoint's receive buffer to a stream, in order and as fast as the stream is read. */
export class Reader {
  /** Whether the stream has been told of the peer's FIN. */
  ended = false;
  /** Whether an option is waiting for the data before it to be emitted. */
  awaitsDrain = false;
  /** Whether data is waiting because a `once` listener has just been used up, and the application may add another. */
  awaitsListener = false;
  /** How often the stream has asked for data. */
  private reads = 0;
  /** Whether the application has read. The stream also asks for data by itself, to fill its buffer. */
  private consumed = false;
  private hasRoom = true;
  /** Whether the stream has emitted data before, by its own `push`, which nobody has replaced. */
  private isPassingOn = false;
  private pumping = false;
  private stopped = false;
  /** The options of one segment that have yet to be emitted, in reverse order. */
  private options: ReceivedOption[] | undefined = undefined;
  private optionsAre = Content.BoundOptions;

  constructor(
    private readonly stream: Duplex,
    private readonly endpoint: Endpoint,
    readonly onread: OnRead | undefined,
  ) {}

  /** Whether arriving options should be kept. Like data, they are kept for a socket that nobody reads yet. */
  get wantsOptions(): boolean {
    return !this.started || this.stream.listenerCount('option') > 0;
  }

  get isDrained(): boolean {
    return !this.options && !this.endpoint.receiveBuffer.next;
  }

  /**
   * Whether a socket of node:net would now be waiting to read from the kernel. Only then would it learn of an error,
   * and keep the process alive.
   */
  get isListening(): boolean {
    return this.hasRoom && !this.options && !this.endpoint.receiveBuffer.next;
  }

  /**
   * Whether nobody reads the socket, and only a waiting option keeps `isListening` false. In node:net the stream would
   * have taken all the data, so a failure must not wait for a reader that may never come.
   */
  get isHeldOnlyByOption(): boolean {
    const { stream } = this;
    return (
      this.awaitsDrain &&
      stream.listenerCount('data') === 0 &&
      stream.readableLength + this.endpoint.receiveBuffer.length < stream.readableHighWaterMark
    );
  }

  /** Records that the application has read, and returns true the first time. */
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

  /** Leaves data in the receive buffer until the stream first asks for it. */
  holdBack(): void {
    if (this.reads === 0) this.hasRoom = false;
  }

  stop(): void {
    this.stopped = true;
  }

  /**
   * Delivers as much as the stream will take. `starved` says that the consumer called `read(size)` for more than the
   * stream holds, so an option cannot wait for the stream to drain.
   */
  pump(starved = false): void {
    if (this.pumping) return;
    const { endpoint } = this;
    const { receiveBuffer } = endpoint;
    const { taken } = receiveBuffer;
    const before = receiveBuffer.length + receiveBuffer.optionCost;
    this.pumping = true;
    try {
      this.awaitsListener = false;
      this.awaitsDrain = false;
      while (
        !this.stopped &&
        (receiveBuffer.next || this.options) &&
        this.step(starved, receiveBuffer.taken > taken)
      );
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

  /**
   * Whether the consumer reads on 'readable'. It may then leave data in the stream until more has come, so no option
   * can wait for the stream to drain.
   */
  private get isPulled(): boolean {
    return this.stream.listenerCount('readable') > 0 && this.stream.listenerCount('data') === 0;
  }

  /** Delivers one option or one piece of data. Returns false if it must wait. */
  private step(starved: boolean, hasPushed: boolean): boolean {
    const { stream } = this;
    const { receiveBuffer } = this.endpoint;
    const next = receiveBuffer.next as Delivery;
    if (this.options) {
      const option = this.options.pop() as OptionEvent;
      if (this.options.length === 0) this.options = undefined;
      option.offset =
        receiveBuffer.taken -
        (this.optionsAre === Content.UrgentOptions && !stream.readableEncoding ? stream.readableLength : 0);
      if (this.optionsAre !== Content.BoundOptions) unboundOptions.add(option);
      stream.emit('option', option);
    } else if (next.content === Content.Data) {
      if (this.onread && stream.isPaused()) this.hasRoom = false;
      this.awaitsListener =
        hasPushed && !this.onread && stream.readableFlowing === true && stream.listenerCount('data') === 0;
      if (!this.hasRoom || this.awaitsListener) return false;
      const { reads } = this;
      // A listener may ask for more data during the call, which overrides a result of false.
      this.hasRoom =
        (this.onread?.fill(stream, receiveBuffer) ?? this.push(receiveBuffer.take())) || this.reads > reads;
    } else if (stream.listenerCount('option') === 0) {
      if (!this.started && !(receiveBuffer.ended && receiveBuffer.length === 0)) return false;
      receiveBuffer.take();
    } else if (
      stream.readableLength > 0 &&
      !this.isPulled &&
      !starved &&
      next.content !== Content.UrgentOptions
    ) {
      this.awaitsDrain = true;
      return false;
    } else {
      this.optionsAre = next.content;
      this.options = decodeOptions(receiveBuffer.take()).reverse();
    }
    return true;
  }

  private push(bytes: Buffer): boolean {
    const { stream } = this;
    const isEmpty = stream.readableLength === 0;
    // A flowing stream would only emit the bytes, and then spend a tick on asking for more.
    if (
      isEmpty &&
      this.isPassingOn &&
      stream.readableFlowing &&
      !stream.readableEncoding &&
      stream.emit('data', bytes)
    )
      return true;
    // A short payload that will wait in the stream is copied, or it would keep its whole batch's buffer alive.
    const hasRoom = stream.push(
      !isEmpty && bytes.length < Capacity.SharedPayloadBytes ? detach(bytes) : bytes,
    );
    this.isPassingOn = stream.readableDidRead && stream.push === Readable.prototype.push;
    return hasRoom;
  }
}
