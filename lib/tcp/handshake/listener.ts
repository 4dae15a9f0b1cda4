import type { Segment } from '../../engine/segment';
import type { Route } from '../../link/link';
import { type Address, coversScoped, type Path, type ScopedAddress, sameAddress } from '../../packet/address';
import { Flag } from '../../packet/header';
import { Chain } from '../../util/chain';
import { resetSender } from '../common/reset';
import { PASSIVE_OPEN_TIMEOUT } from '../common/timing';
import { Endpoint } from '../connection/endpoint';
import type { Settings } from '../connection/settings';
import type { TimeWait } from '../connection/time-wait';
import type { HandshakeContext } from '../extension/negotiation';
import type { FlowServices } from '../flows/flow';
import type { PortListener, SendSequence } from '../flows/port-table';
import { Handover } from './handover';
import { Handshake, type HandshakeOwner } from './handshake';
import { lacksRequiredSpace, Negotiations, unwrap } from './negotiations';
import { StatelessResponder } from './stateless';

export type SynCookiePolicy = 'auto' | 'always' | 'never';

export interface ListenerOptions {
  readonly settings: Settings;
  readonly backlog: number;
  readonly synCookies: SynCookiePolicy;
  /** Returns the application's options for the SYN/ACK, or the reason to drop the SYN. */
  screenSyn(syn: Segment, path: Path): Buffer | string;
  onAccept(endpoint: Endpoint): void;
}

/** The LISTEN state (RFC 9293 3.10.7.2). Its private methods that take a SYN return the reason if they drop it. */
export class Listener implements HandshakeOwner, PortListener {
  /** The handshakes in SYN-RECEIVED, which the backlog counts. */
  private readonly pending = new Chain<Handshake>();
  private pendingCount = 0;
  /** The TIME-WAIT entries that pending handshakes have taken the place of. */
  private readonly displaced = new Map<Handshake, TimeWait>();
  /** The connections that started early, and whose SYN/ACK is not yet acknowledged. */
  private earlyCount = 0;
  private readonly stateless: StatelessResponder;
  private isClosed = false;

  constructor(
    private readonly host: FlowServices,
    private readonly locals: readonly ScopedAddress[],
    readonly port: number,
    private readonly options: ListenerOptions,
  ) {
    this.stateless = new StatelessResponder(host, options.settings, this, options.synCookies !== 'never');
    host.ports.addListener(this);
  }

  get usesTimestamps(): boolean {
    return this.options.settings.timestamps;
  }

  covers(address: Address, scope: number): boolean {
    return this.locals.some((local) => coversScoped(local, address, scope));
  }

  overlaps(other: ScopedAddress): boolean {
    return (
      this.covers(other.address, other.scope) ||
      this.locals.some(({ address, scope }) => coversScoped(other, address, scope))
    );
  }

  /** If other stacks take over the port, this returns the handover, and calls `onHandedOver` when that ends. */
  close(onHandedOver: () => void): Handover | undefined {
    const { host } = this;
    const finish = (): void => {
      for (const handshake of this.pending.toArray()) handshake.shutDown();
      host.ports.letGo(this.port);
    };
    this.isClosed = true;
    if (!host.ports.removeListener(this, this.locals)) return void finish();
    const onEnd = (): void => {
      finish();
      onHandedOver();
    };
    return new Handover(host, () => this.pendingCount > 0, onEnd);
  }

  /** Takes a segment that has no flow or, with `isReopening`, a SYN that the path's TIME-WAIT entry has let through. */
  onSegment(segment: Segment, path: Path, route: Route, isReopening: boolean): void {
    const { host } = this;
    const context = {
      host,
      path,
      settings: this.options.settings,
      linkMss: route.mtu - host.headerBytes(path),
    };
    for (const extension of context.settings.extensions) {
      const objection = extension.authenticate?.(segment, context);
      if (!objection) continue;
      host.counters.drop(objection);
      return;
    }
    let reason: string | undefined = segment.isExtended ? 'badDataOffset' : 'noSyn';
    // A pending handshake has a flow of its own, so an ACK that comes here is good only if it returns a cookie.
    if (segment.has(Flag.Ack)) reason = this.stateless.onAck(segment, context);
    else if (segment.has(Flag.Syn))
      reason = this.onSyn(segment, context, isReopening ? (host.flows.find(path) as TimeWait) : undefined);
    if (reason) host.counters.drop(reason);
  }

  onEstablished(handshake: Handshake): Endpoint {
    this.forget(handshake);
    const endpoint = new Endpoint(this.host);
    // The application hears of the connection after this batch. This user stands in until `onAccept` makes a socket.
    endpoint.user = {
      onActivity: () =>
        endpoint.connection ? this.options.onAccept(endpoint) : this.host.counters.drop('synOptionsTooLarge'),
      wantsOptions: () => true,
    };
    return endpoint;
  }

  onFailed(handshake: Handshake): void {
    // A SYN that led nowhere may have been an old duplicate, so TIME-WAIT comes back (RFC 9293 3.6.1).
    this.displaced.get(handshake)?.replace(handshake);
    this.forget(handshake);
  }

  onConnectionClosed(path: Path, sequence: SendSequence): void {
    this.stateless.onConnectionClosed(path, sequence);
  }

  private forget(handshake: Handshake): void {
    // A handshake that came from a cookie, or started early, was never pending.
    if (!handshake.older && this.pending.oldest !== handshake) return;
    this.pending.remove(handshake);
    this.displaced.delete(handshake);
    this.pendingCount--;
    this.host.counters.addPendingHandshakes(-1);
  }

  private onSyn(syn: Segment, context: HandshakeContext, timeWait: TimeWait | undefined): string | undefined {
    const unreadable = this.read(syn, context);
    if (unreadable) return unreadable;
    const synOptions = this.options.screenSyn(syn, context.path);
    if (typeof synOptions === 'string') return synOptions;
    return this.answer(
      syn,
      context,
      Negotiations.answering(context.settings.extensions, syn, context),
      synOptions,
      timeWait,
    );
  }

  /** The checks that come before the application sees the SYN. */
  private read(syn: Segment, context: HandshakeContext): string | undefined {
    const { path } = context;
    const { extensions } = context.settings;
    if (path.localPort === path.remotePort && sameAddress(path.local, path.remote) && path.udpPort === 0)
      return 'badAddress';
    const rejection = unwrap(extensions, syn);
    if (rejection) return rejection.reason;
    // A Data Offset below 5 asks for a scheme that we do not have. If we have another, a reset lets the client try that
    // without waiting for a timeout.
    if (syn.isUnclaimed)
      return extensions.some(({ scheme }) => scheme)
        ? this.refuse(syn, path, 'badDataOffset')
        : 'badDataOffset';
    if (!syn.readOptions()) return 'malformedOption';
    for (const extension of extensions) {
      const refusal = extension.screen?.(syn, context);
      if (refusal) return refusal.reason;
    }
    return this.host.isFull ? 'connectionLimit' : undefined;
  }

  /** Answers in one of three ways: by starting the connection at once, with a cookie, or by entering SYN-RECEIVED. */
  private answer(
    syn: Segment,
    context: HandshakeContext,
    negotiations: Negotiations,
    synOptions: Buffer,
    timeWait: TimeWait | undefined,
  ): string | undefined {
    const { host } = this;
    const { settings, backlog, synCookies } = this.options;
    const { path, linkMss } = context;
    const hasOwnCookie = negotiations.iss !== undefined;
    // The application has just run, and may have closed the server.
    if (this.isClosed || timeWait?.slot === -1) return 'noConnection';
    if (lacksRequiredSpace(settings, negotiations.declined))
      return this.refuse(syn, path, 'optionSpaceRequired');
    // If the options do not fit in the SYN/ACK, one extension is turned off and the SYN is answered afresh.
    const answerWithLess = (isStateless: boolean): string | undefined => {
      const fewer = negotiations.withOneLess(syn, isStateless);
      if (!fewer) return this.refuse(syn, path, 'synOptionsTooLarge');
      return this.answer(syn, context, fewer, synOptions, isStateless ? undefined : timeWait);
    };

    const mayStartEarly =
      this.earlyCount < host.limits.earlyConnections && !negotiations.has('afterFinalAck');
    const early = mayStartEarly ? negotiations.earlyOpening : undefined;
    const isCrowded =
      !early &&
      (this.pendingCount >= backlog || host.counters.pendingHandshakes >= host.limits.pendingHandshakes);
    // The ACK of a cookie would meet the TIME-WAIT entry, so a reopening keeps state if it can.
    const wantsCookie =
      !early && !timeWait && (synCookies === 'always' || (synCookies === 'auto' && isCrowded));
    if (wantsCookie || hasOwnCookie) {
      timeWait?.shutDown();
      const reason = this.stateless.answer(syn, context, negotiations, synOptions);
      if (reason === 'synOptionsTooLarge') return answerWithLess(true);
      return reason && this.refuse(syn, path, reason);
    }
    if (isCrowded) return 'backlogFull';
    // A connection that is still open on this path may have passed the SYN on.
    if (!timeWait && syn.slot >= 0 && host.flows.find(path)) return 'unexpectedSyn';

    const iss = timeWait?.nextIss ?? host.secrets.initialSequence(path, host.now);
    const parameters = { settings, linkMss, iss, negotiations, synOptions };
    const handshake = new Handshake(host, path, parameters, this, host.now + PASSIVE_OPEN_TIMEOUT);
    handshake.takeSyn(syn, early !== undefined);
    if (synOptions.length + negotiations.list.length > 0 && !handshake.syn.compose(true).fits)
      return answerWithLess(false);
    host.flows.add(handshake, timeWait);
    if (early) {
      this.earlyCount++;
      handshake.startEarly(syn, early, () => this.earlyCount--);
      return undefined;
    }
    if (timeWait) this.displaced.set(handshake, timeWait);
    this.pending.append(handshake);
    this.pendingCount++;
    host.counters.addPendingHandshakes(1);
    handshake.output();
    return undefined;
  }

  private refuse(syn: Segment, path: Path, reason: string): string {
    resetSender(this.host.engine.writer, syn, path);
    return reason;
  }
}
