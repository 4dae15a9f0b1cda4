import { isIP, isIPv4, isIPv6 } from 'node:net';
import type { ConnectArguments, ConnectOptions } from './net/arguments';
import { Context, defaultContext, type StackOptions } from './net/context';
import { type ConnectionListener, Server, type ServerOptions } from './net/server';
import { Socket } from './net/socket';
import { connectOn, Stack } from './net/stack';

export type { OptionSpace } from './extensions/registry';
export type { ApplicationOption } from './net/application-options';
export type { ConnectOptions, ListenOptions } from './net/arguments';
export type { LinkOptions, StackOptions } from './net/context';
export type { SocketInfo } from './net/info';
export type { OptionEvent } from './net/reader';
export type { ServerOptions, Syn } from './net/server';
export type { SocketOptions } from './net/socket';
export type { StackStats } from './net/stack';
export type { Limits } from './tcp/settings';
export type { Clock } from './util/clock';
export type { ReceivedOption } from './wire/options';
export type { Stack };
export { isIP, isIPv4, isIPv6, Server, Socket };

/** Opens a link and returns a TCP on it. Throws if the link cannot be opened. */
export function createStack(options: StackOptions = {}): Stack {
  return new Stack(new Context(options));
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
  return new Server(options, listener, defaultContext);
}

export default { createStack, connect, createConnection, createServer, Socket, Server, isIP, isIPv4, isIPv6 };
