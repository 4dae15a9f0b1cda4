// A program may make a `net.Socket` long before it says where to connect, so the socket stays Node's own. Connecting it
// to a port gives it a handle over a widetcp socket, which does the lookup and the connecting.
import { Socket as NodeSocket } from 'node:net';
import { watchMessages } from '../http/message-options';
import { exposeOptions } from '../http/wrapper';
import { type ConnectOptions, isTcp, listenerIn, parseConnectArguments } from '../net/arguments';
import { DESTINATION_OPTIONS, pick } from '../net/node-errors';
import type { Socket } from '../net/socket';
import { connect } from '../public';
import { type Done, handleOver, type StreamHandle } from './stream-handle';

/** The private state of a `net.Socket` that connecting depends on. */
interface Internals {
  connecting: boolean;
  blockList?: ConnectOptions['blockList'];
  autoSelectFamilyAttemptedAddresses?: string[];
  _handle: ({ _parentWrap?: object | null; fd: number } & Partial<StreamHandle>) | null;
  _host: string | undefined;
  _peername: object | null;
  _unrefTimer(): void;
  _reset(): NodeSocket;
}

const PROGRESS_EVENTS = [
  'lookup',
  'connectionAttempt',
  'connectionAttemptFailed',
  'connectionAttemptTimeout',
];

/** Reads a member that node:net keeps under a private symbol. */
function hidden(socket: NodeSocket, name: string): unknown {
  const symbols = [socket, NodeSocket.prototype].flatMap(Object.getOwnPropertySymbols);
  const symbol = symbols.find(({ description }) => description === name);
  return symbol && Reflect.get(socket, symbol);
}

/** Node's own method accepts only a handle of the kernel's. */
function resetAndDestroy(this: NodeSocket & Internals): NodeSocket {
  if (!this._handle) return NodeSocket.prototype.resetAndDestroy.call(this);
  return this.connecting ? this.once('connect', () => this._reset()) : this._reset();
}

interface Chunk {
  chunk: string | Uint8Array;
  encoding: BufferEncoding;
}

/**
 * Through its handle, no write would finish at once, and those behind it would be lost to `destroy`. So a socket that
 * writes straight to our handle passes by C++.
 */
function writeGeneric(
  this: NodeSocket & Internals,
  isMany: boolean,
  data: unknown,
  encoding: BufferEncoding,
  done: Done,
): void {
  const handle = this._handle;
  if (this.connecting || !handle?.send) {
    Reflect.apply(Reflect.get(NodeSocket.prototype, '_writeGeneric'), this, [isMany, data, encoding, done]);
    return;
  }
  const chunks = (isMany ? data : [{ chunk: data, encoding }]) as Chunk[];
  Object.assign(this, { _pendingData: null })._unrefTimer();
  handle.send(
    chunks.map(({ chunk, encoding }) => (typeof chunk === 'string' ? Buffer.from(chunk, encoding) : chunk)),
    done,
  );
}

/** A TLS socket that is to make its own connection has a handle from the start, which wraps nothing and is not open. */
function isFree({ _handle: handle, destroyed, resetAndDestroy: method }: NodeSocket & Internals): boolean {
  return !handle || destroyed || (handle._parentWrap === null && handle.fd < 0 && method !== resetAndDestroy);
}

/** Applies the settings that `outer` was given while it had no handle. */
function copySettings(outer: NodeSocket, inner: Socket): void {
  const seconds = (name: string): number => 1000 * Number(hidden(outer, name) ?? 0);
  const typeOfService = hidden(outer, 'kSetTOS');
  if (hidden(outer, 'kSetNoDelay')) inner.setNoDelay();
  if (hidden(outer, 'kSetKeepAlive'))
    inner.setKeepAlive(
      true,
      seconds('kSetKeepAliveInitialDelay'),
      seconds('kSetKeepAliveInterval'),
      Number(hidden(outer, 'kSetKeepAliveCount')),
    );
  if (typeof typeOfService === 'number') inner.setTypeOfService(typeOfService);
}

function followEvents(outer: NodeSocket & Internals, inner: Socket): void {
  const handle = outer._handle;
  // The outer socket may have gone on to another connection.
  const destroy = (error?: Error): unknown => outer._handle === handle && outer.destroy(error);
  for (const event of PROGRESS_EVENTS) {
    inner.on(event, (...args) => {
      outer.autoSelectFamilyAttemptedAddresses = inner.autoSelectFamilyAttemptedAddresses;
      outer.emit(event, ...args);
    });
  }
  inner.on('error', destroy);
  inner.on('close', () => inner.readableEnded || destroy());
  inner.on('connect', () => {
    Object.assign(outer, { connecting: false, _sockname: null })._unrefTimer();
    outer.emit('connect');
    outer.emit('ready');
    if (!outer.isPaused()) outer.read(0);
  });
}

export function takeOverClients(settings: Partial<ConnectOptions>): void {
  const { connect: connectInKernel } = NodeSocket.prototype;
  NodeSocket.prototype.connect = function (this: NodeSocket & Internals, ...given: unknown[]): NodeSocket {
    // `net.connect` passes its arguments as one array.
    const args: unknown[] = Array.isArray(given[0]) ? given[0] : given;
    if (!isFree(this) || !isTcp(args[0]) || Object(args[0]).path)
      return Reflect.apply(connectInKernel, this, given);

    const options = parseConnectArguments(args);
    // The program's other options are not meant for widetcp, whatever their names.
    const inner = connect({
      ...settings,
      ...pick(options, DESTINATION_OPTIONS),
      port: options.port,
      blockList: this.blockList,
      allowHalfOpen: true,
    });
    copySettings(this, inner);
    if (this.destroyed) this._handle = null;
    Reflect.apply(hidden(this, 'kReinitializeHandle') as () => void, this, [
      handleOver(inner, () => this._unrefTimer()),
    ]);
    // node:net replaces `write` when the peer has ended a connection.
    if (Object.hasOwn(this, 'write')) this.write = NodeSocket.prototype.write;
    Object.assign(this, {
      connecting: true,
      _peername: null,
      _host: options.host || 'localhost',
      resetAndDestroy,
      _writeGeneric: writeGeneric,
    });
    this._unrefTimer();
    followEvents(this, inner);
    exposeOptions(this, inner);
    watchMessages(this);
    const listener = listenerIn(args);
    return listener ? this.once('connect', listener) : this;
  };
}
