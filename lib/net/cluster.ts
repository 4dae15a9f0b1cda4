// This file joins a server in a node:cluster worker to the cluster. The primary need not have loaded widetcp, and
// cannot hand it connections, so the workers share the port among themselves. Only this file depends on node:cluster's
// private calls.
//
// A worker asks the primary for a placeholder, which is a UDP socket that nobody reads. The cluster gives the same one
// to each worker that asks in the same words, along with the data that the first one sent, so the workers can agree on
// a port. It also closes the placeholder to disconnect the worker, and waits until that is done.
import type { AddressInfo } from 'node:net';

interface Placeholder {
  close(callback?: () => void): void;
}

interface WorkerSide {
  worker: NodeJS.EventEmitter & { state: string };
  _getServer(owner: object, query: object, callback: (errno: number, handle?: Placeholder) => void): void;
}

/** The server, as the cluster needs it. */
interface ClusterServer {
  bind(port: number): AddressInfo | Error;
  unbind(): void;
  onBound(result: AddressInfo | Error): void;
}

/** The second is for a host whose loopback interface is down. */
const PLACEHOLDER_ADDRESSES = ['127.0.0.1', '0.0.0.0'];

const memberships = new Set<ClusterMembership>();

/** The cluster cannot close a server whose placeholder has not come yet. */
function onDisconnect(): void {
  for (const membership of memberships) membership.closeServer();
}

export class ClusterMembership {
  private readonly cluster = require('node:cluster') as WorkerSide;
  private release: (() => void) | undefined = undefined;

  /** `host` and `port` are as the application gave them. `closeServer` must lead to `leave`. */
  constructor(
    private readonly host: string | undefined,
    private readonly port: number,
    readonly closeServer: (onClosed?: () => void) => void,
  ) {
    if (memberships.size === 0) this.cluster.worker.on('disconnect', onDisconnect);
    memberships.add(this);
  }

  /** Binds the server, at once unless the workers must first agree on a port to share. */
  listen(server: ClusterServer, isShared: boolean): void {
    const first = server.bind(this.port);
    if (first instanceof Error) {
      server.onBound(first);
    } else if (this.port !== 0 || !isShared) {
      this.takePlaceholder(first.port, () => this.announce(first));
      server.onBound(first);
    } else {
      server.unbind();
      this.takePlaceholder(first.port, (agreedPort) => {
        const result = server.bind(agreedPort);
        if (!(result instanceof Error)) this.announce(result);
        server.onBound(result);
      });
    }
  }

  leave(): void {
    memberships.delete(this);
    if (memberships.size === 0) this.cluster.worker.off('disconnect', onDisconnect);
    this.release?.();
  }

  /** Calls back with the port that the first worker proposed. */
  private takePlaceholder(
    proposal: number,
    callback: (port: number) => void,
    addresses = PLACEHOLDER_ADDRESSES,
  ): void {
    let agreed = proposal;
    const owner = {
      once() {},
      _getServerData: () => proposal,
      _setServerData(data: number | null) {
        agreed = data ?? proposal;
      },
    };
    // The primary tells sockets apart by `fd` too, and ignores one that is not a number.
    const query = { address: addresses[0], port: 0, addressType: 'udp4', fd: `${this.host} ${this.port}` };
    this.cluster._getServer(owner, query, (_errno, handle) => {
      if (!memberships.has(this)) {
        handle?.close();
      } else if (!handle && addresses.length > 1) {
        this.takePlaceholder(proposal, callback, addresses.slice(1));
      } else {
        this.release = handle?.close.bind(handle);
        if (handle) handle.close = this.closeServer;
        callback(agreed);
      }
    });
  }

  /** Has the primary emit 'listening'. As in node:net, a server for every address reports none, and IPv4. */
  private announce({ address, family, port }: AddressInfo): void {
    const where = this.host
      ? { address, addressType: family === 'IPv4' ? 4 : 6 }
      : { address: null, addressType: 4 };
    this.cluster.worker.state = 'listening';
    if (process.connected) process.send?.({ cmd: 'NODE_CLUSTER', act: 'listening', ...where, port });
  }
}
