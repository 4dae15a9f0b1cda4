// This file leads from the response that undici gives an application back to the options that came with it.
import { ANSWER, type Answer, answers } from './message-options';

interface Hooks {
  /** Called before the handler learns of a response. */
  onHead(): void;
  /** Must call `end`, which tells the handler that the response is complete. */
  aroundEnd(end: () => unknown): unknown;
}

/** undici 6's retry and redirect handlers pass on no context, but each shows the handler that it wraps. */
function markOutermost(handler: object, answer: Answer): void {
  let outermost: { handler?: object; context?: object } = handler;
  const seen = new Set<object>();
  while (outermost.handler instanceof Object && !seen.has(outermost)) {
    seen.add(outermost);
    outermost = outermost.handler;
  }
  // These are the members of the handlers behind `request`, `stream` and `pipeline`.
  if (outermost !== handler && 'context' in outermost && 'opaque' in outermost)
    outermost.context = { ...outermost.context, [ANSWER]: answer };
}

/**
 * Returns a stand-in for `handler` that gives its response `answer`. The handler itself is left as it is, since it may
 * be dispatched many times. undici has an old and a new name for each method.
 */
export function watchHandler<Handler extends object>(
  handler: Handler,
  answer: Answer,
  hooks: Hooks,
): Handler {
  const call = (name: string | symbol, method: (...args: unknown[]) => unknown, args: unknown[]): unknown => {
    switch (name) {
      case 'onConnect':
      case 'onRequestStart':
        // A response has the context that its handler was given, or a copy of it.
        return method.call(handler, args[0], { ...(args[1] as object), [ANSWER]: answer });
      case 'onHeaders':
      case 'onResponseStart':
        hooks.onHead();
        markOutermost(handler, answer);
        break;
      case 'onUpgrade':
      case 'onRequestUpgrade':
        // An upgrade has no context, but it is the only response with its socket.
        hooks.onHead();
        answers.set(args[name === 'onUpgrade' ? 2 : 3] as object, answer);
        break;
      case 'onComplete':
      case 'onResponseEnd':
        return hooks.aroundEnd(() => method.apply(handler, args));
    }
    return method.apply(handler, args);
  };
  // The target is not the handler, as a proxy may not replace the methods of a frozen object.
  return new Proxy(Object.create(handler), {
    set: (_target, name, value) => Reflect.set(handler, name, value),
    get(_target, name) {
      const member = Reflect.get(handler, name) as unknown;
      if (typeof member !== 'function') return member;
      return (...args: unknown[]) => call(name, member as (...args: unknown[]) => unknown, args);
    },
  });
}
