import { AsyncResource } from 'node:async_hooks';
import { type Address, formatAddress, isV4, type Path } from '../packet/address';
import type { Codepoint } from '../packet/options';
import type { Failure } from '../tcp/common/failure';
import type { Connection } from '../tcp/connection/connection';
import type { Endpoint, EndpointUser } from '../tcp/connection/endpoint';
import type { Settings } from '../tcp/connection/settings';
import type { Host } from '../tcp/host/host';
import { afterPromises } from '../util/after-promises';
import { codedError, systemError, transferError } from '../util/errors';
import { type Balancers, ClientFinder } from './balancers';
import type { Connector } from './connector';
import type { Context, Member } from './context';
import type { IdleTimer } from './idle-timer';
import type { OnRead } from './onread';
import { Reader } from './reader';
import type { Socket } from './socket';
import { type Callback, type Chunks, Writer } from './writer';

/** Node 21 changed `end()` on a socket that has never connected, to finish at once. */
const WAITS_TO_CONNECT_BEFORE_FINISH = Number.parseInt(process.versions.node, 10) < 21;

type Task = (connection: Connection) => Error | undefined;

/** The part of a server that its accepted sockets need. */
export interface Acceptor {
  readonly host: Host;
  /** Whether the peer's IPv4 address is shown mapped, as on a dual-stack server of node:net. */
  readonly mapped: boolean;
  readonly paused: boolean;
  readonly balancers: Balancers | undefined;
  onClose(): void;
}

/** Joins a socket to an endpoint, from `connect` or accept to 'close'. A socket that reconnects gets another. */
export class Channel extends AsyncResource implements EndpointUser, Member {
  older: Member | undefined = undefined;
  newer: Member | undefined = undefined;
  /** The TCP that the channel runs on. It is undefined until `connect` or accept. */
  host: Host | undefined = undefined;
  idleTimer: IdleTimer | undefined = undefined;
  referenced = true;
  readonly reader: Reader;
  readonly writer: Writer;
  private readonly finder: ClientFinder | undefined;
  private connector: Connector | undefined = undefined;
  /** The calls that are waiting for the handshake to end. */
  private tasks: Task[] | undefined = undefined;
  /** Whether the channel is keeping the process alive. */
  private holding = false;
  private resuming = false;
  private closed = false;

  constructor(
    private readonly socket: Socket,
    readonly context: Context,
    readonly endpoint: Endpoint,
    onread: OnRead | undefined,
    private readonly acceptor?: Acceptor,
  ) {
    super('widetcp.Socket');
    this.reader = new Reader(socket, endpoint, onread);
    this.writer = new Writer(endpoint);
    endpoint.user = this;
    this.finder =
      acceptor?.balancers && ClientFinder.for(acceptor.balancers, endpoint.connection as Connection);
    this.finder?.lookIn(endpoint.receiveBuffer);
    if (acceptor?.paused) {
      socket.pause();
      this.reader.holdBack();
    }
    if (acceptor) this.join(acceptor.host);
  }

  get path(): Path | undefined {
    return (this.endpoint.activeOpen?.handshake ?? this.endpoint.connection)?.path;
  }

  /** The settings of the connection. They are undefined until `connect` or accept. */
  get settings(): Settings | undefined {
    return this.connector?.request.settings ?? this.endpoint.connection?.agreement.settings;
  }

  get reserved(): ReadonlySet<Codepoint> {
    return (this.settings ?? this.context).reserved;
  }

  /**
   * Runs `task` as soon as there is a connection, in the order of the calls. An error that the task returns is thrown
   * if it ran at once, and destroys the socket if it had to wait.
   */
  whenConnected(task: Task): void {
    if (this.connector) {
      this.tasks ??= [];
      this.tasks.push(task);
      return;
    }
    const error = this.closed ? undefined : task(this.endpoint.connection as Connection);
    if (error) throw error;
  }

  /**
   * Queues the FIN once the last data is in the send buffer, so that both can go in one segment. The stream itself
   * would call `end` only later.
   */
  noteEnd(): void {
    const { socket, endpoint } = this;
    if (
      socket.writableEnded &&
      !this.closed &&
      !endpoint.sendBuffer.ended &&
      endpoint.sendBuffer.end === socket.bytesWritten
    )
      endpoint.end();
  }

  get localAddress(): string | undefined {
    return this.show(this.path?.local);
  }

  get remoteAddress(): string | undefined {
    return this.show(this.remote);
  }

  get remotePort(): number | undefined {
    return this.finder?.client?.port ?? this.endpoint.connection?.path.remotePort;
  }

  get localFamily(): string | undefined {
    return this.familyOf(this.path?.local);
  }

  get remoteFamily(): string | undefined {
    return this.familyOf(this.remote);
  }

  connect(host: Host, connector: Connector): void {
    this.reader.onread?.takeBuffer();
    // The lookup may throw, as it does for bad `hints`, so nothing has changed before it is called.
    connector.start(host, this.endpoint);
    this.connector = connector;
    this.join(host);
  }

  write(chunks: Chunks, callback: Callback): void {
    if (!this.host) {
      callback(codedError('ERR_SOCKET_CLOSED', 'Socket is closed'));
      return;
    }
    this.writer.begin(chunks, callback);
    this.idleTimer?.touch();
    this.continueWrite();
  }

  /** As `Writer.writeWhole`. */
  writeWhole(chunk: Buffer): boolean {
    if (this.connector || !this.writer.writeWhole(chunk)) return false;
    this.idleTimer?.touch();
    return true;
  }

  end(callback: Callback): void {
    this.endpoint.end();
    if (this.host ? !this.connector : !WAITS_TO_CONNECT_BEFORE_FINISH) afterPromises(callback);
    else this.writer.begin([], callback);
  }

  /**
   * Passes what has arrived to the stream, and after it the FIN or the failure. `starved` is as for `Reader.pump`. The
   * stream ends only with `mayEnd`, which says that no event has just been emitted, so that a program that awaits
   * 'data' has time to listen for 'end'.
   */
  deliver(starved = false, mayEnd = false): void {
    const { reader, endpoint } = this;
    if (endpoint.receiveBuffer.next) this.idleTimer?.touch();
    const { taken } = endpoint.receiveBuffer;
    this.finder?.lookIn(endpoint.receiveBuffer);
    reader.pump(starved);
    if (!endpoint.failure && !endpoint.receiveBuffer.ended) {
      if (reader.awaitsListener) this.resumeLater();
      this.updateHold();
      return;
    }
    // Data that arrived before a failure is read first. A reset after the peer's FIN (EPIPE) is reported only to a
    // write.
    const failure = endpoint.failure?.code === 'EPIPE' ? undefined : endpoint.failure;
    const isOver = failure
      ? reader.isListening || reader.isHeldOnlyByOption
      : reader.isListening && endpoint.receiveBuffer.ended && !reader.ended;
    if (isOver && mayEnd && endpoint.receiveBuffer.taken === taken) {
      if (endpoint.receiveBuffer.ended && reader.isDrained) reader.end();
      if (failure) this.fail(failure, 'read');
    } else if (isOver || reader.awaitsListener) {
      // node:net would read the FIN only in the next turn, and programs rely on that to answer the last data.
      this.resumeLater(isOver && !failure && endpoint.receiveBuffer.taken > taken);
    }
    this.updateHold();
  }

  /** As in node:net, a socket that waits for nothing from the network lets the process end. */
  updateHold(): void {
    const { host, reader } = this;
    if (!host) return;
    const waits = this.connector !== undefined || (this.referenced && !reader.ended && reader.isListening);
    if (this.holding !== (waits && !this.closed)) this.holding = host.hold(this.holding, !this.holding);
  }

  close(reset: boolean, error: Error | null, callback: Callback): void {
    const unfinished = this.writer.abandon();
    const connecting = this.connector !== undefined || !this.host;
    this.closed = true;
    this.connector?.stop();
    this.idleTimer?.stop();
    this.reader.stop();
    this.endpoint.release(reset);
    this.updateHold();
    if (this.host) this.context.members.remove(this);
    callback(error);
    if (unfinished)
      process.nextTick(unfinished, (connecting ? undefined : error) ?? cancellation(connecting));
    this.acceptor?.onClose();
    this.context.later(() => this.socket.emit('close', error !== null));
  }

  /**
   * The endpoint calls this when it has changed. Events must run in the async context that made the socket, and not in
   * the stack's.
   */
  onActivity(): void {
    this.runInAsyncScope(this.react, this);
  }

  wantsOptions(): boolean {
    return this.reader.wantsOptions || this.finder?.isLooking === true;
  }

  onStackClose(graceful: boolean): void {
    const { socket } = this;
    if (socket.writableLength === 0 || (socket.connecting && !graceful)) socket.destroy();
    else if (graceful) socket.destroySoon();
    // Some written data will never be sent, and a FIN would tell the peer that the stream is complete.
    else socket.resetAndDestroy();
  }

  private get remote(): Address | undefined {
    return this.finder?.client?.address ?? this.endpoint.connection?.path.remote;
  }

  private show(address: Address | undefined): string | undefined {
    if (!address) return undefined;
    return (
      (this.acceptor?.mapped && isV4(address) ? '::ffff:' : '') + formatAddress(address, this.path?.scope)
    );
  }

  private familyOf(address: Address | undefined): string | undefined {
    return address && (isV4(address) && !this.acceptor?.mapped ? 'IPv4' : 'IPv6');
  }

  private join(host: Host): void {
    this.host = host;
    this.context.members.append(this);
    this.updateHold();
  }

  private react(): void {
    if (this.connector) this.followConnector(this.connector);
    if (this.writer.isBusy) this.continueWrite();
    if (this.connector || this.closed) return;
    const { events } = this.endpoint;
    while (events?.length) this.socket.emit(...(events.shift() as [string, unknown]));
    this.deliver();
  }

  private followConnector(connector: Connector): void {
    const { socket, endpoint } = this;
    if (endpoint.connection) {
      connector.stop();
      this.connector = undefined;
      socket.connecting = false;
      this.idleTimer?.touch();
      if (socket.isPaused()) this.reader.holdBack();
      this.runTasks(endpoint.connection);
      socket.emit('connect');
      socket.emit('ready');
    } else if (endpoint.failure) {
      socket.destroy(connector.errorFor(endpoint.failure));
    } else if (endpoint.connectFailure) {
      connector.onConnectFailed(this.host as Host, endpoint, endpoint.connectFailure);
    }
  }

  private runTasks(connection: Connection): void {
    const { tasks } = this;
    this.tasks = undefined;
    for (const task of tasks ?? []) {
      const error = this.closed ? undefined : task(connection);
      if (error) this.socket.destroy(error);
    }
  }

  private continueWrite(): void {
    const { writer, endpoint } = this;
    const { failure } = endpoint;
    // EPIPE means a reset after the peer's FIN. It fails a write of data, which the peer will never see, but not `end`.
    if (failure && (failure.code !== 'EPIPE' || writer.hasData)) {
      if (!this.connector) this.fail(failure, 'write');
      return;
    }
    if (writer.advance()) this.idleTimer?.touch();
    // Writes call back once there is a connection. If the SYN may carry data they do so earlier, because the stream
    // holds back each write until the one before it has called back.
    if (!this.connector || (this.connector.sendsEarly && writer.hasData)) writer.settle();
    this.noteEnd();
  }

  private resumeLater(inNextTurn = false): void {
    if (this.resuming) return;
    this.resuming = true;
    const resume = (): void => {
      this.resuming = false;
      if (!this.closed) this.deliver(false, true);
    };
    if (inNextTurn) this.context.later(resume);
    else afterPromises(resume);
  }

  private fail({ code, detail }: Failure, syscall: string): void {
    const path = this.endpoint.connection?.path;
    this.socket.destroy(
      transferError(code, syscall, { address: this.show(path?.remote), port: path?.remotePort }, detail),
    );
  }
}

function cancellation(connecting: boolean): Error {
  return connecting
    ? codedError('ERR_SOCKET_CLOSED_BEFORE_CONNECTION', 'Socket closed before the connection was established')
    : systemError('ECANCELED', 'write');
}
