import type { Segment } from '../engine/segment';
import type { Route } from '../link/link';
import { Chain } from '../util/chain';
import { type Address, covers, type Path, type ScopedAddress, sameAddress } from '../wire/address';
import { Flag, NO_BYTES } from '../wire/header';
import { Endpoint } from './endpoint';
import { type Extension, type Negotiation, NONE_DECLINED } from './extension';
import { Handshake, type HandshakeOwner, lacksRequiredSpace, type Opening } from './handshake';
import type { Host } from './host';
import type { Settings } from './settings';
import { COOKIE_LIFETIME, makeCookie, openCookie } from './syn-cookie';
import { peerTerms } from './syn-options';
import type { TimeWait } from './time-wait';

export type SynCookiePolicy = 'auto' | 'always' | 'never';

export interface ListenerOptions {
  readonly settings: Settings;
  readonly backlog: number;
  readonly synCookies: SynCookiePolicy;
  /** Returns the application's options for the SYN/ACK, or the reason to drop the SYN. */
  screenSyn(syn: Segment, path: Path): Buffer | string;
  onAccept(endpoint: Endpoint): void;
}

type Answers = Pick<Opening, 'negotiations' | 'declined'>;

/** The LISTEN state (RFC 9293 3.10.7.2). */
export class Listener implements HandshakeOwner {
  private readonly pending = new Chain<Handshake>();
  private pendingCount = 0;
  private cookiesValidUntil = -Infinity;
  private closed = false;

  constructor(
    private readonly host: Host,
    private readonly locals: readonly ScopedAddress[],
    readonly port: number,
    private readonly options: ListenerOptions,
  ) {
    host.ports.addListener(this);
  }

  get settings(): Settings {
    return this.options.settings;
  }

  covers(address: Address): boolean {
    return this.locals.some((local) => covers(local.address, address));
  }

  overlaps(address: Address): boolean {
    return this.covers(address) || this.locals.some((local) => covers(address, local.address));
  }

  close(): void {
    this.closed = true;
    for (const handshake of this.pending.toArray()) handshake.shutDown();
    const { ports, flows } = this.host;
    ports.removeListener(this);
    if (!ports.isInTheWay(this.port)) return;
    for (const flow of flows.all())
      if (flow.state === 'TIME-WAIT' && flow.path.localPort === this.port) flow.shutDown();
  }

  /** For a segment that is not a reset and belongs to no flow, or a SYN that may end `timeWait`. */
  onSegment(segment: Segment, path: Path, route: Route, timeWait?: TimeWait): void {
    let reason: string | undefined = 'noSyn';
    if (segment.has(Flag.Ack)) reason = this.onAck(segment, path, route);
    else if (segment.has(Flag.Syn)) reason = this.onSyn(segment, path, route, timeWait);
    if (reason) this.host.drop(reason);
  }

  onEstablished(handshake: Handshake): Endpoint {
    this.forget(handshake);
    const endpoint = new Endpoint();
    endpoint.user = { onActivity: () => this.options.onAccept(endpoint), wantsOptions: () => true };
    return endpoint;
  }

  onFailed(handshake: Handshake): void {
    // RFC 9293 3.6.1: a SYN that led nowhere may have been an old duplicate.
    handshake.displaced?.resume(handshake);
    this.forget(handshake);
  }

  private forget(handshake: Handshake): void {
    // One that came from a cookie was never pending.
    if (!handshake.older && this.pending.oldest !== handshake) return;
    this.pending.remove(handshake);
    this.pendingCount--;
    this.host.pendingHandshakes--;
  }

  // These two return the reason if they drop the segment.
  private onSyn(syn: Segment, path: Path, route: Route, timeWait: TimeWait | undefined): string | undefined {
    const { host, options } = this;
    if (path.localPort === path.remotePort && sameAddress(path.local, path.remote) && path.udpPort === 0)
      return 'badAddress';
    if (!syn.readOptions()) return 'malformedOption';
    if (host.isFull) return 'connectionLimit';
    const crowded =
      this.pendingCount >= options.backlog || host.pendingHandshakes >= host.limits.pendingHandshakes;
    // The ACK of a cookie would meet the TIME-WAIT entry, so a reopening always keeps state.
    const stateless =
      !timeWait && (options.synCookies === 'always' || (options.synCookies === 'auto' && crowded));
    if (crowded && !stateless) return 'backlogFull';

    const synOptions = options.screenSyn(syn, path);
    if (typeof synOptions === 'string') return synOptions;
    // The application has just run, and may have closed the server.
    if (this.closed || timeWait?.slot === -1) return 'noConnection';
    const answers = this.consult((extension) => extension.answer(syn));
    if (lacksRequiredSpace(this.settings, answers.declined)) {
      host.reset(syn, path);
      return 'optionSpaceRequired';
    }

    const iss = stateless
      ? makeCookie(
          host.secrets,
          path,
          syn.seq,
          { ...peerTerms(syn, path.remote), extended: answers.negotiations.length > 0 },
          host.now,
        )
      : (timeWait?.nextIss ?? host.secrets.initialSequence(path, host.now));
    const handshake = this.open(path, route, iss, answers, synOptions);
    handshake.takeSyn(syn);
    if (stateless) {
      this.cookiesValidUntil = host.now + COOKIE_LIFETIME;
      handshake.sendSyn();
    } else {
      timeWait?.giveWay();
      host.flows.add(handshake, timeWait);
      handshake.displaced = timeWait;
      this.pending.append(handshake);
      this.pendingCount++;
      host.pendingHandshakes++;
      handshake.output();
    }
    return undefined;
  }

  private onAck(ack: Segment, path: Path, route: Route): string | undefined {
    const { host } = this;
    const fromOthers = host.secrets.sharedCookieEpoch !== undefined && this.options.synCookies !== 'never';
    const fromUs = host.now < this.cookiesValidUntil;
    const expected = (fromOthers || fromUs) && !ack.has(Flag.Syn);
    const terms = expected ? openCookie(host.secrets, path, ack, host.now) : undefined;
    if (!terms) {
      // It may have overtaken the segment that returns one of our cookies, so a reset could end a good connection.
      if (!fromUs) host.reset(ack, path);
      return expected ? 'badCookie' : 'noConnection';
    }
    if (host.isFull) return 'connectionLimit';
    const answers = this.consult((extension) =>
      terms.extended ? extension.resume(ack) : "the peer's SYN did not offer it",
    );
    const handshake = this.open(path, route, (ack.ack - 1) | 0, answers, NO_BYTES);
    host.flows.add(handshake);
    handshake.completeFromCookie(ack, terms);
    host.flows.remove(handshake);
    return undefined;
  }

  private consult(ask: (extension: Extension) => Negotiation | string): Answers {
    const negotiations: Negotiation[] = [];
    let declined = NONE_DECLINED;
    for (const extension of this.settings.extensions) {
      const answer = ask(extension);
      if (typeof answer === 'string') declined = { ...declined, [extension.name]: answer };
      else negotiations.push(answer);
    }
    return { negotiations, declined };
  }

  private open(path: Path, route: Route, iss: number, answers: Answers, synOptions: Buffer): Handshake {
    const { negotiations, declined } = answers;
    const opening = {
      owner: this,
      settings: this.settings,
      active: false,
      route,
      iss,
      negotiations,
      declined,
      synOptions,
    };
    return new Handshake(this.host, path, opening);
  }
}
