import type { Segment } from '../engine/segment';
import type { Route } from '../link/link';
import type { Path } from '../wire/address';
import { Flag, MAX_WINDOW_FIELD } from '../wire/header';
import type { IcmpError } from '../wire/icmp';
import { ChallengeBudget } from './challenge-budget';
import { type Agreement, Connection } from './connection';
import type { Endpoint } from './endpoint';
import { type Declined, inspect, type Negotiation, type Outcome, type Session } from './extension';
import { Flow } from './flow';
import type { Host } from './host';
import { backOff, INITIAL_RTO } from './recovery/rtt';
import type { Failure, Settings } from './settings';
import { COOKIE_LIFETIME, type CookieTerms } from './syn-cookie';
import { commonTerms, ourTerms, peerTerms, type SynTerms, writeSynOptions } from './syn-options';
import type { TimeWait } from './time-wait';
import { Timestamps } from './timestamps';

/** RFC 9293 3.8.3 asks for at least three minutes of SYNs. */
const ACTIVE_TIMEOUT = 185_000;
/** A peer that has gone silent gets five more SYN/ACKs. */
const PASSIVE_TIMEOUT = 63_000;

/** An older echo has waited at the peer, or is false. */
const LONGEST_CREDIBLE_ECHO = 3000;

/** A dialer or a listener. It hears how each of its handshakes ends, exactly once. */
export interface HandshakeOwner {
  readonly typeOfService?: number;
  /** Returns the endpoint that the connection is to serve. */
  onEstablished(handshake: Handshake): Endpoint;
  onFailed(handshake: Handshake, failure: Failure): void;
}

export interface Opening {
  readonly owner: HandshakeOwner;
  readonly settings: Settings;
  readonly active: boolean;
  readonly route: Route;
  readonly iss: number;
  readonly negotiations: readonly Negotiation[];
  /** Extensions that are already off, and why. */
  readonly declined: Declined;
  /** The application's, for our SYN or SYN/ACK. */
  readonly synOptions: Buffer;
}

/** What is kept of the peer's SYN. */
interface PeerSyn {
  readonly irs: number;
  readonly terms: SynTerms;
  readonly tsVal: number;
  /** Undefined behind a SYN cookie. */
  readonly options: string | undefined;
}

const NO_SESSIONS: readonly Session[] = [];

function sessionsOf(outcomes: readonly Outcome[]): readonly Session[] {
  return outcomes.reduce(
    (sessions, { session }) => (session ? sessions.concat(session) : sessions),
    NO_SESSIONS,
  );
}

export function lacksRequiredSpace(settings: Settings, declined: Declined): Failure | undefined {
  if (!settings.requireOptionSpace) return undefined;
  const schemes = settings.extensions.filter(({ framingBytes }) => framingBytes !== undefined);
  if (schemes.some(({ name }) => declined[name] === undefined)) return undefined;
  const reasons = schemes.map(({ name }) => `${name}: ${declined[name]}`).join('; ');
  return {
    code: 'ERR_OPTION_SPACE_UNAVAILABLE',
    detail: `${reasons}. Turn the scheme on at the peer, or leave out requireOptionSpace to fall back to plain TCP.`,
  };
}

/** SYN-SENT and SYN-RECEIVED (RFC 9293 3.10.7.3 and 3.10.7.4). It holds no buffers. */
export class Handshake extends Flow {
  /** For the owner: its list of handshakes, and the TIME-WAIT entry that this one displaced. */
  older: Handshake | undefined = undefined;
  newer: Handshake | undefined = undefined;
  displaced: TimeWait | undefined = undefined;
  private terms: SynTerms;
  private peer: PeerSyn | undefined = undefined;
  private extensionOptions: readonly Buffer[];
  private tsOffset: number;
  private readonly giveUpAt: number;
  private rto = INITIAL_RTO;
  private sentAt = 0;
  private sends = 0;
  private challenges: ChallengeBudget | undefined = undefined;
  private timedByEcho = true;
  private softError: string | undefined = undefined;

  constructor(
    host: Host,
    path: Path,
    readonly opening: Opening,
  ) {
    super(host, path);
    const { settings, route, active } = opening;
    this.terms = ourTerms(settings, route.mtu - host.headerBytes(path), host.limits.receiveBufferBytes);
    this.extensionOptions = active ? opening.negotiations.map((negotiation) => negotiation.synOptions()) : [];
    this.tsOffset = settings.timestamps ? host.secrets.timestampOffset(path) : 0;
    this.giveUpAt = host.now + (active ? (settings.userTimeout ?? ACTIVE_TIMEOUT) : PASSIVE_TIMEOUT);
  }

  get state(): 'SYN-SENT' | 'SYN-RECEIVED' {
    return this.peer ? 'SYN-RECEIVED' : 'SYN-SENT';
  }

  /** Enters SYN-RECEIVED. Data in a SYN is not acknowledged, so the peer sends it again. */
  takeSyn(syn: Segment): void {
    this.recall(this.readSyn(syn));
    this.extensionOptions = this.opening.negotiations.map((negotiation) => negotiation.synOptions(syn));
  }

  output(): void {
    this.sendSyn();
    if (this.peer) this.host.flows.oweReset(this, this.opening.iss + 1);
    this.host.scheduler.timers.fireBy(this, Math.min(this.host.now + this.rto, this.giveUpAt));
  }

  sendSyn(): void {
    const { host, peer, opening } = this;
    const { writer } = host.engine;
    const flags = peer ? Flag.Syn | Flag.Ack : Flag.Syn;
    writer.begin(
      this.path,
      opening.iss,
      peer ? peer.irs + 1 : 0,
      flags,
      this.synWindow,
      opening.owner.typeOfService,
    );
    const stamps = { tsVal: Math.floor(host.now) + this.tsOffset, tsEcr: peer?.tsVal ?? 0 };
    writeSynOptions(writer, this.terms, stamps, this.extensionOptions, opening.synOptions);
    writer.commit();
    this.sentAt = host.now;
    this.sends++;
  }

  onTimer(): void {
    if (this.host.now >= this.giveUpAt) {
      this.fail({ code: this.softError ?? 'ETIMEDOUT' });
      return;
    }
    this.rto = backOff(this.rto);
    this.host.retransmits++;
    this.output();
  }

  onSegment(segment: Segment): void {
    const outcomes = this.conclude(segment);
    if (!outcomes) return;
    const reason = this.peer
      ? this.inSynReceived(segment, this.peer, outcomes)
      : this.inSynSent(segment, outcomes);
    if (reason) this.host.drop(reason);
  }

  /** Ends a handshake whose SYN left nothing but `terms`. */
  completeFromCookie(ack: Segment, terms: CookieTerms): void {
    const outcomes = this.conclude(ack);
    if (!outcomes) return;
    const irs = (ack.seq - 1) | 0;
    const peer = {
      irs,
      terms: { ...terms, timestamps: ack.hasTimestamps },
      tsVal: ack.tsVal,
      options: undefined,
    };
    this.recall(peer);
    // If another server sent the SYN/ACK, our timestamps must go on from that one's, or PAWS would drop them.
    const age = (Math.floor(this.host.now) + this.tsOffset - ack.tsEcr) | 0;
    if (age < 0 || age > COOKIE_LIFETIME) {
      this.tsOffset -= age;
      this.timedByEcho = false;
    }
    this.establish(ack, peer, outcomes);
  }

  /** Like Linux, an unfinished handshake takes any unreachable as final (RFC 5927 4.1 validates it). */
  onIcmp({ code, seq }: IcmpError): void {
    if (seq !== this.opening.iss || code === 'EMSGSIZE') this.host.drop('icmpIgnored');
    else if (code === 'ECONNREFUSED' && this.path.udpPort !== 0) {
      this.fail({
        code,
        detail: `nothing has UDP port ${this.path.udpPort} there. Start the peer, or set link.peerPort.`,
      });
    } else if (this.opening.active || code === 'ECONNREFUSED') this.fail({ code });
    else this.softError = code;
  }

  /** The ABORT call. */
  shutDown(): void {
    if (this.peer) {
      this.host.engine.writer.begin(this.path, this.opening.iss + 1, 0, Flag.Rst, 0);
      this.host.engine.writer.commit();
    }
    this.fail({ code: 'ECONNABORTED' });
    this.host.scheduler.wantFlush();
  }

  private get synWindow(): number {
    return Math.min(MAX_WINDOW_FIELD, this.host.limits.receiveBufferBytes);
  }

  private acknowledgesSyn(segment: Segment): boolean {
    return segment.ack === ((this.opening.iss + 1) | 0);
  }

  private recall(peer: PeerSyn): void {
    this.peer = peer;
    this.terms = commonTerms(this.terms, peer.terms);
  }

  /** Reads the segment as the extensions would if it ended the handshake. Undefined if they drop it. */
  private conclude(segment: Segment): Outcome[] | undefined {
    const outcomes = this.opening.negotiations.map((negotiation) => negotiation.conclude(segment));
    const rejection = inspect(sessionsOf(outcomes), segment);
    if (rejection) this.host.drop(rejection.reason);
    return rejection ? undefined : outcomes;
  }

  private readSyn(syn: Segment): PeerSyn {
    return {
      irs: syn.seq,
      terms: peerTerms(syn, this.path.remote),
      tsVal: syn.tsVal,
      options: syn.optionsText(),
    };
  }

  // These two return the reason if they drop the segment.
  private inSynSent(segment: Segment, outcomes: Outcome[]): string | undefined {
    const hasAck = segment.has(Flag.Ack);
    if (hasAck && !this.acknowledgesSyn(segment)) return this.refuseAck(segment);
    if (segment.has(Flag.Rst)) {
      if (!hasAck) return 'badReset';
      this.fail({ code: 'ECONNREFUSED' });
    } else if (!segment.has(Flag.Syn)) {
      return 'noSyn';
    } else if (hasAck) {
      const peer = this.readSyn(segment);
      this.recall(peer);
      this.establish(segment, peer, outcomes);
    } else {
      this.takeSyn(segment);
      this.sendSyn();
    }
    return undefined;
  }

  private inSynReceived(segment: Segment, peer: PeerSyn, outcomes: Outcome[]): string | undefined {
    const ahead = (segment.seq - peer.irs - 1) | 0;
    const inWindow = ahead >= 0 && ahead < this.synWindow;
    if (segment.has(Flag.Rst)) {
      if (ahead === 0) this.fail({ code: 'ECONNREFUSED' });
      else if (inWindow) this.challenge();
      return ahead === 0 ? undefined : 'badReset';
    }
    if (this.terms.timestamps && !segment.hasTimestamps) return 'noTimestamps';
    if (segment.has(Flag.Syn) && inWindow && !this.opening.active) {
      this.fail({ code: 'ECONNRESET' });
      return 'unexpectedSyn';
    }
    // A simultaneous open ends with a SYN/ACK whose SYN we already have (RFC 9293 A.2).
    const acceptable = segment.has(Flag.Syn) ? ahead === -1 && segment.has(Flag.Ack) : inWindow;
    if (!acceptable || (this.terms.timestamps && ((segment.tsVal - peer.tsVal) | 0) < 0)) {
      this.challenge();
      return segment.has(Flag.Syn) ? 'duplicateSyn' : 'outOfWindow';
    }
    if (!segment.has(Flag.Ack)) return 'noAck';
    if (!this.acknowledgesSyn(segment)) return this.refuseAck(segment);
    this.establish(segment, peer, outcomes);
    return undefined;
  }

  /** The SYN/ACK is the one acknowledgement that means the same whatever the extensions decide. */
  private challenge(): void {
    this.challenges ??= new ChallengeBudget();
    if (this.challenges.take(this.host)) this.sendSyn();
  }

  /** Karn's rule (RFC 6298 3): only a timestamp can time a repeated SYN. Negative if nothing can. */
  private measureRtt(segment: Segment, timestamps: Timestamps | undefined): number {
    const { now } = this.host;
    if (this.sends === 1) return now - this.sentAt;
    const age = timestamps && this.timedByEcho ? timestamps.elapsed(segment, now) : -1;
    return age <= LONGEST_CREDIBLE_ECHO ? age : -1;
  }

  private refuseAck(segment: Segment): string {
    this.host.reset(segment, this.path);
    return 'badAck';
  }

  private establish(segment: Segment, peer: PeerSyn, outcomes: Outcome[]): void {
    const { host, opening, terms } = this;
    let { declined } = opening;
    outcomes.forEach((outcome, index) => {
      if (outcome.declined)
        declined = { ...declined, [opening.negotiations[index].extension.name]: outcome.declined };
    });
    const failure = lacksRequiredSpace(opening.settings, declined);
    if (failure) {
      host.reset(segment, this.path);
      this.fail(failure);
      return;
    }
    const timestamps = terms.timestamps ? new Timestamps(this.tsOffset, peer.tsVal, host.now) : undefined;
    const agreement: Agreement = {
      settings: opening.settings,
      iss: opening.iss,
      irs: peer.irs,
      mss: Math.min(terms.mss, peer.terms.mss),
      sndShift: terms.shift === undefined ? undefined : peer.terms.shift,
      rcvShift: terms.shift,
      rcvWnd: this.synWindow,
      sack: terms.sack,
      timestamps,
      sessions: sessionsOf(outcomes),
      declined,
      peerSynOptions: peer.options,
      rtt: this.measureRtt(segment, timestamps),
      synTimedOut: this.rto > INITIAL_RTO,
    };
    const connection = new Connection(host, this.path, agreement, opening.owner.onEstablished(this));
    host.flows.add(connection, this);
    connection.start(segment);
  }

  private fail(failure: Failure): void {
    // The owner may put another flow on this path, so it goes first and the port stays ours.
    this.opening.owner.onFailed(this, failure);
    this.host.flows.remove(this);
  }
}
