// This folder keeps track of a stack's connections: which control block a path has (flow-table.ts), which local ports
// are taken (port-table.ts), and when each gets to run (scheduler.ts). Start with `Flow`, which they all deal in.
import type { Segment } from '../../engine/segment';
import type { SendError } from '../../engine/send-error';
import type { Link } from '../../link/link';
import type { Path } from '../../packet/address';
import type { IcmpError } from '../../packet/icmp';
import { Timer } from '../../util/timer-heap';
import type { Services } from '../common/services';
import type { FlowTable } from './flow-table';
import type { PortTable } from './port-table';
import type { Scheduler } from './scheduler';

export type State =
  | 'CLOSED'
  | 'SYN-SENT'
  | 'SYN-RECEIVED'
  | 'ESTABLISHED'
  | 'FIN-WAIT-1'
  | 'FIN-WAIT-2'
  | 'CLOSE-WAIT'
  | 'CLOSING'
  | 'LAST-ACK'
  | 'TIME-WAIT';

/** What control blocks, and those who open them, need of their stack. */
export interface FlowServices extends Services {
  readonly link: Link;
  readonly scheduler: Scheduler;
  readonly ports: PortTable;
  readonly flows: FlowTable;
  /** Whether C++ may predict headers. */
  readonly fastPath: boolean;
  /** Whether `limits.connections` has been reached. */
  readonly isFull: boolean;
  /** True while events are being read from shared memory, which another batch would overwrite. */
  readonly inBatch: boolean;
  /** The bytes of a packet that MSS does not count. */
  headerBytes(path: Path): number;
  /**
   * Sets whether one socket or server keeps the process alive. Returns `wanted`, to be passed as `held` the next time.
   */
  hold(held: boolean, wanted: boolean): boolean;
  /** Treats a segment as if it had found no flow, because it begins a new connection on the same path. */
  redispatch(segment: Segment): void;
}

/** A control block. A path passes from a Handshake to a Connection to a TimeWait, each as small as it can be. */
export abstract class Flow extends Timer {
  /** Its row in the flow table, or -1 once it has left. */
  slot = -1;
  wantsOutput = false;
  abstract readonly state: State;

  constructor(
    readonly host: FlowServices,
    readonly path: Path,
  ) {
    super();
  }

  abstract onSegment(segment: Segment): void;
  abstract onIcmp(error: IcmpError): void;
  /** Our own host could not send one of the flow's segments. */
  onSendError(_error: SendError): void {}
  /** The host has a route or a neighbour again, so what it could not send need not wait for a timeout. */
  onPathRestored(): void {}
  /** Sends what is due. The scheduler's next flush calls it once, however often `scheduler.wantOutput` was called. */
  abstract output(): void;
  /** Ends in silence, because the peer has begun a new connection on the same path. */
  supersede(): void {
    this.shutDown();
  }

  /** Ends at once, because the stack is closing. If `orderly`, one FIN may take the place of a reset. */
  abstract shutDown(orderly?: boolean): void;
}
