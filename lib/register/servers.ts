import { Server } from 'node:net';
import { TLSSocket } from 'node:tls';
import { attach } from '../http/serve';
import { exposeSocket } from '../http/wrapper';
import { isTcp } from '../net/arguments';
import type { ServerOptions } from '../net/server';

/** A program may start TLS on a socket that it has accepted, and expects the TLS socket to have the same addresses. */
function exposeThroughTls(): void {
  const init = Reflect.get(TLSSocket.prototype, '_init');
  Reflect.set(TLSSocket.prototype, '_init', function (this: TLSSocket, ...args: unknown[]): void {
    Reflect.apply(init, this, args);
    exposeSocket(this);
  });
}

/** Makes every server of Node's listen on widetcp, unless it is given an IPC path, a descriptor or a handle. */
export function takeOverServers(settings: ServerOptions): void {
  exposeThroughTls();
  const { listen } = Server.prototype;
  const attached = new WeakMap<Server, ReturnType<typeof attach>>();
  Server.prototype.listen = function (this: Server, ...args: unknown[]): Server {
    // A server that is listening already gets Node's error.
    if (!isTcp(args[0]) || this.listening) return Reflect.apply(listen, this, args);
    const methods = attached.get(this) ?? attach(this, settings);
    if (!attached.has(this)) this.close = methods.close;
    attached.set(this, methods);
    return Reflect.apply(methods.listen, this, args);
  };
}
