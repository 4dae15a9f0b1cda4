// This file binds options to the outgoing messages of node:http. A socket outlives its messages, so an option stays with
// its message until that writes a byte to carry it. If it writes none, the option goes nowhere.
import { OutgoingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import type { Socket } from '../net/socket';
import { type ApplicationOption, encodeApplicationOptions } from '../packet/application-options';
import { decodeOptions, type ReceivedOption } from '../packet/options';
import { codedError, invalidType } from '../util/errors';
import { isHttp2Message, refuseHttp2 } from './message-options';

const NONE_RESERVED = new Set<number>();

/** A write that waits for the socket. One with `options` is ours: it is empty, and the next one is not. */
interface QueuedWrite {
  data: string | Uint8Array;
  options?: readonly ReceivedOption[];
}

/** The private members through which all of a message's bytes pass. */
interface Message extends OutgoingMessage {
  outputData: QueuedWrite[];
  _writeRaw(data: string | Uint8Array, encoding?: unknown, ...rest: unknown[]): boolean;
  _flushOutput(socket: Duplex): boolean | undefined;
}

/** Checks `options`, and returns a copy that later changes to them do not affect. */
export function copyOptions(name: string, options: readonly ApplicationOption[]): ReceivedOption[] {
  return decodeOptions(encodeApplicationOptions(name, options, NONE_RESERVED));
}

/** Throws unless `socket` can bind all of `options` to one byte. */
function checkAll(socket: Duplex, options: readonly ReceivedOption[]): void {
  if (options.length > 0 && !('sendOption' in socket))
    throw codedError(
      'ERR_INVALID_STATE',
      "Options need a connection of widetcp's, and this message has one of the kernel's.",
    );
  if (!socket.writable) return;
  for (const [index, option] of options.entries())
    (socket as Socket).checkOption(option, options.slice(0, index));
}

/** Binds all of `options` to the socket's next byte, or none. A socket that has closed drops them, as it does data. */
export function sendAll(socket: Duplex, options: readonly ReceivedOption[]): void {
  checkAll(socket, options);
  if (socket.writable) for (const option of options) (socket as Socket).sendOption(option);
}

const bindings = new WeakMap<OutgoingMessage, Binding>();

class Binding {
  /** The options for the message's next byte. */
  waiting: readonly ReceivedOption[] = [];
  /** What led the queue when `waiting` was set. node:http puts a head that it has yet to send in front of that. */
  private firstQueued: QueuedWrite | undefined = undefined;

  private constructor(private readonly message: Message) {
    const { _writeRaw, _flushOutput } = message;
    message._writeRaw = (data, encoding, ...rest) => {
      if (this.waiting.length > 0 && !message.socket?.destroyed) this.queueBefore(data, encoding);
      return _writeRaw.call(message, data, encoding, ...rest);
    };
    message._flushOutput = (socket) => this.flush(socket, () => _flushOutput.call(message, socket));
  }

  static of(message: OutgoingMessage): Binding {
    if (!bindings.has(message)) bindings.set(message, new Binding(message as Message));
    return bindings.get(message) as Binding;
  }

  add(options: readonly ReceivedOption[]): void {
    this.waiting = [...this.waiting, ...options];
    this.firstQueued = this.message.outputData[0];
  }

  /** A request with an Expect header has queued its head before its agent sees it. */
  addAtStart(options: readonly ReceivedOption[]): void {
    const { outputData } = this.message;
    if (outputData.length > 0) outputData.unshift({ data: '', options });
    else this.add(options);
  }

  /** node:http flushes its queue before any write, so the queue serves for a message that has its socket too. */
  private queueBefore(data: string | Uint8Array, encoding: unknown): void {
    const { outputData } = this.message;
    const [first] = outputData;
    const marker = { data: '', options: this.waiting };
    if (first !== this.firstQueued && first?.data.length > 0) outputData.unshift(marker);
    else if (
      Buffer.byteLength(data, typeof encoding === 'string' ? (encoding as BufferEncoding) : 'utf8') > 0
    )
      outputData.push(marker);
    else return;
    this.waiting = [];
  }

  private flush(socket: Duplex, writeQueue: () => boolean | undefined): boolean | undefined {
    const { message } = this;
    socket.cork();
    for (const write of message.outputData.splice(0)) {
      if (!write.options) {
        message.outputData.push(write);
        continue;
      }
      writeQueue();
      try {
        sendAll(socket, write.options);
      } catch (error) {
        message.destroy(error as Error);
      }
    }
    const hasRoom = writeQueue();
    socket.uncork();
    return hasRoom;
  }
}

/** Since Node 22, a corked message joins its chunks out of our sight. This makes it pass on those that it has so far. */
function endChunk(message: OutgoingMessage): void {
  const corks = message.chunkedEncoding ? message.writableCorked : 0;
  for (let count = 0; count < corks; count++) message.uncork();
  for (let count = 0; count < corks; count++) message.cork();
}

/** Binds `options` to the next byte of a request or response, even if that must first wait for its socket. */
export function bindOptions(message: OutgoingMessage, options: readonly ApplicationOption[]): void {
  if (!(message instanceof OutgoingMessage))
    throw isHttp2Message(message)
      ? refuseHttp2('bindOptions()')
      : invalidType('message', 'a request or response of node:http', message);
  const copy = copyOptions('options', options);
  if (message.writableEnded)
    throw codedError(
      'ERR_STREAM_WRITE_AFTER_END',
      'bindOptions() came after end(), so no byte is left to carry them. Call it first.',
    );
  if (copy.length === 0) return;
  endChunk(message);
  // A response that waits for its turn will have the socket of its request.
  const socket = message.socket ?? message.req?.socket;
  if (socket) checkAll(socket, [...(bindings.get(message)?.waiting ?? []), ...copy]);
  Binding.of(message).add(copy);
}

/** Binds `tcpOptions` to the first byte of a request that has no socket yet. */
export function bindToStart(request: OutgoingMessage, tcpOptions: readonly ApplicationOption[]): void {
  const copy = copyOptions('tcpOptions', tcpOptions);
  if (copy.length > 0) Binding.of(request).addAtStart(copy);
}
