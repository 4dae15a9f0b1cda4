import { backOff } from '../common/timing';

/** A reset is accepted once this many probes have drawn nothing else. */
const PROBES_TO_CONFIRM = 3;
const MAX_PROBES = 6;

/**
 * Follows up a reset that an extension could not verify, such as one without TCPCT's cookies. A peer that still has
 * the connection answers a probe, which ends the doubt. One that has forgotten it answers with resets alone.
 */
export class AdvisoryReset {
  /** When the next probe is due. */
  probeAt: number;
  private probes = 0;

  constructor(
    private interval: number,
    now: number,
  ) {
    this.probeAt = now;
  }

  get isConfirmed(): boolean {
    return this.probes >= PROBES_TO_CONFIRM;
  }

  onProbeSent(now: number): void {
    this.probeAt = ++this.probes < MAX_PROBES ? now + this.interval : Infinity;
    this.interval = backOff(this.interval);
  }
}
