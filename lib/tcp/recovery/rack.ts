import { type AckReport, DUP_THRESH, type LossDetector } from './loss-detector';
import type { RttEstimator } from './rtt';
import { type Scoreboard, type Span, SpanState } from './scoreboard';

const REO_WND_PERSIST = 16;

/**
 * RACK takes a segment for lost once one that was sent later has been delivered, and a reordering window has passed
 * (RFC 8985 6). The steps named below are those of 6.2.
 */
export class Rack implements LossDetector {
  readonly departed = 0;
  recheckAt = Infinity;
  /** The most recently sent segment that was delivered. `sendOrder` stands in for xmit_ts. */
  private sendOrder = 0;
  private endSeq = 0;
  private fack = 0;
  private fackBeforeAck = 0;
  private reorderingSeen = false;
  private dsackRound = -1;
  private reoWndMult = 1;
  private reoWndPersist = 0;

  constructor(
    private readonly scoreboard: Scoreboard,
    private readonly estimator: RttEstimator,
    /** RACK.rtt, which is the RTT of that segment. */
    private rtt: number,
  ) {}

  onDelivered(span: Span, report: AckReport, now: number): void {
    // Step 3 detects reordering. One ACK's blocks come in any order, so they are not compared with each other.
    if (span.end < this.fackBeforeAck && !span.retransmitted) this.reorderingSeen = true;
    this.fack = Math.max(this.fack, span.end);

    // Step 2 notes the most recently sent segment that was delivered. An ACK beyond a gap echoes an older segment's
    // timestamp, which says nothing of this one.
    const rtt = now - span.sentAt;
    const echoesOriginal = span.end <= report.sndUna && report.echoedAt < Math.floor(span.sentAt);
    if (span.retransmitted && (echoesOriginal || rtt < this.estimator.minRtt)) return;
    if (this.sentBefore(span)) return;
    this.rtt = rtt;
    this.sendOrder = span.sendOrder;
    this.endSeq = span.end;
  }

  /** Step 4 widens the reordering window, at most once a round trip, when a D-SACK shows a spurious retransmission. */
  onAck(report: AckReport): void {
    this.fackBeforeAck = this.fack;
    if (report.sndUna >= this.dsackRound) this.dsackRound = -1;
    if (this.dsackRound >= 0 || report.dsackBytes === 0 || report.dsackIsOfProbe) return;
    this.dsackRound = report.sndNxt;
    this.reoWndMult++;
    this.reoWndPersist = REO_WND_PERSIST;
  }

  /** Step 5 marks the segments whose reordering window has passed, and sets the timer for the next one. */
  detect(recovering: boolean, now: number): void {
    const { inFlightSpans } = this.scoreboard;
    this.recheckAt = Infinity;
    for (let span = inFlightSpans.oldest; span && this.sentBefore(span); span = inFlightSpans.oldest) {
      const lostAt = span.sentAt + this.rtt + this.reoWnd(recovering);
      // The sum of two floating-point times may miss `now` by a rounding error.
      if (lostAt - now > 1e-6) {
        this.recheckAt = lostAt;
        return;
      }
      this.scoreboard.markLost(span);
    }
  }

  /** Marks losses after a timeout (6.3). A SACKed segment at SND.UNA shows that the peer has reneged (RFC 2018 8). */
  onTimeout(_sndNxt: number, now: number): void {
    const head = this.scoreboard.spans.lowest;
    const reneged = head?.state === SpanState.Sacked;
    const sentBy = now - this.rtt - this.reoWnd(true);
    this.recheckAt = Infinity;
    this.scoreboard.markLostWhere(
      (span) => reneged || span === head || (span.state === SpanState.InFlight && span.sentAt <= sentBy),
    );
  }

  onRecoveryEnd(): void {
    if (--this.reoWndPersist <= 0) this.reoWndMult = 1;
  }

  private sentBefore(span: Span): boolean {
    return span.sendOrder < this.sendOrder || (span.sendOrder === this.sendOrder && span.end < this.endSeq);
  }

  private reoWnd(recovering: boolean): number {
    const { hasSample, minRtt, srtt } = this.estimator;
    if (!hasSample || (!this.reorderingSeen && (recovering || this.scoreboard.sacked >= DUP_THRESH)))
      return 0;
    return Math.min((this.reoWndMult * minRtt) / 4, srtt);
  }
}
