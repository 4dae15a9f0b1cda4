import type { Scoreboard, Span } from './scoreboard';

/** The results of RFC 4821 7.5. */
export type ProbeResult = 'success' | 'failure' | 'timeoutFailure' | 'inconclusive';

/** One segment that is larger than the path is known to take, from when it is sent until it is acknowledged. */
export class MtuProbe {
  private readonly start: number;
  private readonly end: number;
  /** What the result will be if the probe's data has to be sent again. */
  private resultIfLost: ProbeResult | undefined = undefined;

  /** `size` is the MSS that it tests. */
  constructor(
    private readonly span: Span,
    readonly size: number,
  ) {
    this.start = span.start;
    this.end = span.end;
  }

  /**
   * Call when segments have been marked as lost. Returns true if the probe is the only one, which by 7.6.2 is the one
   * loss that does not signal congestion.
   */
  isOnlyLoss({ lostSpans }: Scoreboard): boolean {
    const { span } = this;
    const isAlone =
      this.resultIfLost === undefined &&
      !span.retransmitted &&
      lostSpans.oldest === span &&
      lostSpans.newest === span;
    this.resultIfLost = isAlone ? 'failure' : 'inconclusive';
    return isAlone;
  }

  onTimeout(sndUna: number): void {
    this.resultIfLost = sndUna === this.start && !this.resultIfLost ? 'timeoutFailure' : 'inconclusive';
  }

  /** Whether `sndUna` lies between two of the smaller segments in which the probe's data was sent again. */
  isPartlyRepaired(sndUna: number): boolean {
    return this.resultIfLost === 'failure' && sndUna > this.start && sndUna < this.end;
  }

  /** Undefined until all of its data is acknowledged. */
  resultAt(sndUna: number): ProbeResult | undefined {
    if (sndUna < this.end) return undefined;
    return this.span.retransmitted ? (this.resultIfLost ?? 'inconclusive') : 'success';
  }
}
