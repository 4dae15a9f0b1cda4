import { isIP, type Socket as NodeSocket } from 'node:net';
import * as tls from 'node:tls';
import type { ConnectOptions } from '../net/arguments';
import { Stack } from '../net/stack';
import * as defaultStack from '../public';
import { codedError, invalidType } from '../util/errors';
import { checkObject } from '../util/validate';
import { seeThrough, type WithOptions } from './wrapper';

/** Every setting of `connect` but where to. */
export interface TransportOptions extends Omit<ConnectOptions, 'host' | 'port'> {
  /** Default: the stack of the top-level `connect`. */
  stack?: Stack;
}

type TlsSettings = Omit<tls.ConnectionOptions, 'socket' | 'path' | keyof ConnectOptions>;
export type TlsConnectOptions = TlsSettings & TransportOptions & Pick<ConnectOptions, 'host' | 'port'>;

export function stackOf({ stack }: Pick<TransportOptions, 'stack'>): Pick<Stack, 'connect' | 'createServer'> {
  if (stack === undefined) return defaultStack;
  if (!(stack instanceof Stack)) throw invalidType('stack', 'the result of createStack()', stack);
  return stack;
}

export function dialSecurely(
  options: TlsConnectOptions,
  wrap: (settings: object) => tls.TLSSocket,
): WithOptions<tls.TLSSocket> {
  const { timeout, signal, ...transport } = options;
  const socket = stackOf(options).connect({ ...transport, onread: undefined });
  let secure: tls.TLSSocket;
  try {
    secure = wrap({ ...options, socket });
  } catch (error) {
    socket.destroy();
    throw error;
  }
  seeThrough(secure);
  if (timeout) secure.setTimeout(timeout);
  for (const event of ['lookup', 'connect', 'ready'])
    socket.on(event, (...args) => secure.emit(event, ...args));
  return secure as WithOptions<tls.TLSSocket>;
}

/** `tls.connect` over widetcp. */
export function connectTls(options: TlsConnectOptions, listener?: () => void): WithOptions<tls.TLSSocket> {
  checkObject('options', options);
  return dialSecurely(options, (settings) => tls.connect(settings, listener));
}

/** What undici tells its `connect` option. */
interface Origin {
  hostname: string;
  protocol: string;
  port: string;
  servername?: string | null;
  localAddress?: string | null;
}

type Connected = (...result: [error: null, socket: NodeSocket] | [error: Error, socket: null]) => void;

/** As undici's own. */
const CONNECT_TIMEOUT = 10_000;

/** The `connect` option of an undici Agent, Pool or Client. `timeout` limits connecting, TLS included. */
export function connector(
  options: TransportOptions & TlsSettings = {},
): (origin: Origin, callback: Connected) => void {
  checkObject('options', options);
  const stack = stackOf(options);
  return ({ hostname: host, protocol, port, servername, localAddress }, callback) => {
    const isSecure = protocol === 'https:';
    const settings = {
      noDelay: true,
      keepAlive: true,
      keepAliveInitialDelay: 60_000,
      timeout: CONNECT_TIMEOUT,
      localAddress: localAddress ?? undefined,
      servername: servername || (isIP(host) ? undefined : host),
      ALPNProtocols: ['http/1.1'],
      ...options,
      host,
      port: Number(port) || (isSecure ? 443 : 80),
    };
    const socket: NodeSocket = isSecure ? connectTls(settings) : stack.connect(settings);
    const onTimeout = (): unknown =>
      socket.destroy(
        codedError(
          'ETIMEDOUT',
          `connect ETIMEDOUT ${host}:${settings.port}: no connection in ${settings.timeout} ms.`,
        ),
      );
    const onError = (error: Error): void => callback(error, null);
    socket.once('timeout', onTimeout).once('error', onError);
    socket.once(isSecure ? 'secureConnect' : 'connect', () => {
      callback(null, socket.setTimeout(0).off('timeout', onTimeout).off('error', onError));
    });
  };
}
