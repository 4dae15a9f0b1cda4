// node:tls and node:http2 wrap a JavaScript stream in a stand-in for a kernel socket, which has no address and ignores
// `unref`. Only this file depends on the private fields of that stand-in.
import type { Socket as NodeSocket } from 'node:net';
import { Socket } from '../net/socket';
import type { ApplicationOption } from '../packet/application-options';
import { IncomingOptions } from './incoming-options';
import { OutgoingOptions } from './outgoing-options';

const OPTION_METHODS = ['sendOption', 'setSegmentOptions', 'setTcpAoKeys', 'info'] as const;
const OPTION_FIELDS = ['optionSpace', 'peerSyn', 'peerSynOptions'] as const;

/** The type of `req.socket`, or of a TLS socket, when it runs over widetcp. */
export type WithOptions<Outer = NodeSocket> = Outer &
  Pick<Socket, (typeof OPTION_METHODS)[number] | (typeof OPTION_FIELDS)[number]>;

interface StandIn {
  stream?: unknown;
  _handle?: { _parentWrap?: StandIn } | null;
}

/** Gives a handle the methods of a TCP handle that concern addresses and settings. */
export function completeHandle(handle: object, socket: Socket): void {
  const fill = (name: object, address?: string, family?: string, port?: number): number => {
    Object.assign(name, { address, family, port });
    return address === undefined ? -1 : 0;
  };
  Object.assign(handle, {
    ref: () => void socket.ref(),
    unref: () => void socket.unref(),
    setNoDelay: (enable: boolean) => void socket.setNoDelay(enable),
    setKeepAlive: (enable: boolean, delay: number, interval = 0, count = 0) =>
      void socket.setKeepAlive(enable, 1000 * delay, 1000 * interval, count),
    setTypeOfService: (tos: number) => void socket.setTypeOfService(tos),
    getTypeOfService: () => socket.getTypeOfService(),
    getsockname: (name: object) => fill(name, socket.localAddress, socket.localFamily, socket.localPort),
    getpeername: (name: object) => fill(name, socket.remoteAddress, socket.remoteFamily, socket.remotePort),
  });
}

/** Node 20 fails an assertion if TLS has a record of its own to send while the stand-in has an empty write. */
function skipEmptyWrites(outer: NodeSocket): void {
  const { _write, _writev } = outer;
  outer._write = (chunk, encoding, callback) =>
    chunk.length === 0 ? callback() : _write.call(outer, chunk, encoding, callback);
  outer._writev = (chunks, callback) =>
    chunks.every(({ chunk }) => chunk.length === 0) ? callback() : _writev?.call(outer, chunks, callback);
}

/** Gives `outer` the members for options, which act on the widetcp socket that carries its bytes. */
export function exposeOptions(outer: NodeSocket, socket: Socket, writesThroughStream = true): void {
  const define = (name: string, descriptor: PropertyDescriptor): unknown =>
    Object.defineProperty(outer, name, { ...descriptor, configurable: true });
  for (const name of OPTION_FIELDS) define(name, { get: () => socket[name] });
  for (const name of OPTION_METHODS) {
    const value = (...args: unknown[]): unknown => {
      const result: unknown = Reflect.apply(socket[name], socket, args);
      return result === socket ? outer : result;
    };
    define(name, { value });
  }
  define('checkOption', { value: socket.checkOption.bind(socket) });
  let outgoing: OutgoingOptions | undefined;
  const sendOption = (option: ApplicationOption): NodeSocket => {
    outgoing ??= new OutgoingOptions(outer, socket);
    outgoing.add(option);
    return outer;
  };
  if (writesThroughStream) define('sendOption', { value: sendOption });
  IncomingOptions.of(socket).emitOn(outer);
}

/** Gives `outer` the addresses, settings and options of the widetcp socket beneath it, if there is one. */
export function exposeSocket(outer: NodeSocket): void {
  const standIn = standInOf(outer);
  const socket = standIn.stream;
  if (!(socket instanceof Socket) || !standIn._handle || 'peerSynOptions' in outer) return;
  // The outer socket has copied `allowHalfOpen`, and from now on it decides when to end.
  socket.allowHalfOpen = true;
  completeHandle(standIn._handle, socket);
  if (standIn !== outer) skipEmptyWrites(outer);
  exposeOptions(outer, socket, standIn !== outer);
}

/** Emits the options that came during the handshake. Call it once the application has had its chance to listen. */
export function releaseOptions(outer: NodeSocket): void {
  const { stream } = standInOf(outer);
  if (stream instanceof Socket) IncomingOptions.of(stream).release();
}

function standInOf(outer: NodeSocket): StandIn {
  return (outer as StandIn)._handle?._parentWrap ?? (outer as StandIn);
}
