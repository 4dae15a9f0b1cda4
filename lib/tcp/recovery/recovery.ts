// This folder finds out which segments were lost, and decides how many may be sent. Start with `Recovery`, which
// hears of each send, ACK and timeout. It keeps a scoreboard of what is in flight, and asks a loss detector about it:
// RACK (RFC 8985) with SACK, and NewReno (RFC 6582) without.
//
// Most connections lose nothing, so the detector is made only at the first sign of a loss.
import type { Segment } from '../../engine/segment';
import { DOUBLE_ZERO } from '../../util/double';
import type { SequenceSpace } from '../common/sequence-space';
import { type CongestionControl, INITIAL_WINDOW } from '../congestion/congestion-control';
import type { EcnResponse } from './ecn-response';
import { Episode } from './episode';
import { AckReport, type LossDetector } from './loss-detector';
import { LossProbe } from './loss-probe';
import type { MtuProbe } from './mtu-probe';
import { NewReno } from './new-reno';
import { MAX_PACED_RTT, MIN_PACED_RTT, Pacer } from './pacer';
import { Rack } from './rack';
import type { RttEstimator } from './rtt';
import { type DeliveryObserver, Scoreboard, type Span, SpanState } from './scoreboard';

/** The pacing rate as a multiple of cwnd / SRTT, with room for the window to grow. */
const PACING_GAIN = { slowStart: 2, avoidance: 1.2 };
const IDLE_AFTER = 5000;

// One ACK is handled at a time, so all connections share one report.
const report = new AckReport();

/** An algorithm that needs more than `CongestionControl` is told brings a subclass of `Recovery`, as BBR does. */
export interface OwnRecovery {
  readonly Recovery?: typeof Recovery;
}

/**
 * Decides how much may be sent and what must be retransmitted, from ACKs and from timers. To save memory, a connection
 * that has been idle for some seconds drops this object, and makes another when it sends again.
 */
export class Recovery implements DeliveryObserver {
  readonly scoreboard = new Scoreboard();
  /** When the retransmission timer expires (RFC 6298 5). */
  rtoAt = Infinity;
  /** When pacing next allows a segment, or Infinity if it is holding none back. */
  paceAt = Infinity;
  /** The number of timeouts since SND.UNA last advanced. */
  timeouts = 0;
  /** This, the next field and `longestDelivered` are the evidence for a black hole. */
  hasDuplicateSinceTimeout = false;
  /** Set on a connection with ECN, which must hear of every reduction of the window. */
  ecn: EcnResponse | undefined = undefined;
  /** Set while a probe of the path MTU is outstanding. */
  mtuProbe: MtuProbe | undefined = undefined;
  /** The number of those timeouts at which the peer had answered a probe. */
  private lossesBesideProbes = 0;
  private detector: LossDetector | undefined = undefined;
  /** Set if SACK has been agreed. */
  protected probe: LossProbe | undefined;
  private pacer: Pacer | undefined = undefined;
  protected episode: Episode | undefined = undefined;
  /** The latest episode, for as long as it might still prove spurious. */
  private undoable: Episode | undefined = undefined;
  protected timerOwesSegment = false;
  /** The window may grow only while it is what limits the sender. That holds until this position is acknowledged. */
  private cwndLimitedUntil = -1;
  /** When something was last sent. */
  private activeAt = DOUBLE_ZERO;
  private latestRtt = DOUBLE_ZERO;

  constructor(
    private readonly sequence: SequenceSpace,
    protected readonly congestion: CongestionControl,
    protected readonly rtt: RttEstimator,
    sack: boolean,
    public hasSeenLoss: boolean,
    /** The most data that has been delivered in one segment. */
    public longestDelivered: number,
    now: number,
  ) {
    this.probe = sack ? new LossProbe() : undefined;
    this.activeAt = now;
  }

  get probeAt(): number {
    return this.probe?.fireAt ?? Infinity;
  }

  /** When the connection counts as idle, if nothing is in flight. */
  get idleAt(): number {
    return this.activeAt + IDLE_AFTER;
  }

  /**
   * Whether a loss probe should be a retransmission even if there is new data. If only an ACK was lost, new data would
   * wait for a delayed ACK, but a duplicate is acknowledged at once.
   */
  get suspectsLostAck(): boolean {
    return this.hasSeenLoss && this.scoreboard.lost + this.scoreboard.sacked === 0;
  }

  /** Whether no loss is suspected or being repaired. */
  get isClear(): boolean {
    return !this.episode && this.scoreboard.outstanding === this.pipe;
  }

  get deadline(): number {
    const { rtoAt, paceAt } = this;
    if (rtoAt === Infinity) return Math.min(paceAt, this.activeAt + IDLE_AFTER);
    return Math.min(paceAt, rtoAt, this.probe?.fireAt ?? Infinity, this.detector?.recheckAt ?? Infinity);
  }

  /** Switches to RACK when SACK is agreed after the handshake. What has been sent stays on the scoreboard. */
  permitSack(): void {
    this.probe = new LossProbe();
    this.detector &&= new Rack(this.scoreboard, this.rtt, this.latestRtt);
  }

  /** Returns how many segments the congestion window and pacing allow now. */
  allowance(now: number): number {
    const { congestion, rtt, scoreboard, pipe } = this;
    // By RFC 6298 5.4 a timeout always retransmits a segment, even if RACK leaves enough in flight to fill the window.
    if (this.timerOwesSegment && scoreboard.lost > 0) return 1;
    // A sender that has been idle for longer than the RTO goes back to the restart window (RFC 5681 4.1).
    if (now - this.activeAt > rtt.rto && scoreboard.outstanding === 0) congestion.restart(INITIAL_WINDOW);
    const room = Math.floor(congestion.cwnd) - pipe;
    if (!rtt.hasSample || rtt.minRtt < MIN_PACED_RTT) {
      this.pacer = undefined;
      return room;
    }
    this.pacer ??= new Pacer();
    const gain = congestion.cwnd < congestion.ssthresh ? PACING_GAIN.slowStart : PACING_GAIN.avoidance;
    const rate = (gain * Math.max(congestion.cwnd, pipe)) / Math.min(rtt.srtt, MAX_PACED_RTT);
    return Math.min(room, this.pacer.allowance(rate, now));
  }

  /** Call when the allowance has run out with more to send. It sets `paceAt`, unless only an ACK will help. */
  onHeldBack(sndNxt: number): void {
    this.cwndLimitedUntil = sndNxt;
    if (this.pacer && Math.floor(this.congestion.cwnd) > this.pipe) this.paceAt = this.pacer.readyAt;
  }

  /** Records new data, and returns how many segments it was. */
  onSent(start: number, end: number, segmentSize: number, extended: boolean, now: number): number {
    const { congestion, scoreboard } = this;
    const segments = this.spend(scoreboard.addSent(start, end, segmentSize, extended, now), now);
    // Slow start goes on while at least half the window is in use.
    if (congestion.cwnd < congestion.ssthresh && congestion.cwnd < 2 * this.pipe) this.cwndLimitedUntil = end;
    return segments;
  }

  /** Records a retransmission, and returns how many segments it was. */
  onResent(span: Span, end: number, segmentSize: number, extended: boolean, now: number): number {
    this.suspectLoss();
    this.undoable?.onResent(end - span.start, now);
    return this.spend(this.scoreboard.addResent(span, end, segmentSize, extended, now), now);
  }

  /**
   * Updates the scoreboard, the RTT, the congestion window and the timers from an `ack` between `sndUna` and `sndNxt`.
   * `echoAge` is as `Timestamps.elapsed` gives it.
   */
  onAck(
    segment: Segment,
    sndUna: number,
    ack: number,
    sndNxt: number,
    duplicate: boolean,
    echoAge: number,
    now: number,
  ): void {
    const { scoreboard, rtt, congestion } = this;
    const detector = duplicate || segment.sack.length > 0 ? this.suspectLoss() : this.detector;
    const flightSize = scoreboard.inFlight;
    report.begin(sndUna, ack, sndNxt, duplicate, echoAge, now);
    if (report.advanced) scoreboard.acknowledge(ack, this);
    if (detector) this.readEvidence(segment, detector);

    // By Karn's algorithm (RFC 6298 3), only a timestamp can time an ACK that covers a retransmission. An ACK with a
    // D-SACK was drawn by a duplicate, so it reports segments that may have arrived long ago.
    let sample = Infinity;
    if (report.delivered > 0 && report.dsackBytes === 0)
      sample = report.coversRetransmission ? this.sampleByEcho(echoAge) : now - report.newestSentAt;
    if (sample !== Infinity) {
      this.latestRtt = sample;
      rtt.add(sample, Math.max(1, Math.ceil(flightSize / Math.max(2, report.delivered))), now);
      if (detector) this.probe?.onRttSample();
    }

    const isInFastRecovery = detector !== undefined && this.recover(flightSize);
    if (report.advanced && !isInFastRecovery) {
      // A timeout leaves a window of one segment (RFC 5681 3.1), which is in full use however little there is to send.
      const limited = (sndUna < this.cwndLimitedUntil || congestion.cwnd < 2) && !this.ecn?.forbidsGrowth;
      congestion.onDelivered({
        segments: report.delivered,
        ack,
        sndNxt,
        sample,
        srtt: rtt.srtt,
        limited,
        now,
      });
    }
    if (report.advanced) {
      this.timeouts = 0;
      this.lossesBesideProbes = 0;
      this.rtoAt = ack === sndNxt ? Infinity : now + rtt.rto;
    }
    if (report.advanced || report.delivered > 0) this.scheduleProbe(now);
  }

  onDelivered(span: Span): void {
    report.delivered += span.segments;
    this.longestDelivered = Math.max(
      this.longestDelivered,
      Math.min(span.end - span.start, span.segmentSize),
    );
    report.newestSentAt = Math.max(report.newestSentAt, span.sentAt);
    report.oldestSentAt = Math.min(report.oldestSentAt, span.firstSentAt);
    report.coversRetransmission ||= span.retransmitted;
    this.detector?.onDelivered(span, report, report.now);
  }

  /** Runs RACK's reordering timer if it is due. */
  recheck(sndUna: number, sndNxt: number, now: number): void {
    if (this.detector && now >= this.detector.recheckAt) this.detectLoss(sndUna, sndNxt, 0, now);
  }

  /**
   * Handles a retransmission timeout (RFC 6298 5.4 to 5.6). `congested` is false if the peer has only closed its
   * window.
   */
  onTimeout(sndUna: number, sndNxt: number, congested: boolean, now: number): void {
    if (congested) {
      // By RFC 5681 3.1, further timeouts in the same episode do not lower ssthresh again.
      const episode = this.episode ?? this.beginEpisode(sndUna, sndNxt);
      episode.timedOut = true;
      episode.recoveryPoint = sndNxt;
      this.ecn?.onReduced(sndNxt);
      this.congestion.onTimeout();
    }
    this.mtuProbe?.onTimeout(sndUna);
    this.probe?.reset();
    this.suspectLoss().onTimeout(sndNxt, now);
    this.timerOwesSegment = true;
    this.timeouts++;
    this.hasDuplicateSinceTimeout = false;
    this.rtt.backOff();
    this.rtoAt = now + this.rtt.rto;
  }

  /**
   * The peer has answered a probe while a longer segment timed out. That is not congestion, so there is no need to
   * wait longer each time. Returns how many such losses have counted since the last progress.
   */
  onLossBesideProbe(counts: boolean): number {
    this.rtt.endBackOff();
    if (counts) this.lossesBesideProbes++;
    return this.lossesBesideProbes;
  }

  /**
   * The sender is about to try longer segments again, and earlier deliveries do not show that the path still takes
   * them.
   */
  onMssRaised(): void {
    this.longestDelivered = 0;
  }

  /** Records a loss probe, and restarts the retransmission timer as RFC 8985 7.3 requires. */
  onProbeSent(sndNxt: number, isRetransmission: boolean, now: number): void {
    this.suspectLoss();
    // Inside an episode the window is already being reduced, so a loss that the probe repairs must not reduce it again.
    this.probe?.onSent(sndNxt, isRetransmission && !this.episode);
    this.rtoAt = now + this.rtt.rto;
  }

  /**
   * Marks all that is in flight as lost, because the path or the peer has refused it. That is not congestion, so the
   * window stays as it is (RFC 1191 6.4).
   */
  resendInFlight(): void {
    this.suspectLoss();
    this.scoreboard.markLostWhere((span) => span.state === SpanState.InFlight);
    this.timeouts = 0;
  }

  /** The number of segments thought to be in the network, which RFC 6675 calls pipe. */
  protected get pipe(): number {
    return Math.max(0, this.scoreboard.inFlight - (this.detector?.departed ?? 0));
  }

  /** Call at anything that may mean a loss. Returns the loss detector, which hears of every ACK from then on. */
  private suspectLoss(): LossDetector {
    const { scoreboard } = this;
    this.detector ??= this.probe ? new Rack(scoreboard, this.rtt, this.latestRtt) : new NewReno(scoreboard);
    return this.detector;
  }

  /** Takes what the ACK in `report` says about losses. */
  private readEvidence(segment: Segment, detector: LossDetector): void {
    const { probe } = this;
    this.hasDuplicateSinceTimeout ||= report.duplicate;
    if (probe && segment.sack.length > 0) this.readSack(segment.sack);
    report.dsackIsOfProbe = probe?.drewDsack(report) ?? false;
    detector.onAck(report);
  }

  /** Ends, undoes or begins an episode. Returns whether the ACK in `report` has had to do with fast recovery. */
  private recover(flightSize: number): boolean {
    const wasInFastRecovery = this.episode?.timedOut === false;
    if (this.undoable?.provesSpurious(report)) this.undo();
    else if (this.episode && report.sndUna >= this.episode.recoveryPoint) this.endEpisode();
    if (this.probe?.repairedLoss(report)) this.reduceAtOnce(flightSize);
    if (this.episode && report.delivered > 0) this.probe?.reset();
    this.detectLoss(report.sndUna, report.sndNxt, report.delivered, report.now);
    return wasInFastRecovery || this.episode?.timedOut === false;
  }

  /** Returns the RTT by the timestamp that the ACK in `report` echoes, or Infinity. */
  private sampleByEcho(echoAge: number): number {
    // An echoed timestamp from before the first transmission cannot be that of these segments.
    if (!report.advanced || echoAge < 0 || report.echoedAt < Math.floor(report.oldestSentAt)) return Infinity;
    // Timestamps count whole milliseconds, which would understate the RTT of a short path.
    return this.rtt.hasSample ? Math.max(echoAge, this.rtt.minRtt) : echoAge;
  }

  private spend(segments: number, now: number): number {
    this.timerOwesSegment = false;
    this.activeAt = now;
    this.pacer?.spend(segments);
    this.episode?.onSent(segments);
    if (this.rtoAt === Infinity) this.rtoAt = now + this.rtt.rto;
    this.scheduleProbe(now);
    return segments;
  }

  /**
   * RFC 8985 7.2 stops probing once there is a gap. We go on through fast recovery, where a lost
   * retransmission or a lost ACK would otherwise cost a timeout.
   */
  private scheduleProbe(now: number): void {
    const { probe, scoreboard } = this;
    if (!probe) return;
    probe.fireAt = Infinity;
    if (scoreboard.inFlight === 0 || this.episode?.timedOut) return;
    // A receiver delays its ACK only for a lone segment in order.
    const mayBeDelayed = scoreboard.inFlight + scoreboard.lost + scoreboard.sacked === 1 && !this.episode;
    probe.schedule(this.rtt, mayBeDelayed, this.hasSeenLoss, this.rtoAt, now);
  }

  private readSack(edges: readonly number[]): void {
    report.hasSack = true;
    const position = (index: number): number => this.sequence.sentPosition(edges[index], report.sndUna);
    for (let index = 0; index < edges.length; index += 2) {
      const left = position(index);
      const right = position(index + 1);
      if (left >= right || left < 0 || right > report.sndNxt) continue;
      // By RFC 2883 5, the first block is a D-SACK if it lies below the cumulative ACK or inside the second block.
      if (
        index === 0 &&
        (left < report.sndUna || (edges.length > 2 && position(2) <= left && right <= position(3)))
      ) {
        report.dsackEnd = right;
        report.dsackBytes = right - left;
      } else if (left > report.sndUna) {
        this.scoreboard.sack(left, right, this);
      }
    }
  }

  protected detectLoss(sndUna: number, sndNxt: number, delivered: number, now: number): void {
    // A lost MTU probe is sent again in pieces, and NewReno would take the ACK of one for the loss of the next.
    if (!this.probe && this.mtuProbe?.isPartlyRepaired(sndUna)) return;
    const lostBefore = this.scoreboard.lost;
    this.detector?.detect(this.episode !== undefined, now);
    const newLoss = this.scoreboard.lost > lostBefore && !this.mtuProbe?.isOnlyLoss(this.scoreboard);
    if (newLoss && !this.episode) this.beginEpisode(sndUna, sndNxt);
    if (this.episode && !this.episode.timedOut && (delivered > 0 || newLoss)) {
      this.congestion.cwnd =
        this.pipe + this.episode.sndcnt(delivered, this.pipe, Math.floor(this.congestion.ssthresh));
    }
  }

  private beginEpisode(sndUna: number, sndNxt: number): Episode {
    const flightSize = this.scoreboard.outstanding;
    this.hasSeenLoss = true;
    if (!this.ecn?.absorbsLoss(sndUna, sndNxt)) this.congestion.onLoss(flightSize);
    this.probe?.reset();
    this.episode = new Episode(sndUna, sndNxt, flightSize);
    this.undoable = this.episode;
    return this.episode;
  }

  protected endEpisode(): void {
    if (this.episode?.timedOut === false) this.congestion.cwnd = this.congestion.ssthresh;
    this.episode = undefined;
    this.detector?.onRecoveryEnd();
  }

  private undo(): void {
    if (this.episode) this.scoreboard.unmarkLost();
    this.endEpisode();
    if (!this.ecn?.refusesUndo()) this.congestion.undo();
    this.undoable = undefined;
  }

  /** Reduces the window without an episode, for a loss that a probe has already repaired (RFC 8985 7.4.2). */
  private reduceAtOnce(flightSize: number): void {
    this.hasSeenLoss = true;
    this.undoable = undefined;
    if (this.ecn?.absorbsLoss(report.sndUna, report.sndNxt)) return;
    this.congestion.onLoss(Math.max(flightSize, this.congestion.cwnd));
    this.congestion.cwnd = this.congestion.ssthresh;
  }
}
