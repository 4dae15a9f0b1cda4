import type { Payloads } from '../engine/addon';
import type { Address, Path, ScopedAddress } from '../packet/address';

export interface Route {
  readonly local: Address;
  readonly mtu: number;
}

/** Whether a server can share its port with servers of other stacks. */
export type PortReuse = 'never' | 'onRequest' | 'byDefault';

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
  /** Whether it takes many segments as one, and the kernel or the card cuts them. */
  readonly offloadsSegmentation: boolean;

  /** Fails unless `path.local` is unspecified or ours, and `path.remote` can be reached. */
  route(path: Path, now: number): Route | string;
  /** `flags` are `ReserveFlag` bits. PastTimeWait is slow to check. */
  reserve(local: ScopedAddress, port: number, flags: number): string | undefined;
  release(local: ScopedAddress, port: number): void;

  /** Runs `task` once the application has finished reacting to this turn's events. */
  defer(task: () => void): void;
  /** Takes in a batch of what has already arrived, without waiting. Returns whether there was any. */
  poll(): boolean;
  /** Present on a link whose packets leave through JavaScript. */
  send?(packet: Buffer): void;
  keepAlive(keep: boolean): void;
  close(): void;
}
