// This file carries options for the requests of undici and `fetch`. An interceptor sees a request but not its socket, and
// undici's diagnostics channels see the socket but not the request's settings. A header joins the two, and is taken out
// again before the request is sent.
import { subscribe } from 'node:diagnostics_channel';
import type { OptionEvent } from '../net/reader';
import { consumedBy, OptionQueue, type OptionSource } from '../options/option-queue';
import type { ApplicationOption } from '../packet/application-options';
import { NO_BYTES } from '../packet/header';
import type { ReceivedOption } from '../packet/options';
import { addOption, copyOptions, optionsByMessage, refuseHttp2, sendAll } from './message-options';

const MARKER = 'widetcp-exchange';
const IS_MARKED = Symbol('isMarked');
/** undici has two names for the method that comes just before a request is written. */
const START_METHODS = ['onConnect', 'onRequestStart'];

type Abort = ((error: unknown) => void) | { abort(error: unknown): void };

interface Request {
  headers: unknown[];
}

interface Exchange {
  readonly outgoing: readonly ReceivedOption[];
  readonly incoming: OptionEvent[];
  isSent: boolean;
  abort?(error: unknown): void;
}

export interface DispatchOptions {
  origin?: unknown;
  headers?: unknown;
  tcpOptions?: readonly ApplicationOption[];
}

/** A request may never reach a client, so each is forgotten along with its handler. */
const marked = new Map<string, WeakRef<Exchange>>();
const forgetter = new FinalizationRegistry<string>((id) => marked.delete(id));
const exchanges = new WeakMap<Request, Exchange>();
/** For each socket, the requests that await their responses, in order. */
const pipelines = new WeakMap<object, Request[]>();
const pipelineOf = new WeakMap<Request, Request[]>();
let lastId = 0;

/** Replaces `target`'s start method with one that may first change its two arguments. */
function beforeStart(target: object, hook: (abort: Abort, context: unknown) => unknown): void {
  for (const name of START_METHODS) {
    const method: unknown = Reflect.get(target, name);
    if (typeof method !== 'function') continue;
    Reflect.set(target, name, (abort: Abort, context: unknown) =>
      method.call(target, abort, hook(abort, context)),
    );
  }
}

/**
 * Has undici's parser read each option's bytes in a chunk of their own. It has then finished with all earlier bytes, so
 * the options belong to the first response that is still incomplete.
 */
function startPipeline(socket: OptionSource): Request[] {
  const pipeline: Request[] = [];
  const queue = OptionQueue.of(socket);
  const { read } = socket;
  let hasFlushed = false;
  socket.read = (size) => {
    if (size !== undefined || socket.readableLength === 0 || queue.nextOffset === Infinity)
      return read.call(socket, size);
    const position = consumedBy(socket);
    // A parser that paused at the last byte of a response reports its end only on the next chunk.
    hasFlushed = !hasFlushed && queue.nextOffset <= position;
    if (hasFlushed) return NO_BYTES;
    const incoming = exchanges.get(pipeline[0])?.incoming ?? [];
    for (const option of queue.takeBefore(position + 1)) addOption(incoming, option);
    return read.call(socket, Math.min(socket.readableLength, queue.nextOffset - position));
  };
  pipelines.set(socket, pipeline);
  return pipeline;
}

function onCreate({ request }: { request: Request }): void {
  const at = Array.isArray(request.headers)
    ? request.headers.findLastIndex((name, index) => index % 2 === 0 && name === MARKER)
    : -1;
  const exchange = at >= 0 && marked.get(String(request.headers.splice(at, 2)[1]))?.deref();
  if (!exchange) return;
  exchanges.set(request, exchange);
  beforeStart(request, (abort, context) => {
    exchange.isSent = false;
    exchange.abort = (error) => (typeof abort === 'function' ? abort(error) : abort.abort(error));
    // An HTTP/1.1 request is written in the same tick. One for HTTP/2 does not leave until the next turn.
    if (exchange.outgoing.length > 0)
      queueMicrotask(() => exchange.isSent || exchange.abort?.(refuseHttp2('"tcpOptions"')));
    return context;
  });
}

function onSendHeaders({ request, socket }: { request: Request; socket: OptionSource }): void {
  if (Reflect.get(socket, 'alpnProtocol') === 'h2') return;
  if ('sendOption' in socket) {
    const pipeline = pipelines.get(socket) ?? startPipeline(socket);
    pipeline.push(request);
    pipelineOf.set(request, pipeline);
  }
  const exchange = exchanges.get(request);
  if (!exchange) return;
  exchange.isSent = true;
  exchange.incoming.length = 0;
  try {
    sendAll(socket, exchange.outgoing);
  } catch (error) {
    exchange.abort?.(error);
  }
}

function onComplete({ request }: { request: Request }): void {
  const pipeline = pipelineOf.get(request);
  pipeline?.splice(0, pipeline.indexOf(request) + 1);
}

let isSubscribed = false;

/** Call this before undici makes a connection, so that every request on it is counted. */
export function watchUndici(): void {
  if (isSubscribed) return;
  isSubscribed = true;
  subscribe('undici:request:create', onCreate as (message: unknown) => void);
  subscribe('undici:client:sendHeaders', onSendHeaders as (message: unknown) => void);
  subscribe('undici:request:trailers', onComplete as (message: unknown) => void);
}

/** undici takes headers as an object, a flat array or an iterable of pairs. */
function withMarker(headers: unknown, id: string): unknown {
  if (Array.isArray(headers)) return [...headers, MARKER, id];
  if (Symbol.iterator in Object(headers))
    return [...[...(headers as Iterable<unknown[]>)].flat(), MARKER, id];
  return { ...(headers as object), [MARKER]: id };
}

/** Returns the options to dispatch in place of `options`. The response's options will be added to `incoming`. */
export function markRequest<Options extends DispatchOptions>(
  options: Options,
  handler: object,
  incoming: OptionEvent[],
): Options {
  // A request from our `fetch` may pass through the interceptor too.
  if (IS_MARKED in options) return options;
  watchUndici();
  const exchange: Exchange = {
    outgoing: copyOptions('tcpOptions', options.tcpOptions ?? []),
    incoming,
    isSent: false,
  };
  const id = String(++lastId);
  marked.set(id, new WeakRef(exchange));
  forgetter.register(exchange, id);
  // undici's responses have the context that their handler was given.
  beforeStart(handler, (_abort, given) => {
    const context = given ?? {};
    optionsByMessage.set(context, exchange.incoming);
    return context;
  });
  return { ...options, [IS_MARKED]: true, headers: withMarker(options.headers, id) };
}

/** An interceptor for `dispatcher.compose`, with which requests take `tcpOptions`, and responses suit `optionsOf`. */
export function interceptor<Options extends DispatchOptions, Handler extends object, Result>(
  dispatch: (options: Options, handler: Handler) => Result,
): (options: Options, handler: Handler) => Result {
  return (options, handler) => dispatch(markRequest(options, handler, []), handler);
}
