// A socket of Node's reads and writes through a handle, which node:tls and the HTTP parsers use from C++. Node has one
// kind of handle, JSStream, that calls back into JavaScript. This file makes one whose other side is a widetcp socket.
import { constants } from 'node:os';
import { PassThrough } from 'node:stream';
import { TLSSocket } from 'node:tls';
import { completeHandle } from '../http/wrapper';
import type { Socket } from '../net/socket';
import { NO_BYTES } from '../packet/header';

interface JsStream {
  readBuffer(chunk: Buffer): void;
  emitEOF(): void;
  useUserBuffer(buffer: Uint8Array): void;
  finishWrite(request: object, status: number): void;
  finishShutdown(request: object, status: number): void;
}

const CANCELLED = -constants.errno.ECANCELED;
/** A long write goes in pieces of this size, so that its progress can be seen. */
const PIECE_BYTES = 256 << 10;

let JsStreamClass: (new () => JsStream) | undefined;

/** Node does not export the class, but node:tls puts an instance beneath any stream that it is given. */
function findJsStreamClass(): new () => JsStream {
  const sample = Reflect.construct(TLSSocket, [new PassThrough()]);
  const { constructor: found } = Reflect.get(sample, '_handle')._parent;
  sample.destroy();
  return found;
}

export type Done = (error?: Error | null) => void;

export interface StreamHandle {
  /** Writes to the widetcp socket. As with a kernel socket, `done` is called at once if all of it has been taken. */
  send(buffers: readonly Uint8Array[], done: Done): void;
}

/** `onProgress` is called while a long write goes on. */
export function handleOver(socket: Socket, onProgress: () => void): StreamHandle {
  JsStreamClass ??= findJsStreamClass();
  const handle = new JsStreamClass();
  const { useUserBuffer } = handle;
  const unfinished = new Map<object, 'finishWrite' | 'finishShutdown'>();
  let isClosed = false;
  let bytesWritten = 0;
  let readBytes = Infinity;

  const pour = (pieces: Iterator<Uint8Array>, done: Done): void => {
    for (let piece = pieces.next(); !piece.done; piece = pieces.next()) {
      socket.write(piece.value);
      if (socket.writableLength === 0 || socket.errored) continue;
      onProgress();
      socket.write(NO_BYTES, (error) => (error ? done(error) : pour(pieces, done)));
      return;
    }
    done(socket.errored);
  };
  const send = (buffers: readonly Uint8Array[], done: Done): void => {
    for (const { length } of buffers) bytesWritten += length;
    pour(piecesOf(buffers), done);
  };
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
  socket.on('data', (chunk) => {
    // With `onread`, the application may pause after any buffer.
    let at = 0;
    while (at < chunk.length && !isClosed && (at === 0 || !socket.isPaused())) {
      const piece = chunk.subarray(at, at + readBytes);
      at += piece.length;
      handle.readBuffer(piece);
    }
    if (at < chunk.length && !isClosed) socket.unshift(chunk.subarray(at));
  });
  socket.on('end', () => isClosed || handle.emitEOF());
  completeHandle(handle, socket);
  Object.defineProperty(handle, 'bytesWritten', { get: () => bytesWritten });
  return Object.assign(handle, {
    send,
    close,
    reset(callback: () => void): number {
      socket.resetAndDestroy();
      return close(callback);
    },
    useUserBuffer(buffer: Uint8Array): void {
      readBytes = Math.max(1, buffer.length);
      useUserBuffer.call(handle, buffer);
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
      send(buffers, finishLater(request));
      return 0;
    },
    onshutdown(request: object): number {
      unfinished.set(request, 'finishShutdown');
      socket.end(finishLater(request));
      return 0;
    },
  });
}

function* piecesOf(buffers: readonly Uint8Array[]): Generator<Uint8Array> {
  for (const buffer of buffers)
    for (let at = 0; at < buffer.length; at += PIECE_BYTES) yield buffer.subarray(at, at + PIECE_BYTES);
}
