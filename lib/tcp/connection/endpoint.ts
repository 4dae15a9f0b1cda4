import type { Path } from '../../packet/address';
import { optionTooLarge } from '../../util/errors';
import { type Declined, explainDeclined, type Failure, NONE_DECLINED } from '../common/failure';
import { MIN_BUFFER_BYTES } from '../common/limits';
import { FAILURE_LIFETIME } from '../common/peer-cache';
import type { FlowServices, State } from '../flows/flow';
import type { Wakeable } from '../flows/scheduler';
import { MIN_UNSENT } from '../send/sender';
import { ReceiveBuffer } from '../stream/receive-buffer';
import { SendBuffer } from '../stream/send-buffer';
import { NO_KEEP_ALIVE } from '../timers/keep-alive';
import type { StreamStart } from './agreement';
import type { Connection } from './connection';
import type { Parts } from './parts';

const MAX_QUEUED_EVENTS = 1024;
/** Copying less than this costs less than keeping track of the application's buffer. */
export const MIN_BORROWED_BYTES = 16 << 10;
/** Shorter writes wait for the end of the turn, so that several can share a burst. */
const MIN_FRAMED_AT_ONCE = 48 << 10;

export interface EndpointUser {
  /** Something has changed, so the user should look at the endpoint. It is never called from inside the protocol. */
  onActivity(): void;
  /** False if options that arrive now would only be thrown away. */
  wantsOptions(): boolean;
}

/** An active open, as far as its endpoint needs it. */
export interface Opener {
  readonly handshake: { readonly state: State; readonly path: Path } | undefined;
  /** Starts again on the same address, without an extension that the path cannot carry. */
  retryWithout(extensionName: string, why: string): void;
  cancel(): void;
}

/**
 * The user interface of RFC 9293 3.9.1, and all that a socket sees of TCP. The two streams live here, so that
 * handshakes and connections can come and go beneath it.
 */
export class Endpoint implements Wakeable {
  readonly sendBuffer = new SendBuffer();
  readonly receiveBuffer = new ReceiveBuffer();
  // The user sets these four, and calls `wantOutput` after changing a socket option.
  user: EndpointUser | undefined = undefined;
  noDelay = false;
  keepAlive = NO_KEEP_ALIVE;
  typeOfService = 0;

  /** Set from `connect` on, for as long as it may have to start again. */
  activeOpen: Opener | undefined = undefined;
  /** The latest connection. It stays here after it has closed. */
  connection: Connection | undefined = undefined;
  /** As in `StreamStart.peer`, for that connection. */
  peerSynHeader = 0;
  peerSynRawOptions: string | undefined = undefined;
  failure: Failure | undefined = undefined;
  /** Why the latest `connect` failed. What was written is kept, for another address. */
  connectFailure: Failure | undefined = undefined;
  /** Whether the application has closed its socket. */
  released = false;
  /** The most option bytes that a segment can have, as far as is known. */
  optionRoom = Infinity;
  /** The events that extensions want the socket to emit. The user takes them off the front. */
  events: [event: string, value: unknown][] | undefined = undefined;
  awake = false;
  private writerIsWaiting = false;
  private declined: Declined = NONE_DECLINED;

  /** An endpoint that is to connect gets its host later. */
  constructor(private host: FlowServices | undefined = undefined) {}

  get wantsOptions(): boolean {
    return this.user?.wantsOptions() ?? false;
  }

  // Calls from the socket.

  /**
   * The SEND call. Takes as much of `chunk` after `from` as fits, and returns where it stopped. It is copied, unless it
   * is long and `isImmutable` says that it will never change.
   */
  write(chunk: Buffer, from: number, isImmutable = false): number {
    const { host, sendBuffer, connection } = this;
    this.writerIsWaiting = true;
    if (!host || this.failure) return from;
    const to = Math.min(chunk.length, from + Math.max(0, this.freeBytes(host)));
    const { blocks } = host.engine;
    if (isImmutable && to - from >= MIN_BORROWED_BYTES) {
      sendBuffer.borrow(blocks, chunk.subarray(from, to));
    } else if (to - from >= MIN_FRAMED_AT_ONCE && connection?.isFramed) {
      // Framing is itself a copy, so only what cannot be framed at once is copied to the send buffer.
      sendBuffer.borrow(blocks, chunk.subarray(from, to));
      connection.flush();
      sendBuffer.copyLastBorrowed(blocks);
    } else {
      sendBuffer.append(blocks, chunk, from, to);
    }
    this.writerIsWaiting = to < chunk.length;
    if (connection) host.scheduler.wantOutput(connection);
    return to;
  }

  /** Takes all of a short `chunk` or none of it, and returns which. */
  writeWhole(chunk: Buffer): boolean {
    const { host, sendBuffer, connection } = this;
    if (!host || !connection || this.failure) return false;
    // The buffer always has room for this much, so most writes need not work out its target.
    if (sendBuffer.length + chunk.length > MIN_BUFFER_BYTES && chunk.length > this.freeBytes(host))
      return false;
    sendBuffer.append(host.engine.blocks, chunk, 0, chunk.length);
    host.scheduler.wantOutput(connection);
    return true;
  }

  /** Has a FIN follow what has been written. */
  end(): void {
    this.sendBuffer.close();
    this.wantOutput();
  }

  bindOption(position: number, option: Buffer): void {
    const { sendBuffer } = this;
    this.checkRoom(sendBuffer.segmentOptions.length + sendBuffer.optionsAt(position).length + option.length);
    sendBuffer.bind(position, option);
    // In a framed stream, the option need not wait for its byte.
    this.wantOutput();
  }

  setSegmentOptions(options: Buffer): void {
    const { sendBuffer } = this;
    this.checkRoom(sendBuffer.optionBytesNeeded(this.optionRoom, options));
    // What was written before this call goes with the options that were set then, if it can go now.
    this.connection?.flush();
    sendBuffer.setSegmentOptions(options);
    this.wantOutput();
  }

  /** Has the connection look again at its windows and timers. */
  wantOutput(): void {
    this.connection?.wantOutput();
  }

  /** The CLOSE call, after which what was written is still delivered. With `reset`, it is the ABORT call. */
  release(reset: boolean): void {
    const hasUnread = this.receiveBuffer.length > 0;
    this.released = true;
    this.user = undefined;
    this.receiveBuffer.clear();
    // A reset tells the peer that its data was not read (RFC 9293 3.6.1).
    if (this.connection && this.connection.slot >= 0 && !reset && !hasUnread) {
      this.end();
      return;
    }
    this.activeOpen?.cancel();
    // With node:net, a write that has called back would have left the kernel by now.
    this.connection?.flush();
    this.abort();
    if (this.host) this.sendBuffer.discard(this.host.engine);
  }

  // Calls from the protocol.

  /** Has the user told of a change, once the protocol has finished with the present batch. */
  notify(): void {
    this.host?.scheduler.wake(this);
  }

  onWake(): void {
    this.user?.onActivity();
  }

  abort(failure?: Failure): void {
    this.connection?.abort(failure);
  }

  onConnecting(host: FlowServices, activeOpen: Opener): void {
    this.host = host;
    this.connectFailure = undefined;
    this.activeOpen = activeOpen;
    // What was written while the address was unknown can now be taken.
    if (this.writerIsWaiting) this.notify();
  }

  /** The connection will not have to start again, so the active open need not be kept. */
  forgetActiveOpen(): void {
    this.activeOpen = undefined;
  }

  /** Takes a new connection. Returns a failure instead, if its segments have too little room for the options. */
  attach(connection: Connection, optionRoom: number, peer: StreamStart['peer']): Failure | undefined {
    this.peerSynHeader = peer.header;
    this.peerSynRawOptions = peer.rawOptions;
    if (optionRoom < 0) {
      const detail = `the "synOptions" that follow the SYN are ${-optionRoom} bytes too long for one header. Make them shorter.`;
      return { code: 'ERR_OPTION_TOO_LARGE', detail };
    }
    const tooLarge = this.limitOptions(optionRoom, connection.agreement.declined);
    if (!tooLarge) this.connection = connection;
    this.notify();
    return tooLarge;
  }

  /** Sets `optionRoom`. Returns a failure if options that were already accepted need more. */
  limitOptions(room: number, declined = NONE_DECLINED): Failure | undefined {
    this.optionRoom = room;
    this.declined = declined;
    return this.checkOptions(room, declined);
  }

  /** Adjusts `optionRoom` to the path's MSS. Returns a failure if options that were accepted no longer fit. */
  fitOptionsToPath({ headers, sender }: Parts, declined: Declined, now: number): Failure | undefined {
    const { sendBuffer } = this;
    // ACKs with segment options test a larger size as data does.
    if (sender.hasUnsent || sendBuffer.segmentOptions.length > 0) sender.tryLargerSegments(now);
    const { known } = sender.pathMss;
    const room = headers.optionRoom(known);
    const tooLarge = this.limitOptions(room, declined);
    // The room that we promise leaves some for data, but options that were accepted may take all but a byte.
    return tooLarge && headers.optionBytes(sendBuffer.optionBytesNeeded(room), true) >= known
      ? tooLarge
      : undefined;
  }

  checkOptions(room: number, declined: Declined): Failure | undefined {
    const needed = this.sendBuffer.optionBytesNeeded(room);
    return needed > room
      ? { code: 'ERR_OPTION_TOO_LARGE', detail: explainRoom(needed, room, declined) }
      : undefined;
  }

  /** The peer has acknowledged data, so a write that did not fit in the send buffer may be able to go on. */
  onRoom(): void {
    const host = this.host as FlowServices;
    // Waking the writer for every ACK would cost more than it gains.
    const worthWaking = Math.min(MIN_UNSENT, host.limits.sendBufferBytes) / 4;
    if (this.writerIsWaiting && this.freeBytes(host) >= worthWaking) this.notify();
  }

  /** If the peer outruns the application, the oldest event is lost. */
  queueEvent(event: string, value: unknown): void {
    this.events ??= [];
    if (this.events.push([event, value]) > MAX_QUEUED_EVENTS) this.events.shift();
    this.notify();
  }

  /** Has a client stop offering this peer the extension, if one is to blame. */
  noteFailure(extensionName: string | undefined, why: string): void {
    const { host, path } = this.connection as Connection;
    if (extensionName && this.activeOpen)
      host.peers.noteFailure(path, extensionName, why, host.now + FAILURE_LIFETIME);
  }

  /** `isUnused` says that the connection carried nothing, so that another can take its place unnoticed. */
  retryWithout(extensionName: string, why: string, isUnused: boolean): void {
    this.noteFailure(extensionName, why);
    if (isUnused && this.activeOpen && !this.released) {
      this.activeOpen.retryWithout(extensionName, why);
      return;
    }
    const detail = `${why}, and data had already been exchanged. Connect again without '${extensionName}'.`;
    this.onClosed({ code: 'ERR_OPTION_SPACE_UNAVAILABLE', detail });
  }

  onConnectFailed(failure: Failure): void {
    // Once the application has been told of a peer, no other address may take its place.
    if (this.connection) this.onClosed(failure);
    else this.connectFailure = failure;
    this.notify();
  }

  onClosed(failure: Failure | undefined): void {
    this.failure ??= failure;
    if (this.host) this.sendBuffer.discard(this.host.engine);
    this.notify();
  }

  private freeBytes(host: FlowServices): number {
    const target = this.connection?.sendBufferTarget() ?? Math.min(MIN_UNSENT, host.limits.sendBufferBytes);
    return target - this.sendBuffer.length;
  }

  /** Throws if one segment cannot hold that many bytes of options. */
  checkRoom(needed: number): void {
    if (needed > this.optionRoom) throw optionTooLarge(explainRoom(needed, this.optionRoom, this.declined));
  }
}

function explainRoom(needed: number, room: number, declined: Declined): string {
  const fix =
    room > 40
      ? 'Bind the options to different bytes, or make them shorter.'
      : declined.edo
        ? 'Make the options shorter, or turn EDO on at the peer too.'
        : "Make the options shorter, or use optionSpace: 'edo', which both ends must set.";
  return `one segment would need ${needed} bytes of options, and has room for ${room}.${explainDeclined(declined)} ${fix}`;
}
