// This folder has the ways for segments to reach the network. Start with the `Link` interface below. The raw, packet
// and UDP links use kernel sockets through socket-link.ts, and the custom link hands IP packets to the application.
// capture.ts records the packets of any link.
import type { Payloads } from '../engine/addon';
import type { Listening, Offload, OtherStacks, SegmentOwner } from '../engine/layout';
import type { Address, Path, ScopedAddress } from '../packet/address';
import type { EphemeralPorts } from './ephemeral-ports';

export interface Route {
  readonly local: Address;
  readonly scope: number;
  readonly mtu: number;
}

/** Whether a server can share its port with servers of other stacks. It is ignored on a link that sees no others. */
export type PortReuse = 'never' | 'ignored' | 'onRequest' | 'byDefault';

/** The stack, as its link sees it. */
export interface LinkUser {
  /** A batch of events is in shared memory, and its packets are in `area`. */
  onBatch(area: Buffer, payloads: Payloads): void;
}

/** How segments reach the network. A string result is an error code such as `EADDRINUSE`. */
export interface Link {
  /** The UDP port that `connect` sends to, or zero. */
  readonly peerUdpPort: number;
  /** The bytes between the IP and TCP headers. */
  readonly encapsulationBytes: number;
  readonly portReuse: PortReuse;
  /** How often to refresh the mapping of a NAT on the way to each peer, in milliseconds, or zero for never. */
  readonly natKeepAlive: number;

  /**
   * Finds the local address and MTU. It fails unless `path.local` is unspecified or ours and `path.remote` is
   * reachable.
   */
  route(path: Path): Route | string;
  /** Whether the link now takes the path's segments many at a time, for the kernel or the network card to cut up. */
  offloadFor(path: Path): Offload;
  /** Whose segments arrive on a path that has no flow of ours. */
  ownerOf(path: Path): SegmentOwner;
  ephemeralPorts(now: number): EphemeralPorts;
  /** Keeps others from using a local port. `flags` are `ReserveFlag` bits, of which `PastTimeWait` is slow to check. */
  reserve(local: ScopedAddress, port: number, flags: number): string | undefined;
  release(local: ScopedAddress, port: number): void;
  /** Tells other stacks whether we have a server on a reserved port. It fails if one of theirs is in the way. */
  setListening(local: ScopedAddress, port: number, listening: Listening): string | undefined;
  /** Call this for a reserved port on which we have no server. */
  otherStacks(local: ScopedAddress, port: number): OtherStacks;
  /** Gives that server a SYN, on a path that we must then let go. Returns false if there is none. */
  passOn(path: Path, syn: Buffer): boolean;

  /** Runs `task` once the application has finished reacting to this turn's events. */
  defer(task: () => void): void;
  /** Takes in a batch of what has already arrived, without waiting. Returns whether there was any. */
  poll(): boolean;
  /** Present on a link whose packets leave through JavaScript. */
  send?(packet: Buffer): void;
  keepAlive(keep: boolean): void;
  close(): void;
}
