// This file checks and unpacks the options and overloads that node:net gives `Socket`, `connect` and `listen`.
import { BlockList, type LookupFunction } from 'node:net';
import type { DuplexOptions } from 'node:stream';
import type { ApplicationOption } from '../packet/application-options';
import type { KeepAlive } from '../tcp/timers/keep-alive';
import { codedError, invalidType, invalidValue } from '../util/errors';
import { checkNumber, checkObject } from '../util/validate';
import type { ConnectionOptions } from './connection-options';
import type { OnReadOptions } from './onread';

export interface SocketOptions
  extends Pick<
      ConnectionOptions,
      | 'allowHalfOpen'
      | 'noDelay'
      | 'keepAlive'
      | 'keepAliveInitialDelay'
      | 'highWaterMark'
      | 'immutableWrites'
    >,
    Pick<DuplexOptions, 'readableHighWaterMark' | 'writableHighWaterMark'> {
  signal?: AbortSignal;
  onread?: OnReadOptions;
  typeOfService?: number;
  /** Addresses never to connect to. */
  blockList?: BlockList;
}

export interface ConnectOptions extends ConnectionOptions, SocketOptions {
  port: number;
  /** Default: 'localhost'. */
  host?: string;
  localAddress?: string;
  localPort?: number;
  family?: number | 'IPv4' | 'IPv6';
  hints?: number;
  lookup?: LookupFunction;
  autoSelectFamily?: boolean;
  autoSelectFamilyAttemptTimeout?: number;
  timeout?: number;
  synOptions?: readonly ApplicationOption[];
}

export interface ListenOptions {
  /** Zero or undefined chooses any free port. */
  port?: number;
  /** Default: every address of both families. */
  host?: string;
  /** The most handshakes that may be pending. */
  backlog?: number;
  ipv6Only?: boolean;
  /** Shares the port with servers of other stacks, in this process or others. */
  reusePort?: boolean;
  /** Has no effect: a port is never shared through node:cluster. */
  exclusive?: boolean;
  signal?: AbortSignal;
}

type Listener = () => void;
export type ConnectArguments = readonly unknown[];

/** The last argument, if it is a function. */
export function listenerIn(args: readonly unknown[]): Listener | undefined {
  const last = args[args.length - 1];
  return typeof last === 'function' ? (last as Listener) : undefined;
}

function notTcp(): Error {
  return codedError(
    'ERR_INVALID_ARG_VALUE',
    'widetcp speaks only TCP, so it needs a port. Use node:net for IPC paths, file descriptors and handles.',
    TypeError,
  );
}

function optionsFrom(first: unknown, positional: () => object): object {
  const options = typeof first === 'object' && first !== null ? first : positional();
  const { path, fd, port, handle, _handle } = options as Record<string, unknown>;
  const isPath = typeof first === 'string' && Number.isNaN(Number(first));
  if (isPath || handle || _handle || typeof fd === 'number' || (path && port === undefined)) throw notTcp();
  return options;
}

export function checkBlockList(blockList: unknown): BlockList | undefined {
  if (blockList && !(blockList instanceof BlockList))
    throw invalidType('blockList', 'a net.BlockList', blockList);
  return (blockList as BlockList) || undefined;
}

/** Checks a socket's options, and returns those that are for its stream. */
export function streamOptionsOf(options: SocketOptions): DuplexOptions {
  if (typeof options === 'number') throw notTcp();
  checkObject('options', options);
  const { fd, handle, objectMode, readableObjectMode, writableObjectMode } = options as Record<
    string,
    unknown
  >;
  if (fd !== undefined || handle) throw notTcp();
  if (objectMode || readableObjectMode || writableObjectMode)
    throw invalidValue('objectMode', 'left out, as a socket carries bytes', true);
  checkNumber('keepAliveInitialDelay', options.keepAliveInitialDelay ?? 0);
  const { allowHalfOpen, highWaterMark, readableHighWaterMark, writableHighWaterMark } = options;
  return {
    allowHalfOpen: Boolean(allowHalfOpen),
    highWaterMark,
    readableHighWaterMark,
    writableHighWaterMark,
    emitClose: false,
  };
}

export function parseConnectArguments(args: ConnectArguments): ConnectOptions {
  const first = typeof args[0] === 'function' ? undefined : args[0];
  const host = args[1];
  const options = optionsFrom(first, () => ({
    port: first,
    host: typeof host === 'string' ? host : undefined,
  })) as ConnectOptions;
  // With node:net, a path wins over a port.
  if ('path' in options && options.path) throw notTcp();
  if (options.port === undefined) {
    throw codedError(
      'ERR_MISSING_ARGS',
      'connect() needs a port: connect(port, host) or connect({ port, host }).',
      TypeError,
    );
  }
  return options;
}

export function parseListenArguments(args: readonly unknown[]): [ListenOptions, Listener | undefined] {
  const listener = listenerIn(args);
  const [first, second, third] = listener ? args.slice(0, -1) : args;
  const positional = (): object =>
    typeof second === 'number'
      ? { port: first, backlog: second }
      : { port: first, host: second, backlog: third };
  const options = optionsFrom(first, positional);
  const { port } = options as { port?: unknown };
  if (!('port' in options) || !['number', 'string'].includes(typeof (port ?? 0)))
    throw invalidValue('options', 'an object with a port, or port: 0 for any', options);
  return [options as ListenOptions, listener];
}

/** As in node:net, times are in whole seconds, and one under a second leaves the setting as it was. */
export function parseKeepAliveArguments(args: readonly unknown[], old: KeepAlive): KeepAlive {
  const [first, initialDelay, interval, count] = args;
  const given = (
    typeof first === 'object' && first !== null ? first : { enable: first, initialDelay, interval, count }
  ) as KeepAlive;
  const whole = (value: number, unit: number, fallback: number): number =>
    value >= unit ? unit * Math.floor(value / unit) : fallback;
  return {
    enable: Boolean(given.enable),
    initialDelay: whole(given.initialDelay, 1000, old.initialDelay),
    interval: whole(given.interval, 1000, old.interval),
    count: whole(given.count, 1, old.count),
  };
}
