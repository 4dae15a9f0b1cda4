// The Echo and Echo Reply options of RFC 1072 4, which came before Timestamps. They serve as a clock for measuring
// round trips and for RFC 1185's rejection of old duplicates.
import type { Segment } from '../engine/segment';
import type { SegmentWriter } from '../engine/segment-writer';
import { Flag } from '../packet/header';
import { type Codepoint, encodeWordOption, Kind, prefixBytes } from '../packet/options';
import {
  type Decision,
  type Extension,
  type HandshakeContext,
  type Negotiation,
  type Outcome,
  type Session,
  type SynDraft,
  type SynTerms,
  type Tcb,
  Timestamps,
} from '../tcp/extension';
import type { Codepoints } from './codepoints';
import { has, notConfirmed, notOffered, wordOf } from './reading';

export class Rfc1072Echo implements Extension {
  readonly name = 'rfc1072Echo';
  readonly keeps = 'synOptions';
  readonly codepoints: readonly [echo: Codepoint, reply: Codepoint];
  readonly synBytes: number;

  constructor({ rfc1072Echo, rfc1072EchoReply }: Codepoints) {
    this.codepoints = [rfc1072Echo, rfc1072EchoReply];
    this.synBytes = prefixBytes(rfc1072Echo) + 4;
  }

  offer(context: HandshakeContext): Negotiation {
    return new Rfc1072Negotiation(this, context, undefined);
  }

  answer(syn: Segment, context: HandshakeContext): Decision {
    const stamp = wordOf(syn, this.codepoints[0]);
    return stamp === undefined ? notOffered('Echo') : new Rfc1072Negotiation(this, context, stamp);
  }
}

class Rfc1072Negotiation implements Negotiation {
  /** The Echo value of each SYN that we have sent. */
  private readonly sent: number[] = [];

  /** `stamp` is the Echo of a SYN that we answer. Timestamps would then only repeat the work, so they are left off. */
  constructor(
    readonly extension: Rfc1072Echo,
    private readonly context: HandshakeContext,
    private stamp: number | undefined,
  ) {}

  onCrossedSyn(syn: Segment): undefined {
    this.stamp = wordOf(syn, this.extension.codepoints[0]);
  }

  amendTerms(terms: SynTerms): SynTerms {
    return this.stamp === undefined ? terms : { ...terms, timestamps: false };
  }

  compose(draft: SynDraft): void {
    const [echo, reply] = this.extension.codepoints;
    if (!draft.isAnswer) this.sent.push(draft.tsVal);
    if (!draft.isAnswer || this.stamp !== undefined) draft.options.push(encodeWordOption(echo, draft.tsVal));
    if (this.stamp !== undefined) draft.options.push(encodeWordOption(reply, this.stamp));
  }

  conclude(segment: Segment): Outcome {
    const { extension } = this;
    if (this.stamp !== undefined) return { session: new Rfc1072Session(extension, this.stamp, true, false) };
    const [echo, reply] = extension.codepoints;
    const stamp = segment.has(Flag.Syn) ? wordOf(segment, echo) : undefined;
    // A path that only reflects our Echo gives back a value that we sent, and no Echo Reply.
    if (stamp === undefined || (this.sent.includes(stamp) && !has(segment, reply, 4)))
      return { declined: notConfirmed('Echo') };
    const isClock = !this.context.settings.timestamps || !has(segment, Kind.Timestamps, 8);
    return { session: new Rfc1072Session(extension, stamp, isClock, true) };
  }
}

class Rfc1072Session implements Session {
  readonly expects: Session['expects'];
  readonly fixedBytes: number;
  /**
   * The value that our next Echo Reply must return. The RFC calls it rcv.echodata, and rcv.echopresent says if it is
   * set.
   */
  private owed: number | undefined;
  private tcb: Tcb | undefined = undefined;
  private clock: Timestamps | undefined = undefined;

  /**
   * If `isClock` is false, the connection uses the Timestamps option, and Echo is kept up only because the peer was
   * promised it.
   */
  constructor(
    private readonly extension: Rfc1072Echo,
    private readonly firstStamp: number,
    private readonly isClock: boolean,
    /**
     * Whether we owe the reply to a SYN/ACK. A server that kept nothing learns its own clock from that reply, so it is
     * repeated until the server is heard from.
     */
    private answersSynAck: boolean,
  ) {
    this.owed = answersSynAck ? firstStamp : undefined;
    this.fixedBytes = extension.synBytes + prefixBytes(extension.codepoints[1]) + 4;
    this.expects = isClock ? { stamps: extension.codepoints } : undefined;
  }

  claims(codepoint: Codepoint, valueLength: number): boolean {
    return valueLength === 4 && this.extension.codepoints.includes(codepoint);
  }

  makeTimestamps(offset: number, now: number): Timestamps | undefined {
    return this.isClock ? new EchoClock(this, offset, this.firstStamp, now) : undefined;
  }

  start(tcb: Tcb): void {
    this.tcb = this.isClock ? undefined : tcb;
    this.clock = tcb.timestamps;
  }

  inspect(segment: Segment): undefined {
    const [echo, reply] = this.extension.codepoints;
    if (this.isClock && !segment.has(Flag.Syn))
      segment.setStamps(wordOf(segment, echo), wordOf(segment, reply) ?? 0);
  }

  onAccepted(segment: Segment): void {
    if (!this.tcb) return;
    const { sequence, receive } = this.tcb;
    this.hold(
      wordOf(segment, this.extension.codepoints[0]),
      sequence.receivedPosition(segment.seq, receive.rcvNxt) <= receive.lastAckSent,
    );
  }

  /**
   * Chooses the Echo to answer. By 4.2, of those between two ACKs, it is the newest with the oldest sequence number.
   */
  hold(stamp: number | undefined, isAtLeftEdge: boolean): void {
    if (this.answersSynAck) this.owed = undefined;
    this.answersSynAck = false;
    if (stamp !== undefined && (this.owed === undefined || isAtLeftEdge)) this.owed = stamp;
  }

  writeFixed(writer: SegmentWriter, now: number): void {
    const { codepoints, synBytes } = this.extension;
    writer.wordOption(codepoints[0], (this.clock as Timestamps).tsVal(now));
    if (this.owed !== undefined) writer.wordOption(codepoints[1], this.owed);
    else for (let count = synBytes; count < this.fixedBytes; count++) writer.uint8(Kind.Nop);
    if (!this.answersSynAck) this.owed = undefined;
  }
}

/**
 * Stands in for the Timestamps option. Either Echo option may be absent from any segment, and a reply of zero counts as
 * none.
 */
class EchoClock extends Timestamps {
  constructor(
    private readonly session: Rfc1072Session,
    offset: number,
    recent: number,
    now: number,
  ) {
    super(offset, recent, now);
  }

  override get bytes(): number {
    return 0;
  }

  override get isStandard(): boolean {
    return false;
  }

  override write(): void {}

  override isMissing(): boolean {
    return false;
  }

  override elapsed(segment: Segment, now: number): number {
    return segment.tsEcr === 0 ? -1 : (this.tsVal(now) - segment.tsEcr) | 0;
  }

  /** Records the Echo of a segment that is in sequence, as rule R3 of RFC 1185 2.3.1 says. */
  override note(
    segment: Segment,
    seq: number,
    { lastAckSent, rcvNxt }: { lastAckSent: number; rcvNxt: number },
    now: number,
  ): void {
    if (seq <= rcvNxt) this.record(segment, now);
    this.session.hold(segment.hasTimestamps ? segment.tsVal : undefined, seq <= lastAckSent);
  }
}
