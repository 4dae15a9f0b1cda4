import type { Segment } from '../../engine/segment';
import { Flag } from '../../packet/header';
import { inspect, isSuccessor } from '../extension/session';
import { Flow } from '../flows/flow';
import type { HeaderWriter } from '../send/header-writer';
import type { Settings } from './settings';

/** Twice the Maximum Segment Lifetime, at Linux's value. */
export const TWO_MSL = 60_000;
/** Time for our timestamp clock to tick, and for the peer to have left LAST-ACK on a short path. */
const REUSE_AFTER = 10;

/** TIME-WAIT, with only what it takes to acknowledge a repeated FIN. */
export class TimeWait extends Flow {
  readonly state = 'TIME-WAIT';
  private since: number;
  /** The ISN of the last SYN that was challenged, and whether a reset has answered that challenge. */
  private challengedSyn: number | undefined = undefined;
  private wasChallengeReset = false;

  /** `sndNxt` and `rcvNxt` are positions, one past each FIN. */
  constructor(
    private readonly headers: HeaderWriter,
    private readonly sndNxt: number,
    private readonly rcvNxt: number,
    private readonly duration: number,
  ) {
    super(headers.host, headers.path);
    this.since = this.host.now;
  }

  /** RFC 9293 3.6.1: a new incarnation starts above every sequence number of this one. */
  get nextIss(): number {
    return (this.headers.seqAt(this.sndNxt) + 0x10000) | 0;
  }

  /**
   * From when a new connection may take the path. The peer's PAWS would stop our old segments, and its own
   * acknowledge less than `nextIss`, which a new connection refuses.
   */
  reusableAt(settings: Settings): number {
    const { sessions, timestamps } = this.headers;
    const isOn = ({ name }: { name: string }): boolean =>
      settings.extensions.some((extension) => extension.name === name);
    if (sessions.some(({ allowsReuse, extension }) => allowsReuse && isOn(extension))) return -Infinity;
    return settings.timestamps && timestamps?.isStandard ? this.since + REUSE_AFTER : Infinity;
  }

  /** Takes the place of `predecessor` for what is left of the wait. */
  resume(predecessor: Flow): void {
    const { host } = this;
    host.flows.add(this, predecessor);
    host.timeWaits++;
    host.scheduler.timers.fireBy(this, this.since + this.duration);
  }

  /** Call before another flow takes this one's slot. */
  giveWay(): void {
    this.host.timeWaits--;
  }

  onSegment(segment: Segment): void {
    const isOpening = segment.has(Flag.Syn) && !segment.has(Flag.Ack) && !segment.has(Flag.Rst);
    this.wasChallengeReset ||= segment.has(Flag.Rst) && segment.seq === this.headers.ackAt(this.rcvNxt);
    const reason = isOpening
      ? this.reopen(segment)
      : (inspect(this.headers.sessions, segment)?.reason ?? this.answer(segment));
    if (reason) this.host.drop(reason);
  }

  onTimer(): void {
    if (this.host.now >= this.since + this.duration) this.shutDown();
    else this.host.scheduler.timers.fireBy(this, this.since + this.duration);
  }

  onIcmp(): void {
    this.host.drop('icmpIgnored');
  }

  output(): void {}

  shutDown(): void {
    this.giveWay();
    this.host.flows.remove(this);
  }

  /** Returns the reason if it drops the segment. */
  private answer(segment: Segment): string | undefined {
    const { headers, host } = this;
    // RFC 1337, fix F1.
    if (segment.has(Flag.Rst)) return 'resetInTimeWait';
    if (headers.timestamps?.isMissing(segment)) return 'noTimestamps';
    const old = headers.timestamps?.isOld(segment, host.now) ?? false;
    const end = headers.receivedPosition(segment.seq, this.rcvNxt) + segment.sequenceLength;
    if (!old && end === this.rcvNxt && segment.sequenceLength === 0) return undefined;
    const repeatedFin = !old && end === this.rcvNxt && segment.has(Flag.Fin);
    if (repeatedFin) {
      this.since = host.now;
      headers.timestamps?.record(segment, host.now);
    }
    if (repeatedFin || headers.mayChallenge()) headers.sendEmpty(this.sndNxt, this.rcvNxt, Flag.Ack, 0);
    if (repeatedFin) return undefined;
    return old ? 'paws' : 'outOfWindow';
  }

  /**
   * RFC 6191 2, which would drop any other SYN in silence. But a peer's clock may have gone back, or a NAT may have
   * given its port to another host. So as in Linux the SYN draws a challenge (RFC 9293 3.10.7.4). A peer that
   * resets that and repeats the SYN is alive, and the SYN no old duplicate.
   */
  private reopen(syn: Segment): string | undefined {
    const { host, path, headers } = this;
    if (!syn.readOptions()) return 'malformedOption';
    const listener = host.ports.listenerAt(path.local, path.localPort);
    const route = host.link.route(path, host.now);
    if (!listener || typeof route === 'string') return this.challenge(syn);
    let isNew = headers.receivedPosition(syn.seq, this.rcvNxt) >= this.rcvNxt;
    if (syn.hasTimestamps && listener.settings.timestamps) {
      const later = headers.timestamps ? (syn.tsVal - headers.timestamps.tsRecent) | 0 : 1;
      isNew = later > 0 || (later === 0 && isNew);
    }
    isNew ||= this.wasChallengeReset && syn.seq === this.challengedSyn;
    const verdict = isSuccessor(headers.sessions, syn) ?? (isNew || undefined);
    if (verdict === undefined) return this.challenge(syn);
    if (verdict === 'refuse') host.reset(syn, path);
    if (verdict !== true) return 'synInTimeWait';
    listener.onSegment(syn, path, route, this);
    return undefined;
  }

  private challenge(syn: Segment): string {
    this.challengedSyn = syn.seq;
    this.wasChallengeReset = false;
    if (this.headers.mayChallenge()) this.headers.sendEmpty(this.sndNxt, this.rcvNxt, Flag.Ack, 0);
    return 'synInTimeWait';
  }
}
