import type { AddressInfo, Server as NodeServer, Socket as NodeSocket } from 'node:net';
import { Server as KernelServer } from 'node:net';
import type { ListenOptions } from '../net/arguments';
import { unopenedHandle } from '../net/node-errors';
import { closeOnAbort, type Server, type ServerOptions } from '../net/server';
import { codedError, invalidType } from '../util/errors';
import { checkObject } from '../util/validate';
import { stackOf, type TransportOptions } from './connect';
import { IncomingOptions } from './incoming-options';
import { watchMessages } from './message-options';
import { exposeSocket, releaseOptions } from './wrapper';

export interface ServeOptions extends ServerOptions, Pick<TransportOptions, 'stack'> {}

/** The private state of a `net.Server` that its `close`, `address`, `ref` and `getConnections` depend on. */
interface ServerInternals
  extends Pick<
    ServerOptions,
    'allowHalfOpen' | 'noDelay' | 'keepAlive' | 'highWaterMark' | 'pauseOnConnect'
  > {
  /** node:net keeps this in seconds. */
  keepAliveInitialDelay?: number;
  _handle: object | null;
  _unref: boolean;
  _connections: number;
  _connectionKey: string | undefined;
  _emitCloseIfDrained(): void;
}

function countOff(outer: ServerInternals): void {
  outer._connections--;
  outer._emitCloseIfDrained();
}

/**
 * Returns a substitute for the kernel handle of a `net.Server`, which passes each call to the widetcp server. It is a
 * real handle, because `process.send` would crash the process on any other object.
 */
function handleFor(inner: Server, outer: ServerInternals): object {
  const handle = unopenedHandle();
  const closeHandle = handle.close.bind(handle);
  return Object.assign(handle, {
    close() {
      closeHandle();
      // A server that hands its port over may still accept connections, so it counts as one until it has done so.
      outer._connections++;
      inner.stopAccepting(() => countOff(outer));
    },
    listen() {
      throw codedError(
        'ERR_INVALID_ARG_VALUE',
        'A server on widetcp has no handle for another to listen on. Use reusePort.',
      );
    },
    ref: () => inner.ref(),
    unref: () => inner.unref(),
    getsockname: (name: AddressInfo) => void Object.assign(name, inner.address()),
  });
}

/**
 * Makes a server of node:http, https, http2, tls or net listen on widetcp, and returns it.
 * Call it before `listen`. The server is then used as it always was.
 */
export function serve<Outer extends NodeServer>(server: Outer, options: ServeOptions = {}): Outer {
  if (!(server instanceof KernelServer))
    throw invalidType(
      'server',
      'a server of node:http, https, http2, tls or net, such as http.createServer(app)',
      server,
    );
  checkObject('options', options);
  if (server.listening || Object.hasOwn(server, 'listen'))
    throw codedError('ERR_INVALID_STATE', 'Call serve() once, and before the server listens.');
  return Object.assign(server, attach(server, options));
}

/** Puts a widetcp server beneath `server`, and returns the methods that must take the place of its own. */
export function attach(server: NodeServer, options: ServeOptions): Pick<NodeServer, 'listen' | 'close'> {
  const outer = server as unknown as ServerInternals;
  const {
    allowHalfOpen,
    noDelay,
    keepAlive,
    keepAliveInitialDelay = 0,
    highWaterMark,
    pauseOnConnect,
  } = outer;
  const inherited = {
    allowHalfOpen,
    noDelay,
    keepAlive,
    keepAliveInitialDelay: 1000 * keepAliveInitialDelay,
    highWaterMark,
    pauseOnConnect,
  };
  const inner = stackOf(options).createServer({ ...inherited, ...options });
  inner.showAs(server);
  for (const name of ['maxConnections', 'blockList'] as const) {
    const own = inner[name];
    Object.defineProperty(inner, name, { get: () => own ?? Reflect.get(server, name) });
  }

  const adopt = (): void => {
    if (!inner.listening) return;
    outer._handle ??= handleFor(inner, outer);
    outer._connectionKey = inner._connectionKey;
    inner[outer._unref ? 'unref' : 'ref']();
  };
  inner.on('listening', () => {
    adopt();
    server.emit('listening');
  });
  inner.on('error', (error) => server.emit('error', error));
  inner.on('drop', (data) => server.emit('drop', data));
  // These members tell the kinds of server apart, without loading their modules.
  const isSecure = 'setSecureContext' in server;
  const isHttp = 'requestTimeout' in server;
  inner.on('connection', (socket) => {
    outer._connections++;
    socket.once('close', () => countOff(outer));
    if (isSecure) IncomingOptions.of(socket);
    else if (isHttp) watchMessages(socket);
    // This must follow the application's own listeners, whenever it added them.
    if (isSecure && server.listeners('secureConnection').at(-1) !== releaseOptions)
      server.off('secureConnection', releaseOptions).on('secureConnection', releaseOptions);
    server.emit('connection', Object.assign(socket, { server }));
  });
  server.prependListener('secureConnection', (socket: NodeSocket) => {
    exposeSocket(socket);
    if (isHttp) watchMessages(socket);
  });
  // An HTTP/2 session exposes only a proxy of its socket. The proxy binds methods to the real socket, so `valueOf`
  // returns that.
  server.prependListener('session', (session: { socket: NodeSocket }) =>
    exposeSocket(session.socket.valueOf() as NodeSocket),
  );

  const listen = (...args: unknown[]): NodeServer => {
    const listener = typeof args.at(-1) === 'function' ? (args.pop() as () => void) : undefined;
    const { signal } = Object(args[0]) as ListenOptions;
    // An abort must close the outer server, whose `close` does more than ours, so the inner one does not get the
    // signal.
    if (signal instanceof AbortSignal) args[0] = { ...(args[0] as ListenOptions), signal: undefined };
    Reflect.apply(inner.listen, inner, args);
    if (listener) server.once('listening', listener);
    adopt();
    if (signal) closeOnAbort(server, signal);
    return server;
  };
  // This may be a method of a subclass, or one that a library has put on the server.
  const closeOuter = server.close;
  const close = (callback?: (error?: Error) => void): NodeServer => {
    // The inner server may still be resolving a name, and must not listen afterwards.
    if (!inner.listening) inner.close();
    return closeOuter.call(server, callback);
  };
  return { listen, close };
}
