// This file lists what `widetcp` exports. lib/net implements it, and lib/net/socket.ts is the place to start.
import type { ConnectArguments, ConnectOptions, SocketOptions } from './net/arguments';
import { Context, defaultContext, type StackOptions } from './net/context';
import { callable } from './net/node-identity';
import { type ConnectionListener, Server as ServerClass, type ServerOptions } from './net/server';
import { Socket as SocketClass } from './net/socket';
import { connectOn, Stack } from './net/stack';

export type { AddressInfo, DropArgument, IPVersion, LookupFunction, SocketReadyState } from 'node:net';
export {
  BlockList,
  getDefaultAutoSelectFamily,
  getDefaultAutoSelectFamilyAttemptTimeout,
  isIP,
  isIPv4,
  isIPv6,
  SocketAddress,
  setDefaultAutoSelectFamily,
  setDefaultAutoSelectFamilyAttemptTimeout,
} from 'node:net';
export type { OptionSpace, TcpAoKey, TcpAoOptions } from './extensions/settings';
// The aliases are the names that node:net gives these types.
export type {
  ConnectOptions,
  ConnectOptions as NetConnectOpts,
  ConnectOptions as SocketConnectOpts,
  ConnectOptions as TcpNetConnectOpts,
  ConnectOptions as TcpSocketConnectOpts,
  ListenOptions,
  SocketOptions,
  SocketOptions as SocketConstructorOpts,
} from './net/arguments';
export type { LinkOptions, StackOptions } from './net/context';
export type { SynOptionsUpdate } from './net/extension-calls';
export type { ConnectionInfo, SocketInfo } from './net/info';
export type { OnReadOptions as OnReadOpts } from './net/onread';
export type { PeerSyn } from './net/peer-syn';
export type { OptionEvent } from './net/reader';
export type { ServerOptions, ServerOptions as ServerOpts, Syn } from './net/server';
export type { StackStats } from './net/stack';
export type { ApplicationOption } from './packet/application-options';
export type { ReceivedOption } from './packet/options';
export type { Limits } from './tcp/common/limits';
export type { RememberedFailure } from './tcp/common/peer-cache';
export type { Clock } from './util/clock';
export type { Stack };

export type Server = ServerClass;
export const Server = callable<typeof ServerClass, typeof createServer>(ServerClass);
export type Socket = SocketClass;
export const Socket = callable<typeof SocketClass, (options?: SocketOptions) => Socket>(SocketClass);
/** The old name of `Socket`. */
export const Stream = Socket;

/** Opens a link and returns a TCP on it. Throws if the link cannot be opened. */
export function createStack(options: StackOptions = {}): Stack {
  return new Stack(new Context(options));
}

let defaultStack: Stack | undefined;

/** Returns the stack that the top-level functions use, and opens its raw link if that is not yet open. */
export function getDefaultStack(): Stack {
  defaultStack ??= new Stack(defaultContext);
  return defaultStack;
}

/** Connects through the default stack, on the raw link. */
export function connect(options: ConnectOptions, listener?: () => void): Socket;
export function connect(port: number, host?: string, listener?: () => void): Socket;
export function connect(port: number, listener?: () => void): Socket;
export function connect(...args: ConnectArguments): Socket {
  return connectOn(defaultContext, args);
}

export const createConnection = connect;

/** Makes a server on the default stack, on the raw link. */
export function createServer(listener?: ConnectionListener): Server;
export function createServer(options?: ServerOptions, listener?: ConnectionListener): Server;
export function createServer(
  options?: ServerOptions | ConnectionListener,
  listener?: ConnectionListener,
): Server {
  return new ServerClass(options, listener, defaultContext);
}
