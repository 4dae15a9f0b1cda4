import * as tls from 'node:tls';
import type { ConnectOptions } from '../net/arguments';
import type { Socket } from '../net/socket';
import { Stack } from '../net/stack';
import * as defaultStack from '../public';
import { invalidType, invalidValue } from '../util/errors';
import { checkObject } from '../util/validate';
import { exposeSocket, type WithOptions } from './wrapper';

/** Every setting of `connect` except the destination. */
export interface TransportOptions extends Omit<ConnectOptions, 'host' | 'port'> {
  /** Default: the stack of the top-level `connect`. */
  stack?: Stack;
}

export type TlsSettings = Omit<tls.ConnectionOptions, 'socket' | 'path' | 'onread' | keyof ConnectOptions>;
export type TlsConnectOptions = TlsSettings & TransportOptions & Pick<ConnectOptions, 'host' | 'port'>;

export function stackOf({ stack }: Pick<TransportOptions, 'stack'>): Pick<Stack, 'connect' | 'createServer'> {
  if (stack === undefined) return defaultStack;
  if (!(stack instanceof Stack)) throw invalidType('stack', 'the result of createStack()', stack);
  return stack;
}

const CONNECTING_EVENTS = [
  'lookup',
  'connectionAttempt',
  'connectionAttemptFailed',
  'connectionAttemptTimeout',
  'connect',
  'ready',
];

/** Runs TLS over `socket`. `wrap` makes the TLS socket, which then repeats the events of connecting. */
function secureOver(
  socket: Socket,
  options: TlsSettings & TransportOptions,
  wrap: (settings: object) => tls.TLSSocket,
): WithOptions<tls.TLSSocket> {
  const secure = wrap({ ...options, socket });
  exposeSocket(secure);
  if (options.timeout) secure.setTimeout(options.timeout);
  Object.assign(secure, { connecting: socket.connecting });
  socket.once('connect', () => Object.assign(secure, { connecting: false }));
  for (const event of CONNECTING_EVENTS) socket.on(event, (...args) => secure.emit(event, ...args));
  return secure as WithOptions<tls.TLSSocket>;
}

export function connectSecurely(
  options: TlsConnectOptions,
  wrap: (settings: object) => tls.TLSSocket,
): WithOptions<tls.TLSSocket> {
  const { timeout, signal, ...transport } = options;
  const socket = stackOf(options).connect(transport);
  try {
    return secureOver(socket, options, wrap);
  } catch (error) {
    socket.destroy();
    throw error;
  }
}

/** Does what `tls.connect` does, on a new widetcp connection or on `socket`. */
export function connectTls(
  options: TlsConnectOptions | (TlsSettings & { socket: Socket; host?: string }),
  listener?: () => void,
): WithOptions<tls.TLSSocket> {
  checkObject('options', options);
  if ('onread' in options && options.onread)
    throw invalidValue(
      'onread',
      "left out, as Node ignores it for TLS over a stream. Listen for 'data'",
      options.onread,
    );
  const wrap = (settings: object): tls.TLSSocket => tls.connect(settings, listener);
  return 'socket' in options && options.socket
    ? secureOver(options.socket, options, wrap)
    : connectSecurely(options as TlsConnectOptions, wrap);
}
