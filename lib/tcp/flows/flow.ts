import type { Segment } from '../../engine/segment';
import type { Path } from '../../packet/address';
import type { IcmpError } from '../../packet/icmp';
import { Timer } from '../../util/timer-heap';
import type { Host } from '../host/host';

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

/** A control block. A path passes from a Handshake to a Connection to a TimeWait, each as small as it can be. */
export abstract class Flow extends Timer {
  /** Its row in the flow table, or -1 once it has left. */
  slot = -1;
  wantsOutput = false;
  abstract readonly state: State;

  constructor(
    readonly host: Host,
    readonly path: Path,
  ) {
    super();
  }

  abstract onSegment(segment: Segment): void;
  abstract onIcmp(error: IcmpError): void;
  /** Sends what is due. Called once per turn, after `scheduler.wantOutput`. */
  abstract output(): void;
  /** Ends in silence, because the peer has begun a new connection on the same path. */
  supersede(): void {
    this.shutDown();
  }

  /** Ends at once, because the stack is closing. If `orderly`, one FIN may take the place of a reset. */
  abstract shutDown(orderly?: boolean): void;
}
