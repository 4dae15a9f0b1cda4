// Programs test the code, class and words of node:net's argument errors, and those change between versions of Node. So
// when one of our checks fails, this file makes the same call on an idle object of node:net, and uses its error.
import * as net from 'node:net';

// These are taken before widetcp/register replaces them.
const { connect } = net.Socket.prototype;
const { listen } = net.Server.prototype;

const SOCKET_OPTIONS = [
  'objectMode',
  'readableObjectMode',
  'writableObjectMode',
  'keepAliveInitialDelay',
  'blockList',
];
/** The options of `connect` that node:net passes to neither the stream nor the kernel's socket. */
export const DESTINATION_OPTIONS = [
  'port',
  'host',
  'localAddress',
  'localPort',
  'family',
  'hints',
  'lookup',
  'autoSelectFamily',
  'autoSelectFamilyAttemptTimeout',
];

export function pick(options: object, keys: readonly string[]): Record<string, unknown> {
  return Object.fromEntries(keys.map((key) => [key, Reflect.get(options, key)]));
}

function errorOf(call: () => unknown): unknown {
  try {
    call();
    return undefined;
  } catch (error) {
    return error;
  }
}

/** The socket is destroyed before it could do anything. */
export function socketMethodError(call: (socket: net.Socket) => unknown): unknown {
  const socket = new net.Socket();
  const error = errorOf(() => call(socket));
  socket.destroy();
  return error;
}

/** Returns a TCP handle of Node's that has no socket in the kernel. The caller must close it. */
export function unopenedHandle(): { close(): void } {
  const socket = new net.Socket();
  Reflect.apply(connect, socket, [{ port: 1, host: 'never.invalid', lookup() {} }]);
  return Reflect.get(socket, '_handle');
}

export function socketOptionsError(options: unknown): unknown {
  return errorOf(() => new net.Socket(pick(Object(options), SOCKET_OPTIONS)));
}

export function connectError(options: object): unknown {
  const given = pick(options, DESTINATION_OPTIONS);
  if (typeof (given.lookup ?? connect) === 'function') given.lookup = (): void => {};
  const { timeout } = options as { timeout?: number };
  return socketMethodError((socket) => Reflect.apply(connect, socket.setTimeout(timeout || 0), [given]));
}

export function serverOptionsError(options: unknown): unknown {
  return errorOf(() => new net.Server(options as net.ServerOpts));
}

/** Call this only with a port or a signal that is wrong, as node:net would otherwise go on to look up the host. */
export function listenArgumentsError(args: readonly unknown[]): unknown {
  const server = Object.assign(new net.Server(), { _listen2() {} });
  return errorOf(() => Reflect.apply(listen, server, args));
}
