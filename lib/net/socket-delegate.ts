import { AsyncResource } from 'node:async_hooks';
import type { EndpointUser } from '../tcp/endpoint';
import type { Member } from './context';
import type { Reader } from './reader';
import type { Socket } from './socket';

/** A socket, as its endpoint and its stack see it. It keeps their calls out of the socket's interface. */
export class SocketDelegate extends AsyncResource implements EndpointUser, Member {
  older: Member | undefined = undefined;
  newer: Member | undefined = undefined;

  constructor(
    private readonly socket: Socket,
    private readonly react: () => void,
    private readonly reader: Reader,
  ) {
    super('widetcp.Socket');
  }

  /** In the async context that made the socket, not in the stack's. */
  onActivity(): void {
    this.runInAsyncScope(this.react, this.socket);
  }

  wantsOptions(): boolean {
    return this.reader.wantsOptions;
  }

  onStackClose(patient: boolean): void {
    const { socket } = this;
    if (socket.writableLength === 0) socket.destroy();
    else if (patient) socket.destroySoon();
    // A FIN would pass the stream off as whole.
    else socket.resetAndDestroy();
  }
}
