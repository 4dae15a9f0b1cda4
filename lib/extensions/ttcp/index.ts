// T/TCP. Sections in this folder are those of RFC 1644, and rules such as R1.2 are from its 3.4; docs/ttcp.md has our
// readings.
//
// Every connection has a connection count (CC). A SYN whose count is above the last one from its host cannot be an old
// duplicate, so the server delivers its data at once. That is the TAO test. Start with `TtcpNegotiation`, which is the
// handshake. cache.ts keeps the counts of each host, and session.ts puts the count in every later segment.
import type { BlockList } from 'node:net';
import type { Segment } from '../../engine/segment';
import { isV4, type Path } from '../../packet/address';
import { Flag } from '../../packet/header';
import { type Codepoint, encodeWordOption, prefixBytes } from '../../packet/options';
import { isTrusted } from '../../packet/trust';
import {
  type Decision,
  type Extension,
  earlySegmentLimit,
  FAILURE_LIFETIME,
  type Failure,
  type HandshakeContext,
  type HandshakeEvent,
  INITIAL_RTO,
  type Negotiation,
  type Opening,
  type Outcome,
  type Rejection,
  type SynDraft,
  type Tcb,
} from '../../tcp/extension';
import type { Codepoints } from '../codepoints';
import { notConfirmed, notOffered, wordOf } from '../reading';
import { type Fingerprint, hasRestarted, isGreater, nextCount, TaoCache } from './cache';
import { TtcpSession } from './session';

export interface TtcpOptions {
  /** The addresses and CIDR blocks of the only peers whose SYN is acted on without a handshake. */
  trust?: readonly string[];
}

const BAD_ECHO: Rejection = { reason: 'ttcpBadEcho' };
const EARLY_REQUEST = 'a request before the handshake';
/**
 * The forms that a request can take. A path may carry one and reject another, so the losses of each are counted apart.
 */
const Form = { Data: 'ttcp', Fin: 'ttcp with FIN', Followers: 'ttcp after the SYN' } as const;
const MAYBE_DELIVERED: Failure = {
  code: 'ECONNRESET',
  detail: 'the server restarted while the request was being repeated, and may already have had it.',
};

export class Ttcp implements Extension {
  readonly name = 'ttcp';
  readonly keeps = 'state';
  readonly sendsEarly = true;
  readonly codepoints: readonly [cc: Codepoint, ccNew: Codepoint, ccEcho: Codepoint];
  readonly synBytes: number;
  private readonly verdicts = new Map<string | number, boolean>();

  constructor(
    { cc, ccNew, ccEcho }: Codepoints,
    private readonly trusted: BlockList | undefined,
  ) {
    this.codepoints = [cc, ccNew, ccEcho];
    this.synBytes = prefixBytes(cc) + 4;
  }

  offer(context: HandshakeContext): Negotiation {
    return new TtcpNegotiation(this, context);
  }

  screen(syn: Segment, { host, path }: HandshakeContext): Rejection | undefined {
    const count = wordOf(syn, this.codepoints[0]);
    if (!count || !host.peers.find(path)?.note(TaoCache).isAbandoned(count, host.now)) return undefined;
    // The reset has sequence number 1, since zero would tell the client that no connection ever had the request.
    const { writer } = host.engine;
    writer.begin(path, 1, syn.seq + 1, Flag.Rst | Flag.Ack, 0);
    writer.commit();
    return { reason: 'ttcpRepeatedRequest' };
  }

  answer(syn: Segment, context: HandshakeContext): Decision {
    const negotiation = new TtcpNegotiation(this, context);
    negotiation.onCrossedSyn(syn);
    return negotiation.ccRecv === 0 ? notOffered('a connection count') : negotiation;
  }

  /** Returns the count in the CC or CC.NEW option, or zero if there is neither. */
  countOf(syn: Segment): number {
    return wordOf(syn, this.codepoints[0]) ?? wordOf(syn, this.codepoints[1]) ?? 0;
  }

  trusts({ remote }: Path): boolean {
    const key = isV4(remote) ? remote[3] : remote.join();
    // The answers are cached because BlockList takes microseconds, which is much of a transaction's time.
    if (this.verdicts.size > 1024) this.verdicts.clear();
    if (!this.verdicts.has(key)) this.verdicts.set(key, isTrusted(this.trusted, remote));
    return this.verdicts.get(key) as boolean;
  }
}

class TtcpNegotiation implements Negotiation {
  ccRecv = 0;
  opening: Opening | undefined = undefined;
  private ccSend = 0;
  /** Whether our SYN has CC and not CC.NEW, so that the server may act on it at once. */
  private sendsCc = false;
  /** Whether any copy of our SYN may have brought data to the server. */
  private hasRequest = false;
  private isRepeated = false;
  /** Our first SYN, if it had CC and either data or a FIN. */
  private firstSyn: SynDraft | undefined = undefined;
  /** Whether our SYN now goes without data or FIN. */
  private isBare = false;
  /** Whether a part of the request that plain TCP would not send has drawn a reset. */
  private wasRefused = false;
  /** The server's last SYN/ACK before this handshake, by which to tell whether it has restarted since. */
  private answerBefore: Fingerprint | undefined = undefined;

  constructor(
    readonly extension: Ttcp,
    private readonly context: HandshakeContext,
  ) {}

  /**
   * The cached RTO of 4.3. It is at most a second, so that a SYN that outlives a server's restart has been repeated.
   */
  get rto(): number | undefined {
    const rto = this.context.host.peers.find(this.context.path)?.rto;
    return rto && Math.min(rto, INITIAL_RTO);
  }

  /** Applies rules R1.1 to R1.4 to the peer's SYN. A passive open uses this too. */
  onCrossedSyn(syn: Segment): undefined {
    const { extension } = this;
    const { host } = this.context;
    this.ccRecv = extension.countOf(syn);
    if (!extension.trusts(this.context.path)) return;
    if (this.ccRecv !== 0) this.opening = 'holdingData';
    if (!wordOf(syn, extension.codepoints[0])) this.cache?.invalidate(host.now);
    else if (this.cache?.passes(this.ccRecv, host.now)) {
      // The cache advances now, since a busy server may answer with a SYN cookie and deliver the request without this
      // negotiation.
      this.cache.advance(this.ccRecv);
      this.opening = 'halfSynchronized';
    }
  }

  onEvent(event: HandshakeEvent): 'retry' | 'drop' | undefined {
    if (event.type === 'synRefused') return this.onRefusal(event.position);
    // By R2.1, a segment with a count may be the end of the last connection, which our SYN will acknowledge.
    const hasCount =
      event.type === 'unacceptableAck' && wordOf(event.segment, this.extension.codepoints[0]) !== undefined;
    return this.sendsCc && hasCount ? 'drop' : undefined;
  }

  /**
   * Linux's connection tracking does not translate a SYN with FIN, or a segment without ACK, so the NAT's own host
   * resets them. Only a reset of an ordinary SYN shows that nobody is listening.
   */
  private onRefusal(position: number): 'retry' | 'drop' | undefined {
    const { firstSyn } = this;
    if (!firstSyn || position === 0 || position === firstSyn.carried.length) return undefined;
    this.wasRefused = true;
    const isOfFollower = firstSyn.carried.length < firstSyn.data.length;
    if (isOfFollower || this.isBare) return 'drop';
    this.isBare = true;
    this.hasRequest &&= this.isRepeated;
    return 'retry';
  }

  compose(draft: SynDraft): void {
    const [cc, ccNew, ccEcho] = this.extension.codepoints;
    if (draft.isAnswer) {
      // By rule S2, a SYN/ACK has CC and CC.ECHO if the SYN had a count.
      if (this.ccRecv !== 0)
        draft.options.push(encodeWordOption(cc, this.count), encodeWordOption(ccEcho, this.ccRecv));
      return;
    }
    if (draft.repeats === 0) this.chooseOption();
    const option = encodeWordOption(this.sendsCc ? cc : ccNew, this.count);
    draft.options.push(option);
    this.isRepeated = draft.repeats > 0;
    // After enough repeats the SYN goes without its data, in case that is why nothing answers.
    this.isBare ||= this.sendsCc ? draft.timeouts > 1 : draft.repeats > 0;
    if (this.isBare) return;
    const { host, path, settings } = this.context;
    draft.data = draft.pending();
    draft.segmentLimit = earlySegmentLimit(host.peers, path, draft.linkMss);
    // Only a host that is known to have T/TCP gets a FIN or further segments. Linux drops a SYN that has FIN, and 2.5
    // keeps further segments from a host that may not know them.
    draft.fin = this.sendsCc && draft.endsAt(draft.data.length);
    if (this.sendsCc && !settings.extensions.some(({ scheme }) => scheme))
      draft.followers = { options: option, segmentLimit: draft.segmentLimit };
    draft.isRequest = this.sendsCc;
    this.hasRequest ||= draft.data.length > 0;
    if (this.sendsCc && (draft.fin || draft.data.length > 0)) this.firstSyn ??= draft;
  }

  conclude(segment: Segment): Outcome {
    const { extension } = this;
    const [cc, , ccEcho] = extension.codepoints;
    const isAnswer = segment.has(Flag.Syn) && segment.has(Flag.Ack);
    if (!isAnswer && this.ccRecv === 0) return { declined: notOffered('a connection count') };
    // This is the server's side (rules R1.2 and R3.2). The session applies rule R3.1.
    if (!isAnswer)
      return {
        session: new TtcpSession(extension, this.count, this.ccRecv),
        commit: (tcb) => this.advance(tcb),
      };

    const echo = wordOf(segment, ccEcho);
    // By rule R2.2, a SYN/ACK that echoes another count is dropped.
    if (echo !== undefined && echo !== this.count) return { drop: BAD_ECHO };
    const count = echo === undefined ? 0 : (wordOf(segment, cc) ?? 0);
    const skew =
      segment.readOptions() && segment.hasTimestamps
        ? (segment.tsVal - Math.floor(this.context.host.now)) | 0
        : undefined;
    // The server that had the first copy of the request would refuse to take it again, but one that has restarted
    // cannot know of it.
    const before = this.answerBefore ?? this.cache?.lastAnswer;
    const isAnother = count === 0 || (before !== undefined && hasRestarted(before, { count, skew }));
    // Nor may a repeated SYN start a restarted server's cache below the count of a later request that it had before.
    const isOvertaken = count !== 0 && isGreater(this.cache?.ccSent || this.count, this.count);
    const isInDoubt = isAnother && this.isRepeated && ((this.sendsCc && this.hasRequest) || isOvertaken);
    const hasReply = segment.length > 0;
    return {
      declined: count === 0 ? notConfirmed('T/TCP') : undefined,
      session: count === 0 ? undefined : new TtcpSession(extension, this.count, count),
      reset: isInDoubt ? MAYBE_DELIVERED : undefined,
      commit: ({ mss }, acknowledged) => {
        this.learnOfPath(acknowledged, hasReply);
        const peer = this.context.host.peers.obtain(this.context.path);
        const cache = peer.note(TaoCache);
        peer.mss = mss;
        cache.lastAnswer = { count, skew };
        // Rule R2.3 sets an undefined cache.CCsent. A server without T/TCP clears it, so that the next SYN has CC.NEW.
        if (count === 0 || cache.ccSent === 0) cache.ccSent = count && this.count;
        return undefined;
      },
    };
  }

  /** The RFC's TCB.CCsend. It is drawn on first use, so that a peer's SYN without T/TCP uses up no count. */
  private get count(): number {
    this.ccSend ||= nextCount(this.context.host);
    return this.ccSend;
  }

  private get cache(): TaoCache | undefined {
    return this.context.host.peers.find(this.context.path)?.note(TaoCache);
  }

  /**
   * Records whether the path carried the request. A path that rejects any form of it gets plain TCP from then on, since
   * a request without its FIN would wait out the server's delayed SYN/ACK.
   */
  private learnOfPath(acknowledged: number, hasReply: boolean): void {
    const { firstSyn } = this;
    const { host, path } = this.context;
    if (!firstSyn) return;
    const { peers } = host;
    const blame = (what: string): void =>
      peers.noteFailure(path, this.extension.name, `${EARLY_REQUEST} ${what}`, host.now + FAILURE_LIFETIME);
    const countLosses = (form: string, count: number): void => {
      if (peers.countLosses(path, form, count)) blame('got no answer');
    };
    const carried = firstSyn.carried.length;
    const isWhole = carried === firstSyn.data.length;
    const form = isWhole && firstSyn.fin ? Form.Fin : Form.Data;
    if (this.wasRefused) blame('drew a reset');
    else if (this.isBare && acknowledged === 0) countLosses(form, 2);
    else if (acknowledged > 0) {
      peers.noteSuccess(path, form);
      if (isWhole || !firstSyn.followers) return;
      if (acknowledged > carried) peers.noteSuccess(path, Form.Followers);
      // A server that replies to the start of a request may not have had the rest yet.
      else if (!hasReply) countLosses(Form.Followers, 1);
    }
  }

  /** Chooses between CC and CC.NEW by rule S1. */
  private chooseOption(): void {
    const { cache, count } = this;
    this.sendsCc = cache !== undefined && cache.ccSent !== 0 && !isGreater(cache.ccSent, count);
    this.answerBefore = cache?.lastAnswer;
    if (cache) cache.ccSent = this.sendsCc ? count : 0;
  }

  private advance({ host, path }: Tcb): undefined {
    if (this.extension.trusts(path)) host.peers.obtain(path).note(TaoCache).advance(this.ccRecv);
  }
}
