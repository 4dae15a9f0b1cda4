// Rapid Restart: what each end keeps of a connection that has closed (draft-simpson-tcpct-rr-02 3.1 to 3.3).

const MAX_RETAINED = 64;

export interface InitiatorTcb {
  readonly port: number;
  readonly cookie: Buffer;
  readonly tsOffset: number;
  /** The responder's last timestamp. */
  readonly tsRecent: number;
}

interface ResponderTcb {
  readonly cookie: Buffer;
  /** Our last timestamp. */
  readonly tsVal: number;
  readonly cwndBytes: number;
  readonly srtt: number;
  readonly mss: number;
  readonly closedAt: number;
}

/** The vestigial congestion window: it halves with each round trip of idleness. */
export function vestigialWindow({ cwndBytes, srtt, closedAt }: ResponderTcb, now: number): number {
  return Math.floor(cwndBytes / 2 ** Math.floor((now - closedAt) / Math.max(srtt, 1)));
}

/** The TCBs retained for one peer. Each serves one restart. */
class Retained<Tcb> {
  private tcbs: Tcb[] = [];

  keep(tcb: Tcb): void {
    if (this.tcbs.push(tcb) > MAX_RETAINED) this.tcbs.shift();
  }

  /** Removes and returns the latest TCB that matches. */
  take(matches: (tcb: Tcb) => boolean): Tcb | undefined {
    const index = this.tcbs.findLastIndex(matches);
    return index < 0 ? undefined : this.tcbs.splice(index, 1)[0];
  }

  prune(isWorthKeeping: (tcb: Tcb) => boolean): void {
    this.tcbs = this.tcbs.filter(isWorthKeeping);
  }
}

// The peer cache keeps one note for each class, so each role needs its own.
export class InitiatorTcbs extends Retained<InitiatorTcb> {}
export class ResponderTcbs extends Retained<ResponderTcb> {}
