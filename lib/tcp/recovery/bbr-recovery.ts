// This file joins BBR to loss recovery. It is loaded when a setting first asks for BBR, and a connection with another
// algorithm runs none of it. Sections are those of draft-ietf-ccwg-bbr.
import type { Segment } from '../../engine/segment';
import { Bbr } from '../congestion/bbr';
import type { PacketState } from '../congestion/delivery-rate';
import { BbrPacer } from './bbr-pacer';
import { MIN_PACED_RTT } from './pacer';
import { type OwnRecovery, Recovery } from './recovery';
import { Scoreboard, type Span, SpanState } from './scoreboard';

/** The spans that have just been marked as lost. One connection looks for losses at a time, so all share this. */
const newlyLost: Span[] = [];

class BbrScoreboard extends Scoreboard {
  /** A span is also marked as lost for a loss probe or a smaller MTU, and BBR must not take those for congestion. */
  isListening = false;

  override markLost(span: Span): void {
    if (this.isListening && span.state === SpanState.InFlight) newlyLost.push(span);
    super.markLost(span);
  }
}

/** Finds losses as `Recovery` does, but samples the delivery rate, and leaves the window and the pace to BBR. */
class BbrRecovery extends Recovery {
  override readonly scoreboard = new BbrScoreboard();
  declare protected readonly congestion: Bbr;
  private readonly quanta = new BbrPacer();
  /** Whether the last output stopped for want of data, and not for a window or for pacing. */
  private isOutOfData = true;
  /** Whether it stopped for pacing. */
  private isPaced = false;

  override allowance(now: number): number {
    const { congestion, pipe } = this;
    this.checkIfApplicationLimited();
    this.isOutOfData = this.hasPeerRoom;
    if (pipe === 0) congestion.handleRestartFromIdle(now);
    // On a path that is shorter than a timer's tick, a sender that waited for a timer after each ACK would mostly idle.
    const mayCatchUp = this.isPaced || this.rtt.minRtt < MIN_PACED_RTT;
    this.isPaced = false;
    const paced = this.quanta.allowance(congestion.pacingRate, congestion.sendQuantum, mayCatchUp, now);
    if (this.timerOwesSegment && this.scoreboard.lost > 0) return 1;
    const room = Math.floor(congestion.cwnd) - pipe;
    return Math.min(room, paced);
  }

  override onHeldBack(): void {
    this.isOutOfData = false;
    this.isPaced = this.pipe < Math.floor(this.congestion.cwnd);
    if (this.isPaced) this.paceAt = this.quanta.nextSendTime;
    else this.congestion.onCwndLimited();
  }

  override onSent(start: number, end: number, segmentSize: number, extended: boolean, now: number): number {
    const { pipe } = this;
    const segments = super.onSent(start, end, segmentSize, extended, now);
    this.isOutOfData &&= this.hasPeerRoom;
    return this.onPacketSent(pipe, segments, now);
  }

  override onResent(span: Span, end: number, segmentSize: number, extended: boolean, now: number): number {
    const { pipe } = this;
    return this.onPacketSent(pipe, super.onResent(span, end, segmentSize, extended, now), now);
  }

  override onAck(
    segment: Segment,
    sndUna: number,
    ack: number,
    sndNxt: number,
    duplicate: boolean,
    echoAge: number,
    now: number,
  ): void {
    const { congestion, scoreboard } = this;
    congestion.hasSelectiveAcks = this.probe !== undefined;
    this.checkIfApplicationLimited();
    const departed = scoreboard.inFlight - this.pipe;
    super.onAck(segment, sndUna, ack, sndNxt, duplicate, echoAge, now);
    const { pipe } = this;
    const duplicates = scoreboard.inFlight - pipe - departed;
    const sample = congestion.sampler.generateRateSample(duplicates, this.rtt.minRtt, now);
    if (!sample) return;
    // Without SACK, the ACK of a retransmission covers data that arrived long ago, so it gives no rate (4.1.3.5).
    if (!congestion.hasSelectiveAcks && sample.rtt === Infinity) sample.deliveryRate = 0;
    congestion.onAck(sample, pipe, now);
  }

  override onDelivered(span: Span): void {
    super.onDelivered(span);
    this.congestion.sampler.onDelivered(span.packet as PacketState, span.segments);
  }

  override onTimeout(sndUna: number, sndNxt: number, congested: boolean, now: number): void {
    this.checkIfApplicationLimited();
    this.scoreboard.isListening = congested;
    super.onTimeout(sndUna, sndNxt, congested, now);
    this.reportLosses();
    if (congested) this.congestion.cwnd += this.pipe;
  }

  /** BBR does not use Proportional Rate Reduction (5.6.4.4), so the window that it would set is put back. */
  protected override detectLoss(sndUna: number, sndNxt: number, delivered: number, now: number): void {
    const { cwnd } = this.congestion;
    this.scoreboard.isListening = true;
    super.detectLoss(sndUna, sndNxt, delivered, now);
    this.congestion.cwnd = cwnd;
    this.reportLosses();
  }

  protected override endEpisode(): void {
    super.endEpisode();
    this.congestion.onRecoveryEnd();
  }

  /** By 4.1.1.3.1, a sender that the peer's window holds back is not application-limited. */
  private get hasPeerRoom(): boolean {
    const { sndUna, sndNxt, sndWnd, pathMss } = this.congestion.sender;
    return sndUna + sndWnd - sndNxt >= pathMss.mss;
  }

  /** Follows 4.1.2.4. A write is noticed only at the output after it, so this goes by how the one before ended. */
  private checkIfApplicationLimited(): void {
    if (!this.isOutOfData || this.scoreboard.lost > 0) return;
    const { congestion, pipe } = this;
    if (pipe < congestion.cwnd) congestion.sampler.markAppLimited(pipe);
  }

  private onPacketSent(inflight: number, segments: number, now: number): number {
    const span = this.scoreboard.inFlightSpans.newest as Span;
    span.packet = this.congestion.sampler.onPacketSent(segments, inflight, span.retransmitted, now);
    this.quanta.spend(segments);
    return segments;
  }

  /** Tells BBR of the spans in `newlyLost` (5.2.4). A loss counts as congestion only within an episode. */
  private reportLosses(): void {
    this.scoreboard.isListening = false;
    if (newlyLost.length === 0) return;
    if (this.episode) {
      for (const { packet, segments, start, end } of newlyLost)
        this.congestion.handleLostPacket(packet as PacketState, segments, start, end);
    }
    newlyLost.length = 0;
  }
}

/** What `congestionControl: 'bbr'` selects. */
export class BbrControl extends Bbr implements OwnRecovery {
  readonly Recovery = BbrRecovery;
}
