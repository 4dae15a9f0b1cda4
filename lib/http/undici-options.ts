// This file carries options for the requests of undici and `fetch`. An interceptor sees a request but not its socket, and
// undici's diagnostics channels see the socket but not the request's settings. A header joins the two, and is taken out
// again before the request is sent.
import { subscribe } from 'node:diagnostics_channel';
import type { OptionSource } from '../options/option-queue';
import type { ApplicationOption } from '../packet/application-options';
import type { ReceivedOption } from '../packet/options';
import { copyOptions, sendAll } from './message-binding';
import { type Answer, refuseHttp2 } from './message-options';
import { watchHandler } from './undici-handler';
import { Pipeline } from './undici-pipeline';

const MARKER = 'widetcp-exchange';
const IS_MARKED = Symbol('isMarked');
const REDIRECTS = [300, 301, 302, 303, 307, 308];

type Abort = (error: unknown) => void;

/** undici makes one of these for each attempt, so a retry or a redirect has its own. */
interface Request {
  headers: unknown[];
  origin: unknown;
  expectContinue: unknown;
  onConnect(abort: Abort, ...rest: unknown[]): unknown;
  onUpgrade(...args: unknown[]): unknown;
}

/** All the hops of a redirected request share this. */
interface Route {
  readonly tcpOptions: unknown;
  /** The origin that redirected first. From then on, only it gets the options. */
  home?: string;
}

/** One call of `dispatch`. */
interface Exchange {
  readonly outgoing: readonly ReceivedOption[];
  readonly route: Route;
  /** That of the latest attempt. */
  answer: Answer;
  /** Whether the latest response was a redirect. */
  isRedirected?: boolean;
}

interface Attempt {
  readonly exchange: Exchange;
  readonly outgoing: readonly ReceivedOption[];
  readonly answer: Answer;
  abort?: Abort;
}

export interface DispatchOptions {
  origin?: unknown;
  headers?: unknown;
  tcpOptions?: readonly ApplicationOption[];
}

/** A request may never reach a client, so each is forgotten along with its handler. */
const marked = new Map<string, WeakRef<Exchange>>();
const forgetter = new FinalizationRegistry<string>((id) => marked.delete(id));
const attempts = new WeakMap<Request, Attempt>();
const completions = new WeakMap<Request, () => void>();
/** The handlers of requests that follow a redirect. A retry of such a request comes later, with the same handler. */
const routes = new WeakMap<object, Route>();
/** An interceptor outside ours follows a redirect by dispatching again while it is told of the response's end. */
let endingRoute: Route | undefined;
let lastId = 0;

const newAnswer = (): Answer => ({ options: [], isHttp2: false });

function originOf({ origin }: Request): string {
  return URL.canParse(String(origin)) ? new URL(String(origin)).origin : String(origin);
}

/**
 * undici does not say which protocol a request gets until it is too late to hold the request back. But only its HTTP/2
 * client reads `expectContinue`, and does so just before it starts the request.
 */
function watchStart(request: Request, attempt: Attempt): void {
  const { expectContinue, onConnect } = request;
  let isHttp2 = false;
  const get = (): unknown => {
    isHttp2 = true;
    return expectContinue;
  };
  Object.defineProperty(request, 'expectContinue', { get, enumerable: false });
  request.onConnect = (abort, ...rest) => {
    attempt.abort = abort;
    attempt.answer.isHttp2 = isHttp2;
    isHttp2 = false;
    if (attempt.answer.isHttp2 && attempt.outgoing.length > 0) throw refuseHttp2('"tcpOptions"');
    attempt.exchange.answer = attempt.answer;
    return onConnect.call(request, abort, ...rest);
  };
}

function onCreate({ request }: { request: Request }): void {
  const at = Array.isArray(request.headers)
    ? request.headers.findLastIndex((name, index) => index % 2 === 0 && name === MARKER)
    : -1;
  const exchange = at >= 0 && marked.get(String(request.headers.splice(at, 2)[1]))?.deref();
  if (!exchange) return;
  const { home } = exchange.route;
  const outgoing = home === undefined || home === originOf(request) ? exchange.outgoing : [];
  const attempt = { exchange, outgoing, answer: newAnswer() };
  attempts.set(request, attempt);
  watchStart(request, attempt);
}

function onSendHeaders({ request, socket }: { request: Request; socket: OptionSource }): void {
  const attempt = attempts.get(request);
  if (attempt?.answer.isHttp2 || Reflect.get(socket, 'alpnProtocol') === 'h2') return;
  // undici sends a pipelined request again if its connection fails.
  if (attempt) attempt.answer.options = [];
  if ('sendOption' in socket) {
    const pipeline = Pipeline.of(socket);
    const options = attempt?.answer.options ?? [];
    pipeline.expect(options);
    completions.set(request, () => pipeline.complete(options));
    const { onUpgrade } = request;
    request.onUpgrade = (...args) => {
      pipeline.upgrade();
      return onUpgrade.apply(request, args);
    };
  }
  try {
    if (attempt) sendAll(socket, attempt.outgoing);
  } catch (error) {
    attempt?.abort?.(error);
  }
}

function onHeaders({ request, response }: { request: Request; response: { statusCode: number } }): void {
  const exchange = attempts.get(request)?.exchange;
  if (!exchange) return;
  exchange.isRedirected = REDIRECTS.includes(response.statusCode);
  if (exchange.isRedirected) exchange.route.home ??= originOf(request);
}

function onComplete({ request }: { request: Request }): void {
  completions.get(request)?.();
}

let isSubscribed = false;

/** Call this before undici makes a connection, so that every request on it is counted. */
export function watchUndici(): void {
  if (isSubscribed) return;
  isSubscribed = true;
  subscribe('undici:request:create', onCreate as (message: unknown) => void);
  subscribe('undici:client:sendHeaders', onSendHeaders as (message: unknown) => void);
  subscribe('undici:request:headers', onHeaders as (message: unknown) => void);
  subscribe('undici:request:trailers', onComplete as (message: unknown) => void);
}

/** undici takes headers as an object, a flat array or an iterable of pairs. */
function withMarker(headers: unknown, id: string): unknown {
  if (Array.isArray(headers)) return [...headers, MARKER, id];
  if (Symbol.iterator in Object(headers))
    return [...[...(headers as Iterable<unknown[]>)].flat(), MARKER, id];
  return { ...(headers as object), [MARKER]: id };
}

function routeOf({ tcpOptions }: DispatchOptions, handler: object): Route {
  if (endingRoute && endingRoute.tcpOptions === tcpOptions) routes.set(handler, endingRoute);
  const route = routes.get(handler);
  return route && route.tcpOptions === tcpOptions ? route : { tcpOptions };
}

/** Returns the arguments to dispatch in place of these. `answer` is filled in when the response's head has come. */
export function markRequest<Options extends DispatchOptions, Handler extends object>(
  options: Options,
  handler: Handler,
  answer = newAnswer(),
): [Options, Handler] {
  // A request from our `fetch` may pass through the interceptor too.
  if (IS_MARKED in options) return [options, handler];
  watchUndici();
  const exchange: Exchange = {
    outgoing: copyOptions('tcpOptions', options.tcpOptions ?? []),
    route: routeOf(options, handler),
    answer: newAnswer(),
  };
  const id = String(++lastId);
  marked.set(id, new WeakRef(exchange));
  forgetter.register(exchange, id);
  const watched = watchHandler(handler, answer, {
    onHead: () => Object.assign(answer, exchange.answer),
    aroundEnd(end) {
      const outer = endingRoute;
      endingRoute = exchange.isRedirected ? exchange.route : undefined;
      try {
        return end();
      } finally {
        endingRoute = outer;
      }
    },
  });
  return [{ ...options, [IS_MARKED]: true, headers: withMarker(options.headers, id) }, watched];
}

/** An interceptor for `dispatcher.compose`, with which requests take `tcpOptions`, and responses suit `optionsOf`. */
export function interceptor<Options extends DispatchOptions, Handler extends object, Result>(
  dispatch: (options: Options, handler: Handler) => Result,
): (options: Options, handler: Handler) => Result {
  return (options, handler) => dispatch(...markRequest(options, handler));
}
