import type { Segment } from '../../engine/segment';
import type { Route } from '../../link/link';
import { type Address, covers, type Path, type ScopedAddress, sameAddress } from '../../packet/address';
import { Flag } from '../../packet/header';
import { Chain } from '../../util/chain';
import { Endpoint } from '../connection/endpoint';
import { PASSIVE_TIMEOUT } from '../connection/pending-syn-ack';
import type { Settings } from '../connection/settings';
import type { TimeWait } from '../connection/time-wait';
import { type HandshakeContext, lacksRequiredSpace, unwrap } from '../extension/negotiation';
import type { Host } from '../host/host';
import type { SendSequence } from './closed-connections';
import { Handshake, type HandshakeOwner } from './handshake';
import { answerSyn, shedOne } from './negotiations';
import { StatelessResponder } from './stateless';
import type { Opening } from './syn-sender';

export type SynCookiePolicy = 'auto' | 'always' | 'never';

export interface ListenerOptions {
  readonly settings: Settings;
  readonly backlog: number;
  readonly synCookies: SynCookiePolicy;
  /** Returns the application's options for the SYN/ACK, or the reason to drop the SYN. */
  screenSyn(syn: Segment, path: Path): Buffer | string;
  onAccept(endpoint: Endpoint): void;
}

/** The LISTEN state (RFC 9293 3.10.7.2). */
export class Listener implements HandshakeOwner {
  private readonly pending = new Chain<Handshake>();
  private readonly stateless: StatelessResponder;
  private pendingCount = 0;
  /** Connections that started early, and whose SYN/ACK is not yet acknowledged. */
  private earlyCount = 0;
  private closed = false;

  constructor(
    private readonly host: Host,
    private readonly locals: readonly ScopedAddress[],
    readonly port: number,
    private readonly options: ListenerOptions,
  ) {
    this.stateless = new StatelessResponder(this, options.synCookies !== 'never');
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
    const call = {
      host: this.host,
      path,
      settings: this.settings,
      linkMss: route.mtu - this.host.headerBytes(path),
    };
    let reason: string | undefined = segment.isExtended ? 'badDataOffset' : 'noSyn';
    if (segment.has(Flag.Ack)) reason = this.stateless.onAck(segment, call, route);
    else if (segment.has(Flag.Syn)) reason = this.onSyn(segment, call, route, timeWait);
    if (reason) this.host.drop(reason);
  }

  onEstablished(handshake: Handshake): Endpoint {
    this.forget(handshake);
    const endpoint = new Endpoint();
    endpoint.user = {
      onActivity: () =>
        endpoint.connection ? this.options.onAccept(endpoint) : this.host.drop('synOptionsTooLarge'),
      wantsOptions: () => true,
    };
    return endpoint;
  }

  /** For a connection on this port that has ended. */
  onClosed(path: Path, sequence: SendSequence): void {
    this.stateless.onClosed(path, sequence, this.host.now);
  }

  onFailed(handshake: Handshake): void {
    // RFC 9293 3.6.1: a SYN that led nowhere may have been an old duplicate.
    handshake.displaced?.resume(handshake);
    this.forget(handshake);
  }

  private forget(handshake: Handshake): void {
    // One that came from a cookie, or started early, was never pending.
    if (!handshake.older && this.pending.oldest !== handshake) return;
    this.pending.remove(handshake);
    this.pendingCount--;
    this.host.pendingHandshakes--;
  }

  // These return the reason if they drop the SYN.
  private read(syn: Segment, call: HandshakeContext): string | undefined {
    const { path } = call;
    const { extensions } = this.settings;
    if (path.localPort === path.remotePort && sameAddress(path.local, path.remote) && path.udpPort === 0)
      return 'badAddress';
    const rejection = unwrap(extensions, syn);
    if (rejection) return rejection.reason;
    if (syn.isUnclaimed) {
      // A peer that asks for longer headers should hear at once that we have other ways.
      if (extensions.some(({ scheme }) => scheme)) this.host.reset(syn, path);
      return 'badDataOffset';
    }
    if (!syn.readOptions()) return 'malformedOption';
    for (const extension of extensions) {
      const refusal = extension.screen?.(syn, call);
      if (refusal) return refusal.reason;
    }
    return this.host.isFull ? 'connectionLimit' : undefined;
  }

  private onSyn(
    syn: Segment,
    call: HandshakeContext,
    route: Route,
    timeWait: TimeWait | undefined,
  ): string | undefined {
    const { options, settings } = this;
    const { path } = call;
    const unreadable = this.read(syn, call);
    if (unreadable) return unreadable;
    const synOptions = options.screenSyn(syn, path);
    if (typeof synOptions === 'string') return synOptions;
    const stances = answerSyn(settings.extensions, syn, call);
    return this.answer(syn, call, { settings, route, iss: 0, stances, synOptions }, timeWait);
  }

  private answer(
    syn: Segment,
    call: HandshakeContext,
    opening: Opening,
    timeWait: TimeWait | undefined,
  ): string | undefined {
    const { host, options, settings } = this;
    const { path } = call;
    const { stances, synOptions, route } = opening;
    const { negotiations } = stances;
    const isSealed = negotiations.some(({ sealed }) => sealed);
    // The application has just run, and may have closed the server.
    if (this.closed || timeWait?.slot === -1) return 'noConnection';
    if (lacksRequiredSpace(settings, stances.declined)) return this.refuse(syn, path, 'optionSpaceRequired');
    const answerWithLess = (isStateless: boolean): string | undefined => {
      const fewer = shedOne(stances, syn, isStateless);
      if (!fewer) return this.refuse(syn, path, 'synOptionsTooLarge');
      return this.answer(syn, call, { ...opening, stances: fewer }, isStateless ? undefined : timeWait);
    };

    const mayStartEarly =
      this.earlyCount < host.limits.earlyConnections &&
      !negotiations.some(({ needsFinalAck }) => needsFinalAck);
    const early = mayStartEarly ? negotiations.find((negotiation) => negotiation.early)?.early : undefined;
    const crowded =
      !early &&
      (this.pendingCount >= options.backlog || host.pendingHandshakes >= host.limits.pendingHandshakes);
    // The ACK of a cookie would meet the TIME-WAIT entry, so a reopening keeps state if it can.
    const useCookie =
      !early && !timeWait && (options.synCookies === 'always' || (options.synCookies === 'auto' && crowded));
    if (useCookie || isSealed) {
      timeWait?.shutDown();
      const reason = this.stateless.answer(syn, call, opening);
      if (reason === 'synOptionsTooLarge') return answerWithLess(true);
      return reason && this.refuse(syn, path, reason);
    }
    if (crowded) return 'backlogFull';
    // A living connection may have disowned the SYN.
    if (!timeWait && syn.slot >= 0 && host.flows.find(path)) return 'unexpectedSyn';

    const iss = timeWait?.nextIss ?? host.secrets.initialSequence(path, host.now);
    const handshake = new Handshake(
      host,
      path,
      { settings, route, iss, stances, synOptions },
      this,
      host.now + PASSIVE_TIMEOUT,
    );
    handshake.takeSyn(syn, early && Infinity);
    if (synOptions.length + negotiations.length > 0 && !handshake.syn.compose(true).fits)
      return answerWithLess(false);
    timeWait?.giveWay();
    host.flows.add(handshake, timeWait);
    if (early) {
      this.earlyCount++;
      handshake.acceptEarly(syn, early, () => this.earlyCount--);
      return undefined;
    }
    handshake.displaced = timeWait;
    this.pending.append(handshake);
    this.pendingCount++;
    host.pendingHandshakes++;
    handshake.output();
    return undefined;
  }

  private refuse(syn: Segment, path: Path, reason: string): string {
    this.host.reset(syn, path);
    return reason;
  }
}
