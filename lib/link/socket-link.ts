import { getSystemErrorName } from 'node:util';
import type { Payloads } from '../engine/addon';
import type { Engine } from '../engine/engine';
import { Capacity, Counter, PathField } from '../engine/layout';
import { readAddress } from '../engine/path-row';
import { type Address, ANY_V6, isV4, type Path, type ScopedAddress } from '../packet/address';
import type { Link, LinkUser, PortReuse, Route } from './link';

const ROUTE_LIFETIME = 1000;
const MAX_ROUTES = 1024;
const MAX_IP_PACKET = 65535;
/** A packet that is dropped before it makes an event adds to one of these. Good ones may be waiting behind it. */
const ARRIVALS = [
  Counter.SegmentsIn,
  Counter.Truncated,
  Counter.BadIpHeader,
  Counter.NotTcp,
  Counter.Fragment,
  Counter.BadAddress,
  Counter.BadChecksum,
];

function keyOf(address: Address): string | number {
  return isV4(address) ? address[3] : address.join();
}

function portPath({ address, scope }: ScopedAddress, localPort: number): Path {
  return { local: address, remote: ANY_V6, localPort, remotePort: 0, udpPort: 0, scope };
}

/** A link over kernel sockets, which C++ reads and writes in batches. */
export abstract class SocketLink implements Link {
  abstract readonly peerUdpPort: number;
  abstract readonly encapsulationBytes: number;
  abstract readonly portReuse: PortReuse;
  readonly offloadsSegmentation: boolean = false;

  // The area is left uninitialized, so that only the pages that packets touch become resident.
  protected readonly receiveArea = Buffer.allocUnsafeSlow(Capacity.BatchPackets * Capacity.SlotBytes);
  protected readonly onBatch = (payloads: Payloads): void => this.user.onBatch(this.receiveArea, payloads);
  private readonly routes = new Map<string, Route>();
  private routesExpireAt = -Infinity;

  constructor(
    private readonly engine: Engine,
    private readonly user: LinkUser,
  ) {}

  route(path: Path, now: number): Route | string {
    if (now >= this.routesExpireAt || this.routes.size >= MAX_ROUTES) {
      this.routes.clear();
      this.routesExpireAt = now + ROUTE_LIFETIME;
    }
    const key = `${keyOf(path.local)} ${keyOf(path.remote)} ${path.scope}`;
    let route = this.routes.get(key);
    if (!route) {
      const mtu = this.engine.about(path).route();
      if (mtu < 0) return getSystemErrorName(mtu);
      route = {
        local: readAddress(this.engine.memory.scratch, PathField.Local),
        mtu: Math.min(mtu, MAX_IP_PACKET),
      };
      this.routes.set(key, route);
    }
    return route;
  }

  reserve(local: ScopedAddress, port: number, flags: number): string | undefined {
    const result = this.engine.about(portPath(local, port)).reservePort(flags);
    return result < 0 ? getSystemErrorName(result) : undefined;
  }

  release(local: ScopedAddress, port: number): void {
    this.engine.about(portPath(local, port)).releasePort();
  }

  defer(task: () => void): void {
    setImmediate(task);
  }

  poll(): boolean {
    const before = this.countArrivals();
    let hasEvents = false;
    for (let index = 0; ; index++) {
      const payloads = this.engine.native.receive(index);
      if (!payloads) return hasEvents || this.countArrivals() > before;
      hasEvents ||= this.engine.count(Counter.Events) > 0;
      this.onBatch(payloads);
    }
  }

  keepAlive(keep: boolean): void {
    this.engine.native.keepAlive(keep);
  }

  close(): void {
    this.engine.native.close();
  }

  private countArrivals(): number {
    return ARRIVALS.reduce((sum, counter) => sum + this.engine.count(counter), 0);
  }
}
