import type { ScopedAddress } from '../../packet/address';
import { optionTooLarge } from '../../util/errors';
import { FAILURE_LIFETIME } from '../common/peer-cache';
import { type Declined, type Extension, NONE_DECLINED } from '../extension/negotiation';
import { explainDeclined } from '../extension/syn-terms';
import type { Wakeable } from '../flows/scheduler';
import { ActiveOpen, type ConnectRequest } from '../handshake/active-open';
import type { Host } from '../host/host';
import { ReceiveBuffer } from '../stream/receive-buffer';
import { SendBuffer } from '../stream/send-buffer';
import type { Connection } from './connection';
import type { Failure } from './settings';
import { NO_KEEP_ALIVE } from './user-timeout';

/** The least that may wait beyond the window, for an application that is slow to write more. */
const MIN_UNSENT = 128 << 10;
const MAX_SIGNALS = 1024;

export interface EndpointUser {
  /** Something has changed: look at the endpoint. Never called from inside the protocol. */
  onActivity(): void;
  /** False if options that arrive now would only be thrown away. */
  wantsOptions(): boolean;
}

/**
 * The user interface of RFC 9293 3.9.1, and all that a socket sees of TCP. The two streams live here, so
 * handshakes and connections can come and go beneath it.
 */
export class Endpoint implements Wakeable {
  readonly sendBuffer = new SendBuffer();
  readonly receiveBuffer = new ReceiveBuffer();
  user: EndpointUser | undefined = undefined;
  activeOpen: ActiveOpen | undefined = undefined;
  /** The latest connection. It stays here after it has closed. */
  connection: Connection | undefined = undefined;
  failure: Failure | undefined = undefined;
  /** Why the latest `connect` failed. What was written is kept, for another address. */
  connectFailure: Failure | undefined = undefined;
  /** Whether the application has closed its socket. */
  released = false;
  noDelay = false;
  keepAlive = NO_KEEP_ALIVE;
  typeOfService = 0;
  /** The most option bytes that a segment can have, as far as is known. */
  optionRoom = Infinity;
  signals: [event: string, value: unknown][] | undefined = undefined;
  awake = false;
  host: Host | undefined = undefined;
  private writerIsWaiting = false;
  private declined: Declined = NONE_DECLINED;

  get wantsOptions(): boolean {
    return this.user?.wantsOptions() ?? false;
  }

  // Calls from the socket.

  connect(host: Host, request: ConnectRequest, remote: ScopedAddress, isLast: boolean): void {
    this.host = host;
    this.connectFailure = undefined;
    this.activeOpen = new ActiveOpen(host, this, request, remote, isLast);
    this.activeOpen.dial();
    // What was written while the address was unknown can now be taken.
    if (this.writerIsWaiting) this.notify();
  }

  /** Copies as much of `chunk` after `from` as fits, and returns where it stopped. */
  write(chunk: Buffer, from: number): number {
    const { host, sendBuffer } = this;
    this.writerIsWaiting = true;
    if (!host || this.failure) return from;
    const to = Math.min(chunk.length, from + Math.max(0, this.freeBytes(host)));
    sendBuffer.append(host.engine.blocks, chunk, from, to);
    this.writerIsWaiting = to < chunk.length;
    this.wantOutput();
    return to;
  }

  end(): void {
    this.sendBuffer.ended = true;
    this.wantOutput();
  }

  bindOption(position: number, option: Buffer): void {
    const { sendBuffer } = this;
    this.checkRoom(sendBuffer.segmentOptions.length + sendBuffer.optionsAt(position).length + option.length);
    sendBuffer.bind(position, option);
    // In a framed stream it need not wait for its byte.
    this.wantOutput();
  }

  setSegmentOptions(options: Buffer): void {
    const { sendBuffer } = this;
    this.checkRoom(sendBuffer.optionBytesNeeded(this.optionRoom, options));
    // What was written before this call goes with the options that were set then, if it can go now.
    this.sendNow();
    sendBuffer.segmentOptions = options;
    this.wantOutput();
  }

  /** Has the connection look again at its windows and timers. */
  wantOutput(): void {
    this.connection?.wantOutput();
  }

  /** The CLOSE call: what was written is still delivered. With `reset`, the ABORT call. */
  release(reset: boolean): void {
    const unread = this.receiveBuffer.length > 0;
    this.released = true;
    this.user = undefined;
    this.receiveBuffer.clear();
    // RFC 9293 3.6.1: a reset tells the peer that its data was not read.
    if (this.connection && this.connection.slot >= 0 && !reset && !unread) {
      this.end();
      return;
    }
    this.activeOpen?.cancel();
    // A write that has called back would have left the kernel by now.
    this.sendNow();
    this.connection?.abort();
    this.discardSendBuffer();
  }

  // Calls from the protocol.

  notify(): void {
    this.host?.scheduler.wake(this);
  }

  onWake(): void {
    this.user?.onActivity();
  }

  /** Returns a failure if the options already accepted need more than `optionRoom`. */
  attach(connection: Connection, optionRoom: number): Failure | undefined {
    const tooLarge = this.limitOptions(optionRoom, connection.agreement.declined);
    if (!tooLarge) this.connection = connection;
    this.notify();
    return tooLarge;
  }

  limitOptions(room: number, declined = NONE_DECLINED): Failure | undefined {
    this.optionRoom = room;
    this.declined = declined;
    return this.checkOptions(room, declined);
  }

  checkOptions(room: number, declined: Declined): Failure | undefined {
    const needed = this.sendBuffer.optionBytesNeeded(room);
    return needed > room
      ? { code: 'ERR_OPTION_TOO_LARGE', detail: explainRoom(needed, room, declined) }
      : undefined;
  }

  /** The peer has acknowledged data. */
  onRoom(): void {
    const host = this.host as Host;
    // Waking the writer for every ACK would cost more than it gains.
    const worthWaking = Math.min(MIN_UNSENT, host.limits.sendBufferBytes) / 4;
    if (this.writerIsWaiting && this.freeBytes(host) >= worthWaking) this.notify();
  }

  /** Has the socket emit an extension's event. A peer that outruns the application loses the oldest. */
  signal(event: string, value?: unknown): void {
    this.signals ??= [];
    if (this.signals.push([event, value]) > MAX_SIGNALS) this.signals.shift();
    this.notify();
  }

  /** `unused` says that the connection carried nothing, so that another can take its place unnoticed. */
  retryWithout(extension: Extension, why: string, unused: boolean): void {
    const { host, path } = this.connection as Connection;
    if (this.activeOpen) host.peers.noteFailure(path, extension.name, why, host.now + FAILURE_LIFETIME);
    if (unused && this.activeOpen && !this.released) {
      this.activeOpen.dialWithout(extension, why);
      return;
    }
    const detail = `${why}, and data had already been exchanged. Connect again without '${extension.name}'.`;
    this.onClosed({ code: 'ERR_OPTION_SPACE_UNAVAILABLE', detail });
  }

  onConnectFailed(failure: Failure): void {
    // Once the application has been told of a peer, no other may take its place.
    if (this.connection) this.onClosed(failure);
    else this.connectFailure = failure;
    this.notify();
  }

  onClosed(failure: Failure | undefined): void {
    this.failure ??= failure;
    this.discardSendBuffer();
    this.notify();
  }

  private sendNow(): void {
    const { connection } = this;
    if (!connection || connection.slot < 0 || !connection.sender.hasUnsent || connection.host.inBatch) return;
    connection.host.scheduler.readClock();
    connection.output();
    connection.host.engine.writer.transmit();
  }

  private discardSendBuffer(): void {
    if (!this.host) return;
    const { writer, blocks } = this.host.engine;
    // Queued segments may point into the blocks.
    if (this.sendBuffer.length > 0) writer.transmit();
    this.sendBuffer.release(blocks, Infinity);
  }

  /** The buffer holds a little more than can be in flight. Data that waits longer has left the processor's cache when sent. */
  private freeBytes(host: Host): number {
    const sender = this.connection?.sender;
    const window = sender
      ? Math.min(sender.recovery.congestion.cwnd * sender.pathMss.mss, sender.maxSndWnd)
      : 0;
    const buffer = Math.min(
      host.limits.sendBufferBytes,
      Math.ceil(window + Math.max(MIN_UNSENT, window / 8)),
    );
    return buffer - this.sendBuffer.length - (sender?.heldBytes ?? 0);
  }

  private checkRoom(needed: number): void {
    if (needed > this.optionRoom) throw optionTooLarge(explainRoom(needed, this.optionRoom, this.declined));
  }
}

function explainRoom(needed: number, room: number, declined: Declined): string {
  const fix =
    room > 40
      ? 'Bind the options to different bytes, or make them shorter.'
      : "Make the options shorter, or use optionSpace: 'edo', which both ends must set.";
  return `one segment would need ${needed} bytes of options, and has room for ${room}.${explainDeclined(declined)} ${fix}`;
}
