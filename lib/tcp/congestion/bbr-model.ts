// BBR's model of the network path. Sections are those of draft-ietf-ccwg-bbr. Volumes are in segments, times in
// milliseconds, and rates in segments a millisecond.
import { DOUBLE_ZERO } from '../../util/double';
import { INITIAL_WINDOW } from './congestion-control';
import type { RateSample } from './delivery-rate';

/** The design parameters of 2.8. */
export const LOSS_THRESH = 0.02;
export const BETA = 0.7;
export const MIN_PIPE_CWND = 4;
const HEADROOM = 0.15;

const MIN_RTT_FILTER_LEN = 10_000;
const PROBE_RTT_INTERVAL = 5000;
const EXTRA_ACKED_FILTER_LEN = 10;

/** The estimates of 5.5. The state machine in bbr.ts decides when each is updated. */
export class PathModel {
  roundCount = 0;
  roundStart = false;
  private nextRoundDelivered = 0;

  /** The filter of max_bw covers two ProbeBW cycles, so it needs only the maximum of each (5.5.6). */
  private bwOfThisCycle = DOUBLE_ZERO;
  private bwOfLastCycle = DOUBLE_ZERO;
  bwShortterm = Infinity;
  inflightShortterm = Infinity;
  inflightLongterm = Infinity;

  minRtt = Infinity;
  private minRttStamp = DOUBLE_ZERO;
  private probeRttMinDelay = Infinity;
  probeRttMinStamp = DOUBLE_ZERO;

  extraAcked = DOUBLE_ZERO;
  private extraAckedIntervalStart = DOUBLE_ZERO;
  private extraAckedDelivered = 0;
  /** The maximum of each of the latest rounds, at the round's count modulo the length. */
  private readonly extraAckedFilter: number[] = new Array(EXTRA_ACKED_FILTER_LEN).fill(DOUBLE_ZERO);

  /** These signals are gathered over a round that begins anew at its first loss (5.5.10.3). */
  isLossInRound = false;
  lossRoundStart = false;
  inflightLatest = 0;
  private bwLatest = DOUBLE_ZERO;
  private lossRoundDelivered = 0;

  /** `rtt` is that of the handshake, or Infinity (5.2.1). */
  start(rtt: number, now: number): void {
    this.minRtt = rtt;
    this.minRttStamp = now;
    this.probeRttMinDelay = rtt;
    this.probeRttMinStamp = now;
    this.extraAckedIntervalStart = now;
  }

  get maxBw(): number {
    return Math.max(this.bwOfThisCycle, this.bwOfLastCycle);
  }

  get bw(): number {
    return Math.min(this.maxBw, this.bwShortterm);
  }

  get bdp(): number {
    return this.bdpAt(this.bw);
  }

  bdpAt(bw: number): number {
    return this.minRtt === Infinity ? INITIAL_WINDOW : bw * this.minRtt;
  }

  /** This leaves other flows some of the room that loss has shown the path to have (5.3.3.9). */
  get inflightWithHeadroom(): number {
    const { inflightLongterm } = this;
    return Math.max(Math.min(inflightLongterm - 1, (1 - HEADROOM) * inflightLongterm), MIN_PIPE_CWND);
  }

  /** The round ends when a packet that is sent from now on has been delivered (5.5.1). */
  startRound(delivered: number): void {
    this.nextRoundDelivered = delivered;
  }

  /** Counts rounds (5.5.1), and takes the sample into max_bw (5.5.5) and the latest delivery signals (5.5.10.3). */
  onSample(rs: RateSample, delivered: number): void {
    this.bwLatest = Math.max(this.bwLatest, rs.deliveryRate);
    this.inflightLatest = Math.max(this.inflightLatest, rs.delivered);
    this.lossRoundStart = rs.priorDelivered >= this.lossRoundDelivered;
    if (this.lossRoundStart) this.lossRoundDelivered = delivered;
    this.roundStart = rs.priorDelivered >= this.nextRoundDelivered;
    if (this.roundStart) {
      this.nextRoundDelivered = delivered;
      this.roundCount++;
    }
    // An application-limited sample shows only that the path can do at least so much (5.5.4).
    if (!rs.isAppLimited || rs.deliveryRate >= this.maxBw)
      this.bwOfThisCycle = Math.max(this.bwOfThisCycle, rs.deliveryRate);
  }

  /** A cycle without a sample is not counted, since that could leave no estimate at all. */
  advanceMaxBwFilter(): void {
    if (this.bwOfThisCycle === 0) return;
    this.bwOfLastCycle = this.bwOfThisCycle;
    this.bwOfThisCycle = 0;
  }

  /** Follows 5.3.4.3, and returns whether ProbeRTT is due. */
  updateMinRtt(rtt: number, now: number): boolean {
    const probeRttExpired = now > this.probeRttMinStamp + PROBE_RTT_INTERVAL;
    if (rtt < this.probeRttMinDelay || (probeRttExpired && rtt !== Infinity)) {
      this.probeRttMinDelay = rtt;
      this.probeRttMinStamp = now;
    }
    if (this.probeRttMinDelay < this.minRtt || now > this.minRttStamp + MIN_RTT_FILTER_LEN) {
      this.minRtt = this.probeRttMinDelay;
      this.minRttStamp = this.probeRttMinStamp;
    }
    return probeRttExpired;
  }

  /** Measures how far ACKs run ahead of bw, which shows how long a silence the window must cover (5.5.9). */
  updateAckAggregation(newlyAcked: number, cwnd: number, fullBwReached: boolean, now: number): void {
    const filter = this.extraAckedFilter;
    const slot = this.roundCount % EXTRA_ACKED_FILTER_LEN;
    if (this.roundStart) {
      // Startup remembers only one round.
      if (fullBwReached) filter[slot] = 0;
      else filter.fill(0);
      this.extraAcked = Math.max(...filter);
    }
    let expected = this.bw * (now - this.extraAckedIntervalStart);
    if (this.extraAckedDelivered <= expected) {
      this.restartAckAggregation(now);
      expected = 0;
    }
    this.extraAckedDelivered += newlyAcked;
    filter[slot] = Math.max(filter[slot], Math.min(this.extraAckedDelivered - expected, cwnd));
    this.extraAcked = Math.max(this.extraAcked, filter[slot]);
  }

  restartAckAggregation(now: number): void {
    this.extraAckedDelivered = 0;
    this.extraAckedIntervalStart = now;
  }

  noteLoss(delivered: number): void {
    if (!this.isLossInRound) this.lossRoundDelivered = delivered;
    this.isLossInRound = true;
  }

  /** After a round with loss, the short-term model falls to what that round delivered, but by at most Beta. */
  lossLowerBounds(cwnd: number): void {
    const bw = this.bwShortterm === Infinity ? this.maxBw : this.bwShortterm;
    const inflight = this.inflightShortterm === Infinity ? cwnd : this.inflightShortterm;
    this.bwShortterm = Math.max(this.bwLatest, BETA * bw);
    this.inflightShortterm = Math.max(this.inflightLatest, BETA * inflight);
  }

  /** The sample that ends one round is also the first of the next. */
  advanceLatestDeliverySignals(rs: RateSample): void {
    this.bwLatest = rs.deliveryRate;
    this.inflightLatest = rs.delivered;
  }

  resetCongestionSignals(): void {
    this.isLossInRound = false;
    this.bwLatest = 0;
    this.inflightLatest = 0;
  }

  resetShortTermModel(): void {
    this.bwShortterm = Infinity;
    this.inflightShortterm = Infinity;
  }
}
