import { ReserveFlag } from '../engine/layout';
import type { Link } from '../link/link';
import { Timer } from '../util/timer-heap';
import { type Address, covers, type ScopedAddress } from '../wire/address';
import type { Listener } from './listener';
import type { Scheduler } from './scheduler';
import type { Secrets } from './secrets';

// Linux's own range, which administrators already keep their services out of.
const FIRST_EPHEMERAL = 32768;
const EPHEMERAL_PORTS = 28232;
const RANDOM_TRIES = 16;
/** On the raw link a port costs a descriptor, so past this many, connections share ports where they can. */
const PORTS_BEFORE_SHARING = 256;
/** Reserving a port takes longer than a short connection. Past this many in a second, they are kept for the next. */
const RELEASES_BEFORE_SPARING = 32;
const SPARE_LIFETIME = 1000;

interface Port {
  readonly number: number;
  /** Its place in `PortTable.list`. */
  index: number;
  users: number;
  /** Whether a `connect` had it picked at random, and nothing has asked for it by number. */
  isAnonymous: boolean;
  reserved: (ScopedAddress & { flags: number })[];
  listeners: Listener[];
}

/** The local ports in use, each reserved with the link for as long as a listener or a flow needs it. */
export class PortTable extends Timer {
  private readonly ports = new Map<number, Port>();
  private readonly list: Port[] = [];
  private releases = 0;
  private countedSince = -Infinity;
  private busyUntil = -Infinity;

  constructor(
    private readonly link: Link,
    private readonly secrets: Secrets,
    private readonly scheduler: Scheduler,
  ) {
    super();
  }

  listenerAt(address: Address, number: number): Listener | undefined {
    return this.ports.get(number)?.listeners.find((listener) => listener.covers(address));
  }

  /** Reserves the port on all of `locals` with these `ReserveFlag` bits, or returns an error code. Follow with `hold`. */
  bind(
    locals: readonly ScopedAddress[],
    number: number,
    flags: number,
    isAnonymous = false,
  ): string | undefined {
    const known = this.ports.get(number);
    if (known?.users === 0 && known.isAnonymous && !isAnonymous) this.release(known);
    const port = this.ports.get(number) ?? this.create(number);
    port.isAnonymous &&= isAnonymous;
    port.users++;
    for (const local of locals) {
      const error = port.listeners.some((listener) => listener.overlaps(local.address))
        ? 'EADDRINUSE'
        : this.reserve(port, local, flags);
      if (error) {
        if (--port.users === 0) this.release(port);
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
      const error = this.bind(locals, number, flags, true);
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
    if (--port.users === 0 && !(port.isAnonymous && this.keepsSpares())) this.release(port);
  }

  /** Releases the spare ports, unless they are still being used. */
  onTimer(): void {
    const { now, timers } = this.scheduler;
    if (now < this.busyUntil) timers.fireBy(this, this.busyUntil);
    else for (const port of this.list.filter(({ users }) => users === 0)) this.release(port);
  }

  addListener(listener: Listener): void {
    this.hold(listener.port);
    this.get(listener.port).isAnonymous = false;
    this.get(listener.port).listeners.push(listener);
  }

  removeListener(listener: Listener): void {
    const port = this.get(listener.port);
    port.listeners = port.listeners.filter((other) => other !== listener);
    this.letGo(listener.port);
  }

  private keepsSpares(): boolean {
    const { now, timers } = this.scheduler;
    if (now >= this.countedSince + SPARE_LIFETIME) [this.releases, this.countedSince] = [0, now];
    if (++this.releases > RELEASES_BEFORE_SPARING) this.busyUntil = now + SPARE_LIFETIME;
    if (now >= this.busyUntil || this.list.length > 2 * PORTS_BEFORE_SHARING) return false;
    timers.fireBy(this, this.busyUntil);
    return true;
  }

  private release(port: Port): void {
    for (const local of port.reserved) this.link.release(local, port.number);
    this.ports.delete(port.number);
    const last = this.list.pop() as Port;
    if (last === port) return;
    last.index = port.index;
    this.list[port.index] = last;
  }

  private get(number: number): Port {
    return this.ports.get(number) as Port;
  }

  private create(number: number): Port {
    const port: Port = {
      number,
      index: this.list.length,
      users: 0,
      isAnonymous: true,
      reserved: [],
      listeners: [],
    };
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
