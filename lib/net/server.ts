import { AsyncResource } from 'node:async_hooks';
import { EventEmitter } from 'node:events';
import type { AddressInfo, BlockList } from 'node:net';
import { isPromise } from 'node:util/types';
import { ReserveFlag } from '../engine/layout';
import type { Segment } from '../engine/segment';
import {
  ANY_V4,
  ANY_V6,
  formatAddress,
  isV4,
  type Path,
  type ScopedAddress,
  sameAddress,
} from '../packet/address';
import type { ApplicationOption } from '../packet/application-options';
import { NO_BYTES } from '../packet/header';
import type { Endpoint } from '../tcp/connection/endpoint';
import type { Settings } from '../tcp/connection/settings';
import type { Listener, SynCookiePolicy } from '../tcp/handshake/listener';
import type { Host } from '../tcp/host/host';
import { isClusterWorker } from '../util/cluster-worker';
import { codedError, invalidType, invalidValue, listenError } from '../util/errors';
import {
  checkBoolean,
  checkChoice,
  checkFunction,
  checkNumber,
  checkObject,
  checkString,
} from '../util/validate';
import { checkBlockList, type ListenOptions, parseListenArguments, type SocketOptions } from './arguments';
import { type Balancers, type ClientAddressOptions, parseBalancers } from './balancers';
import type { Acceptor } from './channel';
import { ClusterMembership } from './cluster';
import {
  type ConnectionOptions,
  encodeSynOptions,
  resolveSettings,
  warnOfNearMisses,
} from './connection-options';
import { type Context, defaultContext, type Member } from './context';
import { listenEnds, listenErrors, listenStarts, serverSockets } from './diagnostics';
import type { AnyListener, ServerEvents } from './events';
import { serverOptionsError } from './node-errors';
import { decodeOptionsText, type PeerSyn, peerSynOf } from './peer-syn';
import { type Resolved, resolveLiteral, resolveName } from './resolve';
import { Socket } from './socket';

/** A peer's SYN. */
export interface Syn extends PeerSyn {
  remoteAddress: string;
  remotePort: number;
  localAddress: string;
  localPort: number;
}

export interface ServerOptions extends ConnectionOptions {
  /** Application options for the SYN/ACK. */
  synOptions?: readonly ApplicationOption[] | ((syn: Syn) => readonly ApplicationOption[] | undefined);
  /** Returning false drops the SYN without a reply. */
  filterSyn?(syn: Syn): boolean;
  /** When to answer with a SYN cookie. The default, 'auto', does so when the backlog is full. */
  synCookies?: SynCookiePolicy;
  /** Makes the client that a trusted balancer names in an option the socket's `remoteAddress`. */
  clientAddress?: ClientAddressOptions;
  pauseOnConnect?: boolean;
  /** Connections from these addresses are closed at once. */
  blockList?: BlockList;
}

export type ConnectionListener = (socket: Socket) => void;

interface Closable {
  close(callback?: () => void): unknown;
}

const LISTEN_ADVICE: Record<string, string | undefined> = {
  EADDRINUSE: 'Another server, of the kernel or of widetcp, has the port: stop it or choose another.',
  EADDRNOTAVAIL: 'Listen on one of the addresses that the link has.',
  EINVAL: "A link-local address needs the zone of its interface, as in 'fe80::1%eth0'.",
  ERR_PORT_SHARING:
    'Sharing a port needs a file in /dev/shm that no other user has made, room there, Unix sockets, and under 255 stacks.',
  EACCES: 'A port below 1024 needs CAP_NET_BIND_SERVICE.',
};

export function closeOnAbort(server: EventEmitter & Closable, signal: AbortSignal): void {
  const close = (): unknown => server.close();
  if (signal.aborted) close();
  signal.addEventListener('abort', close, { once: true });
  server.once('close', () => signal.removeEventListener('abort', close));
}

/** Node 21 changed `maxConnections = 0` from no limit to no connections. */
const ZERO_IS_NO_LIMIT = Number.parseInt(process.versions.node, 10) < 21;

export interface Server {
  on<Event extends keyof ServerEvents>(event: Event, listener: ServerEvents[Event]): this;
  on(event: string | symbol, listener: AnyListener): this;
  once<Event extends keyof ServerEvents>(event: Event, listener: ServerEvents[Event]): this;
  once(event: string | symbol, listener: AnyListener): this;
}

/** A TCP server, with the interface of `net.Server` and access to the options of SYNs. */
// biome-ignore lint/suspicious/noUnsafeDeclarationMerging: the interface only types inherited methods
export class Server extends EventEmitter {
  /** Connections past this many are closed at once, with a 'drop' event. */
  maxConnections: number | undefined = undefined;
  blockList: BlockList | undefined;
  /** @internal node:net's note of where the server was asked to listen. */
  declare _connectionKey?: string;

  readonly #context: Context;
  readonly #options: ServerOptions;
  readonly #socketOptions: SocketOptions;
  readonly #settings: Settings;
  readonly #synOptions: Buffer;
  readonly #balancers: Balancers | undefined;
  #host: Host | undefined;
  #member: Member | undefined;
  #listener: Listener | undefined;
  #address: AddressInfo | null = null;
  /** Set while `listen` waits for a name to resolve. */
  #attempt: object | undefined;
  #membership: ClusterMembership | undefined;
  #face: Closable = this;
  #connections = 0;
  /** The closed listeners that are still finishing their handshakes, as other stacks take over the port. */
  #handovers = 0;
  #closing = false;
  #referenced = true;
  #holding = false;
  #hasWarned = false;

  constructor(listener?: ConnectionListener);
  constructor(options?: ServerOptions, listener?: ConnectionListener);
  /** @internal */
  constructor(
    options: ServerOptions | ConnectionListener | undefined,
    listener: ConnectionListener | undefined,
    context: Context,
  );
  constructor(
    first?: ServerOptions | ConnectionListener,
    second?: ConnectionListener,
    context = defaultContext,
  ) {
    super();
    const [options, listener] = typeof first === 'function' ? [{}, first] : [first ?? {}, second];
    try {
      checkObject('options', options);
      checkNumber('highWaterMark', (options as ServerOptions).highWaterMark ?? 0);
      checkNumber('keepAliveInitialDelay', (options as ServerOptions).keepAliveInitialDelay ?? 0);
    } catch (error) {
      throw serverOptionsError(options) ?? error;
    }
    warnOfNearMisses(options);
    const { synOptions = [], filterSyn, synCookies = 'auto' }: ServerOptions = options;
    if (filterSyn !== undefined) checkFunction('filterSyn', filterSyn);
    checkChoice('synCookies', synCookies, ['auto', 'always', 'never']);
    this.#context = context;
    this.blockList = checkBlockList(options.blockList);
    this.#options = { ...options };
    this.#balancers = parseBalancers(this.#options.clientAddress);
    const {
      allowHalfOpen,
      noDelay,
      keepAlive,
      keepAliveInitialDelay,
      highWaterMark,
      immutableWrites,
    }: ServerOptions = options;
    checkBoolean('immutableWrites', immutableWrites ?? false);
    this.#socketOptions = {
      allowHalfOpen,
      noDelay,
      keepAlive,
      keepAliveInitialDelay,
      immutableWrites: immutableWrites ?? undefined,
    };
    if ((highWaterMark ?? -1) >= 0) this.#socketOptions.highWaterMark = highWaterMark;
    this.#settings = resolveSettings(options, context, (error) => this.#report(error));
    this.#synOptions =
      typeof synOptions === 'function' ? NO_BYTES : encodeSynOptions(synOptions, this.#settings, true);
    if (typeof listener === 'function') this.on('connection', listener);
  }

  get listening(): boolean {
    return #listener in this && this.#listener !== undefined;
  }

  address(): AddressInfo | null {
    return this.#address && { ...this.#address };
  }

  listen(options: ListenOptions, listener?: () => void): this;
  listen(port?: number, host?: string, backlog?: number, listener?: () => void): this;
  listen(port?: number, hostOrBacklog?: string | number, listener?: () => void): this;
  listen(port?: number, listener?: () => void): this;
  listen(listener: () => void): this;
  listen(...args: unknown[]): this {
    const [options, onListening] = parseListenArguments(args);
    if (this.#listener || this.#attempt)
      throw codedError(
        'ERR_SERVER_ALREADY_LISTEN',
        'Listen method has been called more than once without closing.',
      );
    const port = Number(options.port ?? 0);
    const name = checkString('host', options.host ?? '') || '::';
    warnOfNearMisses(options);
    this.#host = this.#context.host();
    const { portReuse } = this.#host.link;
    const isInCluster = !options.exclusive && portReuse !== 'ignored' && isClusterWorker();
    const isShared = portReuse === 'byDefault' || (portReuse === 'onRequest' && isInCluster);
    const reusePort = checkBoolean('reusePort', options.reusePort ?? isShared);
    if (reusePort && portReuse === 'never')
      throw invalidValue(
        'reusePort',
        "left out, or the stack made with link: { type: 'udp', reusePort: true }",
        reusePort,
      );
    if (listenStarts.hasSubscribers) listenStarts.publish({ server: this.#face, options });
    this.#closing = false;
    this.#member = { older: undefined, newer: undefined, onStackClose: () => this.#face.close() };
    this.#context.members.append(this.#member);
    if (isInCluster)
      this.#membership = new ClusterMembership(options.host, port, (done) => this.#face.close(done));
    if (onListening) this.once('listening', onListening);

    const attempt = {};
    this.#attempt = attempt;
    const onResolved = (result: Resolved[] | Error): void => {
      if (this.#attempt !== attempt) return;
      if (Array.isArray(result)) this.#listenAt(result[0], port, { ...options, reusePort });
      else this.#endAttempt(result);
    };
    const literal = resolveLiteral(name);
    if (literal) onResolved([literal]);
    else resolveName(name, {}, onResolved);
    if (options.signal) closeOnAbort(this, options.signal);
    return this;
  }

  /** @internal Makes a server of node:net stand for this one, before the cluster, the stack and diagnostics channels. */
  showAs(face: Closable): void {
    this.#face = face;
  }

  /** Stops accepting. 'close' follows the end of the last connection. */
  close(callback?: (error?: Error) => void): this {
    const wasRunning = this.listening;
    if (typeof callback === 'function')
      this.once('close', () =>
        wasRunning ? callback() : callback(codedError('ERR_SERVER_NOT_RUNNING', 'Server is not running.')),
      );
    this.stopAccepting();
    return this;
  }

  /** @internal Does the work of `close`. `onStopped` is called in a later tick, once no more connections can come. */
  stopAccepting(onStopped = (): void => {}): void {
    if (!this.#listener || !this.#closeListener(this.#listener, onStopped)) process.nextTick(onStopped);
    this.#listener = undefined;
    this.#attempt = undefined;
    this.#address = null;
    this.#closing = true;
    this.#leaveStack();
    this.#reference(this.#referenced);
    this.#closeIfDrained();
  }

  getConnections(callback: (error: Error | null, count: number) => void): this {
    process.nextTick(callback, null, this.#connections);
    return this;
  }

  ref(): this {
    return this.#reference(true);
  }

  unref(): this {
    return this.#reference(false);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (this.listening) await new Promise((resolve) => this.close(resolve));
  }

  /** With `events.captureRejections`, an async 'connection' listener that rejects destroys only its own socket. */
  override [EventEmitter.captureRejectionSymbol](error: Error, event: unknown, socket?: unknown): void {
    if (event === 'connection') (socket as Socket).destroy(error);
    else this.emit('error', error);
  }

  #listenAt(local: ScopedAddress, port: number, options: ListenOptions): void {
    const bind = (agreed: number): AddressInfo | Error => this.#bind(local, agreed, options);
    const unbind = (): void => {
      this.#listener?.close(() => {});
      this.#listener = undefined;
      this.#address = null;
    };
    const onBound = (result: AddressInfo | Error): void => {
      const error = result instanceof Error ? result : undefined;
      if (!error) this._connectionKey = `${this.#address?.family.at(-1)}:${this.#address?.address}:${port}`;
      this.#endAttempt(error);
    };
    if (this.#membership) this.#membership.listen({ bind, unbind, onBound }, options.reusePort === true);
    else onBound(bind(port));
  }

  #endAttempt(error: Error | undefined): void {
    const server = this.#face;
    this.#attempt = undefined;
    if (error) this.#leaveStack();
    if (error) listenErrors.publish({ server, error });
    else listenEnds.publish({ server });
    process.nextTick(() => (error ? this.emit('error', error) : this.listening && this.emit('listening')));
  }

  /** Returns true if a handover has begun, at whose end `onEnd` is called. */
  #closeListener(listener: Listener, onEnd: () => void): boolean {
    const { members } = this.#context;
    const member: Member = {
      older: undefined,
      newer: undefined,
      onStackClose: (graceful) => graceful || handover?.end(),
    };
    const handover = listener.close(() => {
      members.remove(member);
      this.#handovers--;
      this.#closeIfDrained();
      onEnd();
    });
    if (!handover) return false;
    members.append(member);
    this.#handovers++;
    return true;
  }

  #leaveStack(): void {
    this.#membership?.leave();
    this.#membership = undefined;
    if (this.#member) this.#context.members.remove(this.#member);
    this.#member = undefined;
  }

  #reference(referenced: boolean): this {
    this.#referenced = referenced;
    if (this.#host) this.#holding = this.#host.hold(this.#holding, referenced && this.listening);
    return this;
  }

  #bind(local: ScopedAddress, wantedPort: number, options: ListenOptions): AddressInfo | Error {
    const host = this.#host as Host;
    const { ports } = host;
    const dualStack = sameAddress(local.address, ANY_V6) && !options.ipv6Only;
    const locals = dualStack ? [local, { address: ANY_V4, scope: 0 }] : [local];
    const flags = ReserveFlag.Listen | (options.reusePort ? ReserveFlag.ReusePort : 0);
    const port =
      wantedPort === 0
        ? ports.bindUnused(locals, flags)
        : (ports.bind(locals, wantedPort, flags | ReserveFlag.PastTimeWait) ?? wantedPort);
    // This host has no IPv6, so the default address becomes that of IPv4.
    if (port === 'EAFNOSUPPORT' && !options.host)
      return this.#bind(locals[1] ?? local, wantedPort, { ...options, host: '0.0.0.0' });
    const address = formatAddress(local.address, local.scope);
    if (typeof port === 'string')
      return listenError(port, { address, port: wantedPort }, LISTEN_ADVICE[port]);

    const onClose = (): void => {
      this.#connections--;
      this.#closeIfDrained();
    };
    const acceptor = {
      host,
      mapped: dualStack,
      paused: Boolean(this.#options.pauseOnConnect),
      balancers: this.#balancers,
      onClose,
    };
    const resource = new AsyncResource('widetcp.Server');
    this.#listener = host.listen(locals, port, {
      settings: this.#settings,
      backlog: Number(options.backlog) >= 1 ? Number(options.backlog) : Infinity,
      synCookies: this.#options.synCookies ?? 'auto',
      screenSyn: (syn, path) => this.#screenSyn(syn, path),
      onAccept: (endpoint) => resource.runInAsyncScope(this.#onAccept, this, endpoint, acceptor),
    });
    this.#address = { address, family: isV4(local.address) ? 'IPv4' : 'IPv6', port };
    this.#reference(this.#referenced);
    return this.#address;
  }

  /** Runs the application's callbacks for a SYN. Returns the options for the SYN/ACK, or the reason to drop the SYN. */
  #screenSyn(segment: Segment, path: Path): Buffer | string {
    const { filterSyn, synOptions } = this.#options;
    if (!filterSyn && typeof synOptions !== 'function') return this.#synOptions;
    const syn: Syn = {
      remoteAddress: formatAddress(path.remote, path.scope),
      remotePort: path.remotePort,
      localAddress: formatAddress(path.local, path.scope),
      localPort: path.localPort,
      ...peerSynOf(segment.synHeader(), segment.rawOptionsText(), decodeOptionsText(segment.optionsText())),
    };
    try {
      const verdict: unknown = filterSyn ? filterSyn(syn) : true;
      // A promise is truthy, and would admit every SYN.
      if (isPromise(verdict))
        throw invalidType('filterSyn', 'a function that answers at once, not an async one', filterSyn);
      if (!verdict) return 'synFiltered';
      return typeof synOptions === 'function'
        ? encodeSynOptions(synOptions(syn) ?? [], this.#settings, true)
        : this.#synOptions;
    } catch (error) {
      this.#report(error);
      return 'synCallbackFailed';
    }
  }

  /**
   * Reports an error from a callback without throwing it, because a SYN that the application did not foresee must not
   * end the process.
   */
  #report(error: unknown): void {
    if (this.listenerCount('error') > 0) process.nextTick(() => this.emit('error', error));
    else if (!this.#hasWarned)
      process.emitWarning(`widetcp could not use filterSyn, synOptions or tcpct.respond: ${error}`);
    this.#hasWarned = true;
  }

  #onAccept(endpoint: Endpoint, acceptor: Acceptor): void {
    if (!this.listening && this.#handovers === 0) {
      endpoint.release(true);
      return;
    }
    const socket = new Socket(this.#socketOptions, this.#context, endpoint, acceptor);
    const limit = this.maxConnections === 0 && ZERO_IS_NO_LIMIT ? undefined : this.maxConnections;
    if (++this.#connections > (limit ?? Infinity)) {
      const { localAddress, localPort, localFamily, remoteAddress, remotePort, remoteFamily } = socket;
      socket.destroy();
      this.emit('drop', { localAddress, localPort, localFamily, remoteAddress, remotePort, remoteFamily });
      return;
    }
    if (
      this.blockList?.check(socket.remoteAddress as string, socket.remoteFamily === 'IPv4' ? 'ipv4' : 'ipv6')
    ) {
      socket.destroy();
      return;
    }
    socket.server = this;
    // Later segments of the same batch may already have put data in the receive buffer.
    endpoint.notify();
    this.emit('connection', socket);
    if (serverSockets.hasSubscribers) serverSockets.publish({ socket });
  }

  #closeIfDrained(): void {
    if (!this.#closing || this.#connections + this.#handovers > 0) return;
    this.#closing = false;
    process.nextTick(() => this.emit('close'));
  }
}
