// The overloads that node:net gives `connect` and `listen`.
import type { LookupFunction } from 'node:net';
import { codedError } from '../util/errors';
import type { ApplicationOption } from './application-options';
import type { ConnectionOptions } from './connection-options';

export interface ConnectOptions extends ConnectionOptions {
  port: number;
  /** Default: 'localhost'. */
  host?: string;
  localAddress?: string;
  localPort?: number;
  family?: number;
  hints?: number;
  lookup?: LookupFunction;
  timeout?: number;
  signal?: AbortSignal;
  synOptions?: readonly ApplicationOption[];
}

export interface ListenOptions {
  /** Default: any free one. */
  port?: number;
  /** Default: every address of both families. */
  host?: string;
  /** The most handshakes that may be pending. */
  backlog?: number;
  ipv6Only?: boolean;
  /** Shares the port with servers of other stacks, in this process or others. */
  reusePort?: boolean;
  signal?: AbortSignal;
}

type Listener = () => void;
export type ConnectArguments = readonly unknown[];

function splitListener(args: readonly unknown[]): [unknown[], Listener | undefined] {
  const last = args.at(-1);
  return typeof last === 'function' ? [args.slice(0, -1), last as Listener] : [[...args], undefined];
}

function optionsFrom(first: unknown, positional: () => object): object {
  const options = typeof first === 'object' && first !== null ? first : positional();
  const { path, fd, port } = options as { path?: unknown; fd?: unknown; port?: unknown };
  const isPath = typeof first === 'string' && Number.isNaN(Number(first));
  if (isPath || (port === undefined && (path || fd !== undefined))) {
    throw codedError(
      'ERR_INVALID_ARG_VALUE',
      'widetcp speaks only TCP, so it needs a port. Use node:net for IPC paths and file descriptors.',
      TypeError,
    );
  }
  return options;
}

export function parseConnectArguments(args: ConnectArguments): [ConnectOptions, Listener | undefined] {
  const [[first, host], listener] = splitListener(args);
  const options = optionsFrom(first, () => ({ port: first, host })) as ConnectOptions;
  if (options.port === undefined) {
    throw codedError(
      'ERR_MISSING_ARGS',
      'connect() needs a port: connect(port, host) or connect({ port, host }).',
      TypeError,
    );
  }
  return [options, listener];
}

export function parseListenArguments(args: readonly unknown[]): [ListenOptions, Listener | undefined] {
  const [[first, second, third], listener] = splitListener(args);
  const positional = (): object =>
    typeof second === 'number'
      ? { port: first, backlog: second }
      : { port: first, host: second, backlog: third };
  return [optionsFrom(first, positional), listener];
}
