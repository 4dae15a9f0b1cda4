import type { Path, ScopedAddress } from '../../packet/address';
import { Timer } from '../../util/timer-heap';
import type { Endpoint } from '../connection/endpoint';
import type { Failure, Settings } from '../connection/settings';
import type { TimeWait } from '../connection/time-wait';
import {
  consult,
  type Declined,
  type Extension,
  type HandshakeContext,
  type OwnSyn,
  type SynFailure,
} from '../extension/negotiation';
import { optionRoom } from '../extension/option-room';
import type { Host } from '../host/host';
import { INITIAL_RTO } from '../recovery/rtt';
import type { Answer } from './conclusion';
import { Handshake, type HandshakeOwner } from './handshake';
import { OfferedExtensions } from './offered-extensions';
import { bindPath, type Destination, routeTo } from './outbound-path';

export interface ConnectRequest extends Destination {
  readonly settings: Settings;
  readonly synOptions: Buffer;
}

/** RFC 9293 3.8.3 asks for at least three minutes of SYNs. */
const ACTIVE_TIMEOUT = 185_000;
/** After one SYN of a race has been answered, the first wait for the other: if patient, and the least if not. */
const PATIENT_WAIT = 200;
const HASTY_WAIT = 25;
/** How often a scheme's own SYN is sent before we go without: by its patience, and if we cannot go without. */
const TRIES = { hasty: 1, patient: 3, needed: 4 };
/** A hasty scheme that leads alone sends a second SYN within its one timeout, so that one loss does not decide. */
const SECOND_SYN_AFTER = INITIAL_RTO / 2;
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

/**
 * An active open. It may take several handshakes, and the endpoint sees only the one that succeeds. At most two
 * run at once: an ordinary one, and one that a scheme leads with a SYN of its own.
 */
export class ActiveOpen extends Timer implements HandshakeOwner {
  private ordinary: Handshake | undefined = undefined;
  private lead: Handshake | undefined = undefined;
  private leader: Extension | undefined = undefined;
  private readonly list: OfferedExtensions;
  private rivalWasReset = false;
  /** What became of a lead that has been dropped while its rival lives. */
  private setback: SynFailure | undefined = undefined;
  private waits = 0;
  /** Whether a server may have acted on the data in any SYN so far. */
  private mayHaveDelivered = false;
  private attempts = 0;
  private linkMss = 0;
  private readonly giveUpAt: number;

  /** `isLast` says that no other address will be tried, so that a request may be acted on early. */
  constructor(
    private readonly host: Host,
    readonly endpoint: Endpoint,
    private readonly request: ConnectRequest,
    private readonly remote: ScopedAddress,
    isLast: boolean,
  ) {
    super();
    const { extensions, userTimeout = ACTIVE_TIMEOUT } = request.settings;
    this.list = new OfferedExtensions(host, endpoint, request);
    this.giveUpAt = host.scheduler.readClock() + userTimeout;
    for (const { name, sendsEarly, scheme } of extensions)
      if (sendsEarly && !scheme && !isLast)
        this.list.decline(name, 'another address might have had the request too');
  }

  get declined(): Declined | undefined {
    return this.list.declined;
  }

  get handshake(): Handshake | undefined {
    return this.ordinary ?? this.lead;
  }

  dial(): void {
    this.host.scheduler.readClock();
    const failure = this.attempt();
    if (failure) this.giveUp(failure);
  }

  /** Starts again on the same address, without an extension that the path cannot carry. */
  dialWithout(extension: Extension, reason: string): void {
    this.list.decline(extension.name, reason);
    this.dial();
  }

  cancel(): void {
    const handshakes = [this.ordinary, this.lead];
    this.forget();
    for (const handshake of handshakes) handshake?.shutDown();
  }

  onTimer(): void {
    if (this.handshake && this.host.scheduler.postpones(this)) return;
    if (!this.handshake) this.dial();
    else if (this.lead && this.ordinary?.answer && ++this.waits < this.tries) {
      this.lead.repeat();
      this.wait(this.ordinary.answer);
    } else if (this.ordinary?.answer) this.dropLead('timeout');
    else if (this.lead?.answer) this.finish(this.lead);
    else if (!this.ordinary && this.lead?.syn.sends === 1) this.lead.sendSyn();
  }

  /** Only one SYN of a race is ever repeated, as the silence may be congestion. */
  mayRepeat(handshake: Handshake): boolean {
    const { lead, ordinary } = this;
    if (!lead) return true;
    const hasTriesLeft = lead.syn.timeouts + 1 < this.tries;
    // A patient scheme has the first turns, and then gives way, since the path may drop all its SYNs.
    const isLeadsTurn = hasTriesLeft || (lead.syn.timeouts > 0 && lead.syn.sentAt === this.host.now);
    if (ordinary) return !ordinary.answer && !lead.answer && (handshake === lead) === isLeadsTurn;
    if (hasTriesLeft) return true;
    if (!this.host.scheduler.postpones(lead)) this.dropLead('timeout');
    return false;
  }

  onAnswered(handshake: Handshake): void {
    const answer = handshake.answer as Answer;
    const rival = handshake === this.lead ? this.ordinary : this.lead;
    // The peer has no listener to come back to.
    if (handshake.isCrossed) handshake.complete();
    else if (handshake === this.lead && answer.verdict.scheme !== this.leader)
      this.dropLead('declined', answer.verdict.declined[this.leader?.name as string]);
    else if (rival?.answer)
      this.finish(
        this.list.rankOf(answer.verdict.scheme) < this.list.rankOf(rival.answer.verdict.scheme)
          ? handshake
          : rival,
      );
    else if (rival && this.hopeOf(rival) < this.list.rankOf(answer.verdict.scheme)) this.wait(answer);
    else this.finish(handshake);
  }

  onEstablished(handshake: Handshake): Endpoint {
    for (const other of [this.ordinary, this.lead]) if (other !== handshake) other?.abandon();
    const wasOutage = handshake.syn.timeouts > 0 && this.waits === 0;
    const { scheme } = (handshake.answer as Answer).verdict;
    this.forget();
    this.list.remember(handshake.path, wasOutage);
    if (scheme?.scheme?.ownSyn) this.host.peers.noteSuccess(handshake.path, scheme.name);
    // Only an extension can make the connection start again.
    if (handshake.negotiations.length === 0) this.endpoint.activeOpen = undefined;
    return this.endpoint;
  }

  onFailed(handshake: Handshake, failure: Failure): void {
    const { lead, ordinary } = this;
    if (handshake !== lead && handshake !== ordinary) return;
    const isRefusal = failure.detail === undefined && !['ETIMEDOUT', 'ECONNABORTED'].includes(failure.code);
    this.mayHaveDelivered ||= handshake.mayHaveDelivered;
    const variant =
      isRefusal && this.setback && this.ownSyn.onSetback?.(this.callOn(handshake.path), this.setback, true);
    if (variant) this.tryVariant(variant);
    else if (!isRefusal || !lead) this.giveUp(failure, handshake);
    else if (handshake === ordinary) {
      this.ordinary = undefined;
      this.rivalWasReset = true;
      if (lead.answer) this.finish(lead);
    } else if (this.ownSyn.isCheap && !ordinary && (this.rivalWasReset || this.list.needs(this.leader)))
      this.giveUp(failure, handshake);
    else this.dropLead(lead.isUnreachable ? 'unreachable' : 'reset');
  }

  private get ownSyn(): OwnSyn {
    return this.leader?.scheme?.ownSyn as OwnSyn;
  }

  private get tries(): number {
    if (this.list.needs(this.leader)) return TRIES.needed;
    return this.ownSyn.isPatient ? TRIES.patient : TRIES.hasty;
  }

  /** The best rank that a handshake might still get. */
  private hopeOf(handshake: Handshake): number {
    const offered = handshake.negotiations
      .map(({ extension }) => extension)
      .find(({ scheme }) => scheme && !scheme.ownSyn);
    return this.list.rankOf(handshake === this.lead ? this.leader : offered);
  }

  private wait({ agreement }: Answer): void {
    const first =
      this.ownSyn.isPatient || this.list.needs(this.leader)
        ? Math.max(PATIENT_WAIT, 2 * agreement.rtt)
        : Math.max(HASTY_WAIT, agreement.rtt / 2);
    this.host.scheduler.timers.fireBy(this, this.host.now + first * 2 ** this.waits);
  }

  /** Goes on with an answered handshake, unless a last scheme is still worth its own SYN. */
  private finish(handshake: Handshake): void {
    const { verdict, start } = handshake.answer as Answer;
    const variant = verdict.outcomes.find((outcome) => outcome.variant)?.variant;
    if (variant) {
      for (const each of [this.ordinary, this.lead]) each?.abandon();
      this.tryVariant(variant);
      return;
    }
    const untried =
      !verdict.scheme &&
      start.acknowledged === 0 &&
      this.list.remaining.some(({ scheme }) => scheme?.ownSyn?.isCheap === false);
    if (!untried) {
      for (const { name, scheme } of this.list.remaining)
        if (scheme && verdict.scheme && name !== verdict.scheme.name)
          this.list.decline(name, `'${verdict.scheme.name}' was chosen`);
      handshake.complete();
      return;
    }
    for (const { name, scheme } of this.list.remaining)
      if (scheme && scheme.ownSyn?.isCheap !== false)
        this.list.decline(name, verdict.declined[name] ?? SETBACKS.declined);
    handshake.abandon();
    this.redial(0);
  }

  private dropLead(setback: SynFailure, why = SETBACKS[setback]): void {
    const { ordinary, ownSyn, host } = this;
    const lead = this.lead as Handshake;
    const leader = this.leader as Extension;
    this.lead = undefined;
    this.mayHaveDelivered ||= lead.mayHaveDelivered;
    host.scheduler.timers.cancel(this);
    if (setback !== 'reset') lead.abandon();
    const variant = ownSyn.onSetback?.(this.callOn(lead.path), setback, this.rivalWasReset);
    if (variant) {
      this.tryVariant(variant);
      return;
    }
    this.setback = setback;
    this.list.decline(leader.name, why);
    // In a race, only the waits since the peer has been known to be there say anything.
    if (setback === 'timeout') this.list.learn(leader.name, why, ordinary ? this.waits : lead.syn.sends);
    else if (!ownSyn.isCheap) this.list.learn(leader.name, why, Infinity);
    if (!ordinary) this.redial(setback === 'reset' ? 0 : ownSyn.pause);
    else if (ordinary.answer) this.finish(ordinary);
    else if (host.now - ordinary.syn.sentAt > PATIENT_WAIT) ordinary.repeatUnlessAnswered();
  }

  private tryVariant(variant: Extension): void {
    this.list.substitute(variant);
    this.redial(0);
  }

  /** From a timer, so that the old handshake has left its port. */
  private redial(pause: number): void {
    this.forget();
    this.host.scheduler.timers.fireBy(this, this.host.now + pause);
    this.host.scheduler.wantFlush();
  }

  private forget(): void {
    this.mayHaveDelivered ||= Boolean(this.ordinary?.mayHaveDelivered || this.lead?.mayHaveDelivered);
    this.ordinary = undefined;
    this.lead = undefined;
    this.rivalWasReset = false;
    this.setback = undefined;
    this.waits = 0;
    this.host.scheduler.timers.cancel(this);
  }

  private giveUp(failure: Failure, failed?: Handshake): void {
    for (const other of [this.ordinary, this.lead]) if (other !== failed) other?.abandon();
    this.forget();
    const { mayHaveDelivered } = this;
    const isReset = failure.code === 'ECONNREFUSED' || (failure.code === 'ECONNRESET' && !failure.detail);
    const told = mayHaveDelivered && isReset ? REFUSED_TOO_LATE : failure;
    this.endpoint.onConnectFailed({ ...told, mayHaveDelivered });
  }

  private callOn(path: Path): HandshakeContext {
    const { host, linkMss, endpoint } = this;
    return { host, path, settings: this.request.settings, linkMss, endpoint };
  }

  private attempt(): Failure | undefined {
    const { host, request } = this;
    if (host.isFull) return AT_LIMIT;
    const way = routeTo(host, request, this.remote);
    if ('code' in way) return way;
    this.list.narrowFor(way.path);
    const { remaining } = this.list;
    const mss = way.route.mtu - host.headerBytes(way.path);
    this.linkMss = mss;
    const objection = this.list.objection(remaining, mss);
    if (objection) return objection;
    this.endpoint.limitOptions(optionRoom(mss, request.settings.timestamps, remaining), this.declined);

    const schemes = remaining.filter(({ scheme }) => scheme);
    const leader = schemes.find(
      ({ scheme }, index) => scheme?.ownSyn && (index === 0 || scheme.ownSyn.isCheap),
    );
    this.leader = leader;
    // From a fixed port, a late answer to the last attempt must not fit this one.
    const clearance = this.attempts++ * ATTEMPT_SEQUENCE_SPACE;
    const open = (extensions: readonly Extension[], leads: boolean): Handshake | Failure => {
      const path = bindPath(host, request, way.path);
      if ('code' in path) return path;
      const timeWait = host.flows.find(path) as TimeWait | undefined;
      const opening = {
        settings: request.settings,
        route: way.route,
        iss: timeWait?.nextIss ?? (host.secrets.initialSequence(path, host.now) + clearance) | 0,
        stances: consult(extensions, (extension) =>
          leads && extension.sendsEarly && !this.ownSyn.isCheap
            ? `the SYN of '${leader?.name}' has no data`
            : extension.offer(this.callOn(path), leads && extension === leader),
        ),
        synOptions: request.synOptions,
      };
      const handshake = new Handshake(host, path, opening, this, this.giveUpAt);
      timeWait?.giveWay();
      host.flows.add(handshake, timeWait);
      // At the end of the turn, when the application has said all that it wants in the SYN.
      host.scheduler.wantOutput(handshake);
      return handshake;
    };

    if (leader) {
      const lead = open(
        remaining.filter((extension) => !extension.scheme || extension === leader),
        true,
      );
      if ('code' in lead) return lead;
      this.lead = lead;
      const mayRace =
        request.localPort === 0 &&
        !host.isFull &&
        !this.list.needs(this.leader) &&
        this.ownSyn.races(this.callOn(lead.path));
      if (!mayRace && this.tries === 1) host.scheduler.timers.fireBy(this, host.now + SECOND_SYN_AFTER);
      if (!mayRace) return undefined;
    }
    // A request in both SYNs of a race could be acted on twice.
    const ordinary = open(
      leader ? remaining.filter(({ sendsEarly, scheme }) => scheme || !sendsEarly) : remaining,
      false,
    );
    if ('code' in ordinary) return leader ? undefined : ordinary;
    this.ordinary = ordinary;
    return undefined;
  }
}

const SETBACKS: Record<SynFailure, string> = {
  reset: 'its SYN was refused',
  unreachable: 'its SYN drew an ICMP error',
  timeout: 'its SYN got no answer',
  declined: "the peer's SYN/ACK did not confirm it",
};
