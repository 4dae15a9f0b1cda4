import type { AddressInfo } from 'node:net';
import { addAbortSignal, Duplex } from 'node:stream';
import type { OptionSpace } from '../extensions/registry';
import type { Dialing } from '../tcp/dialer';
import { optionRoom } from '../tcp/emitter';
import { Endpoint } from '../tcp/endpoint';
import type { Host } from '../tcp/host';
import type { Failure } from '../tcp/settings';
import { codedError, invalidValue, optionTooLarge, systemError } from '../util/errors';
import { checkDuration, checkFunction, checkObject, checkPort, checkString } from '../util/validate';
import { type Address, formatAddress, isUnspecified, isV4, type Path, parseAddress } from '../wire/address';
import { MAX_WINDOW_FIELD, NO_BYTES } from '../wire/header';
import { decodeOptions, type ReceivedOption } from '../wire/options';
import {
  type ApplicationOption,
  encodeApplicationOption,
  encodeApplicationOptions,
} from './application-options';
import { type ConnectArguments, type ConnectOptions, parseConnectArguments } from './arguments';
import { type ConnectionOptions, encodeSynOptions, resolveSettings } from './connection-options';
import { type Context, defaultContext } from './context';
import { IdleTimer } from './idle-timer';
import { describe, type SocketInfo } from './info';
import { type OptionEvent, Reader } from './reader';
import { type Resolved, resolveHost } from './resolve';
import { SocketDelegate } from './socket-delegate';

export interface SocketOptions
  extends Pick<
    ConnectionOptions,
    'allowHalfOpen' | 'noDelay' | 'keepAlive' | 'keepAliveInitialDelay' | 'highWaterMark'
  > {
  signal?: AbortSignal;
}

/** What an accepted socket has of its server. */
export interface Acceptor {
  readonly host: Host;
  /** Whether the peer's IPv4 address is shown mapped, as on a dual-stack server of node:net. */
  readonly mapped: boolean;
  onClose(): void;
}

type Callback = (error?: Error | null) => void;

interface PendingWrite {
  readonly chunks: readonly { chunk: Buffer }[];
  index: number;
  offset: number;
  readonly callback: Callback;
}

/** RFC 9293 3.8.4. */
const DEFAULT_KEEP_ALIVE_DELAY = 2 * 3600 * 1000;
const LOOPBACK = { v4: parseAddress('127.0.0.1'), v6: parseAddress('::1') };

/** A TCP connection, with the interface of `net.Socket` and access to options. */
export class Socket extends Duplex {
  connecting = false;
  /** The idle timeout, once one has been set. */
  timeout: number | undefined = undefined;

  readonly #context: Context;
  readonly #endpoint: Endpoint;
  readonly #reader: Reader;
  readonly #delegate: SocketDelegate;
  readonly #acceptor: Acceptor | undefined;
  #host: Host | undefined;
  #write: PendingWrite | undefined;
  /** The bytes of the writes that have called back. */
  #written = 0;
  #onFinal: Callback | undefined;
  #idleTimer: IdleTimer | undefined;
  #keepAliveDelay = DEFAULT_KEEP_ALIVE_DELAY;
  #peerSynOptions: ReceivedOption[] | undefined;
  #remotePort = 0;
  #referenced = true;
  #holding = false;
  #resetOnDestroy = false;

  constructor(options?: SocketOptions);
  /** @internal */
  constructor(options: SocketOptions, context: Context, endpoint?: Endpoint, acceptor?: Acceptor);
  constructor(
    options: SocketOptions = {},
    context = defaultContext,
    endpoint = new Endpoint(),
    acceptor?: Acceptor,
  ) {
    checkObject('options', options);
    const { allowHalfOpen = false, highWaterMark, signal } = options;
    super({ allowHalfOpen, highWaterMark, emitClose: false });
    this.#context = context;
    this.#acceptor = acceptor;
    this.#endpoint = endpoint;
    this.#reader = new Reader(this, this.#endpoint);
    this.#delegate = new SocketDelegate(this, this.#onActivity, this.#reader);
    endpoint.user = this.#delegate;
    this.#tune(options);
    if (acceptor) this.#join(acceptor.host);
    if (signal) addAbortSignal(signal, this);
  }

  connect(options: ConnectOptions, listener?: () => void): this;
  connect(port: number, host?: string, listener?: () => void): this;
  connect(port: number, listener?: () => void): this;
  connect(...args: ConnectArguments): this {
    const [options, listener] = parseConnectArguments(args);
    if (this.#host)
      throw codedError('ERR_INVALID_STATE', 'This socket has already been connected. Make a new one.');
    const name = checkString('host', options.host ?? '') || 'localhost';
    if (options.lookup) checkFunction('lookup', options.lookup);
    if (options.timeout) checkDuration('timeout', options.timeout);
    const dialing = this.#prepare(options);
    const host = this.#context.host();
    if (this.destroyed) return this;

    this.connecting = true;
    this.#remotePort = dialing.remotePort;
    this.#join(host);
    this.#tune(options);
    if (options.timeout) this.setTimeout(options.timeout);
    if (listener) this.once('connect', listener);
    resolveHost(name, options, (result) => this.#onResolved(name, result, dialing));
    return this;
  }

  // Options.

  /** The scheme agreed for options past 40 bytes, or null. */
  get optionSpace(): OptionSpace | null {
    return (this.#endpoint.connection?.scheme?.name as OptionSpace | undefined) ?? null;
  }

  /** Every option of the peer's SYN, in wire order and without padding. */
  get peerSynOptions(): ReceivedOption[] {
    const { connection } = this.#endpoint;
    if (!connection) return [];
    this.#peerSynOptions ??= decodeOptions(Buffer.from(connection.agreement.peerSynOptions ?? '', 'latin1'));
    return this.#peerSynOptions;
  }

  /** Binds `option` to the next byte written, or to the FIN. The peer gets it once, before that byte. */
  sendOption(option: ApplicationOption): this {
    const encoded = encodeApplicationOption('option', option, this.#context.reserved);
    if (this.writableEnded) {
      throw codedError(
        'ERR_STREAM_WRITE_AFTER_END',
        'sendOption() came after end(), so no byte is left to carry it. Call it first.',
      );
    }
    if (!this.destroyed) this.#endpoint.bindOption(this.bytesWritten, encoded);
    return this;
  }

  /** Puts `options` on every segment until the next call. Best effort. */
  setSegmentOptions(options: readonly ApplicationOption[]): this {
    this.#endpoint.setSegmentOptions(encodeApplicationOptions('options', options, this.#context.reserved));
    return this;
  }

  info(): SocketInfo {
    return describe(this.#endpoint);
  }

  // The rest of net.Socket.

  get pending(): boolean {
    return this.connecting || !this.#host || this.destroyed;
  }

  get readyState(): 'opening' | 'open' | 'readOnly' | 'writeOnly' | 'closed' {
    if (this.connecting) return 'opening';
    if (this.readable) return this.writable ? 'open' : 'readOnly';
    return this.writable ? 'writeOnly' : 'closed';
  }

  get bytesRead(): number {
    return this.#endpoint.inbox.taken;
  }

  get bytesWritten(): number {
    return this.#written + this.writableLength;
  }

  get localAddress(): string | undefined {
    return this.#show(this.#path?.local);
  }

  get localPort(): number | undefined {
    return this.#path?.localPort;
  }

  get localFamily(): string | undefined {
    return this.#family(this.#path);
  }

  get remoteAddress(): string | undefined {
    return this.#show(this.#endpoint.connection?.path.remote);
  }

  get remotePort(): number | undefined {
    return this.#endpoint.connection?.path.remotePort;
  }

  get remoteFamily(): string | undefined {
    return this.#family(this.#endpoint.connection?.path);
  }

  address(): AddressInfo | Record<string, never> {
    const { localAddress: address, localFamily: family, localPort: port } = this;
    return address && family && port ? { address, family, port } : {};
  }

  setNoDelay(noDelay = true): this {
    this.#endpoint.noDelay = Boolean(noDelay);
    this.#endpoint.poke();
    return this;
  }

  /** As in node:net, the delay is in whole seconds, and one under a second leaves it as it was. */
  setKeepAlive(enable = false, initialDelay = 0): this {
    if (initialDelay >= 1000) this.#keepAliveDelay = initialDelay - (initialDelay % 1000);
    this.#endpoint.keepAliveDelay = enable ? this.#keepAliveDelay : Infinity;
    this.#endpoint.poke();
    return this;
  }

  setTimeout(timeout: number, listener?: () => void): this {
    checkDuration('timeout', timeout);
    if (listener !== undefined) checkFunction('listener', listener);
    if (this.destroyed) return this;
    this.timeout = timeout;
    this.#idleTimer?.stop();
    this.#idleTimer =
      timeout > 0 ? new IdleTimer(this.#context.clock, timeout, () => this.emit('timeout')) : undefined;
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
    this.#resetOnDestroy = true;
    return this.destroy();
  }

  // The stream's side.

  override on(event: 'option', listener: (option: OptionEvent) => void): this;
  override on(event: 'data', listener: (data: Buffer) => void): this;
  override on(event: 'close', listener: (hadError: boolean) => void): this;
  override on(event: 'error', listener: (error: NodeJS.ErrnoException) => void): this;
  override on(event: string | symbol, listener: Parameters<Duplex['addListener']>[1]): this;
  override on(event: string | symbol, listener: Parameters<Duplex['addListener']>[1]): this {
    super.on(event, listener);
    // Options may have been waiting for a listener.
    if ((event === 'option' || event === 'readable') && this.#endpoint.inbox.next) this.#endpoint.notify();
    return this;
  }

  override read(size?: number): ReturnType<Duplex['read']> {
    if (size !== 0 && this.#reader.onConsume() && !this.#reader.isDrained) this.#endpoint.notify();
    const chunk = super.read(size);
    if (this.#reader.awaitsDrain) this.#deliver(chunk === null && size !== undefined && size > 0);
    return chunk;
  }

  override _read(): void {
    const wasListening = this.#reader.isListening;
    this.#reader.onRead();
    if (!wasListening) this.#endpoint.notify();
  }

  override _write(chunk: Buffer, _encoding: BufferEncoding, callback: Callback): void {
    this._writev([{ chunk }], callback);
  }

  override _writev(chunks: { chunk: Buffer }[], callback: Callback): void {
    if (!this.#host) {
      callback(codedError('ERR_SOCKET_CLOSED', 'Socket is closed. Call connect() before writing.'));
      return;
    }
    this.#write = { chunks, index: 0, offset: 0, callback };
    this.#idleTimer?.touch();
    this.#continueWrite();
  }

  override _final(callback: Callback): void {
    this.#endpoint.end();
    if (this.connecting) this.#onFinal = callback;
    else callback();
  }

  override _destroy(error: Error | null, callback: Callback): void {
    const unfinished = this.#write?.callback ?? this.#onFinal;
    const { connecting } = this;
    this.connecting = false;
    this.#write = undefined;
    this.#onFinal = undefined;
    this.#idleTimer?.stop();
    this.#endpoint.release(this.#resetOnDestroy);
    this.#reference(false);
    if (this.#host) this.#context.members.remove(this.#delegate);
    callback(error);
    const cancelled = (): Error =>
      connecting
        ? codedError(
            'ERR_SOCKET_CLOSED_BEFORE_CONNECTION',
            'Socket closed before the connection was established',
          )
        : systemError('ECANCELED', 'write');
    process.nextTick(() => {
      unfinished?.(error ?? cancelled());
      this.#acceptor?.onClose();
      this.emit('close', error !== null);
    });
  }

  get #path(): Path | undefined {
    return (this.#endpoint.dialer?.handshake ?? this.#endpoint.connection)?.path;
  }

  #show(address: Address | undefined): string | undefined {
    if (!address) return undefined;
    return (this.#acceptor?.mapped && isV4(address) ? '::ffff:' : '') + formatAddress(address);
  }

  #family(path: Path | undefined): string | undefined {
    return path && (isV4(path.local) && !this.#acceptor?.mapped ? 'IPv4' : 'IPv6');
  }

  #tune({ noDelay, keepAlive, keepAliveInitialDelay }: SocketOptions): void {
    if (noDelay) this.setNoDelay();
    if (keepAlive) this.setKeepAlive(true, keepAliveInitialDelay);
  }

  #join(host: Host): void {
    this.#host = host;
    this.#context.members.append(this.#delegate);
    this.#reference(this.#referenced);
  }

  #reference(referenced: boolean): this {
    this.#referenced = referenced;
    // As in node:net, a socket that waits for nothing from the network lets the process end.
    const waits = this.#host !== undefined && !this.#reader.ended && this.#reader.isListening;
    const holding = referenced && waits && !this.destroyed;
    if (holding !== this.#holding) this.#host?.hold(holding ? 1 : -1);
    this.#holding = holding;
    return this;
  }

  /** Checks all that can be checked before anything happens. */
  #prepare(options: ConnectOptions): Dialing {
    const settings = resolveSettings(options, this.#context);
    const local = options.localAddress
      ? parseAddress(checkString('localAddress', options.localAddress))
      : undefined;
    if (options.localAddress && !local)
      throw invalidValue('localAddress', 'an IP address', options.localAddress);
    const dialing = {
      settings,
      remotePort: checkPort('port', options.port),
      local: local && !isUnspecified(local.address) ? local : undefined,
      localPort: checkPort('localPort', options.localPort ?? 0),
      synOptions: options.synOptions
        ? encodeSynOptions(options.synOptions, settings, this.#context)
        : NO_BYTES,
    };
    const tooLarge = this.#endpoint.limitOptions(
      optionRoom(MAX_WINDOW_FIELD, settings.timestamps, settings.extensions),
      {},
    );
    if (tooLarge) throw optionTooLarge(tooLarge.detail as string);
    return dialing;
  }

  #onResolved(name: string, result: Resolved[] | Error, dialing: Dialing): void {
    if (!Array.isArray(result)) {
      this.emit('lookup', result, undefined, undefined, name);
      this.destroy(result);
      return;
    }
    for (const { text, address } of result)
      if (text !== name) this.emit('lookup', null, text, isV4(address) ? 4 : 6, name);
    if (this.destroyed) return;
    // Like Linux, take the unspecified address for this host.
    const remotes = result.map(
      (remote) => (isUnspecified(remote.address) && LOOPBACK[isV4(remote.address) ? 'v4' : 'v6']) || remote,
    );
    this.#endpoint.connect(this.#host as Host, dialing, remotes);
    this.#continueWrite();
  }

  #onActivity(): void {
    if (this.connecting && this.#endpoint.connection) {
      this.connecting = false;
      this.#idleTimer?.touch();
      this.emit('connect');
      this.emit('ready');
    }
    this.#continueWrite();
    const onFinal = this.#onFinal;
    if (onFinal && !this.connecting) {
      this.#onFinal = undefined;
      onFinal();
    }
    this.#deliver(false);
  }

  #deliver(starved: boolean): void {
    const reader = this.#reader;
    const { inbox, failure } = this.#endpoint;
    if (inbox.next) this.#idleTimer?.touch();
    reader.pump(starved);
    this.#reference(this.#referenced);
    // What arrived before the failure is read first. After the peer's FIN, only a writer hears of a reset.
    if (failure && failure.code !== 'EPIPE' && (reader.isListening || this.connecting))
      this.destroy(this.#errorFor(failure, 'read'));
  }

  #continueWrite(): void {
    const write = this.#write;
    if (!write) return;
    const { failure } = this.#endpoint;
    if (failure) {
      this.destroy(this.#errorFor(failure, 'write'));
      return;
    }
    for (; write.index < write.chunks.length; write.index++, write.offset = 0) {
      const { chunk } = write.chunks[write.index];
      const before = write.offset;
      write.offset = this.#endpoint.write(chunk, before);
      if (write.offset > before) this.#idleTimer?.touch();
      if (write.offset < chunk.length) return;
    }
    if (this.connecting) return;
    this.#write = undefined;
    for (const { chunk } of write.chunks) this.#written += chunk.length;
    write.callback();
  }

  #errorFor({ code, detail, local }: Failure, syscall: string): Error {
    if (local)
      return systemError(code, 'bind', { address: formatAddress(local.address), port: local.port }, detail);
    const { connection, dialer } = this.#endpoint;
    const remote = connection?.path.remote ?? dialer?.remote.address;
    const where = { address: this.#show(remote), port: connection?.path.remotePort ?? this.#remotePort };
    return systemError(code, this.connecting ? 'connect' : syscall, where, detail);
  }
}
