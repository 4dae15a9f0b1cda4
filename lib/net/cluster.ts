// This file joins a server in a node:cluster worker to the cluster. The primary need not have loaded widetcp, and
// cannot hand it connections, so the workers share the port among themselves. Only this file depends on node:cluster's
// private calls.
//
// A worker asks the primary for a placeholder, which is a UDP socket that nobody reads. The cluster gives the same one
// to each worker that asks in the same words, so its port is a free number on which they all agree. It also closes the
// placeholder to disconnect the worker, and waits until that is done.
import type { AddressInfo } from 'node:net';

interface Placeholder {
  getsockname(name: Partial<AddressInfo>): void;
  close(callback?: () => void): void;
}

type Bound = AddressInfo | Error;

interface WorkerSide {
  worker: NodeJS.EventEmitter & { state: string };
  _getServer(owner: object, query: object, callback: (errno: number, handle?: Placeholder) => void): void;
}

/** The second is for a host whose loopback interface is down. */
const PLACEHOLDER_ADDRESSES = ['127.0.0.1', '0.0.0.0'];
/** The kernel's TCP may have the port of the same number. */
const MAX_PORTS_TRIED = 16;

export class ClusterMembership {
  private readonly cluster = require('node:cluster') as WorkerSide;
  private readonly releases: (() => void)[] = [];
  private hasLeft = false;
  private readonly onDisconnect = (): void => this.closeServer();

  /** `host` and `port` are as the application gave them. `closeServer` must lead to `leave`. */
  constructor(
    private readonly host: string | undefined,
    private readonly port: number,
    private readonly closeServer: (onClosed?: () => void) => void,
  ) {
    this.cluster.worker.once('disconnect', this.onDisconnect);
  }

  /** Calls `bind`, at once unless the workers must first agree on a port to share. `done` gets its last result. */
  listen(bind: (port: number) => Bound, done: (result: Bound) => void, isShared: boolean): void {
    if (this.port === 0 && isShared) {
      this.listenOnAgreedPort(1, bind, done);
      return;
    }
    const result = bind(this.port);
    if (!(result instanceof Error)) this.takePlaceholder(0, () => this.announce(result));
    done(result);
  }

  leave(): void {
    this.hasLeft = true;
    this.cluster.worker.off('disconnect', this.onDisconnect);
    for (const release of this.releases.splice(0)) release();
  }

  private listenOnAgreedPort(
    tries: number,
    bind: (port: number) => Bound,
    done: (result: Bound) => void,
  ): void {
    this.takePlaceholder(tries, (port) => {
      const result = bind(port);
      if (!(result instanceof Error)) this.announce(result);
      if ('code' in result && result.code === 'EADDRINUSE' && tries < MAX_PORTS_TRIED)
        this.listenOnAgreedPort(tries + 1, bind, done);
      else done(result);
    });
  }

  /** Calls back with the placeholder's port, or with zero if the primary could make none. */
  private takePlaceholder(
    tries: number,
    callback: (port: number) => void,
    addresses = PLACEHOLDER_ADDRESSES,
  ): void {
    // The primary tells sockets apart by `fd` too, and ignores one that is not a number.
    const query = {
      address: addresses[0],
      port: 0,
      addressType: 'udp4',
      fd: `${this.host} ${this.port} ${tries}`,
    };
    this.cluster._getServer({ once() {} }, query, (_errno, handle) => {
      if (this.hasLeft) handle?.close();
      else if (handle) callback(this.keep(handle));
      else if (addresses.length > 1) this.takePlaceholder(tries, callback, addresses.slice(1));
      else callback(0);
    });
  }

  private keep(handle: Placeholder): number {
    const name: Partial<AddressInfo> = {};
    handle.getsockname(name);
    this.releases.push(handle.close.bind(handle));
    handle.close = this.closeServer;
    return name.port ?? 0;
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
