import type { Duplex } from 'node:stream';
import { isUint8Array } from 'node:util/types';
import type { ReceiveBuffer } from '../tcp/stream/receive-buffer';
import { invalidType, systemError } from '../util/errors';
import { checkFunction, checkObject } from '../util/validate';

export interface OnReadOptions {
  buffer: Uint8Array | (() => Uint8Array);
  /** Returning false pauses the socket. */
  callback(bytesRead: number, buffer: Uint8Array): unknown;
}

/**
 * Implements the `onread` option of node:net, with which data bypasses the stream and goes to the application's buffer.
 */
export class OnRead {
  private buffer: Uint8Array | undefined = undefined;

  constructor(private readonly options: OnReadOptions) {
    checkObject('onread', options);
    checkFunction('onread.callback', options.callback);
    if (typeof options.buffer !== 'function' && !isUint8Array(options.buffer))
      throw invalidType(
        'onread.buffer',
        'a Buffer, a Uint8Array or a function that gives one',
        options.buffer,
      );
  }

  /** As in node:net, a function is asked for the first buffer by `connect`, and for the next after each read. */
  takeBuffer(): void {
    const { buffer: source } = this.options;
    const next = typeof source === 'function' ? source() : source;
    if (isUint8Array(next)) this.buffer = next;
  }

  /**
   * Fills the application's buffer once from `receiveBuffer`, and calls back. Returns whether the application wants
   * more.
   */
  fill(socket: Duplex, receiveBuffer: ReceiveBuffer): boolean {
    if (!this.buffer?.length) {
      socket.destroy(
        systemError('ENOBUFS', 'read', {}, '"onread.buffer" must have room for at least one byte.'),
      );
      return false;
    }
    const bytes = receiveBuffer.takeUpTo(this.buffer.length);
    this.buffer.set(bytes);
    const wantsMore = this.options.callback.call(socket, bytes.length, this.buffer) !== false;
    this.takeBuffer();
    return wantsMore;
  }
}
