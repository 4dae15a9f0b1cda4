// BBRv3's state machine and control parameters. Sections are those of draft-ietf-ccwg-bbr. Volumes are in segments,
// times in milliseconds, and rates in segments a millisecond. recovery/bbr-recovery.ts joins it to a connection.
import { DOUBLE_ZERO } from '../../util/double';
import { BETA, LOSS_THRESH, MIN_PIPE_CWND, PathModel } from './bbr-model';
import {
  type CongestionControl,
  INITIAL_WINDOW,
  type SenderView,
  type StackView,
} from './congestion-control';
import { DeliveryRateSampler, type PacketState, type RateSample } from './delivery-rate';

/** The states, each with its gains from 5.6.1. A state that probes for bandwidth leaves the short-term model alone. */
const STARTUP = { name: 'Startup', pacingGain: 2.77, cwndGain: 2, isProbeBw: false, isProbing: true };
const DRAIN = { name: 'Drain', pacingGain: 0.5, cwndGain: 2, isProbeBw: false, isProbing: false };
const DOWN = { name: 'ProbeBW_DOWN', pacingGain: 0.9, cwndGain: 2, isProbeBw: true, isProbing: false };
const CRUISE = { name: 'ProbeBW_CRUISE', pacingGain: 1, cwndGain: 2, isProbeBw: true, isProbing: false };
const REFILL = { name: 'ProbeBW_REFILL', pacingGain: 1, cwndGain: 2, isProbeBw: true, isProbing: true };
const UP = { name: 'ProbeBW_UP', pacingGain: 1.25, cwndGain: 2.25, isProbeBw: true, isProbing: true };
const PROBE_RTT = { name: 'ProbeRTT', pacingGain: 1, cwndGain: 0.5, isProbeBw: false, isProbing: false };
type State = Readonly<typeof STARTUP>;

const PACING_MARGIN = 0.01;
const MAX_SEND_QUANTUM_BYTES = 65_536;
const FULL_BW_GROWTH = 1.25;
const FULL_BW_ROUNDS = 3;
const STARTUP_FULL_LOSS_CNT = 6;
const MAX_DRAIN_ROUNDS = 3;
const MAX_RENO_ROUNDS = 63;
const MAX_PROBE_UP_ROUNDS = 30;
const PROBE_RTT_DURATION = 200;

/** What 5.5.11.1 saves when an episode begins. */
interface Undo {
  state: State | undefined;
  readonly bwShortterm: number;
  readonly inflightShortterm: number;
  readonly inflightLongterm: number;
}

export class Bbr implements CongestionControl {
  readonly name = 'bbr';
  /**
   * BBR keeps its pace while a loss is repaired, and SACKed data stays in the buffer meanwhile. That takes two round
   * trips, or three if the retransmission is lost too.
   */
  readonly bufferedWindows = 3;
  cwnd = INITIAL_WINDOW;
  pacingRate = DOUBLE_ZERO;
  state: State = STARTUP;
  hasSelectiveAcks = true;
  readonly model = new PathModel();
  readonly sampler = new DeliveryRateSampler();
  sender!: SenderView;
  private stack!: StackView;

  private fullBwReached = false;
  private fullBw = DOUBLE_ZERO;
  private fullBwCount = 0;
  /** The discontiguous ranges that were lost in this round, and where the last one ended. */
  private lostRanges = 0;
  private lostEnd = -1;
  private drainStartRound = 0;

  /** Whether ack_phase is ACKS_PROBE_STOPPING. No step depends on which of the other phases it is in. */
  private isProbeStopping = false;
  private isBwProbeSample = false;
  private prevProbeTooHigh = false;
  private prevProbePrecautionary = false;
  private roundsSinceProbeUp = 0;
  /** This is cycle_stamp plus bw_probe_wait. */
  private bwProbeAt = DOUBLE_ZERO;
  private bwProbeUpRounds = 0;
  private bwProbeUpAcked = DOUBLE_ZERO;
  private probeUpAckedPerInc = Infinity;
  private cwndLimitedRound = -Infinity;

  private probeRttDoneStamp = Infinity;
  private probeRttRoundDone = false;
  private idleRestart = false;
  private isInLossRecovery = false;
  private priorCwnd = 0;
  private saved: Undo | undefined = undefined;

  /** Follows 5.2.1, and sets the first pacing rate as in 5.6.2. */
  start(sender: SenderView, stack: StackView): void {
    const { hasSample, srtt } = sender.rtt;
    this.sender = sender;
    this.stack = stack;
    this.model.start(hasSample ? srtt : Infinity, stack.now);
    this.pacingRate = (STARTUP.pacingGain * INITIAL_WINDOW) / (srtt || 1);
  }

  /** BBR has no threshold, so the window to which loss recovery would bring it down is the one that it has. */
  get ssthresh(): number {
    return this.cwnd;
  }

  /** The segments to send together: those of a millisecond, within the bounds of 5.6.3. */
  get sendQuantum(): number {
    return Math.max(
      2,
      Math.floor(Math.min(this.pacingRate, MAX_SEND_QUANTUM_BYTES / this.sender.pathMss.mss)),
    );
  }

  /** BBR also needs the ACKs of fast recovery, so it takes them all in `onAck` instead. */
  onDelivered(): void {}

  /** Follows 5.2.3. `inflight` is what the ACK has left in the network. */
  onAck(rs: RateSample, inflight: number, now: number): void {
    const { model } = this;
    model.onSample(rs, this.sampler.delivered);
    if (model.roundStart) this.roundsSinceProbeUp++;
    if (model.lossRoundStart) this.endLossRound(rs);
    model.updateAckAggregation(rs.newlyAcked, this.cwnd, this.fullBwReached, now);
    if (model.roundStart && !rs.isAppLimited) this.checkFullBwReached(rs.deliveryRate);
    if (this.state === STARTUP && this.fullBwReached) this.enterDrain();
    if (this.state === DRAIN) this.checkDrainDone(inflight);
    if (this.fullBwReached && !this.adaptLongTermModel(rs)) this.updateProbeBwCyclePhase(rs, inflight, now);
    if (model.updateMinRtt(rs.rtt, now) && this.state !== PROBE_RTT && !this.idleRestart)
      this.enterProbeRtt();
    if (this.state === PROBE_RTT) this.handleProbeRtt(inflight, now);
    this.idleRestart = false;
    if (model.lossRoundStart) model.advanceLatestDeliverySignals(rs);
    this.setPacingRate(this.state.pacingGain);
    this.setCwnd(rs.newlyAcked);
  }

  /** Call before sending with nothing in flight (5.4.1). */
  handleRestartFromIdle(now: number): void {
    if (this.sampler.appLimited === 0) return;
    this.idleRestart = true;
    this.model.restartAckAggregation(now);
    if (this.state.isProbeBw) this.setPacingRate(1);
    else if (this.state === PROBE_RTT) this.checkProbeRttDone(now);
  }

  /** BBR keeps its window through idleness (5.4.2). Only a lost SYN, which comes before any delivery, lowers it. */
  restart(window: number): void {
    if (this.sampler.delivered === 0) this.cwnd = Math.min(this.cwnd, window);
  }

  onCwndLimited(): void {
    this.cwndLimitedRound = this.model.roundCount;
  }

  /** Saves what `undo` restores (5.5.11.1). The window stays, since the model responds to the loss (5.6.4.4). */
  onLoss(): void {
    const { bwShortterm, inflightShortterm, inflightLongterm } = this.model;
    this.saveCwnd();
    this.saved = { state: undefined, bwShortterm, inflightShortterm, inflightLongterm };
    this.model.noteLoss(this.sampler.delivered);
  }

  /** Follows 5.5.10.2 for the `segments` of `packet` that lie from position `start` to `end`. */
  handleLostPacket(packet: PacketState, segments: number, start: number, end: number): void {
    const { sampler } = this;
    this.isInLossRecovery = true;
    sampler.lost += segments;
    this.model.noteLoss(sampler.delivered);
    if (start !== this.lostEnd) this.lostRanges++;
    this.lostEnd = end;
    // Without SACK only one loss shows in each round, so any is enough to end Startup (5.3.1.3).
    if (this.state === STARTUP && !this.hasSelectiveAcks) this.leaveStartupEarly();
    const lost = sampler.lost - packet.lost;
    if (!this.isBwProbeSample || !this.isInflightTooHigh(lost, packet.txInFlight)) return;
    // The bound is the point within these segments at which the losses crossed the threshold.
    const inflightPrev = packet.txInFlight - segments;
    const lostPrefix = (LOSS_THRESH * inflightPrev - (lost - segments)) / (1 - LOSS_THRESH);
    if (this.state === UP && this.saved) this.saved.state = UP;
    this.handleInflightTooHigh(inflightPrev + Math.max(0, lostPrefix), packet.isAppLimited);
  }

  /** Leaves room for one segment. The caller adds those that are still in flight (5.6.4.4). */
  onTimeout(): void {
    this.saveCwnd();
    this.isInLossRecovery = true;
    this.cwnd = 1;
  }

  onRecoveryEnd(): void {
    this.isInLossRecovery = false;
    this.restoreCwnd();
  }

  /** Follows 5.5.11.2. */
  undo(): void {
    const { model, saved } = this;
    if (!saved) return;
    this.saved = undefined;
    model.isLossInRound = false;
    this.lostRanges = 0;
    this.resetFullBw(0);
    model.bwShortterm = Math.max(model.bwShortterm, saved.bwShortterm);
    model.inflightShortterm = Math.max(model.inflightShortterm, saved.inflightShortterm);
    model.inflightLongterm = Math.max(model.inflightLongterm, saved.inflightLongterm);
    if (saved.state === STARTUP) this.fullBwReached = false;
    if (this.state !== PROBE_RTT && this.state !== saved.state) {
      if (saved.state === STARTUP) this.state = STARTUP;
      else if (saved.state === UP) this.startRefill();
    }
    this.restoreCwnd();
  }

  /**
   * By 3.7 a CE mark is congestion, but the response is left open. A mark ends any probing, as too much loss would.
   * Unlike a loss it cannot be random, so it takes the whole of Beta off the window at once (RFC 3168 6.1.2).
   */
  onEcnEcho(flightSize: number): void {
    const { model } = this;
    const inflight = Math.min(this.cwnd, Math.max(flightSize, model.inflightLatest));
    if (this.state === STARTUP) this.leaveStartupEarly();
    else if (this.state.isProbing) this.handleInflightTooHigh(inflight, this.sampler.appLimited !== 0);
    if (this.state === REFILL) this.startDown();
    model.inflightShortterm = Math.min(model.inflightShortterm, BETA * inflight);
    // The mark stands even if a loss beside it proves spurious.
    this.saved = undefined;
    this.boundCwnd();
  }

  /** Responds to a round's losses once it has ended (5.3.1.3 and 5.5.10.3). */
  private endLossRound(rs: RateSample): void {
    const { model, lostRanges } = this;
    this.lostRanges = 0;
    if (!model.isLossInRound) return;
    model.isLossInRound = false;
    if (!this.state.isProbing) model.lossLowerBounds(this.cwnd);
    const isHighLoss = lostRanges >= STARTUP_FULL_LOSS_CNT && this.isInflightTooHigh(rs.lost, rs.txInFlight);
    if (this.state === STARTUP && isHighLoss) this.leaveStartupEarly();
  }

  private leaveStartupEarly(): void {
    const { model } = this;
    if (this.saved) this.saved.state = STARTUP;
    this.fullBwReached = true;
    model.inflightLongterm = Math.max(model.bdp, model.inflightLatest);
    this.enterDrain();
    this.boundCwnd();
  }

  /** Looks for a plateau in the delivery rate, once a round (5.3.1.2). */
  private checkFullBwReached(deliveryRate: number): void {
    if (this.fullBwNow || deliveryRate === 0) return;
    if (deliveryRate >= this.fullBw * FULL_BW_GROWTH) this.resetFullBw(deliveryRate);
    else this.fullBwCount++;
    this.fullBwReached ||= this.fullBwNow;
  }

  private get fullBwNow(): boolean {
    return this.fullBwCount >= FULL_BW_ROUNDS;
  }

  private resetFullBw(baseline: number): void {
    this.fullBw = baseline;
    this.fullBwCount = 0;
  }

  private enterDrain(): void {
    this.state = DRAIN;
    this.drainStartRound = this.model.roundCount;
  }

  /** If Startup overestimated the bandwidth, the queue may not drain, so 5.3.2 also limits the rounds. */
  private checkDrainDone(inflight: number): void {
    const { bdp, roundCount } = this.model;
    if (inflight <= this.quantizationBudget(bdp) || roundCount > this.drainStartRound + MAX_DRAIN_ROUNDS)
      this.startDown();
  }

  /** Moves through the cycle of 5.3.3.9. */
  private updateProbeBwCyclePhase(rs: RateSample, inflight: number, now: number): void {
    const { model, state } = this;
    if (state === DOWN || state === CRUISE) {
      // A flow with a small window probes as often as Reno would fill it again (5.3.3.8).
      if (now > this.bwProbeAt || this.roundsSinceProbeUp >= Math.min(this.targetInflight, MAX_RENO_ROUNDS))
        this.startRefill();
      else if (state === DOWN && this.isTimeToCruise(inflight)) this.state = CRUISE;
    } else if (state === REFILL && model.roundStart) {
      this.isBwProbeSample = true;
      this.startUp(rs);
    } else if (state === UP && this.isTimeToGoDown(rs, inflight)) {
      this.prevProbeTooHigh = false;
      this.startDown();
    }
  }

  private startDown(): void {
    const { model, stack } = this;
    model.resetCongestionSignals();
    this.probeUpAckedPerInc = Infinity;
    // The wait is random so that flows do not probe in step (5.3.3.8.2).
    const random = stack.secrets.random();
    this.roundsSinceProbeUp = random & 1;
    this.bwProbeAt = stack.now + 2000 + (1000 * random) / 2 ** 32;
    this.isProbeStopping = true;
    model.startRound(this.sampler.delivered);
    this.state = DOWN;
  }

  private startRefill(): void {
    this.model.resetShortTermModel();
    this.bwProbeUpRounds = 0;
    this.bwProbeUpAcked = 0;
    this.prevProbePrecautionary = false;
    this.isProbeStopping = false;
    this.model.startRound(this.sampler.delivered);
    this.state = REFILL;
  }

  private startUp(rs: RateSample): void {
    this.resetFullBw(rs.deliveryRate);
    this.state = UP;
    this.raiseInflightLongtermSlope();
  }

  private isTimeToCruise(inflight: number): boolean {
    const { model } = this;
    return (
      inflight <= Math.min(model.inflightWithHeadroom, this.quantizationBudget(model.bdpAt(model.maxBw)))
    );
  }

  /** Checks the exits of 5.3.3.7, apart from loss. */
  private isTimeToGoDown(rs: RateSample, inflight: number): boolean {
    // An ACK has just made room, so the bound has been reached if it was before that ACK.
    if (this.prevProbeTooHigh && inflight + rs.newlyAcked >= Math.floor(this.model.inflightLongterm)) {
      this.prevProbePrecautionary = true;
      return true;
    }
    // A plateau says nothing of the path while our own bound is what causes it.
    if (this.isLimitedByLongterm) this.resetFullBw(rs.deliveryRate);
    return this.fullBwNow;
  }

  private get isLimitedByLongterm(): boolean {
    const { roundCount, inflightLongterm } = this.model;
    return roundCount - this.cwndLimitedRound <= 1 && this.cwnd >= Math.floor(inflightLongterm);
  }

  /** Ends a probe's feedback, and raises inflight_longterm while loss is low. Returns true if the state has changed. */
  private adaptLongTermModel(rs: RateSample): boolean {
    const { model, state } = this;
    if (this.isProbeStopping && model.roundStart) {
      this.isProbeStopping = false;
      this.isBwProbeSample = false;
      if (state.isProbeBw && !rs.isAppLimited) model.advanceMaxBwFilter();
      // A precautionary probe that drew no excess loss is followed by a full one (5.3.3.6).
      if (state.isProbeBw && this.prevProbePrecautionary && !this.prevProbeTooHigh) {
        this.startRefill();
        return true;
      }
    }
    if (model.inflightLongterm === Infinity || this.isInflightTooHigh(rs.lost, rs.txInFlight)) return false;
    model.inflightLongterm = Math.max(model.inflightLongterm, rs.txInFlight);
    if (state === UP && this.isLimitedByLongterm) {
      this.bwProbeUpAcked += rs.newlyAcked;
      const delta = Math.floor(this.bwProbeUpAcked / this.probeUpAckedPerInc);
      this.bwProbeUpAcked -= delta * this.probeUpAckedPerInc;
      model.inflightLongterm += delta;
      if (model.roundStart) this.raiseInflightLongtermSlope();
    }
    return false;
  }

  /** The growth of inflight_longterm doubles with each round (5.3.3.5). */
  private raiseInflightLongtermSlope(): void {
    this.probeUpAckedPerInc = Math.max(this.cwnd / 2 ** this.bwProbeUpRounds, 1);
    this.bwProbeUpRounds = Math.min(this.bwProbeUpRounds + 1, MAX_PROBE_UP_ROUNDS);
  }

  private isInflightTooHigh(lost: number, txInFlight: number): boolean {
    return lost > (this.hasSelectiveAcks ? LOSS_THRESH * txInFlight : 0);
  }

  private handleInflightTooHigh(inflight: number, isAppLimited: boolean): void {
    this.prevProbeTooHigh = true;
    this.isBwProbeSample = false;
    if (!isAppLimited) this.model.inflightLongterm = Math.max(inflight, BETA * this.targetInflight);
    if (this.state === UP) this.startDown();
  }

  private get targetInflight(): number {
    return Math.min(this.model.bdp, this.cwnd);
  }

  private enterProbeRtt(): void {
    this.saveCwnd();
    this.state = PROBE_RTT;
    this.probeRttDoneStamp = Infinity;
    this.isProbeStopping = true;
    this.model.startRound(this.sampler.delivered);
  }

  /** Holds the flight at half the BDP for ProbeRTTDuration and for at least a round (5.3.4.3). */
  private handleProbeRtt(inflight: number, now: number): void {
    const { model, sampler } = this;
    // The low rates of this state are our own doing.
    sampler.markAppLimited(inflight);
    if (this.probeRttDoneStamp !== Infinity) {
      this.probeRttRoundDone ||= model.roundStart;
      if (this.probeRttRoundDone) this.checkProbeRttDone(now);
    } else if (inflight <= this.probeRttCwnd) {
      this.probeRttDoneStamp = now + PROBE_RTT_DURATION;
      this.probeRttRoundDone = false;
      model.startRound(sampler.delivered);
    }
  }

  /** Leaves as 5.3.4.4 says. The queue is already drained, so ProbeBW_DOWN only restarts the wait for a probe. */
  private checkProbeRttDone(now: number): void {
    if (now <= this.probeRttDoneStamp) return;
    this.model.probeRttMinStamp = now;
    this.model.resetShortTermModel();
    if (this.fullBwReached) this.startDown();
    this.state = this.fullBwReached ? CRUISE : STARTUP;
    this.restoreCwnd();
  }

  private get probeRttCwnd(): number {
    return Math.max(PROBE_RTT.cwndGain * this.model.bdp, MIN_PIPE_CWND);
  }

  /** Until the pipe has been filled, a low estimate may be the application's doing, so the rate only rises (5.6.2). */
  private setPacingRate(gain: number): void {
    const rate = gain * this.model.bw * (1 - PACING_MARGIN);
    // A loss or a mark may end Startup before there has been any sample.
    if (rate > (this.fullBwReached ? 0 : this.pacingRate)) this.pacingRate = rate;
  }

  /** Allows for the quanta that the two hosts hold (5.5.8.1 and 5.6.4.2). That is always more than MinPipeCwnd. */
  private quantizationBudget(inflight: number): number {
    return Math.max(inflight, 3 * this.sendQuantum) + (this.state === UP ? 2 : 0);
  }

  /** The window grows by what was delivered, towards max_inflight (5.6.4.6). */
  private setCwnd(newlyAcked: number): void {
    const { model, cwnd } = this;
    const maxInflight = Math.ceil(
      this.quantizationBudget(this.state.cwndGain * model.bdp + model.extraAcked),
    );
    if (this.fullBwReached) this.cwnd = Math.min(cwnd + newlyAcked, maxInflight);
    else if (cwnd < maxInflight || this.sampler.delivered < INITIAL_WINDOW) this.cwnd = cwnd + newlyAcked;
    this.cwnd = Math.max(this.cwnd, MIN_PIPE_CWND);
    this.boundCwnd();
  }

  /** Applies the volume caps of 5.6.1, and that of ProbeRTT (5.6.4.5 and 5.6.4.7). */
  private boundCwnd(): void {
    const { model, state } = this;
    let cap = state === CRUISE ? model.inflightWithHeadroom : model.inflightLongterm;
    if (state === PROBE_RTT) cap = Math.min(model.inflightWithHeadroom, this.probeRttCwnd);
    cap = Math.max(Math.min(cap, model.inflightShortterm), MIN_PIPE_CWND);
    // CUBIC and Reno keep a fraction in the window, but BBR has no use for one.
    this.cwnd = Math.floor(Math.min(this.cwnd, cap));
  }

  /** Remembers the last window that neither loss recovery nor ProbeRTT had lowered (5.6.4.4). */
  private saveCwnd(): void {
    const isLowered = this.isInLossRecovery || this.state === PROBE_RTT;
    this.priorCwnd = isLowered ? Math.max(this.priorCwnd, this.cwnd) : this.cwnd;
  }

  private restoreCwnd(): void {
    this.cwnd = Math.max(this.cwnd, this.priorCwnd);
    this.boundCwnd();
  }
}
