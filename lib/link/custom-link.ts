import type { Engine } from '../engine/engine';
import { Capacity, Offload, OtherStacks, SegmentOwner } from '../engine/layout';
import {
  type Address,
  covers,
  isMulticast,
  isUnspecified,
  isV4,
  type Path,
  parseAddress,
  type ScopedAddress,
  sameAddress,
} from '../packet/address';
import { MAX_TIMEOUT } from '../util/clock';
import { invalidType, invalidValue } from '../util/errors';
import { checkFunction, checkInteger, checkKeys } from '../util/validate';
import { type EphemeralPorts, usualPorts } from './ephemeral-ports';
import type { Link, LinkUser, Route } from './link';

export interface CustomLinkOptions {
  type: 'custom';
  /** The stack's own IPv4 and IPv6 addresses. */
  addresses: readonly string[];
  /** Default 1500. */
  mtu?: number;
  /** Gets each whole IP packet, and may keep it. */
  send(packet: Buffer): void;
}

/** An IPv6 header and the most that it can declare. What follows is padding. */
const MAX_PACKET_BYTES = 40 + 65535;

const TURNS_PER_YIELD = 64;

function parseOwnAddress(text: unknown): Address {
  const address = typeof text === 'string' ? parseAddress(text)?.address : undefined;
  if (!address || isUnspecified(address) || isMulticast(address)) {
    throw invalidValue('link.addresses', "a list of unicast IP addresses, such as ['10.0.0.1']", text);
  }
  return address;
}

/** A link that takes whole IP packets through `input`, and sends them through the application's `send`. */
export class CustomLink implements Link {
  readonly peerUdpPort = 0;
  readonly encapsulationBytes = 0;
  readonly natKeepAlive = 0;
  /** Spreading the flows is up to whoever calls `input`. */
  readonly portReuse = 'ignored';
  private readonly addresses: Address[];
  private readonly mtu: number;
  private turns = 0;
  private keeper: NodeJS.Timeout | undefined;

  constructor(
    private readonly engine: Engine,
    private readonly user: LinkUser,
    private readonly options: CustomLinkOptions,
    private readonly inRealTime: boolean,
  ) {
    checkKeys('link', options, ['type', 'addresses', 'mtu', 'send']);
    if (!Array.isArray(options.addresses) || options.addresses.length === 0) {
      throw invalidType('link.addresses', "a list of the stack's own IP addresses", options.addresses);
    }
    checkFunction('link.send', options.send);
    this.addresses = options.addresses.map(parseOwnAddress);
    this.mtu = checkInteger('link.mtu', options.mtu ?? 1500, 128, 65536);
  }

  input(packets: readonly Uint8Array[]): void {
    for (let first = 0; first < packets.length; first += Capacity.BatchPackets) {
      const batch = packets.slice(first, first + Capacity.BatchPackets).map((packet, index) => {
        const length = Math.min(packet.length, MAX_PACKET_BYTES);
        this.engine.memory.scratch[index] = length;
        return Buffer.from(packet.buffer, packet.byteOffset, length);
      });
      const area = batch.length === 1 ? batch[0] : Buffer.concat(batch);
      this.user.onBatch(area, this.engine.native.inject(area, batch.length));
    }
  }

  // The packet is copied, so that one that is kept holds no more memory than its own.
  send(packet: Buffer): void {
    this.options.send(Buffer.from(packet));
  }

  route(path: Path): Route | string {
    const candidates = this.addresses.filter((address) => covers(path.local, address));
    const local = candidates.find((address) => sameAddress(address, path.remote)) ?? candidates.at(0);
    if (!local) return isUnspecified(path.local) ? 'ENETUNREACH' : 'EADDRNOTAVAIL';
    return isV4(local) === isV4(path.remote)
      ? { local, scope: path.scope, mtu: Math.min(this.mtu, 65535) }
      : 'EINVAL';
  }

  offloadFor(): Offload {
    return Offload.Unsupported;
  }

  ownerOf(): SegmentOwner {
    return SegmentOwner.Us;
  }

  ephemeralPorts(): EphemeralPorts {
    return usualPorts();
  }

  reserve({ address }: ScopedAddress): string | undefined {
    const ours = isUnspecified(address) || this.addresses.some((own) => sameAddress(own, address));
    return ours ? undefined : 'EADDRNOTAVAIL';
  }

  release(): void {}

  setListening(): undefined {}

  otherStacks(): OtherStacks {
    return OtherStacks.None;
  }

  passOn(): boolean {
    return false;
  }

  // The task runs after both the tick queue and the promises, and before any timer, real or virtual.
  defer(task: () => void): void {
    // Stacks that feed each other would otherwise never let a real timer or real I/O in.
    if (this.inRealTime && ++this.turns % TURNS_PER_YIELD === 0) setImmediate(task);
    else process.nextTick(queueMicrotask, task);
  }

  // There is nothing to read, since the caller of `input` holds any waiting packets. After a stall, the grace period
  // gives it time to bring them.
  poll(): boolean {
    return false;
  }

  keepAlive(keep: boolean): void {
    clearInterval(this.keeper);
    this.keeper = keep && this.inRealTime ? setInterval(() => {}, MAX_TIMEOUT) : undefined;
  }

  close(): void {
    this.keepAlive(false);
  }
}
