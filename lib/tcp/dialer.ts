import { ReserveFlag } from '../engine/layout';
import { anyAddressLike, type Path, type ScopedAddress, sameAddress, withLocal } from '../wire/address';
import { optionRoom } from './emitter';
import type { Endpoint } from './endpoint';
import { type Extension, NONE_DECLINED } from './extension';
import { Handshake, type HandshakeOwner, lacksRequiredSpace } from './handshake';
import type { Host } from './host';
import type { Failure, Settings } from './settings';
import { TimeWait } from './time-wait';

export interface Dialing {
  readonly settings: Settings;
  readonly remotePort: number;
  readonly local: ScopedAddress | undefined;
  /** Zero for any. */
  readonly localPort: number;
  readonly synOptions: Buffer;
}

const AT_LIMIT: Failure = {
  code: 'ENOBUFS',
  detail: 'the stack has reached limits.connections. Close some connections, or raise the limit.',
};

/** An active open. It may take several handshakes, and the endpoint sees only the one that succeeds. */
export class Dialer implements HandshakeOwner {
  handshake: Handshake | undefined = undefined;
  private declined = NONE_DECLINED;

  constructor(
    private readonly host: Host,
    private readonly endpoint: Endpoint,
    private readonly dialing: Dialing,
    private readonly remote: ScopedAddress,
  ) {}

  get typeOfService(): number {
    return this.endpoint.typeOfService;
  }

  dial(): void {
    this.host.scheduler.readClock();
    const failure = lacksRequiredSpace(this.dialing.settings, this.declined) ?? this.attempt();
    if (failure) this.endpoint.onDialFailed(failure);
  }

  /** Starts again on the same address, without an extension that the path cannot carry. */
  dialWithout(extension: Extension, reason: string): void {
    this.declined = { ...this.declined, [extension.name]: reason };
    this.dial();
  }

  cancel(): void {
    const { handshake } = this;
    this.handshake = undefined;
    handshake?.shutDown();
  }

  onEstablished(handshake: Handshake): Endpoint {
    this.handshake = undefined;
    // Only an extension can make the connection start again.
    if (handshake.opening.negotiations.length === 0) this.endpoint.dialer = undefined;
    return this.endpoint;
  }

  onFailed(handshake: Handshake, failure: Failure): void {
    if (handshake !== this.handshake) return;
    this.handshake = undefined;
    this.endpoint.onDialFailed(failure);
  }

  private attempt(): Failure | undefined {
    const { host, dialing, remote } = this;
    const { settings } = dialing;
    if (host.isFull) return AT_LIMIT;
    const unbound: Path = {
      local: dialing.local?.address ?? anyAddressLike(remote.address),
      remote: remote.address,
      localPort: 0,
      remotePort: dialing.remotePort,
      udpPort: host.link.peerUdpPort,
      scope: remote.scope,
    };
    const route = host.link.route(unbound, host.now);
    const local = { address: unbound.local, port: dialing.localPort };
    if (typeof route === 'string')
      return { code: route, local: route === 'EADDRNOTAVAIL' ? local : undefined };
    if (dialing.remotePort === 0) return { code: 'ECONNREFUSED' };

    const extensions = settings.extensions.filter(({ name }) => this.declined[name] === undefined);
    const room = optionRoom(route.mtu - host.headerBytes(unbound), settings.timestamps, extensions);
    const tooLarge = this.endpoint.limitOptions(room, this.declined);
    if (tooLarge) return tooLarge;

    const path = this.bind(withLocal(unbound, route.local, 0));
    if (typeof path === 'string') return { code: path, local: local.port === 0 ? undefined : local };
    const timeWait = host.flows.find(path) as TimeWait | undefined;
    this.handshake = new Handshake(host, path, {
      owner: this,
      settings,
      active: true,
      route,
      iss: timeWait?.nextIss ?? host.secrets.initialSequence(path, host.now),
      negotiations: extensions.map((extension) => extension.offer()),
      declined: this.declined,
      synOptions: dialing.synOptions,
    });
    timeWait?.giveWay();
    host.flows.add(this.handshake, timeWait);
    // At the end of the turn, when the application has said all that it wants in the SYN.
    host.scheduler.wantOutput(this.handshake);
    return undefined;
  }

  /** Gives `path` a local port, or returns an error code. */
  private bind(path: Path): Path | string {
    const { ports, flows } = this.host;
    const { localPort, settings } = this.dialing;
    const locals = [{ address: path.local, scope: path.scope }];
    const isFree = (port: number): boolean => {
      const flow = flows.find(withLocal(path, path.local, port));
      return !flow || (flow instanceof TimeWait && settings.timestamps && flow.mayBeReused);
    };
    if (localPort !== 0) {
      return (
        (isFree(localPort) ? ports.bind(locals, localPort, ReserveFlag.PastTimeWait) : 'EADDRINUSE') ??
        withLocal(path, path.local, localPort)
      );
    }
    const selfPort = sameAddress(path.local, path.remote) ? path.remotePort : 0;
    const port = ports.bindAny(locals, (candidate) => candidate !== selfPort && isFree(candidate));
    return typeof port === 'string' ? port : withLocal(path, path.local, port);
  }
}
