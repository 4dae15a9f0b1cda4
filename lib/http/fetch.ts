import type { ApplicationOption } from '../packet/application-options';
import { copyOptions } from './message-binding';
import { type Answer, answers } from './message-options';
import { type DispatchOptions, markRequest } from './undici-options';

interface Dispatcher {
  dispatch(options: never, handler: never): boolean;
}

export interface FetchOptions extends Omit<RequestInit, 'dispatcher'> {
  /** An undici Agent, Pool or Client whose `connect` is `connector()`. Default: the global dispatcher. */
  dispatcher?: Dispatcher;
  /** Options to bind to the request's first byte. They do not follow a redirect to another origin. */
  tcpOptions?: readonly ApplicationOption[];
}

const GLOBAL_DISPATCHER = Symbol.for('undici.globalDispatcher.1');

/** Node's `fetch`, which would ignore `tcpOptions`, with that setting added. Its response suits `optionsOf`. */
export async function fetch(input: string | URL | Request, init: FetchOptions = {}): Promise<Response> {
  const tcpOptions = copyOptions('tcpOptions', init.tcpOptions ?? []);
  const answer: Answer = { options: [], isHttp2: false };
  let firstOrigin: string | undefined;
  const dispatch = (options: DispatchOptions, handler: object): boolean => {
    const dispatcher: Dispatcher = init.dispatcher ?? Reflect.get(globalThis, GLOBAL_DISPATCHER);
    firstOrigin ??= String(options.origin);
    const wanted = { ...options, tcpOptions: firstOrigin === String(options.origin) ? tcpOptions : [] };
    return Reflect.apply(dispatcher.dispatch, dispatcher, markRequest(wanted, handler, answer));
  };
  const response = await globalThis.fetch(input, { ...init, dispatcher: { dispatch } } as object);
  answers.set(response, answer);
  return response;
}
