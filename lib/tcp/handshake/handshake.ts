// This folder opens connections. Start with `Handshake`, which is one exchange of SYNs. An `ActiveOpen` runs the one or
// more handshakes that a `connect` needs, and a `Listener` those that peers begin, unless it answers with a cookie
// (stateless.ts). syn-sender.ts writes the segments, and negotiations.ts and conclusion.ts consult the extensions.
import type { Segment } from '../../engine/segment';
import type { SendError } from '../../engine/send-error';
import type { Path } from '../../packet/address';
import { Flag } from '../../packet/header';
import type { IcmpError } from '../../packet/icmp';
import { EcnSetup } from '../common/ecn-setup';
import { type Declined, type Failure, hostFailure, synTooLarge } from '../common/failure';
import { resetSender } from '../common/reset';
import type { SynTerms } from '../common/syn-terms';
import { hidesTimestamps } from '../common/timestamps';
import { backOff, INITIAL_RTO } from '../common/timing';
import { Connection } from '../connection/connection';
import type { Endpoint } from '../connection/endpoint';
import { PendingSynAck } from '../connection/pending-syn-ack';
import { isSuccessor } from '../extension/inspection';
import type { HandshakeEvent, Opening } from '../extension/negotiation';
import { Flow, type FlowServices } from '../flows/flow';
import { ChallengeBudget } from '../send/challenge-budget';
import {
  acknowledgedAtStart,
  agreementOf,
  type Conclusion,
  conclude,
  type HandshakeResult,
  type PeerSyn,
  readSyn,
  restoreSyn,
  streamStartOf,
} from './conclusion';
import { returnsEcnCookie } from './ecn-cookie';
import { lacksRequiredSpace, type Negotiations, unwrap } from './negotiations';
import { type SynParameters, SynSender } from './syn-sender';

/** The most data of an unverified SYN that is held for a handshake that may never end. */
const MAX_HELD_BYTES = 4096;
const SYN_ACK_FAILED: HandshakeEvent = { type: 'synAckFailed' };

/** An active open or a listener. It hears how each of its handshakes ends, unless it calls `abandon`. */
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

/** The SYN-SENT and SYN-RECEIVED states (RFC 9293 3.10.7.3 and 3.10.7.4). It has no buffers. */
export class Handshake extends Flow {
  /** The links of a listener's `Chain`. */
  older: Handshake | undefined = undefined;
  newer: Handshake | undefined = undefined;
  readonly syn: SynSender;
  /** Set once the last segment of the handshake has come. */
  result: HandshakeResult | undefined = undefined;
  /** Whether an ICMP error has said that the peer cannot be reached. */
  isUnreachable = false;
  /** Whether it is a simultaneous open. */
  isCrossed = false;
  private peer: PeerSyn | undefined = undefined;
  private rto: number;
  private challenges: ChallengeBudget | undefined = undefined;
  private softError: string | undefined = undefined;
  private wasRefusedAtOnce = false;
  private hasMetStaleAck = false;
  private hasRetriedAfterReset = false;

  constructor(
    host: FlowServices,
    path: Path,
    parameters: SynParameters,
    private readonly owner: HandshakeOwner,
    private giveUpAt: number,
  ) {
    super(host, path);
    this.syn = new SynSender(host, path, parameters);
    this.rto = parameters.negotiations.list.find(({ rto }) => rto)?.rto ?? INITIAL_RTO;
  }

  get state(): 'SYN-SENT' | 'SYN-RECEIVED' {
    return this.peer ? 'SYN-RECEIVED' : 'SYN-SENT';
  }

  get negotiations(): Negotiations {
    return this.syn.negotiations;
  }

  /** Whether a server may have acted on data in our SYN. Only a refusal of the first and only SYN rules that out. */
  get mayHaveDelivered(): boolean {
    // In a simultaneous open, our SYN/ACK completes the peer's handshake before we hear of it.
    return (this.syn.hasSentRequest && !this.wasRefusedAtOnce) || (this.isCrossed && this.syn.sent > 0);
  }

  // Calls from the owner.

  /** Enters SYN-RECEIVED. Unless `takesAllData`, the SYN's data is acknowledged only if an extension wants it held. */
  takeSyn(syn: Segment, takesAllData: boolean): void {
    const { negotiations } = this;
    const isHolding = negotiations.has('holdingData') || negotiations.has('halfSynchronized');
    this.readPeerSyn(syn, takesAllData ? Infinity : isHolding ? MAX_HELD_BYTES : 0);
  }

  /** Starts the connection on the strength of the SYN that `takeSyn` had. `onEnd` is as for `PendingSynAck`. */
  startEarly(syn: Segment, opening: Opening, onEnd?: () => void): void {
    const conclusion = conclude(this.negotiations, syn);
    const pendingSynAck = new PendingSynAck(this.syn, opening === 'halfSynchronized', this.host.now, onEnd);
    this.result = { conclusion, peer: this.peer as PeerSyn, rtt: -1, acknowledged: 0, pendingSynAck };
    this.complete();
  }

  /** Ends a handshake whose SYN left nothing here. Returns the reason if it drops the ACK. */
  completeWithoutState(
    ack: Segment,
    terms: Omit<SynTerms, 'timestamps'>,
    options: string | undefined,
  ): string | undefined {
    const conclusion = conclude(this.negotiations, ack);
    if (conclusion.rejection) return conclusion.rejection.reason;
    this.setPeer(restoreSyn(ack, terms, options));
    if (returnsEcnCookie(this.host.secrets, this.path, ack)) this.syn.ecn = new EcnSetup(true);
    this.syn.continueClockFrom(ack);
    this.establish(ack, conclusion, 0);
    return undefined;
  }

  /** Makes a connection of `result`. `finalAck` is the segment that ended the handshake, unless that had a SYN. */
  complete(finalAck?: Segment): void {
    const { host, owner, syn } = this;
    const result = this.result as HandshakeResult;
    const { conclusion } = result;
    const declined = owner.declined ? { ...owner.declined, ...conclusion.declined } : conclusion.declined;
    const failure =
      conclusion.failure ?? (conclusion.scheme ? undefined : lacksRequiredSpace(syn.settings, declined));
    if (failure) {
      this.sendReset();
      this.fail(failure);
      return;
    }
    const start = streamStartOf(syn, result, host.now);
    const connection = new Connection(
      host,
      this.path,
      agreementOf(syn, result, declined),
      start,
      owner.onEstablished(this),
    );
    host.flows.add(connection, this);
    for (const [name, outcome] of conclusion.outcomes) {
      const why = outcome.commit?.(connection.tcb, start.acknowledged);
      if (why) connection.decline(name, why);
    }
    connection.start(start, finalAck);
  }

  /** Ends it with a reset, whether or not the peer has answered, and without telling the owner. */
  abandon(): void {
    if (this.slot < 0) return;
    if (this.syn.sends > 0) this.sendReset();
    this.host.flows.remove(this);
  }

  /** The ABORT call. */
  shutDown(): void {
    if (this.peer) this.sendReset();
    this.fail({ code: 'ECONNABORTED' });
  }

  // Output and time.

  output(): void {
    if (this.result || !this.sendSyn()) return;
    if (this.peer) this.host.flows.oweReset(this, this.syn.iss + 1);
    this.armTimer();
  }

  /** Sends the SYN or SYN/ACK. Returns false if its options do not fit, and the handshake has failed. */
  sendSyn(): boolean {
    const { peer, syn, owner } = this;
    if (owner.endpoint) syn.setTypeOfService(owner.endpoint.typeOfService);
    const draft = syn.compose(peer !== undefined, peer ? undefined : owner.endpoint?.sendBuffer);
    if (draft.fits) {
      syn.send(draft, peer?.next);
      return true;
    }
    if (peer) {
      syn.sendReset(0, peer.irs + 1);
      this.host.counters.drop('synOptionsTooLarge');
    }
    this.fail(synTooLarge(syn.synOptions, { ...owner.declined, ...this.negotiations.declined }));
    return false;
  }

  /** Sends it again for want of an answer. */
  repeat(): void {
    const { syn, peer } = this;
    syn.onTimeout();
    this.hasMetStaleAck = false;
    this.hasRetriedAfterReset = false;
    this.host.counters.addRetransmits(1);
    if (peer) this.negotiations.report(SYN_ACK_FAILED);
    this.output();
    // A host that has given up its own SYN drops an extended SYN/ACK as malformed, but it resets an ACK.
    if (peer && this.isCrossed && this.slot >= 0 && syn.wasExtended) syn.sendAck(peer.next);
  }

  /** Sends it again at the end of the turn, since its answer may be in the batch that is being read. */
  repeatUnlessAnswered(): void {
    this.host.counters.addRetransmits(1);
    this.host.scheduler.wantOutput(this);
  }

  onTimer(): void {
    const { host } = this;
    if (host.now >= this.giveUpAt) this.giveUpAt = host.scheduler.graceFor(this);
    if (host.now >= this.giveUpAt) {
      this.fail({ code: this.softError ?? 'ETIMEDOUT' });
      return;
    }
    this.rto = backOff(this.rto);
    if (!this.result && (this.peer || this.owner.mayRepeat?.(this) !== false)) this.repeat();
    else if (this.slot >= 0) this.armTimer();
  }

  // Input. The private methods that take a segment return the reason if they drop it.

  onSegment(segment: Segment): void {
    const reason = this.read(segment);
    if (reason) this.host.counters.drop(reason);
  }

  /** As in Linux, an unfinished active open takes any unreachable as final, if it quotes our SYN (RFC 5927 4.1). */
  onIcmp({ code, seq, mtu }: IcmpError): void {
    const { syn, path } = this;
    const tooBigAt = code === 'EMSGSIZE' && !this.peer ? syn.onPacketTooBig(seq, mtu) : undefined;
    if (tooBigAt === -1) this.resend();
    if (tooBigAt !== undefined) return;
    this.isUnreachable = seq === syn.wireIss && code !== 'EMSGSIZE';
    this.wasRefusedAtOnce ||= this.isUnreachable && syn.sends === 1;
    if (!this.isUnreachable) this.host.counters.drop('icmpIgnored');
    else if (code === 'ECONNREFUSED' && path.udpPort !== 0)
      this.fail({
        code,
        detail: `nothing has UDP port ${path.udpPort} there. Start the peer, or set link.peerPort.`,
      });
    else if (this.owner.endpoint || code === 'ECONNREFUSED') this.fail({ code });
    else this.softError = code;
  }

  override onSendError(error: SendError): void {
    if (error.code === 'EMSGSIZE') this.onIcmp(error);
    else if (!this.owner.endpoint) this.softError = error.code;
    else this.fail({ detail: 'this host could not send the SYN.', ...hostFailure(error.code) });
  }

  override onPathRestored(): void {
    this.repeatUnlessAnswered();
  }

  private read(segment: Segment): string | undefined {
    const { negotiations, peer, syn } = this;
    const isSyn = segment.has(Flag.Syn);
    const rejection = isSyn
      ? unwrap(
          negotiations.list.map(({ extension }) => extension),
          segment,
        )
      : undefined;
    if (rejection) return rejection.reason;
    // The extensions come before the checks of RFC 9293, since a scheme says where the header ends. What they conclude
    // is thrown away unless this segment completes the handshake.
    const conclusion = conclude(negotiations, segment);
    if (conclusion.rejection) {
      // A SYN/ACK with a Data Offset below 5 asks for a scheme that we do not have. If we have another, a reset tells
      // the server so without a timeout.
      const isAsking =
        segment.isUnclaimed &&
        isSyn &&
        segment.has(Flag.Ack) &&
        syn.acknowledgedBy(segment, !peer) !== undefined;
      if (isAsking && syn.settings.extensions.some(({ scheme }) => scheme))
        resetSender(this.host.engine.writer, segment, this.path);
      return conclusion.rejection.reason;
    }
    if (!peer) return this.inSynSent(segment, conclusion);
    if (!this.result) return this.inSynReceived(segment, peer, conclusion);
    // The SYN/ACK has come, and the owner is waiting for another handshake before it chooses.
    if (!segment.has(Flag.Rst) || segment.seq !== peer.next) return 'duplicateSyn';
    this.fail({ code: 'ECONNREFUSED' });
    return undefined;
  }

  /** RFC 9293 3.10.7.3. */
  private inSynSent(segment: Segment, conclusion: Conclusion): string | undefined {
    const hasAck = segment.has(Flag.Ack);
    const acknowledged = hasAck ? this.syn.acknowledgedBy(segment, true) : 0;
    if (acknowledged === undefined) return this.refuseAck(segment);
    if (segment.has(Flag.Rst)) return hasAck ? this.onRefusal(segment, acknowledged) : 'badReset';
    if (!segment.has(Flag.Syn)) return 'noSyn';
    if (!hasAck) return this.onCrossedSyn(segment);
    // A device that does not know the extended form may have moved the start of its data.
    this.readPeerSyn(segment, segment.isExtended ? 0 : Infinity);
    this.establish(segment, conclusion, acknowledged);
    return undefined;
  }

  private onRefusal(reset: Segment, position: number): string | undefined {
    const { syn } = this;
    // A host that has no connection resets from zero (RFC 9293 3.10.7.1). Any other has taken the SYN.
    const hadNoConnection = reset.seq === 0;
    const answer = hadNoConnection ? this.negotiations.report({ type: 'synRefused', position }) : undefined;
    if (answer === 'drop') return 'badReset';
    const isEcnSuspect = answer !== 'retry' && syn.retriesWithoutEcn(hadNoConnection);
    this.wasRefusedAtOnce ||= hadNoConnection && syn.sends === 1 && !isEcnSuspect;
    if (answer === 'retry') this.resend();
    // The new SYN waits for the end of the batch, or a copy of this reset would seem to refuse it.
    else if (isEcnSuspect) this.repeatUnlessAnswered();
    else this.fail({ code: !hadNoConnection && syn.mayStartEarly ? 'ECONNRESET' : 'ECONNREFUSED' });
    return undefined;
  }

  /** A simultaneous open (RFC 9293 3.5). */
  private onCrossedSyn(segment: Segment): string | undefined {
    const { syn } = this;
    const objection = this.negotiations.list
      .map((negotiation) => negotiation.onCrossedSyn?.(segment))
      .find(Boolean);
    if (objection) return objection;
    this.isCrossed = true;
    syn.narrowTo(this.negotiations.withCrossedScheme());
    const opening = this.negotiations.earlyOpening;
    this.takeSyn(segment, opening !== undefined);
    if (opening) {
      this.startEarly(segment, opening);
      return undefined;
    }
    // The SYN/ACK has replies to the peer's options beside our own, which may be too much.
    while (!syn.compose(true).fits) {
      const fewer = this.negotiations.withOneLess(segment, false);
      if (!fewer) break;
      syn.narrowTo(fewer);
    }
    this.sendSyn();
    return undefined;
  }

  /** RFC 9293 3.10.7.4, for SYN-RECEIVED. */
  private inSynReceived(segment: Segment, peer: PeerSyn, conclusion: Conclusion): string | undefined {
    const { syn, negotiations } = this;
    const [isSyn, hasAck] = [segment.has(Flag.Syn), segment.has(Flag.Ack)];
    const position = (segment.seq - peer.irs - 1) | 0;
    const isInWindow = position >= 0 && position < syn.window + peer.data.length;
    const isRepeatedSyn = isSyn && position === -1;
    const isPassive = !this.owner.endpoint;
    if (segment.has(Flag.Rst)) return this.onReset(segment, peer, isInWindow);
    if (isSyn && !isRepeatedSyn && isPassive && isSuccessor(conclusion.sessions, segment) === true) {
      this.fail({ code: 'ECONNRESET' });
      this.host.redispatch(segment);
      return undefined;
    }
    if (isRepeatedSyn) syn.ecn?.onPeerSyn(segment.flags);
    const acknowledged = hasAck ? syn.acknowledgedBy(segment, false) : undefined;
    if (isInWindow && acknowledged !== undefined) {
      if (conclusion.failure) {
        this.establish(segment, conclusion, acknowledged);
        return 'brokenHandshake';
      }
      const mustRepeat =
        negotiations.list.length > 0 && negotiations.report({ type: 'finalAck', segment }) === 'retry';
      // The new SYN/ACK may have less room for the application's options, which ends the handshake.
      if (mustRepeat && !this.sendSyn()) return undefined;
    }
    if (syn.terms.timestamps && hidesTimestamps(segment)) return 'noTimestamps';
    if (isSyn && isInWindow && isPassive) {
      this.fail({ code: 'ECONNRESET' });
      return 'unexpectedSyn';
    }
    // A simultaneous open ends with a SYN/ACK whose SYN we already have (RFC 9293 A.2).
    const isAcceptable = isSyn ? isRepeatedSyn && hasAck : isInWindow;
    const isOld = syn.terms.timestamps && segment.hasTimestamps && ((segment.tsVal - peer.tsVal) | 0) < 0;
    if (!isAcceptable || isOld) {
      if (isRepeatedSyn) negotiations.report(SYN_ACK_FAILED);
      this.challenge(peer, segment);
      return isSyn ? 'duplicateSyn' : 'outOfWindow';
    }
    if (!hasAck) return 'noAck';
    if (acknowledged === undefined) return this.refuseAck(segment);
    // A crossed SYN may have deferred options that its SYN/ACK, now without the scheme, has in the header.
    if (isSyn) this.peer = { ...peer, options: segment.optionsText() };
    this.establish(segment, conclusion, acknowledged);
    return undefined;
  }

  private onReset(reset: Segment, peer: PeerSyn, isInWindow: boolean): string | undefined {
    if (reset.seq !== ((peer.irs + 1) | 0) && reset.seq !== peer.next) {
      if (isInWindow) this.challenge(peer, reset);
      return 'badReset';
    }
    // Until the next timeout, this may be a copy of the reset that refused our earlier SYN/ACK.
    if (this.hasRetriedAfterReset) return 'badReset';
    this.hasRetriedAfterReset = this.negotiations.report(SYN_ACK_FAILED) === 'retry';
    if (this.hasRetriedAfterReset) this.sendSyn();
    else this.fail({ code: 'ECONNREFUSED' });
    return undefined;
  }

  /**
   * A challenge is a bare ACK (RFC 5961 3.2 and 4.2). A peer that repeats its SYN needs the SYN/ACK instead. So does
   * one that has been offered a scheme, since it would take an ACK without the scheme for the work of a middlebox.
   */
  private challenge(peer: PeerSyn, segment: Segment): void {
    const { host } = this;
    const mayBeChallenge = segment.sequenceLength === 0 && !segment.has(Flag.Rst);
    this.challenges ??= new ChallengeBudget();
    if (!(mayBeChallenge ? this.challenges.takeSparingly(host, this.rto / 4) : this.challenges.take(host)))
      return;
    if ((segment.has(Flag.Syn) && segment.seq === peer.irs) || this.negotiations.scheme) this.sendSyn();
    else this.syn.sendAck(peer.next);
  }

  private refuseAck(segment: Segment): string {
    const { syn } = this;
    // An old connection that our SYN has not ended by its first timeout never will be, unless it is still closing.
    const mayIgnore = syn.timeouts === 0 || segment.has(Flag.Fin);
    if (
      segment.has(Flag.Rst) ||
      (mayIgnore && this.negotiations.report({ type: 'unacceptableAck', segment }) === 'drop')
    )
      return 'badAck';
    resetSender(this.host.engine.writer, segment, this.path);
    // The reset ends the peer's old connection, which has swallowed our SYN. Once between timeouts is enough.
    if (!this.peer && !this.hasMetStaleAck && syn.sends > 0) {
      this.hasMetStaleAck = true;
      this.repeatUnlessAnswered();
    }
    return 'badAck';
  }

  private readPeerSyn(syn: Segment, dataLimit: number): void {
    const terms = this.negotiations.peerTerms(syn, this.path.remote);
    if (this.syn.ecn || syn.flags & Flag.Ece) this.syn.onPeerFlags(syn.flags);
    this.setPeer(readSyn(syn, terms, Math.min(dataLimit, this.syn.window)));
  }

  private setPeer(peer: PeerSyn): void {
    this.peer = peer;
    this.syn.onPeerSyn(peer.terms, peer.tsVal);
  }

  private establish(segment: Segment, conclusion: Conclusion, acknowledged: number): void {
    this.result = { conclusion, peer: this.peer as PeerSyn, rtt: this.syn.measureRtt(segment), acknowledged };
    if (!segment.has(Flag.Syn)) this.complete(segment);
    else if (this.owner.onAnswered) this.owner.onAnswered(this);
    else this.complete();
  }

  /** Sends the SYN again for another reason than silence, so nothing backs off. */
  private resend(): void {
    this.host.counters.addRetransmits(1);
    this.sendSyn();
  }

  private armTimer(): void {
    this.host.scheduler.timers.fireBy(this, Math.min(this.host.now + this.rto, this.giveUpAt));
  }

  private sendReset(): void {
    const { syn, result, peer } = this;
    if (result) {
      // With ACK, the peer can tell a refusal of its final ACK from the reset of a host that has forgotten it.
      const refusesAck =
        !this.owner.endpoint ||
        (this.isCrossed && result.conclusion.failure?.code !== 'ERR_OPTION_TOO_LARGE');
      const iss = result.acknowledged < 0 ? syn.wireIss : syn.iss;
      syn.sendReset(iss + 1 + acknowledgedAtStart(syn, result), refusesAck ? result.peer.next : undefined);
    } else if (peer) syn.sendReset(syn.iss + 1);
    else syn.resetUnanswered();
    this.host.scheduler.wantFlush();
  }

  private fail(failure: Failure): void {
    // The owner may put another flow on this path, so it goes first and the port stays ours.
    this.owner.onFailed(this, failure);
    this.host.flows.remove(this);
  }
}
