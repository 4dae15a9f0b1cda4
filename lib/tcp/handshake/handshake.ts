import type { Segment } from '../../engine/segment';
import type { Path } from '../../packet/address';
import { Flag, NO_BYTES } from '../../packet/header';
import type { IcmpError } from '../../packet/icmp';
import { hidesTimestamps } from '../common/timestamps';
import { Connection } from '../connection/connection';
import type { Endpoint } from '../connection/endpoint';
import { PendingSynAck } from '../connection/pending-syn-ack';
import type { Failure } from '../connection/settings';
import type { TimeWait } from '../connection/time-wait';
import {
  type Declined,
  type EarlyTerms,
  lacksRequiredSpace,
  type Negotiation,
  unwrap,
} from '../extension/negotiation';
import { isSuccessor } from '../extension/session';
import { commonTerms, peerTerms, type SynTerms, synTooLarge } from '../extension/syn-terms';
import { Flow } from '../flows/flow';
import type { Host } from '../host/host';
import { backOff, INITIAL_RTO } from '../recovery/rtt';
import { ChallengeBudget } from '../send/challenge-budget';
import type { SendBuffer } from '../stream/send-buffer';
import {
  type Answer,
  dataLimitOf,
  judge,
  nextOf,
  type PeerSyn,
  readSyn,
  settle,
  type Verdict,
} from './conclusion';
import { chooseCrossedScheme, shedOne } from './negotiations';
import { COOKIE_LIFETIME } from './syn-cookie';
import { type Opening, SynSender } from './syn-sender';

/** A activeOpen or a listener. It hears how each of its handshakes ends, unless it calls `abandon`. */
export interface HandshakeOwner {
  /** Set for an active open. */
  readonly endpoint?: Endpoint;
  /** Why other extensions than the handshake's own are off. */
  readonly declined?: Declined;
  /** The SYN/ACK has come. The owner calls `complete` or `abandon`, now or later. */
  onAnswered?(handshake: Handshake): void;
  /** False skips this retransmission of the SYN. */
  mayRepeat?(handshake: Handshake): boolean;
  /** Returns the endpoint that the connection is to serve. */
  onEstablished(handshake: Handshake): Endpoint;
  onFailed(handshake: Handshake, failure: Failure): void;
}

/** SYN-SENT and SYN-RECEIVED (RFC 9293 3.10.7.3 and 3.10.7.4). */
export class Handshake extends Flow {
  /** For the owner: its list of handshakes, and the TIME-WAIT entry that this one displaced. */
  older: Handshake | undefined = undefined;
  newer: Handshake | undefined = undefined;
  displaced: TimeWait | undefined = undefined;
  readonly syn: SynSender;
  answer: Answer | undefined = undefined;
  isUnreachable = false;
  /** Whether it is a simultaneous open. */
  isCrossed = false;
  private peer: PeerSyn | undefined = undefined;
  private rto: number;
  private challenges: ChallengeBudget | undefined = undefined;
  private softError: string | undefined = undefined;
  private wasRefusedAtOnce = false;
  private hasMetStaleAck = false;

  constructor(
    host: Host,
    path: Path,
    opening: Opening,
    private readonly owner: HandshakeOwner,
    private giveUpAt: number,
  ) {
    super(host, path);
    this.syn = new SynSender(host, path, opening);
    this.rto = this.negotiations.find(({ rto }) => rto)?.rto ?? INITIAL_RTO;
  }

  get state(): 'SYN-SENT' | 'SYN-RECEIVED' {
    return this.peer ? 'SYN-RECEIVED' : 'SYN-SENT';
  }

  get negotiations(): readonly Negotiation[] {
    return this.syn.opening.stances.negotiations;
  }

  /** Whether a server may have acted on data in our SYN. Only a refusal of the first and only SYN rules that out. */
  get mayHaveDelivered(): boolean {
    // In a simultaneous open, our SYN/ACK completes the peer's handshake before we hear of it.
    return (this.syn.hasSentRequest && !this.wasRefusedAtOnce) || (this.isCrossed && this.syn.sent > 0);
  }

  /** Enters SYN-RECEIVED. Data past `dataLimit` is not acknowledged, so the peer sends it again. */
  takeSyn(syn: Segment, dataLimit = dataLimitOf(this.negotiations)): void {
    this.recall(
      readSyn(syn, peerTerms(syn, this.path.remote, this.negotiations), Math.min(dataLimit, this.syn.window)),
    );
  }

  /** Starts the connection on the strength of the SYN that `takeSyn` had. */
  acceptEarly(syn: Segment, terms: EarlyTerms, onEnd?: () => void): void {
    const verdict = judge(this.syn.opening.stances, syn);
    const pendingSynAck = new PendingSynAck(this.syn, terms, this.host.now, onEnd);
    this.answer = settle(this.syn, this.peer as PeerSyn, verdict, -1, 0, pendingSynAck);
    this.complete();
  }

  /** Ends a handshake whose SYN left nothing here. */
  completeWithoutState(
    ack: Segment,
    terms: Omit<SynTerms, 'timestamps'>,
    options: string | undefined,
  ): string | undefined {
    const { syn } = this;
    const verdict = judge(syn.opening.stances, ack);
    if (verdict.rejection) return verdict.rejection.reason;
    const { mss, shift, sack } = terms;
    const common = { mss, shift, sack, timestamps: ack.hasTimestamps };
    this.recall({
      irs: (ack.seq - 1) | 0,
      terms: common,
      tsVal: ack.tsVal,
      window: 0,
      options,
      data: NO_BYTES,
      fin: false,
    });
    // If another server sent the SYN/ACK, our timestamps must go on from that one's, or PAWS would drop them.
    const age = (Math.floor(this.host.now) + syn.tsOffset - ack.tsEcr) | 0;
    if (ack.hasTimestamps && ack.tsEcr !== 0 && (age < 0 || age > COOKIE_LIFETIME)) {
      syn.tsOffset -= age;
      syn.timedByEcho = false;
    }
    this.establish(ack, verdict, 0);
    return undefined;
  }

  output(): void {
    if (this.answer || !this.sendSyn()) return;
    if (this.peer) this.host.flows.oweReset(this, this.syn.opening.iss + 1);
    this.armTimer();
  }

  /** Returns false if the options do not fit, and the handshake has failed. */
  sendSyn(): boolean {
    const { peer, syn, owner } = this;
    syn.typeOfService = owner.endpoint?.typeOfService ?? 0;
    const sendBuffer: SendBuffer | undefined = peer ? undefined : owner.endpoint?.sendBuffer;
    const draft = syn.compose(peer !== undefined, sendBuffer);
    if (draft.fits) {
      syn.send(draft, peer ? nextOf(peer) : 0);
      return true;
    }
    if (peer) {
      syn.reset(0, peer.irs + 1);
      this.host.drop('synOptionsTooLarge');
    }
    this.fail(synTooLarge(syn.opening.synOptions, { ...owner.declined, ...syn.opening.stances.declined }));
    return false;
  }

  onTimer(): void {
    if (this.host.now >= this.giveUpAt) this.giveUpAt = this.host.scheduler.graceFor(this);
    if (this.host.now >= this.giveUpAt) {
      this.fail({ code: this.softError ?? 'ETIMEDOUT' });
      return;
    }
    this.rto = backOff(this.rto);
    if (!this.answer && (this.peer || this.owner.mayRepeat?.(this) !== false)) this.repeat();
    else if (this.slot >= 0) this.armTimer();
  }

  /** Sends the SYN or SYN/ACK again, for want of an answer. */
  repeat(): void {
    this.syn.timeouts++;
    this.hasMetStaleAck = false;
    this.host.retransmits++;
    this.relent();
    this.output();
    // A host that has given up its own SYN drops an extended SYN/ACK as malformed, but it resets an ACK.
    if (this.isCrossed && this.slot >= 0 && this.syn.wasExtended)
      this.syn.acknowledge(nextOf(this.peer as PeerSyn));
  }

  /** Sends the SYN again at the end of the turn, since its answer may be in the batch that is being read. */
  repeatUnlessAnswered(): void {
    this.host.retransmits++;
    this.host.scheduler.wantOutput(this);
  }

  onSegment(segment: Segment): void {
    const reason = this.read(segment);
    if (reason) this.host.drop(reason);
  }

  /** Like Linux, an unfinished handshake takes any unreachable as final (RFC 5927 4.1 validates it). */
  onIcmp({ code, seq, mtu }: IcmpError): void {
    if (code === 'EMSGSIZE' && this.onTooBig(seq, mtu)) return;
    this.isUnreachable = seq === this.syn.wireIss && code !== 'EMSGSIZE';
    this.wasRefusedAtOnce ||= this.isUnreachable && this.syn.sends === 1;
    if (!this.isUnreachable) this.host.drop('icmpIgnored');
    else if (code === 'ECONNREFUSED' && this.path.udpPort !== 0) {
      this.fail({
        code,
        detail: `nothing has UDP port ${this.path.udpPort} there. Start the peer, or set link.peerPort.`,
      });
    } else if (this.owner.endpoint || code === 'ECONNREFUSED') this.fail({ code });
    else this.softError = code;
  }

  /** The ABORT call. */
  shutDown(): void {
    if (this.peer) this.sendReset();
    this.fail({ code: 'ECONNABORTED' });
  }

  /** Ends it with a reset, whether or not the peer has answered, and without telling the owner. */
  abandon(): void {
    if (this.slot < 0) return;
    if (this.syn.sends > 0) this.sendReset();
    this.host.flows.remove(this);
  }

  /** Makes a connection of `answer`. `ack` is the segment that ended the handshake, unless that had a SYN. */
  complete(ack?: Segment): void {
    const { host, owner } = this;
    const { verdict, agreement, start } = this.answer as Answer;
    const declined = owner.declined ? { ...owner.declined, ...agreement.declined } : agreement.declined;
    const failure =
      verdict.failure ?? (verdict.scheme ? undefined : lacksRequiredSpace(agreement.settings, declined));
    if (failure) {
      this.sendReset();
      this.fail(failure);
      return;
    }
    agreement.declined = declined;
    const connection = new Connection(host, this.path, agreement, owner.onEstablished(this));
    host.flows.add(connection, this);
    verdict.outcomes.forEach((outcome, index) => {
      const why = outcome.commit?.(connection, start.acknowledged);
      if (why) agreement.declined = { ...agreement.declined, [verdict.names[index]]: why };
    });
    connection.start(start, ack);
  }

  /** RFC 7413 4.2.2 leaves the data out of a repeated SYN. Returns false if the message is not about such data. */
  private onTooBig(seq: number, mtu: number): boolean {
    const { syn } = this;
    const position = (seq - syn.opening.iss - 1) | 0;
    if (this.peer || syn.pathMtu !== undefined || syn.sent === 0 || position < -1 || position >= syn.sent)
      return false;
    syn.pathMtu = mtu;
    if (position === -1) this.resend();
    return true;
  }

  /** Sends the SYN again for another reason than silence, so nothing backs off. */
  private resend(): void {
    this.host.retransmits++;
    this.sendSyn();
  }

  private armTimer(): void {
    this.host.scheduler.timers.fireBy(this, Math.min(this.host.now + this.rto, this.giveUpAt));
  }

  private sendReset(): void {
    const { syn, answer } = this;
    // With ACK, the peer can tell a refusal of its final ACK from the reset of a host that has forgotten it.
    const refusesAck =
      !this.owner.endpoint || (this.isCrossed && answer?.verdict.failure?.code !== 'ERR_OPTION_TOO_LARGE');
    const ack = this.peer && refusesAck ? nextOf(this.peer) : undefined;
    if (answer) syn.reset(answer.agreement.iss + 1 + answer.start.acknowledged, ack);
    else if (this.peer) syn.reset(syn.opening.iss + 1);
    else {
      // The peer may have taken the SYN alone, or its data too.
      syn.reset(syn.wireIss + 1);
      if (syn.overhead + syn.sent > 0) syn.reset(syn.opening.iss + 1 + syn.sent);
    }
  }

  private relent(): boolean {
    return (
      this.peer !== undefined && this.negotiations.filter((negotiation) => negotiation.relent?.()).length > 0
    );
  }

  private recall(peer: PeerSyn): void {
    this.peer = peer;
    this.syn.tsEcr = peer.tsVal;
    this.syn.terms = commonTerms(this.syn.terms, peer.terms);
  }

  /** The position that `segment` acknowledges: below zero if only the SYN and none of its framing. */
  private acknowledgedBy(segment: Segment): number | undefined {
    const { syn } = this;
    const position = (segment.ack - syn.opening.iss - 1) | 0;
    const isAcceptable =
      (position >= 0 && position <= syn.sent) || (position === -syn.overhead && !this.peer);
    return isAcceptable ? position : undefined;
  }

  // These return the reason if they drop the segment.
  private read(segment: Segment): string | undefined {
    const { stances, settings } = this.syn.opening;
    const rejection = segment.has(Flag.Syn)
      ? unwrap(
          stances.negotiations.map(({ extension }) => extension),
          segment,
        )
      : undefined;
    if (rejection) return rejection.reason;
    const verdict = judge(stances, segment);
    if (verdict.rejection) {
      // A peer that asks for longer headers should hear at once that we have other ways.
      const isAsking =
        segment.isUnclaimed &&
        segment.has(Flag.Syn) &&
        segment.has(Flag.Ack) &&
        this.acknowledgedBy(segment) !== undefined;
      if (isAsking && settings.extensions.some(({ scheme }) => scheme)) this.host.reset(segment, this.path);
      return verdict.rejection.reason;
    }
    if (!this.answer)
      return this.peer ? this.inSynReceived(segment, this.peer, verdict) : this.inSynSent(segment, verdict);
    if (!segment.has(Flag.Rst) || segment.seq !== nextOf(this.peer as PeerSyn)) return 'duplicateSyn';
    this.fail({ code: 'ECONNREFUSED' });
    return undefined;
  }

  private inSynSent(segment: Segment, verdict: Verdict): string | undefined {
    const hasAck = segment.has(Flag.Ack);
    const acknowledged = hasAck ? this.acknowledgedBy(segment) : 0;
    if (acknowledged === undefined) return this.refuseAck(segment);
    if (segment.has(Flag.Rst)) return hasAck ? this.onRefusal(segment, acknowledged) : 'badReset';
    if (!segment.has(Flag.Syn)) return 'noSyn';
    if (!hasAck) return this.onCrossedSyn(segment);
    // A device that does not know the form may have moved the start of its data.
    this.takeSyn(segment, segment.isExtended ? 0 : Infinity);
    this.establish(segment, verdict, acknowledged);
    return undefined;
  }

  private onRefusal(reset: Segment, position: number): string | undefined {
    // RFC 9293 3.10.7.1: a host that has no connection resets from zero. Any other has taken the SYN.
    const hadNoConnection = reset.seq === 0;
    const decision = hadNoConnection
      ? this.negotiations.map((negotiation) => negotiation.onRefusal?.(position)).find(Boolean)
      : undefined;
    if (decision === 'ignore') return 'badReset';
    this.wasRefusedAtOnce ||= hadNoConnection && this.syn.sends === 1;
    if (decision === 'retry') this.resend();
    else this.fail({ code: !hadNoConnection && this.syn.mayStartEarly ? 'ECONNRESET' : 'ECONNREFUSED' });
    return undefined;
  }

  private onCrossedSyn(syn: Segment): string | undefined {
    const objection = this.negotiations.map((negotiation) => negotiation.onCrossedSyn?.(syn)).find(Boolean);
    if (objection) return objection;
    this.isCrossed = true;
    const { opening } = this.syn;
    this.syn.opening = { ...opening, stances: chooseCrossedScheme(opening.stances) };
    const early = this.negotiations.find((negotiation) => negotiation.early)?.early;
    this.takeSyn(syn, early && Infinity);
    // A SYN/ACK has replies to the peer's options beside our own.
    while (!early && !this.syn.compose(true).fits) {
      const stances = shedOne(this.syn.opening.stances, syn, false);
      if (!stances) break;
      this.syn.opening = { ...opening, stances };
    }
    if (early) this.acceptEarly(syn, early);
    else this.sendSyn();
    return undefined;
  }

  private inSynReceived(segment: Segment, peer: PeerSyn, verdict: Verdict): string | undefined {
    const { terms, window } = this.syn;
    const ahead = (segment.seq - peer.irs - 1) | 0;
    const inWindow = ahead >= 0 && ahead < window + peer.data.length;
    if (segment.has(Flag.Rst)) {
      const isExact = ahead === 0 || segment.seq === nextOf(peer);
      if (isExact && this.relent()) this.sendSyn();
      else if (isExact) this.fail({ code: 'ECONNREFUSED' });
      else if (inWindow) this.challenge(peer, segment);
      return isExact ? undefined : 'badReset';
    }
    if (
      segment.has(Flag.Syn) &&
      ahead !== -1 &&
      !this.owner.endpoint &&
      isSuccessor(verdict.sessions, segment) === true
    ) {
      this.fail({ code: 'ECONNRESET' });
      this.host.readAgain(segment);
      return undefined;
    }
    const acknowledged = segment.has(Flag.Ack) ? this.acknowledgedBy(segment) : undefined;
    if (inWindow && acknowledged !== undefined) {
      if (verdict.failure) {
        this.establish(segment, verdict, acknowledged);
        return 'brokenHandshake';
      }
      if (verdict.outcomes.some(({ disappoints }) => disappoints) && this.relent()) this.sendSyn();
    }
    if (terms.timestamps && hidesTimestamps(segment)) return 'noTimestamps';
    if (segment.has(Flag.Syn) && inWindow && !this.owner.endpoint) {
      this.fail({ code: 'ECONNRESET' });
      return 'unexpectedSyn';
    }
    // A simultaneous open ends with a SYN/ACK whose SYN we already have (RFC 9293 A.2).
    const acceptable = segment.has(Flag.Syn) ? ahead === -1 && segment.has(Flag.Ack) : inWindow;
    const isOld = terms.timestamps && segment.hasTimestamps && ((segment.tsVal - peer.tsVal) | 0) < 0;
    if (!acceptable || isOld) {
      const isRepeatedSyn = segment.has(Flag.Syn) && ahead === -1;
      if (isRepeatedSyn) this.relent();
      this.challenge(peer, segment);
      return segment.has(Flag.Syn) ? 'duplicateSyn' : 'outOfWindow';
    }
    if (!segment.has(Flag.Ack)) return 'noAck';
    if (acknowledged === undefined) return this.refuseAck(segment);
    this.establish(segment, verdict, acknowledged);
    return undefined;
  }

  /**
   * A challenge is a bare ACK (RFC 5961 3.2 and 4.2). A peer that repeats its SYN needs the SYN/ACK instead. So does
   * one that has been offered a scheme, since it would take an ACK without the scheme for the work of a middlebox.
   */
  private challenge(peer: PeerSyn, segment: Segment): void {
    const isRepeatedSyn = segment.has(Flag.Syn) && segment.seq === peer.irs;
    const mayBeChallenge = segment.sequenceLength === 0 && !segment.has(Flag.Rst);
    this.challenges ??= new ChallengeBudget();
    if (
      !(mayBeChallenge
        ? this.challenges.takeSparingly(this.host, this.rto / 4)
        : this.challenges.take(this.host))
    )
      return;
    if (isRepeatedSyn || this.negotiations.some(({ extension }) => extension.scheme)) this.sendSyn();
    else this.syn.acknowledge(nextOf(peer));
  }

  private refuseAck(segment: Segment): string {
    // An old connection that our SYN has not ended by its first timeout never will be, unless it is still closing.
    const mayForgive = this.syn.timeouts === 0 || segment.has(Flag.Fin);
    if (
      segment.has(Flag.Rst) ||
      (mayForgive && this.negotiations.some((negotiation) => negotiation.forgives?.(segment)))
    )
      return 'badAck';
    this.host.reset(segment, this.path);
    // The reset ends the peer's old connection, which has swallowed our SYN. Once between timeouts is enough.
    if (!this.peer && !this.hasMetStaleAck && this.syn.sends > 0) {
      this.hasMetStaleAck = true;
      this.repeatUnlessAnswered();
    }
    return 'badAck';
  }

  private establish(segment: Segment, verdict: Verdict, acknowledged: number): void {
    this.answer = settle(this.syn, this.peer as PeerSyn, verdict, this.syn.measureRtt(segment), acknowledged);
    if (!segment.has(Flag.Syn)) this.complete(segment);
    else if (this.owner.onAnswered) this.owner.onAnswered(this);
    else this.complete();
  }

  private fail(failure: Failure): void {
    // The owner may put another flow on this path, so it goes first and the port stays ours.
    this.owner.onFailed(this, failure);
    this.host.flows.remove(this);
  }
}
