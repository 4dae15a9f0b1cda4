import { isIP, type Socket as NodeSocket } from 'node:net';
import { codedError } from '../util/errors';
import { checkObject } from '../util/validate';
import { connectTls, stackOf, type TlsSettings, type TransportOptions } from './connect';
import { watchUndici } from './undici-options';

/** The argument that undici passes to its `connect` option. */
interface Origin {
  hostname: string;
  protocol: string;
  port: string;
  servername?: string | null;
  localAddress?: string | null;
}

type Connected = (...result: [error: null, socket: NodeSocket] | [error: Error, socket: null]) => void;

/** These are the defaults of undici's own connector. */
const CONNECT_TIMEOUT = 10_000;
const MAX_SESSIONS = 100;

/**
 * Returns a `connect` option for an undici Agent, Pool or Client. `timeout` limits the time to connect, TLS included.
 */
export function connector(
  options: TransportOptions & TlsSettings & { allowH2?: boolean } = {},
): (origin: Origin, callback: Connected) => void {
  checkObject('options', options);
  const stack = stackOf(options);
  watchUndici();
  const sessions = new Map<string, Buffer>();
  return ({ hostname: host, protocol, port, servername, localAddress }, callback) => {
    const isSecure = protocol === 'https:';
    const key = `${servername} ${host} ${port}`;
    const settings = {
      noDelay: true,
      keepAlive: true,
      keepAliveInitialDelay: 60_000,
      timeout: CONNECT_TIMEOUT,
      localAddress: localAddress ?? undefined,
      servername: servername || (isIP(host) ? undefined : host),
      ALPNProtocols: options.allowH2 ? ['http/1.1', 'h2'] : ['http/1.1'],
      session: sessions.get(key),
      ...options,
      host,
      port: Number(port) || (isSecure ? 443 : 80),
    };
    const socket: NodeSocket = isSecure ? connectTls(settings) : stack.connect(settings);
    socket.on('session', (session: Buffer) => {
      if (sessions.set(key, session).size > MAX_SESSIONS)
        sessions.delete(sessions.keys().next().value as string);
    });
    const onTimeout = (): unknown =>
      socket.destroy(
        codedError(
          'UND_ERR_CONNECT_TIMEOUT',
          `No connection to ${host}:${settings.port} in ${settings.timeout} ms.`,
        ),
      );
    const onError = (error: Error): void => callback(error, null);
    socket.once('timeout', onTimeout).once('error', onError);
    socket.once(isSecure ? 'secureConnect' : 'connect', () => {
      callback(null, socket.setTimeout(0).off('timeout', onTimeout).off('error', onError));
    });
  };
}
