// A socket of Node's reads and writes through a handle, which node:tls and the HTTP parsers use from C++. Node has one
// kind of handle, JSStream, that calls back into JavaScript. This file makes one whose other side is a widetcp socket.
import { constants } from 'node:os';
import { PassThrough } from 'node:stream';
import { completeHandle } from '../http/wrapper';
import type { Socket } from '../net/socket';

interface JsStream {
  readBuffer(chunk: Buffer): void;
  emitEOF(): void;
  finishWrite(request: object, status: number): void;
  finishShutdown(request: object, status: number): void;
}

const CANCELLED = -constants.errno.ECANCELED;
const NO_BYTES = Buffer.alloc(0);

let JsStreamClass: (new () => JsStream) | undefined;

/** Node does not export the class, but node:tls puts an instance beneath any stream that it is given. */
function findJsStreamClass(): new () => JsStream {
  const { TLSSocket } = require('node:tls') as typeof import('node:tls');
  const sample = Reflect.construct(TLSSocket, [new PassThrough()]);
  const { constructor: found } = Reflect.get(sample, '_handle')._parent;
  sample.destroy();
  return found;
}

export function handleOver(socket: Socket): object {
  JsStreamClass ??= findJsStreamClass();
  const handle = new JsStreamClass();
  const unfinished = new Map<object, 'finishWrite' | 'finishShutdown'>();
  let isClosed = false;

  const finish = (request: object, status: number): void => {
    const method = unfinished.get(request);
    unfinished.delete(request);
    if (method) handle[method](request, status);
  };
  // C++ must have returned from a request before it hears of the end. After an error the handle is closed, and that
  // cancels the request.
  const finishLater = (request: object) => (error?: Error | null) =>
    error || setImmediate(finish, request, 0);
  const close = (callback?: () => void): number => {
    isClosed = true;
    socket.destroy();
    setImmediate(() => {
      for (const request of unfinished.keys()) finish(request, CANCELLED);
      callback?.();
    });
    return 0;
  };

  socket.pause();
  socket.on('data', (chunk) => isClosed || handle.readBuffer(chunk));
  socket.on('end', () => isClosed || handle.emitEOF());
  completeHandle(handle, socket);
  return Object.assign(handle, {
    close,
    reset(callback: () => void): number {
      socket.resetAndDestroy();
      return close(callback);
    },
    connect: () => -constants.errno.EISCONN,
    connect6: () => -constants.errno.EISCONN,
    isClosing: () => isClosed,
    onreadstart(): number {
      socket.resume();
      return 0;
    },
    onreadstop(): number {
      socket.pause();
      return 0;
    },
    onwrite(request: object, buffers: Buffer[]): number {
      unfinished.set(request, 'finishWrite');
      for (let index = 0; index < buffers.length - 1; index++) socket.write(buffers[index]);
      socket.write(buffers.at(-1) ?? NO_BYTES, finishLater(request));
      return 0;
    },
    onshutdown(request: object): number {
      unfinished.set(request, 'finishShutdown');
      socket.end(finishLater(request));
      return 0;
    },
  });
}
