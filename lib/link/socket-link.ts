import type { Payloads } from '../engine/addon';
import type { Engine } from '../engine/engine';
import {
  Capacity,
  Counter,
  type Listening,
  type Offload,
  type OtherStacks,
  PathField,
  SegmentOwner,
} from '../engine/layout';
import { readLocal } from '../engine/path-row';
import { linkErrorCode } from '../engine/send-error';
import { ANY_V6, type Path, type ScopedAddress } from '../packet/address';
import { type EphemeralPorts, HostPorts } from './ephemeral-ports';
import type { Link, LinkUser, PortReuse, Route } from './link';

/** A packet that is dropped before it makes an event adds to one of these. Good ones may be waiting behind it. */
const ARRIVALS = [
  Counter.SegmentsIn,
  Counter.Truncated,
  Counter.BadIpHeader,
  Counter.NotTcp,
  Counter.Fragment,
  Counter.BadAddress,
  Counter.BadChecksum,
  Counter.IpsecPolicy,
];

function portPath({ address, scope }: ScopedAddress, localPort: number): Path {
  return { local: address, remote: ANY_V6, localPort, remotePort: 0, udpPort: 0, scope };
}

/** A link over kernel sockets, which C++ reads and writes in batches. */
export abstract class SocketLink implements Link {
  abstract readonly peerUdpPort: number;
  abstract readonly encapsulationBytes: number;
  abstract readonly portReuse: PortReuse;
  abstract readonly natKeepAlive: number;

  // The area is left uninitialized, so that only the pages that packets touch become resident.
  protected readonly receiveArea = Buffer.allocUnsafeSlow(Capacity.BatchPackets * Capacity.SlotBytes);
  protected readonly onBatch = (payloads: Payloads): void => this.user.onBatch(this.receiveArea, payloads);
  private readonly hostPorts = new HostPorts();

  constructor(
    protected readonly engine: Engine,
    private readonly user: LinkUser,
  ) {}

  route(path: Path): Route | string {
    const mtu = this.engine.about(path).route();
    if (mtu < 0) return linkErrorCode(-mtu);
    const { scratch } = this.engine.memory;
    return { local: readLocal(scratch, 0), scope: scratch[PathField.Scope], mtu };
  }

  offloadFor(path: Path): Offload {
    return this.engine.about(path).offloadFor();
  }

  ownerOf(_path: Path): SegmentOwner {
    return SegmentOwner.Us;
  }

  ephemeralPorts(now: number): EphemeralPorts {
    return this.hostPorts.get(now);
  }

  reserve(local: ScopedAddress, port: number, flags: number): string | undefined {
    const result = this.engine.about(portPath(local, port)).reservePort(flags);
    return result < 0 ? linkErrorCode(-result) : undefined;
  }

  release(local: ScopedAddress, port: number): void {
    this.engine.about(portPath(local, port)).releasePort();
  }

  setListening(local: ScopedAddress, port: number, listening: Listening): string | undefined {
    const result = this.engine.about(portPath(local, port)).setListening(listening);
    return result < 0 ? linkErrorCode(-result) : undefined;
  }

  otherStacks(local: ScopedAddress, port: number): OtherStacks {
    return this.engine.about(portPath(local, port)).otherStacks();
  }

  passOn(path: Path, syn: Buffer): boolean {
    return this.engine.about(path).passOn(syn);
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
