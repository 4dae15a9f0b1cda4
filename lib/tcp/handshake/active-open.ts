import type { Path, ScopedAddress } from '../../packet/address';
import { Timer } from '../../util/timer-heap';
import type { Declined, Failure } from '../common/failure';
import { INITIAL_RTO } from '../common/timing';
import type { Endpoint, Opener } from '../connection/endpoint';
import type { TimeWait } from '../connection/time-wait';
import type { Decision, Extension, HandshakeContext, OwnSyn, SynFailure } from '../extension/negotiation';
import { optionRoom } from '../extension/option-room';
import type { FlowServices } from '../flows/flow';
import type { HandshakeResult } from './conclusion';
import { Handshake, type HandshakeOwner } from './handshake';
import { Negotiations, wasChosen } from './negotiations';
import { OfferedExtensions } from './offered-extensions';
import { bindPath, type Destination, routeTo } from './outbound-path';

export interface ConnectRequest extends Destination {
  readonly synOptions: Buffer;
}

/** RFC 9293 3.8.3 asks for at least three minutes of SYNs. */
const ACTIVE_OPEN_TIMEOUT = 185_000;
/** After the ordinary SYN of a race has been answered, the least first wait for the scheme's own. */
const RACE_WAIT = { worthWaitingFor: 200, otherwise: 25 };
/** For how many timeouts a scheme's own SYN is tried before we go without. */
const TRIES = { needed: 4, worthWaitingFor: 3, otherwise: 1 };
/** A SYN that gets one timeout, and no race, is sent again within it, so that one loss does not decide. */
const SECOND_SYN_AFTER = INITIAL_RTO / 2;
/** With no round trip to go by, this keeps our reset ahead of the next SYN (draft-kohler-tcpm-extopt-00 2.1). */
const PAUSE_AFTER_RESET = 100;
/** From a fixed port, each attempt's ISN is this much higher, so that a late answer to the last does not fit it. */
const ATTEMPT_SEQUENCE_SPACE = 0x20000;

const AT_LIMIT: Failure = {
  code: 'ENOBUFS',
  detail: 'the stack has reached limits.connections. Close some connections, or raise the limit.',
};
/** ECONNREFUSED would say that the request never arrived, and invite the application to send it again. */
const REFUSED_TOO_LATE: Failure = {
  code: 'ECONNRESET',
  detail: 'the server may already have acted on the request in the SYN.',
};
const REASONS: Record<SynFailure, string> = {
  reset: 'its SYN was refused',
  unreachable: 'its SYN drew an ICMP error',
  timeout: 'its SYN got no answer',
  declined: "the peer's SYN/ACK did not confirm it",
};

/**
 * One `connect` to one address. As a rule that is one handshake, and only `start`, `attempt`, `onEstablished` and
 * `onFailed` do anything.
 *
 * The rest is for a scheme whose SYN an ordinary peer cannot take. That SYN has a handshake of its own, which either
 * races an ordinary one from another port, or is followed by one if it fails. The endpoint sees only the winner.
 */
export class ActiveOpen extends Timer implements HandshakeOwner, Opener {
  private ordinary: Handshake | undefined = undefined;
  /** The handshake in a scheme's own form, and that scheme. */
  private own: Handshake | undefined = undefined;
  private ownScheme: Extension | undefined = undefined;
  private readonly offered: OfferedExtensions;
  private ordinaryWasReset = false;
  /** What became of `own`, if it has been dropped while `ordinary` goes on. */
  private ownFailure: SynFailure | undefined = undefined;
  /** How often we have waited for `own` since `ordinary` was answered. */
  private waits = 0;
  /** Whether a server may have acted on the data in any SYN so far. */
  private mayHaveDelivered = false;
  private attempts = 0;
  private linkMss = 0;
  private readonly giveUpAt: number;

  /** Unless `isLastAddress`, the same request may yet go to another server, so none may act on it early. */
  constructor(
    private readonly host: FlowServices,
    readonly endpoint: Endpoint,
    private readonly request: ConnectRequest,
    private readonly remote: ScopedAddress,
    isLastAddress: boolean,
  ) {
    super();
    const { extensions, userTimeout = ACTIVE_OPEN_TIMEOUT } = request.settings;
    this.offered = new OfferedExtensions(host, endpoint, request);
    this.giveUpAt = host.scheduler.readClock() + userTimeout;
    for (const { name, sendsEarly, scheme } of extensions)
      if (sendsEarly && !scheme && !isLastAddress)
        this.offered.decline(name, 'another address might have had the request too');
  }

  get declined(): Declined | undefined {
    return this.offered.declined;
  }

  get handshake(): Handshake | undefined {
    return this.ordinary ?? this.own;
  }

  start(): void {
    this.endpoint.onConnecting(this.host, this);
    this.attempt();
  }

  retryWithout(extensionName: string, why: string): void {
    this.offered.decline(extensionName, why);
    this.attempt();
  }

  cancel(): void {
    const handshakes = [this.ordinary, this.own];
    this.forgetHandshakes();
    for (const handshake of handshakes) handshake?.shutDown();
  }

  /** The timer starts the next attempt, ends a wait for the other SYN of a race, or sends the second SYN. */
  onTimer(): void {
    const { own, ordinary } = this;
    if (!this.handshake) this.attempt();
    else if (this.host.scheduler.postpones(this)) return;
    else if (own && ordinary?.result && ++this.waits < this.tries) {
      own.repeat();
      this.waitForOther(ordinary.result);
    } else if (ordinary?.result) this.dropOwn('timeout');
    else if (own?.result) this.choose(own);
    else if (!ordinary && own?.syn.sends === 1) own.sendSyn();
  }

  /** Only one SYN of a race is repeated at each timeout, since the silence may be congestion. */
  mayRepeat(handshake: Handshake): boolean {
    const { own, ordinary } = this;
    if (!own) return true;
    const hasTriesLeft = own.syn.timeouts + 1 < this.tries;
    // The scheme has the first turns, and then gives way, since the path may drop all its SYNs.
    const isOwnTurn = hasTriesLeft || (own.syn.timeouts > 0 && own.syn.sentAt === this.host.now);
    if (ordinary) return !ordinary.result && !own.result && (handshake === own) === isOwnTurn;
    if (hasTriesLeft) return true;
    if (!this.host.scheduler.postpones(own)) this.dropOwn('timeout');
    return false;
  }

  onAnswered(handshake: Handshake): void {
    const { offered, ownScheme } = this;
    const result = handshake.result as HandshakeResult;
    const { scheme, declined } = result.conclusion;
    const other = handshake === this.own ? this.ordinary : this.own;
    // In a simultaneous open, the peer has no listener to come back to.
    if (handshake.isCrossed) handshake.complete();
    else if (handshake === this.own && scheme !== ownScheme)
      this.dropOwn('declined', declined[ownScheme?.name as string]);
    else if (other?.result)
      this.choose(
        offered.rankOf(scheme) < offered.rankOf(other.result.conclusion.scheme) ? handshake : other,
      );
    else if (other && offered.rankOf(this.bestSchemeOf(other)) < offered.rankOf(scheme))
      this.waitForOther(result);
    else this.choose(handshake);
  }

  onEstablished(handshake: Handshake): Endpoint {
    const { path, syn, negotiations } = handshake;
    this.abandonAllBut(handshake);
    const wasOutage = syn.timeouts > 0 && this.waits === 0;
    const { scheme } = (handshake.result as HandshakeResult).conclusion;
    this.forgetHandshakes();
    this.offered.rememberFailures(path, wasOutage);
    if (scheme?.scheme?.ownSyn) this.host.peers.noteSuccess(path, scheme.name);
    // Only an extension can make the connection start again.
    if (negotiations.list.length === 0) this.endpoint.forgetActiveOpen();
    return this.endpoint;
  }

  onFailed(handshake: Handshake, failure: Failure): void {
    const { own, ordinary, ownFailure } = this;
    if (handshake !== own && handshake !== ordinary) return;
    const isRefusal = failure.detail === undefined && !['ETIMEDOUT', 'ECONNABORTED'].includes(failure.code);
    this.mayHaveDelivered ||= handshake.mayHaveDelivered;
    const variant =
      isRefusal && ownFailure && this.ownSyn.onFailure?.(this.contextOn(handshake.path), ownFailure, true);
    if (variant) this.tryVariant(variant);
    else if (!isRefusal || !own) this.giveUp(failure, handshake);
    else if (handshake === ordinary) {
      this.ordinary = undefined;
      this.ordinaryWasReset = true;
      if (own.result) this.choose(own);
    } else if (
      !this.ownSyn.isDroppedByOthers &&
      !ordinary &&
      (this.ordinaryWasReset || this.offered.needs(this.ownScheme))
    )
      this.giveUp(failure, handshake);
    else this.dropOwn(own.isUnreachable ? 'unreachable' : 'reset');
  }

  private get ownSyn(): OwnSyn {
    return this.ownScheme?.scheme?.ownSyn as OwnSyn;
  }

  private get tries(): number {
    if (this.offered.needs(this.ownScheme)) return TRIES.needed;
    return this.ownSyn.isWorthWaitingFor ? TRIES.worthWaitingFor : TRIES.otherwise;
  }

  /** Sends a SYN, or the two of a race, with the extensions that are still on offer. */
  private attempt(): void {
    this.host.scheduler.readClock();
    const failure = this.openHandshakes();
    if (failure) this.giveUp(failure);
  }

  private openHandshakes(): Failure | undefined {
    const { host, request, offered } = this;
    if (host.isFull) return AT_LIMIT;
    const way = routeTo(host, request, this.remote);
    if ('code' in way) return way;
    offered.narrowFor(way.path);
    const { remaining } = offered;
    this.linkMss = way.route.mtu - host.headerBytes(way.path);
    const objection = offered.objection(remaining, this.linkMss);
    if (objection) return objection;
    this.endpoint.limitOptions(
      optionRoom(this.linkMss, request.settings.timestamps, remaining),
      this.declined,
    );
    this.attempts++;

    const ownScheme = remaining
      .filter(({ scheme }) => scheme)
      .find(({ scheme }, index) => scheme?.ownSyn && (index === 0 || !scheme.ownSyn.isDroppedByOthers));
    this.ownScheme = ownScheme;
    if (ownScheme) {
      const own = this.openHandshake(
        way.path,
        remaining.filter((each) => !each.scheme || each === ownScheme),
        true,
      );
      if ('code' in own) return own;
      this.own = own;
      const canRace = request.localPort === 0 && !host.isFull && !offered.needs(ownScheme);
      if (!canRace || !this.ownSyn.races?.(this.contextOn(own.path))) {
        if (this.tries === 1) host.scheduler.timers.fireBy(this, host.now + SECOND_SYN_AFTER);
        return undefined;
      }
    }
    // A request in both SYNs of a race could be acted on twice.
    const extensions = ownScheme
      ? remaining.filter(({ sendsEarly, scheme }) => scheme || !sendsEarly)
      : remaining;
    const ordinary = this.openHandshake(way.path, extensions, false);
    if ('code' in ordinary) return ownScheme ? undefined : ordinary;
    this.ordinary = ordinary;
    return undefined;
  }

  private openHandshake(
    unbound: Path,
    extensions: readonly Extension[],
    isOwn: boolean,
  ): Handshake | Failure {
    const { host, ownScheme, linkMss } = this;
    const { settings, synOptions } = this.request;
    const path = bindPath(host, this.request, unbound);
    if ('code' in path) return path;
    const timeWait = host.flows.find(path) as TimeWait | undefined;
    const iss =
      timeWait?.nextIss ??
      (host.secrets.initialSequence(path, host.now) + (this.attempts - 1) * ATTEMPT_SEQUENCE_SPACE) | 0;
    const offer = (extension: Extension): Decision =>
      isOwn && extension.sendsEarly && this.ownSyn.isDroppedByOthers
        ? `the SYN of '${ownScheme?.name}' has no data`
        : extension.offer(this.contextOn(path), isOwn && extension === ownScheme);
    const negotiations = Negotiations.of(extensions, offer);
    const handshake = new Handshake(
      host,
      path,
      { settings, linkMss, iss, negotiations, synOptions },
      this,
      this.giveUpAt,
    );
    host.flows.add(handshake, timeWait);
    // The SYN leaves at the end of the turn, when the application has written all that it wants in it.
    host.scheduler.wantOutput(handshake);
    return handshake;
  }

  /** The most preferred scheme that a handshake might still agree on. */
  private bestSchemeOf(handshake: Handshake): Extension | undefined {
    if (handshake === this.own) return this.ownScheme;
    return handshake.negotiations.list.find(({ extension: { scheme } }) => scheme && !scheme.ownSyn)
      ?.extension;
  }

  private waitForOther({ rtt }: HandshakeResult): void {
    const first =
      this.tries > TRIES.otherwise
        ? Math.max(RACE_WAIT.worthWaitingFor, 2 * rtt)
        : Math.max(RACE_WAIT.otherwise, rtt / 2);
    this.host.scheduler.timers.fireBy(this, this.host.now + first * 2 ** this.waits);
  }

  /** Goes on with an answered handshake, unless an extension wants another, or a last scheme is still to be tried. */
  private choose(handshake: Handshake): void {
    const { offered } = this;
    const { conclusion, acknowledged } = handshake.result as HandshakeResult;
    const chosen = conclusion.scheme;
    const variant = conclusion.outcomes.find(([, { retry }]) => retry)?.[1].retry;
    if (variant) {
      this.abandonAllBut(undefined);
      this.tryVariant(variant);
    } else if (
      !chosen &&
      acknowledged <= 0 &&
      offered.remaining.some(({ scheme }) => scheme?.ownSyn?.isDroppedByOthers)
    ) {
      for (const { name, scheme } of offered.remaining)
        if (scheme && !scheme.ownSyn?.isDroppedByOthers)
          offered.decline(name, conclusion.declined[name] ?? REASONS.declined);
      handshake.abandon();
      this.attemptAfter(0);
    } else {
      for (const { name, scheme } of offered.remaining)
        if (scheme && chosen && name !== chosen.name) offered.decline(name, wasChosen(chosen));
      handshake.complete();
    }
  }

  /** Gives up the scheme's own SYN, and falls back on a variant of it, on the ordinary handshake, or on a new one. */
  private dropOwn(failure: SynFailure, why = REASONS[failure]): void {
    const { ordinary, ownSyn, host, offered } = this;
    const own = this.own as Handshake;
    const { name } = this.ownScheme as Extension;
    this.own = undefined;
    this.mayHaveDelivered ||= own.mayHaveDelivered;
    host.scheduler.timers.cancel(this);
    if (failure !== 'reset') own.abandon();
    const variant = ownSyn.onFailure?.(this.contextOn(own.path), failure, this.ordinaryWasReset);
    if (variant) {
      this.tryVariant(variant);
      return;
    }
    this.ownFailure = failure;
    offered.decline(name, why);
    // In a race, only the waits since the peer has been known to be there say anything about the scheme.
    if (failure === 'timeout') offered.suspect(name, why, ordinary ? this.waits : own.syn.sends);
    else if (ownSyn.isDroppedByOthers) offered.suspect(name, why, Infinity);
    if (!ordinary) this.attemptAfter(failure !== 'reset' && ownSyn.isDroppedByOthers ? PAUSE_AFTER_RESET : 0);
    else if (ordinary.result) this.choose(ordinary);
    else if (host.now - ordinary.syn.sentAt > RACE_WAIT.worthWaitingFor) ordinary.repeatUnlessAnswered();
  }

  private tryVariant(variant: Extension): void {
    this.offered.substitute(variant);
    this.attemptAfter(0);
  }

  /** Even without a pause it starts from a timer, so that the old handshake has left its port. */
  private attemptAfter(pause: number): void {
    this.forgetHandshakes();
    this.host.scheduler.timers.fireBy(this, this.host.now + pause);
    this.host.scheduler.wantFlush();
  }

  private abandonAllBut(kept: Handshake | undefined): void {
    for (const handshake of [this.ordinary, this.own]) if (handshake !== kept) handshake?.abandon();
  }

  private forgetHandshakes(): void {
    this.mayHaveDelivered ||= Boolean(this.ordinary?.mayHaveDelivered || this.own?.mayHaveDelivered);
    this.ordinary = undefined;
    this.own = undefined;
    this.ordinaryWasReset = false;
    this.ownFailure = undefined;
    this.waits = 0;
    this.host.scheduler.timers.cancel(this);
  }

  private giveUp(failure: Failure, failed?: Handshake): void {
    this.abandonAllBut(failed);
    this.forgetHandshakes();
    const { mayHaveDelivered } = this;
    const isReset = failure.code === 'ECONNREFUSED' || (failure.code === 'ECONNRESET' && !failure.detail);
    this.endpoint.onConnectFailed({
      ...(mayHaveDelivered && isReset ? REFUSED_TOO_LATE : failure),
      mayHaveDelivered,
    });
  }

  private contextOn(path: Path): HandshakeContext {
    const { host, linkMss, endpoint } = this;
    return { host, path, settings: this.request.settings, linkMss, application: endpoint };
  }
}
