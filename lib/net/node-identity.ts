// What it takes for our classes to pass for those of node:net.
import { Socket as NodeSocket } from 'node:net';

/** Returns `Class` in a form that may also be called without `new`. */
export function callable<Class extends new (...args: never[]) => object, Call>(Class: Class): Class & Call {
  const proxy = new Proxy(Class, {
    apply(_class, self, args) {
      if (self instanceof Class)
        throw new TypeError(
          `${Class.name} cannot initialise another object. Use "class extends ${Class.name}".`,
        );
      return Reflect.construct(Class, args);
    },
  });
  Object.defineProperty(Class.prototype, 'constructor', { value: proxy });
  return proxy as Class & Call;
}

/** This marks the sockets whose `_handle` has been read. node:tls does that before it takes one. */
const ASKED_FOR_HANDLE = Symbol('askedForHandle');

/** Makes the instances pass `instanceof net.Socket`, though they have no handle of the kernel's. */
export function inheritNodeSocket(prototype: object): void {
  Object.setPrototypeOf(prototype, NodeSocket.prototype);
  Object.defineProperties(prototype, {
    // node:tls follows a chain of these to its end.
    _parent: { value: null, writable: true },
    _handle: {
      get(this: { [ASKED_FOR_HANDLE]?: boolean }) {
        if (this !== prototype) this[ASKED_FOR_HANDLE] = true;
        return undefined;
      },
      set(value: unknown) {
        Object.defineProperty(this, '_handle', { value, writable: true, configurable: true });
      },
    },
  });
}

/**
 * node:tls takes a `net.Socket` without a handle for one that has yet to connect, and waits for 'connect', which may be
 * long past. Our sockets take writes from `connect` on, so it need not wait. This says whether it is what called `method`.
 */
export function isTlsWaiting(socket: object, method: (...args: never[]) => unknown): boolean {
  if (!(ASKED_FOR_HANDLE in socket)) return false;
  const { prepareStackTrace, stackTraceLimit } = Error;
  const caller: { stack?: string } = {};
  try {
    Error.stackTraceLimit = 1;
    Error.prepareStackTrace = (_error, [site]) => `${site?.getFileName()} ${site?.getFunctionName()}`;
    Error.captureStackTrace(caller, method);
    return /^node:\S*tls\S* .*_init$/.test(caller.stack ?? '');
  } finally {
    Object.assign(Error, { prepareStackTrace, stackTraceLimit });
  }
}
