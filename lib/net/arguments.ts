// This file checks and unpacks the options and overloads that node:net gives `Socket`, `connect` and `listen`.
import { BlockList, type LookupFunction } from 'node:net';
import type { DuplexOptions } from 'node:stream';
import type { ApplicationOption } from '../packet/application-options';
import type { KeepAlive } from '../tcp/timers/keep-alive';
import { codedError, invalidType, invalidValue } from '../util/errors';
import { checkObject, checkPort } from '../util/validate';
import type { ConnectionOptions } from './connection-options';
import { connectError, listenArgumentsError, socketOptionsError } from './node-errors';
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
  /** Shares the port with servers of other stacks, in this process or others. It is the default in a cluster worker. */
  reusePort?: boolean;
  /** Keeps a node:cluster worker's server out of the cluster. */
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

/** Whether the first argument of `listen` or `connect` is free of an IPC path, a descriptor and a handle. */
export function isTcp(first: unknown): boolean {
  if (typeof first !== 'object' || first === null)
    return typeof first !== 'string' || !Number.isNaN(Number(first));
  const { path, fd, port, handle, _handle } = first as Record<string, unknown>;
  return !(handle || _handle || typeof fd === 'number' || (path && port === undefined));
}

function optionsFrom(first: unknown, positional: () => object): object {
  if (!isTcp(first)) throw notTcp();
  return typeof first === 'object' && first !== null ? first : positional();
}

export function checkBlockList(blockList: unknown): BlockList | undefined {
  if (blockList && !(blockList instanceof BlockList))
    throw socketOptionsError({ blockList }) ?? invalidType('blockList', 'a net.BlockList', blockList);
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
  if (
    objectMode ||
    readableObjectMode ||
    writableObjectMode ||
    typeof (options.keepAliveInitialDelay ?? 0) !== 'number'
  )
    throw socketOptionsError(options);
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
  const first = args[0];
  const host = args[1];
  const options = optionsFrom(first, () => ({
    port: first,
    host: typeof host === 'string' ? host : undefined,
  })) as ConnectOptions;
  // With node:net, a path wins over a port.
  if ('path' in options && options.path) throw notTcp();
  if (options.port === undefined) throw connectError(options);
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
  const { port, signal } = options as ListenOptions;
  try {
    if (!('port' in options) || !['number', 'string'].includes(typeof (port ?? 0)))
      throw invalidValue('options', 'an object with a port, or port: 0 for any', options);
    checkPort('port', port ?? 0);
    if (signal !== undefined && typeof signal?.addEventListener !== 'function')
      throw invalidType('signal', 'an AbortSignal', signal);
  } catch (error) {
    throw listenArgumentsError(args) ?? error;
  }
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
