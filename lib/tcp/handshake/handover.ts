import { Timer } from '../../util/timer-heap';
import type { FlowServices } from '../flows/flow';

/** For this long the link passes on the SYNs that the other stacks have missed. See native/sharing/shared_port.h. */
const PERIOD = 250;
/** This allows for one retransmission of a SYN/ACK. */
const MAX_PERIODS = 8;

/**
 * The last moments of a listener that leaves its port to other stacks. A client whose SYN it has answered already takes
 * the connection for open, so the handshake may finish, where it would otherwise be reset.
 */
export class Handover extends Timer {
  private periods = 0;
  private isUnderWay = true;

  constructor(
    private readonly host: FlowServices,
    private readonly hasHandshakes: () => boolean,
    private readonly onEnd: () => void,
  ) {
    super();
    host.hold(false, true);
    host.scheduler.timers.fireBy(this, host.scheduler.readClock() + PERIOD);
    host.scheduler.wantFlush();
  }

  onTimer(): void {
    if (++this.periods < MAX_PERIODS && this.hasHandshakes())
      this.host.scheduler.timers.fireBy(this, this.host.now + PERIOD);
    // The application may hear of the end, so it waits until it has heard of the last connection.
    else this.host.link.defer(() => this.end());
  }

  end(): void {
    if (!this.isUnderWay) return;
    this.isUnderWay = false;
    this.host.scheduler.timers.cancel(this);
    this.host.hold(true, false);
    this.onEnd();
  }
}
