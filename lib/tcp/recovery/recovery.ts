// This folder finds out which segments were lost, and decides how many may be sent. Start with `Recovery`, which
// hears of each send, ACK and timeout. It keeps a scoreboard of what is in flight, and asks a loss detector about it:
// RACK (RFC 8985) with SACK, and NewReno (RFC 6582) without.
import type { Segment } from '../../engine/segment';
import type { TurnClock } from '../common/clock';
import type { SequenceSpace } from '../common/sequence-space';
import type { Timestamps } from '../common/timestamps';
import { type CongestionControl, INITIAL_WINDOW } from '../congestion/congestion-control';
import { Episode } from './episode';
import { Flight } from './flight';
import { AckReport, type LossDetector } from './loss-detector';
import type { LossProbe } from './loss-probe';
import { MAX_PACED_RTT, MIN_PACED_RTT, Pacer } from './pacer';
import type { RttEstimator } from './rtt';
import { type DeliveryObserver, type Scoreboard, type Span, SpanState } from './scoreboard';

/** The pacing rate as a multiple of cwnd / SRTT, with room for the window to grow. */
const PACING_GAIN = { slowStart: 2, avoidance: 1.2 };

// One ACK is handled at a time, so all connections share one report.
const report = new AckReport();

/** Decides how much may be sent and what must be retransmitted, from ACKs and from timers. */
export class Recovery implements DeliveryObserver {
  /** When the retransmission timer expires (RFC 6298 5). */
  rtoAt = Infinity;
  /** The number of timeouts since SND.UNA last advanced. */
  timeouts = 0;
  /** This and the next two fields are the evidence for a black hole. This is the most data delivered in one segment. */
  longestDelivered = 0;
  hasDuplicateSinceTimeout = false;
  /** The number of those timeouts at which the peer had answered a probe. */
  private lossesBesideProbes = 0;
  private flight: Flight | undefined;
  private pacer: Pacer | undefined = undefined;
  private episode: Episode | undefined = undefined;
  /** The latest episode, for as long as it might still prove spurious. */
  private undoable: Episode | undefined = undefined;
  private hasSeenLoss = false;
  private timerOwesSegment = false;
  /** The window may grow only while it is what limits the sender. That holds until this position is acknowledged. */
  private cwndLimitedUntil = -1;

  constructor(
    private readonly clock: TurnClock,
    private readonly sequence: SequenceSpace,
    private readonly timestamps: Timestamps | undefined,
    readonly congestion: CongestionControl,
    readonly rtt: RttEstimator,
    private sack: boolean,
  ) {
    // The `tracking` getter could make this, but V8 would then inline that first call everywhere, and fail to compile
    // its callers.
    this.flight = new Flight(rtt, sack, clock.now);
  }

  get scoreboard(): Scoreboard {
    return this.tracking.scoreboard;
  }

  get probeAt(): number {
    return this.flight?.probe?.fireAt ?? Infinity;
  }

  /**
   * Whether a loss probe should be a retransmission even if there is new data. If only an ACK was lost, new data would
   * wait for a delayed ACK, but a duplicate is acknowledged at once.
   */
  get suspectsLostAck(): boolean {
    return this.hasSeenLoss && this.scoreboard.lost + this.scoreboard.sacked === 0;
  }

  get deadline(): number {
    const { flight } = this;
    if (!flight) return Infinity;
    return this.rtoAt === Infinity
      ? flight.freeAt
      : Math.min(this.rtoAt, this.probeAt, flight.detector.recheckAt);
  }

  /** Switches to RACK when SACK is agreed after the handshake. What has been sent stays on the scoreboard. */
  permitSack(): void {
    const { flight } = this;
    this.sack = true;
    this.flight = flight && new Flight(this.rtt, true, flight.activeAt, flight.scoreboard);
  }

  /** Returns how many segments the congestion window and pacing allow now. */
  allowance(now: number): number {
    const { congestion, rtt } = this;
    // By RFC 6298 5.4 a timeout always retransmits a segment, even if RACK leaves enough in flight to fill the window.
    if (this.timerOwesSegment && this.scoreboard.lost > 0) return 1;
    // A sender that has been idle for longer than the RTO goes back to the restart window (RFC 5681 4.1).
    if (this.scoreboard.outstanding === 0 && now - this.tracking.activeAt > rtt.rto)
      congestion.restart(INITIAL_WINDOW);
    if (!rtt.hasSample || rtt.minRtt < MIN_PACED_RTT) {
      this.pacer = undefined;
      return this.room;
    }
    this.pacer ??= new Pacer();
    const gain = congestion.cwnd < congestion.ssthresh ? PACING_GAIN.slowStart : PACING_GAIN.avoidance;
    return Math.min(
      this.room,
      this.pacer.allowance(
        (gain * Math.max(congestion.cwnd, this.pipe)) / Math.min(rtt.srtt, MAX_PACED_RTT),
        now,
      ),
    );
  }

  /**
   * Call when the allowance has run out with more to send. Returns when to try again, or Infinity to wait for an ACK.
   */
  onHeldBack(sndNxt: number): number {
    this.cwndLimitedUntil = sndNxt;
    return this.pacer && this.room > 0 ? this.pacer.readyAt : Infinity;
  }

  /** Records new data, and returns how many segments it was. */
  onSent(start: number, end: number, segmentSize: number, extended: boolean, now: number): number {
    const segments = this.spend(this.scoreboard.addSent(start, end, segmentSize, extended, now), now);
    // Slow start goes on while at least half the window is in use.
    if (this.congestion.cwnd < Math.min(this.congestion.ssthresh, 2 * this.pipe)) this.cwndLimitedUntil = end;
    return segments;
  }

  /** Records a retransmission, and returns how many segments it was. */
  onResent(span: Span, end: number, segmentSize: number, extended: boolean, now: number): number {
    this.undoable?.onResent(end - span.start, now);
    return this.spend(this.scoreboard.addResent(span, end, segmentSize, extended, now), now);
  }

  /**
   * Updates the scoreboard, the RTT, the congestion window and the timers from an `ack` between `sndUna` and `sndNxt`.
   */
  onAck(segment: Segment, sndUna: number, ack: number, sndNxt: number, duplicate: boolean): void {
    const { scoreboard, detector, timestamps } = this;
    const { now } = this.clock;
    const flightSize = scoreboard.inFlight;
    const echoAge = timestamps ? timestamps.elapsed(segment, now) : -1;
    report.sndUna = ack;
    report.sndNxt = sndNxt;
    report.advanced = ack > sndUna;
    report.duplicate = duplicate;
    this.hasDuplicateSinceTimeout ||= duplicate;
    report.delivered = 0;
    report.echoedAt = echoAge >= 0 ? Math.floor(now) - echoAge : Infinity;
    report.newestSentAt = -Infinity;
    report.oldestSentAt = Infinity;
    report.coversRetransmission = false;
    if (report.advanced) scoreboard.acknowledge(ack, this);
    this.readSack(segment);
    report.dsackIsOfProbe = this.probe?.drewDsack(report) ?? false;
    detector.onAck(report);

    const sample = this.sampleRtt(echoAge, now);
    if (sample !== Infinity) {
      this.rtt.add(sample, Math.max(1, Math.ceil(flightSize / Math.max(2, report.delivered))), now);
      this.probe?.onRttSample();
    }

    const wasRateReduced = this.episode !== undefined && !this.episode.timedOut;
    if (this.undoable?.provesSpurious(report)) this.undo();
    else if (this.episode && ack >= this.episode.recoveryPoint) this.endEpisode();
    if (this.probe?.repairedLoss(report)) this.reduceAtOnce(flightSize);

    if (this.episode && report.delivered > 0) this.probe?.reset();
    this.detectLoss(ack, sndNxt, report.delivered, now);
    if (report.advanced && !wasRateReduced && this.episode?.timedOut !== false) {
      // A timeout leaves a window of one segment (RFC 5681 3.1), which is in full use however little there is to send.
      const limited = sndUna < this.cwndLimitedUntil || this.congestion.cwnd < 2;
      this.congestion.onDelivered({
        segments: report.delivered,
        ack,
        sndNxt,
        sample,
        srtt: this.rtt.srtt,
        limited,
        now,
      });
    }
    if (report.advanced) {
      this.timeouts = 0;
      this.lossesBesideProbes = 0;
      this.rtoAt = ack === sndNxt ? Infinity : now + this.rtt.rto;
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
    this.detector.onDelivered(span, report, this.clock.now);
  }

  /**
   * Runs RACK's reordering timer if it is due, or frees the state of a connection that has been idle for long enough.
   */
  recheck(sndUna: number, sndNxt: number, now: number): void {
    if (!this.flight) return;
    if (sndUna < sndNxt) {
      if (now >= this.detector.recheckAt) this.detectLoss(sndUna, sndNxt, 0, now);
    } else if (now >= this.flight.freeAt) {
      this.congestion.restart(INITIAL_WINDOW);
      this.flight = undefined;
      this.pacer = undefined;
      this.undoable = undefined;
    }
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
      this.congestion.onTimeout();
    }
    this.probe?.reset();
    this.detector.onTimeout(sndNxt, now);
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

  /** Starts from a congestion window that an earlier connection reached. */
  setWindow(cwnd: number): void {
    this.congestion.cwnd = cwnd;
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
    // Inside an episode the window is already being reduced, so a loss that the probe repairs must not reduce it again.
    this.probe?.onSent(sndNxt, isRetransmission && !this.episode);
    this.rtoAt = now + this.rtt.rto;
  }

  /**
   * Marks all that is in flight as lost, because the path or the peer has refused it. That is not congestion, so the
   * window stays as it is (RFC 1191 6.4).
   */
  resendInFlight(): void {
    this.scoreboard.markLostWhere((span) => span.state === SpanState.InFlight);
    this.timeouts = 0;
  }

  private get tracking(): Flight {
    this.flight ??= new Flight(this.rtt, this.sack, this.clock.now);
    return this.flight;
  }

  private get detector(): LossDetector {
    return this.tracking.detector;
  }

  private get probe(): LossProbe | undefined {
    return this.tracking.probe;
  }

  /** The number of segments thought to be in the network, which RFC 6675 calls pipe. */
  private get pipe(): number {
    return Math.max(0, this.scoreboard.inFlight - this.detector.departed);
  }

  private get room(): number {
    return Math.floor(this.congestion.cwnd) - this.pipe;
  }

  /**
   * Returns this ACK's RTT sample, or Infinity. By Karn's algorithm (RFC 6298 3), only a timestamp can time an ACK that
   * covers a retransmission.
   */
  private sampleRtt(echoAge: number, now: number): number {
    // A duplicate drew this ACK, so it reports segments that may have arrived long ago.
    if (report.dsackBytes > 0 || report.delivered === 0) return Infinity;
    if (!report.coversRetransmission) return now - report.newestSentAt;
    // An echoed timestamp from before the first transmission cannot be that of these segments.
    if (!report.advanced || echoAge < 0 || report.echoedAt < Math.floor(report.oldestSentAt)) return Infinity;
    // Timestamps count whole milliseconds, which would understate the RTT of a short path.
    return this.rtt.hasSample ? Math.max(echoAge, this.rtt.minRtt) : echoAge;
  }

  private spend(segments: number, now: number): number {
    this.timerOwesSegment = false;
    this.tracking.activeAt = now;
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
    const mayBeDelayed = scoreboard.outstanding === 1 && !this.episode;
    probe.schedule(this.rtt, mayBeDelayed, this.hasSeenLoss, this.rtoAt, now);
  }

  private readSack(segment: Segment): void {
    const edges = segment.sack;
    report.hasSack = this.sack && edges.length > 0;
    report.dsackEnd = -1;
    report.dsackBytes = 0;
    if (!report.hasSack) return;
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

  private detectLoss(sndUna: number, sndNxt: number, delivered: number, now: number): void {
    const lostBefore = this.scoreboard.lost;
    this.detector.detect(this.episode !== undefined, now);
    const newLoss = this.scoreboard.lost > lostBefore;
    if (newLoss && !this.episode) this.beginEpisode(sndUna, sndNxt);
    if (this.episode && !this.episode.timedOut && (delivered > 0 || newLoss)) {
      this.congestion.cwnd =
        this.pipe + this.episode.sndcnt(delivered, this.pipe, Math.floor(this.congestion.ssthresh));
    }
  }

  private beginEpisode(sndUna: number, sndNxt: number): Episode {
    const flightSize = this.scoreboard.outstanding;
    this.hasSeenLoss = true;
    this.congestion.onLoss(flightSize);
    this.probe?.reset();
    this.episode = new Episode(sndUna, sndNxt, flightSize);
    this.undoable = this.episode;
    return this.episode;
  }

  private endEpisode(): void {
    if (this.episode?.timedOut === false) this.congestion.cwnd = this.congestion.ssthresh;
    this.episode = undefined;
    this.detector.onRecoveryEnd();
  }

  private undo(): void {
    if (this.episode) this.scoreboard.unmarkLost();
    this.endEpisode();
    this.congestion.undo();
    this.undoable = undefined;
  }

  /** Reduces the window without an episode, for a loss that a probe has already repaired (RFC 8985 7.4.2). */
  private reduceAtOnce(flightSize: number): void {
    this.hasSeenLoss = true;
    this.undoable = undefined;
    this.congestion.onLoss(Math.max(flightSize, this.congestion.cwnd));
    this.congestion.cwnd = this.congestion.ssthresh;
  }
}
