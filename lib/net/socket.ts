// This folder gives the protocol in lib/tcp the interface of node:net. Start with `Socket`, which is the stream that an
// application holds. Its `Channel` joins it to one endpoint of the protocol: a `Connector` opens the connection, a
// `Writer` fills the send buffer and a `Reader` empties the receive buffer. `Server` accepts connections, and `Stack`
// is the public face of a `Context`, which holds the link and the TCP that sockets and servers share.
import type { AddressInfo, BlockList, SocketConnectOpts } from 'node:net';
import { addAbortSignal, Duplex } from 'node:stream';
import type { OptionSpace, TcpAoKey } from '../extensions/settings';
import {
  type ApplicationOption,
  checkUnreserved,
  encodeApplicationOption,
  encodeApplicationOptions,
} from '../packet/application-options';
import { MAX_WINDOW_FIELD } from '../packet/header';
import { decodeOptions, type ReceivedOption } from '../packet/options';
import { Endpoint, MIN_BORROWED_BYTES } from '../tcp/connection/endpoint';
import { optionRoom } from '../tcp/extension/option-room';
import type { KeepAlive } from '../tcp/timers/keep-alive';
import { codedError, invalidType, optionTooLarge } from '../util/errors';
import { checkBoolean, checkInteger } from '../util/validate';
import {
  type ConnectArguments,
  type ConnectOptions,
  checkBlockList,
  listenerIn,
  parseConnectArguments,
  parseKeepAliveArguments,
  type SocketOptions,
  streamOptionsOf,
} from './arguments';
import { type Acceptor, Channel } from './channel';
import { Connector } from './connector';
import { type Context, defaultContext } from './context';
import { clientSockets } from './diagnostics';
import type { AnyListener, SocketEvents } from './events';
import type { SynOptionsUpdate } from './extension-calls';
import { IdleTimer } from './idle-timer';
import { describe, type SocketInfo } from './info';
import { socketMethodError } from './node-errors';
import { inheritNodeSocket, isTlsWaiting } from './node-identity';
import { OnRead } from './onread';
import { decodeOptionsText, type PeerSyn, peerSynOf } from './peer-syn';
import type { Server } from './server';
import { type Callback, encodeLongString } from './writer';

/** The ECN field takes these two bits of the type of service, so an application may not set them (RFC 3168 5). */
const ECN_BITS = 3;

/** A getter may be read on the prototype, as tools that wrap classes do, and that has no channel. */
let channelOf: (socket: object) => Channel | undefined;

function ignore(): void {}

let loadedCalls: typeof import('./extension-calls') | undefined;
/** A program that uses no extension need not load these. */
const extensionCalls = (): typeof import('./extension-calls') =>
  (loadedCalls ??= require('../net/extension-calls'));

/** A TCP connection, with the interface of `net.Socket` and access to options. */
export class Socket extends Duplex {
  connecting = false;
  /** The idle timeout, once one has been set. */
  timeout: number | undefined = undefined;
  /** The server that accepted the socket. */
  server: Server | null = null;
  /** The addresses that have been tried. It is set only if the host's name resolved to several. */
  declare autoSelectFamilyAttemptedAddresses: string[];

  #channel: Channel;
  readonly #blockList: BlockList | undefined;
  readonly #signal: AbortSignal | undefined;
  #decodedSyn: { text: string; options: ReceivedOption[] } | undefined;
  #resetOnDestroy = false;
  #encoding: BufferEncoding = 'utf8';

  static {
    channelOf = (socket) => (#channel in socket ? socket.#channel : undefined);
  }

  constructor(options?: SocketOptions);
  /** @internal */
  constructor(options: SocketOptions | undefined, context: Context, endpoint?: Endpoint, acceptor?: Acceptor);
  constructor(
    given?: SocketOptions,
    context = defaultContext,
    endpoint = new Endpoint(),
    acceptor?: Acceptor,
  ) {
    const options = given ?? {};
    super(streamOptionsOf(options));
    const onread = options.onread ? new OnRead(options.onread) : undefined;
    this.#blockList = checkBlockList(options.blockList);
    this.#signal = options.signal;
    this.#channel = new Channel(this, context, endpoint, onread, acceptor);
    this.#applyOptions(options);
    // A socket of node:net has one listener of its own, and programs that count them allow for it.
    this.addListener('end', ignore);
    if (options.signal) addAbortSignal(options.signal, this);
  }

  connect(options: ConnectOptions, listener?: () => void): this;
  connect(port: number, host?: string, listener?: () => void): this;
  connect(port: number, listener?: () => void): this;
  /** This overload is here only to match the type of `net.Socket`. Connecting to an IPC path throws. */
  connect(path: string | SocketConnectOpts, listener?: () => void): this;
  connect(...args: ConnectArguments): this {
    const options = parseConnectArguments(args);
    const listener = listenerIn(args);
    const { context } = this.#channel;
    if (this.#channel.host && !this.destroyed)
      throw codedError(
        'ERR_INVALID_STATE',
        "This socket is in use. Wait for its 'close', or make a new one.",
      );
    const connector = new Connector(this, context, options, this.#blockList);
    const host = context.host();
    if (this.#signal?.aborted) return this;
    if (this.destroyed) this.#revive();
    const { timestamps, extensions, reserved } = connector.request.settings;
    if (reserved !== context.reserved)
      checkUnreserved('option', this.#endpoint.sendBuffer.allOptions(), reserved);
    const tooLarge = this.#endpoint.limitOptions(optionRoom(MAX_WINDOW_FIELD, timestamps, extensions));
    if (tooLarge) throw optionTooLarge(tooLarge.detail as string);

    this.#applyOptions(options);
    this.#channel.connect(host, connector);
    this.connecting = true;
    if (options.timeout) this.setTimeout(options.timeout);
    this.#channel.idleTimer?.touch();
    if (listener) this.once('connect', listener);
    if (clientSockets.hasSubscribers) clientSockets.publish({ socket: this });
    return this;
  }

  // These members give access to TCP options. `net.Socket` has none of them.

  /** The scheme agreed for options past 40 bytes, or null. */
  get optionSpace(): OptionSpace | null {
    return (channelOf(this)?.endpoint.connection?.optionSpace as OptionSpace | undefined) ?? null;
  }

  /** Every option of the peer's SYN, in wire order and without padding. */
  get peerSynOptions(): ReceivedOption[] {
    const text = channelOf(this)?.endpoint.connection?.peerSynOptions;
    if (text === undefined) return [];
    if (this.#decodedSyn?.text !== text) this.#decodedSyn = { text, options: decodeOptionsText(text) };
    return this.#decodedSyn.options;
  }

  /** The peer's whole SYN or SYN/ACK. It is null until the socket has connected, and if it came from a cookie. */
  get peerSyn(): PeerSyn | null {
    const { peerSynHeader = 0, peerSynRawOptions } = channelOf(this)?.endpoint ?? {};
    return peerSynRawOptions === undefined
      ? null
      : peerSynOf(peerSynHeader, peerSynRawOptions, this.peerSynOptions);
  }

  /** Binds `option` to the next byte written, or to the FIN. The peer gets it once, before that byte. */
  sendOption(option: ApplicationOption): this {
    const encoded = encodeApplicationOption('option', option, this.#channel.reserved);
    if (this.writableEnded) {
      throw codedError(
        'ERR_STREAM_WRITE_AFTER_END',
        'sendOption() came after end(), so no byte is left to carry it. Call it first.',
      );
    }
    if (!this.destroyed) this.#endpoint.bindOption(this.bytesWritten, encoded);
    return this;
  }

  /** @internal Returns a copy of `option`, or throws as `sendOption` would if `before` were bound to the same byte. */
  checkOption(option: ApplicationOption, before: readonly ReceivedOption[]): ReceivedOption {
    const encoded = encodeApplicationOption('option', option, this.#channel.reserved);
    const { segmentOptions } = this.#endpoint.sendBuffer;
    this.#endpoint.checkRoom(
      before.reduce((sum, { raw }) => sum + raw.length, segmentOptions.length + encoded.length),
    );
    return decodeOptions(encoded)[0];
  }

  /** Puts `options` on every segment until the next call. Their delivery is best effort. */
  setSegmentOptions(options: readonly ApplicationOption[]): this {
    this.#endpoint.setSegmentOptions(encodeApplicationOptions('options', options, this.#channel.reserved));
    return this;
  }

  /** Sends `data` in an Echo option. It comes back in 'echoReply', unless it is lost or a later one overtakes it. */
  echo(data: Uint8Array): this {
    const { encodeEcho, queueEcho, sendEcho } = extensionCalls();
    const option = encodeEcho(this.#channel.settings, data);
    queueEcho(this.#endpoint, option);
    this.#channel.whenConnected((connection) => sendEcho(connection, option));
    return this;
  }

  /** Asks the peer to go on as plain TCP. 'modeSwitch' gives the outcome. */
  leaveInnerSpace(): this {
    if (!this.destroyed) extensionCalls().leaveInnerSpace(this.#endpoint.connection);
    return this;
  }

  /** Gives the server another MSS or other `synOptions`. Only a client that has agreed on TCPCT can do so. */
  updateSynOptions(update: SynOptionsUpdate): this {
    if (this.writableEnded) throw extensionCalls().updateAfterEnd();
    if (!this.destroyed) extensionCalls().updateSynOptions(this.#endpoint.connection, update);
    return this;
  }

  /** Replaces the connection's TCP-AO keys. The first is the one that the peer is asked to use. */
  setTcpAoKeys(keys: readonly TcpAoKey[]): this {
    if (!this.destroyed) extensionCalls().setTcpAoKeys(this.#endpoint.connection, keys);
    return this;
  }

  info(): SocketInfo {
    return describe(this.#endpoint);
  }

  // These members behave as those of `net.Socket` do.

  get pending(): boolean {
    return this.connecting || !channelOf(this)?.host || this.destroyed;
  }

  get readyState(): 'opening' | 'open' | 'readOnly' | 'writeOnly' | 'closed' {
    if (this.connecting) return 'opening';
    if (this.readable) return this.writable ? 'open' : 'readOnly';
    return this.writable ? 'writeOnly' : 'closed';
  }

  get bytesRead(): number {
    return channelOf(this)?.endpoint.receiveBuffer.taken as number;
  }

  get bytesWritten(): number {
    const channel = channelOf(this);
    return (channel && channel.writer.written + this.writableLength) as number;
  }

  /** @deprecated Use `writableLength`. */
  get bufferSize(): number {
    return (channelOf(this)?.host && !this.destroyed ? this.writableLength : undefined) as number;
  }

  get localAddress(): string | undefined {
    return channelOf(this)?.localAddress;
  }

  get localPort(): number | undefined {
    return channelOf(this)?.path?.localPort;
  }

  get localFamily(): string | undefined {
    return channelOf(this)?.localFamily;
  }

  get remoteAddress(): string | undefined {
    return channelOf(this)?.remoteAddress;
  }

  get remotePort(): number | undefined {
    return channelOf(this)?.remotePort;
  }

  get remoteFamily(): string | undefined {
    return channelOf(this)?.remoteFamily;
  }

  address(): AddressInfo | Record<string, never> {
    const { localAddress: address, localFamily: family, localPort: port } = this;
    return address && family && port ? { address, family, port } : {};
  }

  setNoDelay(noDelay = true): this {
    this.#endpoint.noDelay = Boolean(noDelay);
    this.#endpoint.wantOutput();
    return this;
  }

  setKeepAlive(enable?: boolean, initialDelay?: number, interval?: number, count?: number): this;
  setKeepAlive(options: Partial<KeepAlive>): this;
  setKeepAlive(...args: unknown[]): this {
    this.#endpoint.keepAlive = parseKeepAliveArguments(args, this.#endpoint.keepAlive);
    this.#endpoint.wantOutput();
    return this;
  }

  setTypeOfService(tos: number): this {
    try {
      if (Number.isNaN(tos)) throw invalidType('tos', 'a number', tos);
      this.#endpoint.typeOfService = checkInteger('tos', tos, 0, 255) & ~ECN_BITS;
    } catch (error) {
      throw socketMethodError((socket) => (socket as Partial<Socket>).setTypeOfService?.(tos)) ?? error;
    }
    return this;
  }

  getTypeOfService(): number {
    return this.#endpoint.typeOfService;
  }

  setTimeout(timeout: number, listener?: () => void): this {
    if (
      typeof timeout !== 'number' ||
      !(timeout >= 0) ||
      (listener !== undefined && typeof listener !== 'function')
    )
      throw socketMethodError((socket) => socket.setTimeout(timeout, listener));
    if (this.destroyed) return this;
    const channel = this.#channel;
    this.timeout = timeout;
    channel.idleTimer?.stop();
    channel.idleTimer =
      timeout > 0
        ? new IdleTimer(
            channel.context.clock,
            () => channel.host?.scheduler,
            timeout,
            () => this.emit('timeout'),
          )
        : undefined;
    if (listener) this[timeout > 0 ? 'once' : 'removeListener']('timeout', listener);
    return this;
  }

  ref(): this {
    return this.#reference(true);
  }

  unref(): this {
    return this.#reference(false);
  }

  destroySoon(): void {
    if (this.writable) this.end();
    if (this.writableFinished) this.destroy();
    else this.once('finish', () => this.destroy());
  }

  resetAndDestroy(): this {
    if (this.connecting) return this.once('connect', () => this.resetAndDestroy());
    if (!this.#channel.host) return this.destroy(codedError('ERR_SOCKET_CLOSED', 'Socket is closed'));
    this.#resetOnDestroy = true;
    return this.destroy();
  }

  // These members implement or adjust `Duplex`.

  override on<Event extends keyof SocketEvents>(event: Event, listener: SocketEvents[Event]): this;
  override on(event: string | symbol, listener: AnyListener): this;
  override on(event: string | symbol, listener: AnyListener): this {
    super.on(event, listener);
    // Options may have been waiting for a listener.
    if ((event === 'option' || event === 'readable') && this.#endpoint.receiveBuffer.next)
      this.#endpoint.notify();
    return this;
  }

  override once<Event extends keyof SocketEvents>(event: Event, listener: SocketEvents[Event]): this;
  override once(event: string | symbol, listener: AnyListener): this;
  override once(event: string | symbol, listener: AnyListener): this {
    if (event !== 'connect' || !this.#channel.host || !isTlsWaiting(this, Socket.prototype.once))
      return super.once(event, listener);
    listener();
    return this;
  }

  override read(size?: number): ReturnType<Duplex['read']> {
    const { reader } = this.#channel;
    if (size !== 0 && reader.onConsume() && !reader.isDrained) this.#endpoint.notify();
    const chunk = super.read(size);
    if (reader.awaitsDrain) this.#channel.deliver(chunk === null && size !== undefined && size > 0);
    return chunk;
  }

  override resume(): this {
    if (this.#channel.reader.onread) this._read();
    return super.resume();
  }

  override write(chunk: unknown, callback?: Callback): boolean;
  override write(chunk: unknown, encoding?: BufferEncoding, callback?: Callback): boolean;
  override write(chunk: unknown, encoding?: BufferEncoding | Callback, callback?: Callback): boolean {
    if (!encoding && !callback && this.#writeAtOnce(chunk)) return true;
    if (!this.writableEnded || !this.readableEnded || this.allowHalfOpen)
      return super.write(
        encodeLongString(chunk, encoding, this.#encoding),
        encoding as BufferEncoding,
        callback,
      );
    const error = codedError('EPIPE', 'This socket has been ended by the other party');
    const done = typeof encoding === 'function' ? encoding : callback;
    if (done) process.nextTick(done, error);
    // node:tls answers a FIN that came without close_notify with one more record, written while corked. It expects that
    // write to fail without an 'error' event.
    if (!done || !this.writableCorked) this.destroy(error);
    return false;
  }

  override end(callback?: () => void): this;
  override end(chunk: unknown, callback?: () => void): this;
  override end(chunk: unknown, encoding?: BufferEncoding, callback?: () => void): this;
  override end(chunk?: unknown, encoding?: BufferEncoding | (() => void), callback?: () => void): this {
    super.end(encodeLongString(chunk, encoding, this.#encoding), encoding as BufferEncoding, callback);
    this.#channel.noteEnd();
    return this;
  }

  override setDefaultEncoding(encoding: BufferEncoding): this {
    super.setDefaultEncoding(encoding);
    this.#encoding = encoding;
    return this;
  }

  override _read(): void {
    this.#channel.reader.onRead();
  }

  override _write(chunk: Buffer, _encoding: BufferEncoding, callback: Callback): void {
    this.#channel.write([{ chunk }], callback);
  }

  override _writev(chunks: { chunk: Buffer }[], callback: Callback): void {
    this.#channel.write(chunks, callback);
  }

  override _final(callback: Callback): void {
    this.#channel.end(callback);
  }

  override _destroy(error: Error | null, callback: Callback): void {
    this.connecting = false;
    this.#channel.close(this.#resetOnDestroy, error, callback);
  }

  get #endpoint(): Endpoint {
    return this.#channel.endpoint;
  }

  /**
   * Passes by the stream with a write that it would only hand to `_write`. That saves the tick in which it would call
   * back to nobody.
   */
  #writeAtOnce(chunk: unknown): boolean {
    return (
      chunk instanceof Buffer &&
      chunk.length < MIN_BORROWED_BYTES &&
      chunk.length < this.writableHighWaterMark &&
      this.writableLength === 0 &&
      this.writableCorked === 0 &&
      this.writable &&
      this._write === Socket.prototype._write &&
      this.#channel.writeWhole(chunk)
    );
  }

  #applyOptions({
    noDelay,
    keepAlive,
    keepAliveInitialDelay,
    typeOfService,
    immutableWrites,
  }: SocketOptions): void {
    if (immutableWrites !== undefined)
      this.#channel.writer.areImmutable = checkBoolean('immutableWrites', immutableWrites);
    if (typeOfService !== undefined) this.setTypeOfService(typeOfService);
    if (noDelay) this.setNoDelay();
    if (keepAlive) this.setKeepAlive(true, keepAliveInitialDelay);
  }

  #reference(referenced: boolean): this {
    this.#channel.referenced = referenced;
    this.#channel.updateHold();
    return this;
  }

  /**
   * Makes a closed socket ready to connect again. Streams have no public way to undo `destroy`, so this calls the same
   * private method as node:net.
   */
  #revive(): void {
    const { context, reader, writer, endpoint: old } = this.#channel;
    const endpoint = new Endpoint();
    endpoint.noDelay = old.noDelay;
    endpoint.keepAlive = old.keepAlive;
    endpoint.typeOfService = old.typeOfService;
    (this as unknown as { _undestroy(): void })._undestroy();
    this.#channel = new Channel(this, context, endpoint, reader.onread);
    this.#channel.writer.areImmutable = writer.areImmutable;
    if (reader.started) this.#channel.reader.onConsume();
    this.#resetOnDestroy = false;
  }
}

inheritNodeSocket(Socket.prototype);
