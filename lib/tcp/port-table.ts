import { ReserveFlag } from '../engine/layout';
import type { Link } from '../link/link';
import { type Address, covers, type ScopedAddress } from '../wire/address';
import type { Listener } from './listener';
import type { Secrets } from './secrets';

// Linux's own range, which administrators already keep their services out of.
const FIRST_EPHEMERAL = 32768;
const EPHEMERAL_PORTS = 28232;
const RANDOM_TRIES = 16;
/** On the raw link a port costs a descriptor, so past this many, connections share ports where they can. */
const PORTS_BEFORE_SHARING = 256;

interface Port {
  readonly number: number;
  /** Its place in `PortTable.list`. */
  index: number;
  users: number;
  reserved: (ScopedAddress & { flags: number })[];
  listeners: Listener[];
}

/** The local ports in use, each reserved with the link for as long as a listener or a flow needs it. */
export class PortTable {
  private readonly ports = new Map<number, Port>();
  private readonly list: Port[] = [];

  constructor(
    private readonly link: Link,
    private readonly secrets: Secrets,
  ) {}

  listenerAt(address: Address, number: number): Listener | undefined {
    return this.ports.get(number)?.listeners.find((listener) => listener.covers(address));
  }

  /** Reserves the port on all of `locals` with these `ReserveFlag` bits, or returns an error code. Follow with `hold`. */
  bind(locals: readonly ScopedAddress[], number: number, flags: number): string | undefined {
    const port = this.ports.get(number) ?? this.create(number);
    port.users++;
    for (const local of locals) {
      const error = port.listeners.some((listener) => listener.overlaps(local.address))
        ? 'EADDRINUSE'
        : this.reserve(port, local, flags);
      if (error) {
        this.letGo(number);
        return error;
      }
    }
    port.users--;
    return undefined;
  }

  /** Binds an unpredictable port (RFC 6056 3.3) that is `usable`, or returns an error code. */
  bindAny(locals: readonly ScopedAddress[], usable: (number: number) => boolean, flags = 0): number | string {
    const sharingTries = this.list.length >= PORTS_BEFORE_SHARING ? RANDOM_TRIES / 4 : 0;
    let offset = 0;
    for (let tries = 0; tries < RANDOM_TRIES + EPHEMERAL_PORTS; tries++) {
      offset = (tries < RANDOM_TRIES ? this.secrets.random() : offset + 1) % EPHEMERAL_PORTS;
      const number =
        tries < sharingTries ? this.list[offset % this.list.length].number : FIRST_EPHEMERAL + offset;
      if (number < FIRST_EPHEMERAL || !usable(number)) continue;
      const error = this.bind(locals, number, flags);
      if (error !== 'EADDRINUSE') return error ?? number;
    }
    return 'EADDRNOTAVAIL';
  }

  isBound(number: number): boolean {
    return this.ports.has(number);
  }

  /** Whether we only keep other stacks from a reused port: until we let go, we get a share of its SYNs. */
  isInTheWay(number: number): boolean {
    const port = this.ports.get(number);
    return port?.listeners.length === 0 && port.reserved.some(({ flags }) => flags & ReserveFlag.ReusePort);
  }

  hold(number: number): void {
    this.get(number).users++;
  }

  letGo(number: number): void {
    const port = this.get(number);
    if (--port.users > 0) return;
    for (const local of port.reserved) this.link.release(local, number);
    this.ports.delete(number);
    const last = this.list.pop() as Port;
    if (last === port) return;
    last.index = port.index;
    this.list[port.index] = last;
  }

  addListener(listener: Listener): void {
    this.hold(listener.port);
    this.get(listener.port).listeners.push(listener);
  }

  removeListener(listener: Listener): void {
    const port = this.get(listener.port);
    port.listeners = port.listeners.filter((other) => other !== listener);
    this.letGo(listener.port);
  }

  private get(number: number): Port {
    return this.ports.get(number) as Port;
  }

  private create(number: number): Port {
    const port: Port = { number, index: this.list.length, users: 0, reserved: [], listeners: [] };
    this.ports.set(number, port);
    this.list.push(port);
    return port;
  }

  private reserve(port: Port, local: ScopedAddress, flags: number): string | undefined {
    const covering = port.reserved.find(({ address }) => covers(address, local.address));
    // A connection on a reused port would have its answers spread to other stacks.
    if (covering) return (covering.flags ^ flags) & ReserveFlag.ReusePort ? 'EADDRINUSE' : undefined;
    // The kernel would count our own narrower reservations as a conflict.
    const narrower = port.reserved.filter(({ address }) => covers(local.address, address));
    for (const old of narrower) this.link.release(old, port.number);
    const error = this.link.reserve(local, port.number, flags);
    if (error) for (const old of narrower) this.link.reserve(old, port.number, old.flags);
    else port.reserved = [...port.reserved.filter((old) => !narrower.includes(old)), { ...local, flags }];
    return error;
  }
}
