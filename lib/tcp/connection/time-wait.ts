import type { Segment } from '../../engine/segment';
import { Flag } from '../../packet/header';
import { resetSender } from '../common/reset';
import { inspect, isSuccessor } from '../extension/inspection';
import { Flow, type FlowServices } from '../flows/flow';
import { ChallengeBudget } from '../send/challenge-budget';
import type { HeaderWriter } from '../send/header-writer';
import type { Settings } from './settings';

/** Time for our timestamp clock to tick, and for the peer to have left LAST-ACK on a short path. */
const REUSE_AFTER = 10;

const isOpening = ({ flags }: Segment): boolean => (flags & (Flag.Syn | Flag.Ack | Flag.Rst)) === Flag.Syn;

/** TIME-WAIT, with only what it takes to acknowledge a repeated FIN and to judge a new SYN. */
export class TimeWait extends Flow {
  readonly state = 'TIME-WAIT';
  private since: number;
  private challenges: ChallengeBudget | undefined = undefined;
  /** The ISN of the last SYN that was challenged, and whether a reset has answered that challenge. */
  private challengedSyn: number | undefined = undefined;
  private wasChallengeReset = false;

  /** `sndNxt` and `rcvNxt` are positions, one past each FIN. */
  constructor(
    host: FlowServices,
    private readonly headers: HeaderWriter,
    private readonly sndNxt: number,
    private readonly rcvNxt: number,
    private readonly duration: number,
  ) {
    super(host, headers.path);
    this.since = host.now;
  }

  /** A new incarnation starts above every sequence number of this one (RFC 9293 3.6.1). */
  get nextIss(): number {
    return (this.headers.sequence.seqAt(this.sndNxt) + 0x10000) | 0;
  }

  /**
   * From when a new connection of ours may take the path. The peer's PAWS would stop our old segments, and the peer's
   * old ones acknowledge less than `nextIss`, which the new connection refuses.
   */
  reusableAt(settings: Settings): number {
    const { sessions, timestamps } = this.headers;
    if (sessions.some(({ reusableWith }) => settings.extensions.some(({ name }) => name === reusableWith)))
      return -Infinity;
    return settings.timestamps && timestamps?.isStandard ? this.since + REUSE_AFTER : Infinity;
  }

  /** Takes the place of `predecessor` for what is left of the wait. */
  replace(predecessor: Flow): void {
    this.host.flows.add(this, predecessor);
    this.host.scheduler.timers.fireBy(this, this.since + this.duration);
  }

  onSegment(segment: Segment): void {
    this.wasChallengeReset ||=
      segment.has(Flag.Rst) && segment.seq === this.headers.sequence.ackAt(this.rcvNxt);
    const reason = isOpening(segment)
      ? this.reopen(segment)
      : (inspect(this.headers.sessions, segment)?.reason ?? this.answer(segment));
    if (reason) this.host.counters.drop(reason);
  }

  /** For a segment that lacks the old connection's signature. Returns true if it is a new SYN, and the listener has it. */
  offerToListener(segment: Segment): boolean {
    const listener = this.host.ports.listenerAt(this.path);
    const route = this.host.link.route(this.path);
    if (!listener || typeof route === 'string' || !isOpening(segment) || !segment.readOptions()) return false;
    if (!this.isNewer(segment, listener.usesTimestamps)) return false;
    listener.onSegment(segment, segment.path(), route, true);
    return true;
  }

  onTimer(): void {
    if (this.host.now >= this.since + this.duration) this.shutDown();
    else this.host.scheduler.timers.fireBy(this, this.since + this.duration);
  }

  onIcmp(): void {
    this.host.counters.drop('icmpIgnored');
  }

  output(): void {}

  shutDown(): void {
    this.host.flows.remove(this);
  }

  /** Returns the reason if it drops the segment. */
  private answer(segment: Segment): string | undefined {
    const { timestamps, sequence } = this.headers;
    const { now } = this.host;
    // A reset must not cut the wait short (RFC 1337, fix F1).
    if (segment.has(Flag.Rst)) return 'resetInTimeWait';
    if (timestamps?.isMissing(segment)) return 'noTimestamps';
    const isOld = timestamps?.isOld(segment, now) ?? false;
    const isLatest =
      !isOld && sequence.receivedPosition(segment.seq, this.rcvNxt) + segment.sequenceLength === this.rcvNxt;
    if (isLatest && segment.sequenceLength === 0) return undefined;
    if (!isLatest || !segment.has(Flag.Fin)) {
      this.challenge();
      return isOld ? 'paws' : 'outOfWindow';
    }
    // The peer has missed our last ACK, so the wait starts again (RFC 9293 3.10.7.4, step 8).
    this.since = now;
    timestamps?.record(segment, now);
    this.sendAck();
    return undefined;
  }

  /**
   * A SYN that is newer than the old connection goes to the listener (RFC 6191 2). That RFC drops any other in
   * silence, but a peer's clock may have gone back, or a NAT may have given its port to another host. So as in Linux
   * the SYN draws a challenge. A peer that resets that and repeats the SYN is alive, and the SYN is no old duplicate.
   */
  private reopen(syn: Segment): string | undefined {
    const { host, path } = this;
    if (!syn.readOptions()) return 'malformedOption';
    const listener = host.ports.listenerAt(path);
    const route = host.link.route(path);
    const canListen = listener !== undefined && typeof route !== 'string';
    const opinion = canListen ? isSuccessor(this.headers.sessions, syn) : undefined;
    if (canListen && (opinion ?? this.isNewer(syn, listener.usesTimestamps)) === true) {
      // The new connection gets a path object of its own, since a signer belongs to that.
      listener.onSegment(syn, syn.path(), route, true);
      return undefined;
    }
    // Our server has closed, and another stack's has taken its place.
    if (!listener && this.isNewer(syn, true) && host.link.passOn(path, syn.wireBytes())) {
      this.shutDown();
      return undefined;
    }
    if (opinion === 'refuse') resetSender(host.engine.writer, syn, path);
    if (opinion === undefined) {
      this.challengedSyn = syn.seq;
      this.wasChallengeReset = false;
      this.challenge();
    }
    return 'synInTimeWait';
  }

  private isNewer(syn: Segment, usesTimestamps: boolean): boolean {
    const { timestamps, sequence } = this.headers;
    if (this.wasChallengeReset && syn.seq === this.challengedSyn) return true;
    const isHigher = sequence.receivedPosition(syn.seq, this.rcvNxt) >= this.rcvNxt;
    if (!syn.hasTimestamps || !usesTimestamps) return isHigher;
    const later = timestamps ? (syn.tsVal - timestamps.tsRecent) | 0 : 1;
    return later > 0 || (later === 0 && isHigher);
  }

  private challenge(): void {
    this.challenges ??= new ChallengeBudget();
    if (this.challenges.take(this.host)) this.sendAck();
  }

  private sendAck(): void {
    this.headers.sendWithoutData(this.sndNxt, this.rcvNxt, Flag.Ack, 0);
  }
}
