import { Listening, OtherStacks, ReserveFlag } from '../../engine/layout';
import type { Segment } from '../../engine/segment';
import type { EphemeralPorts } from '../../link/ephemeral-ports';
import type { Link, Route } from '../../link/link';
import { type Address, coversScoped, type Path, type ScopedAddress, sameAddress } from '../../packet/address';
import { Timer } from '../../util/timer-heap';
import type { Secrets } from '../common/secrets';
import { FreePorts } from './free-ports';
import type { Scheduler } from './scheduler';

const RANDOM_TRIES = 16;
/** On the raw link a port costs a descriptor, so past this many, connections share ports where they can. */
const PORTS_BEFORE_SHARING = 256;
/**
 * Reserving a port takes longer than a short connection does. So once more than this many are released in a second,
 * they are kept as spares for the next connections.
 */
const RELEASES_BEFORE_SPARING = 32;
const SPARE_LIFETIME = 1000;
/** A list of free ports takes 120 kB, so few are kept, and none that has long been unused. */
const MAX_FREE_LISTS = 32;
const FREE_LIST_LIFETIME = 60_000;

/** A connection's own sequence numbers when it ended. */
export interface SendSequence {
  readonly iss: number;
  readonly sndUna: number;
  readonly sndMax: number;
}

/** The LISTEN state of one port, as far as the flows on that port need it. */
export interface PortListener {
  readonly port: number;
  readonly usesTimestamps: boolean;
  covers(address: Address, scope: number): boolean;
  overlaps(local: ScopedAddress): boolean;
  /** Takes a segment that belongs to no flow, or a SYN that may take over the TIME-WAIT on its path. */
  onSegment(segment: Segment, path: Path, route: Route, isReopening: boolean): void;
  onConnectionClosed(path: Path, sequence: SendSequence): void;
}

/** What a port is wanted for. */
export interface PortRequest {
  /** The path of a connection, less its local port. A listener has none. */
  readonly path?: Path;
  /** Requests with the same key can use the same ports. */
  key(): string;
  /** From when the port can be used: Infinity if not until a flow or a listener has left it. */
  usableAt(number: number): number;
}

interface FreeList {
  readonly ports: FreePorts;
  readonly path: Path | undefined;
  usedAt: number;
}

interface Port {
  readonly number: number;
  /** Its place in `PortTable.list`. */
  index: number;
  users: number;
  /** Whether it was picked at random for a `connect`, and nothing has asked for it by number. */
  isAnonymous: boolean;
  reserved: (ScopedAddress & { flags: number })[];
  listeners: PortListener[];
}

/** The local ports in use, each reserved with the link for as long as a listener or a flow needs it. */
export class PortTable extends Timer {
  private readonly ports = new Map<number, Port>();
  private readonly list: Port[] = [];
  /**
   * The free lists by `PortRequest.key`. One is made only when random tries fail. The least recently used comes first.
   */
  private readonly freeLists = new Map<string, FreeList>();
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

  listenerAt({ local, scope, localPort }: Path): PortListener | undefined {
    return this.ports.get(localPort)?.listeners.find((listener) => listener.covers(local, scope));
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
      const error = port.listeners.some((listener) => listener.overlaps(local))
        ? 'EADDRINUSE'
        : (this.reserve(port, local, flags) ?? this.startListening(number, local, flags));
      if (error) {
        if (flags & ReserveFlag.Listen) this.stopListening(port, locals.slice(0, locals.indexOf(local)));
        if (--port.users === 0) this.release(port);
        return error;
      }
    }
    port.users--;
    return undefined;
  }

  /** Binds an unpredictable port (RFC 6056 3.3) that suits `request`, or returns an error code. */
  bindAny(locals: readonly ScopedAddress[], request: PortRequest, flags = 0): number | string {
    const now = this.scheduler.now;
    const ephemeral = this.link.ephemeralPorts(now);
    const { numbers } = ephemeral;
    if (numbers.length === 0) return 'EADDRNOTAVAIL';
    const bind = (number: number): number | string => this.bind(locals, number, flags, true) ?? number;
    const sharingTries = this.list.length >= PORTS_BEFORE_SHARING ? RANDOM_TRIES / 4 : 0;
    const isScarce = this.freeLists.size > 0 && this.freeLists.has(request.key());
    for (let tries = 0; tries < (isScarce ? sharingTries : RANDOM_TRIES); tries++) {
      const offset = this.secrets.random() % numbers.length;
      const number = tries < sharingTries ? this.list[offset % this.list.length].number : numbers[offset];
      if (!ephemeral.has(number) || request.usableAt(number) > now) continue;
      const result = bind(number);
      if (result !== 'EADDRINUSE') return result;
    }
    return this.freePortsFor(request, ephemeral, now).search(now, request.usableAt, bind);
  }

  /** Binds an unpredictable port for a listener, which shares its port with nothing. */
  bindUnused(locals: readonly ScopedAddress[], flags: number): number | string {
    this.scheduler.readClock();
    const key = (): string => `${flags} ${locals.map(({ address, scope }) => `${address}%${scope}`)}`;
    return this.bindAny(
      locals,
      { key, usableAt: (number) => (this.ports.has(number) ? Infinity : -Infinity) },
      flags | ReserveFlag.Unused,
    );
  }

  /** The flow on `path` has left, or has entered a TIME-WAIT that another may take over. */
  onVacated({ remote, remotePort, localPort }: Path): void {
    if (this.freeLists.size === 0) return;
    for (const { path, ports } of this.freeLists.values())
      if (path?.remotePort === remotePort && sameAddress(path.remote, remote)) ports.add(localPort);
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

  addListener(listener: PortListener): void {
    this.hold(listener.port);
    this.get(listener.port).isAnonymous = false;
    this.get(listener.port).listeners.push(listener);
  }

  /** Returns whether another stack's server takes the port's SYNs from now on. Follow with `letGo`. */
  removeListener(listener: PortListener, locals: readonly ScopedAddress[]): boolean {
    const port = this.get(listener.port);
    port.listeners = port.listeners.filter((other) => other !== listener);
    this.offer(port.number);
    this.stopListening(port, locals);
    return locals.some((local) => this.link.otherStacks(local, port.number) === OtherStacks.Listening);
  }

  private startListening(number: number, local: ScopedAddress, flags: number): string | undefined {
    if ((flags & ReserveFlag.Listen) === 0) return undefined;
    return this.link.setListening(
      local,
      number,
      flags & ReserveFlag.ReusePort ? Listening.Shared : Listening.Alone,
    );
  }

  private stopListening({ number, reserved, listeners }: Port, locals: readonly ScopedAddress[]): void {
    for (const local of locals) {
      // A reservation for every address may outlast its server, and be used by several for one address each.
      const covering = reserved.find((old) => coversScoped(old, local.address, local.scope)) ?? local;
      if (!listeners.some((other) => other.overlaps(covering)))
        this.link.setListening(local, number, Listening.No);
    }
  }

  private freePortsFor(request: PortRequest, ephemeral: EphemeralPorts, now: number): FreePorts {
    const { freeLists } = this;
    const key = request.key();
    // The host's settings may have changed since the list was made.
    if (freeLists.get(key)?.ports.ephemeral !== ephemeral) freeLists.delete(key);
    const list = freeLists.get(key) ?? {
      ports: new FreePorts(this.secrets, ephemeral),
      path: request.path,
      usedAt: now,
    };
    list.usedAt = now;
    freeLists.delete(key);
    freeLists.set(key, list);
    if (freeLists.size > MAX_FREE_LISTS) freeLists.delete(freeLists.keys().next().value as string);
    return list.ports;
  }

  /** Tells every free list of a port that may have become free for all destinations. */
  private offer(number: number): void {
    if (this.freeLists.size === 0) return;
    for (const [key, { ports, usedAt }] of this.freeLists) {
      if (this.scheduler.now - usedAt > FREE_LIST_LIFETIME) this.freeLists.delete(key);
      else ports.add(number);
    }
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
    // A port that the kernel refused was never ours, and is no more free than it was.
    if (port.reserved.length > 0) this.offer(port.number);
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
    const covering = port.reserved.find((old) => coversScoped(old, local.address, local.scope));
    if (covering && flags & ReserveFlag.Listen) covering.flags |= flags & ReserveFlag.ReusePort;
    // Two stacks that connected from a shared port could choose the same path.
    if (covering)
      return covering.flags & ReserveFlag.ReusePort && !(flags & ReserveFlag.Listen)
        ? 'EADDRINUSE'
        : undefined;
    // The kernel would count our own narrower reservations as a conflict.
    const narrower = port.reserved.filter(({ address, scope }) => coversScoped(local, address, scope));
    // To let go of one that is shared would leave its flows unclaimed, and the other stacks would reset them.
    const isOnHost = this.link.peerUdpPort === 0;
    if (isOnHost && narrower.some((old) => this.link.otherStacks(old, port.number) !== OtherStacks.None))
      return 'EADDRINUSE';
    for (const old of narrower) this.link.release(old, port.number);
    const error = this.link.reserve(local, port.number, flags);
    if (error)
      for (const old of narrower) this.link.reserve(old, port.number, old.flags & ReserveFlag.PastTimeWait);
    else port.reserved = [...port.reserved.filter((old) => !narrower.includes(old)), { ...local, flags }];
    return error;
  }
}
