import { SegmentOwner } from '../../engine/layout';
import type { Segment } from '../../engine/segment';
import type { Path } from '../../packet/address';
import { Flag, NO_BYTES } from '../../packet/header';
import { resetSender } from '../common/reset';
import { COOKIE_LIFETIME } from '../common/secrets';
import type { SynTerms } from '../common/syn-terms';
import type { Endpoint } from '../connection/endpoint';
import type { Settings } from '../connection/settings';
import type { Extension, HandshakeContext, RestoredHandshake } from '../extension/negotiation';
import type { Rejection } from '../extension/rejection';
import type { FlowServices } from '../flows/flow';
import type { SendSequence } from '../flows/port-table';
import { ClosedConnections } from './closed-connections';
import { agreeToEcnInCookie } from './ecn-cookie';
import { Handshake, type HandshakeOwner } from './handshake';
import { CROWDED_OUT, lacksRequiredSpace, Negotiations, unwrap } from './negotiations';
import { makeCookie, openCookie } from './syn-cookie';
import { SynSender } from './syn-sender';

const NO_ROOM = 'a SYN cookie has no room for it';

/**
 * Runs a server's handshakes that leave nothing behind. Their state travels in an extension's `HandshakeCookie` if
 * there is one, and otherwise in a SYN cookie (RFC 4987 3.6), which has room for much less.
 */
export class StatelessResponder {
  /** Until when an ACK may bring back a cookie that we sent under pressure. */
  private cookiesValidUntil = -Infinity;
  private readonly closed = new ClosedConnections();
  /** The extensions that can go behind a SYN cookie. */
  private readonly statelessExtensions: readonly Extension[];

  constructor(
    private readonly host: FlowServices,
    private readonly settings: Settings,
    private readonly owner: HandshakeOwner,
    private readonly acceptsCookies: boolean,
  ) {
    this.statelessExtensions = settings.extensions.filter(({ keeps }) => keeps === 'nothing');
  }

  /** Sends the SYN/ACK. Returns the reason if the SYN must be refused instead. */
  answer(
    syn: Segment,
    context: HandshakeContext,
    offered: Negotiations,
    synOptions: Buffer,
  ): string | undefined {
    const { host, settings, statelessExtensions } = this;
    if (offered.iss !== undefined) {
      const kept = offered.without(({ extension, iss }) =>
        iss === undefined && extension.keeps === 'state' ? NO_ROOM : undefined,
      );
      return this.send(syn, context, kept, synOptions) ? undefined : 'synOptionsTooLarge';
    }
    this.cookiesValidUntil = host.now + COOKIE_LIFETIME;
    if (this.answerWithExtensionCookie(syn, context, offered, synOptions)) return undefined;

    let negotiations = offered;
    if (statelessExtensions.length < settings.extensions.length) {
      // The SYN is read again, as a server that had only these extensions would read it.
      syn.reload();
      unwrap(statelessExtensions, syn);
      syn.readOptions();
      const fitting = statelessExtensions.filter(({ name }) => offered.declined[name] !== CROWDED_OUT);
      negotiations = Negotiations.answering(fitting, syn, context);
    }
    negotiations = negotiations.without(({ needsState }) => (needsState ? NO_ROOM : undefined));
    const scheme = numberOfScheme(statelessExtensions, negotiations);
    if (settings.requireOptionSpace && scheme === 0) return 'optionSpaceRequired';
    const terms = { ...negotiations.peerTerms(syn, context.path.remote), scheme };
    const cookie = makeCookie(host.secrets, context.path, syn.seq, terms, host.now);
    return this.send(syn, context, negotiations, synOptions, cookie) ? undefined : 'synOptionsTooLarge';
  }

  /** Takes an ACK that belongs to no flow. Returns the reason if it is dropped. */
  onAck(ack: Segment, context: HandshakeContext): string | undefined {
    const { host, closed } = this;
    const { path } = context;
    const isSyn = ack.has(Flag.Syn);
    const decoded = isSyn ? undefined : this.decodeExtensionCookies(ack, context);
    // The application may have run, and closed the server.
    if (!host.ports.listenerAt(path)) return 'noConnection';
    if (closed.hadCookie(path, ack.ack, host.now)) {
      resetSender(host.engine.writer, ack, path);
      return 'noConnection';
    }
    if (decoded && 'negotiation' in decoded) return this.restore(ack, context, decoded);

    const mayBeOurs = host.now < this.cookiesValidUntil;
    const mayBeShared = host.secrets.sharedCookieEpoch !== undefined && this.acceptsCookies;
    const mayHaveCookie = (mayBeOurs || mayBeShared) && !isSyn;
    const terms = mayHaveCookie ? openCookie(host.secrets, path, ack, host.now) : undefined;
    if (terms)
      return this.complete(
        ack,
        context,
        this.resumeBehindSynCookie(context, terms.scheme),
        terms,
        undefined,
        this.owner,
      );
    if (decoded) {
      if (typeof decoded.action === 'object' && 'answer' in decoded.action) decoded.action.answer();
      return decoded.reason;
    }
    if (ack.isExtended && !this.settings.extensions.some(({ scheme }) => scheme)) return 'badDataOffset';
    // It may have overtaken the segment that returns one of our cookies, so a reset could end a good connection.
    const isStray = !mayBeOurs || closed.awaited(path, ack.ack, host.now);
    if (isStray && host.link.ownerOf(path) === SegmentOwner.Us) resetSender(host.engine.writer, ack, path);
    return mayHaveCookie ? 'badCookie' : 'noConnection';
  }

  onConnectionClosed(path: Path, sequence: SendSequence): void {
    if (this.host.now < this.cookiesValidUntil) this.closed.add(path, sequence, this.host.now);
  }

  /** Returns false if no extension has a cookie for this SYN, or the SYN/ACK has no room for it. */
  private answerWithExtensionCookie(
    syn: Segment,
    context: HandshakeContext,
    offered: Negotiations,
    synOptions: Buffer,
  ): boolean {
    const { extensions } = this.settings;
    const kept = offered.without(({ extension, needsState }) =>
      needsState || extension.keeps === 'state' ? NO_ROOM : undefined,
    );
    const terms = kept.peerTerms(syn, context.path.remote);
    const scheme = numberOfScheme(extensions, kept);
    const encoded = extensions
      .map(({ cookie }) => cookie?.encode?.(syn, context, terms, scheme))
      .find(Boolean);
    if (!encoded || lacksRequiredSpace(this.settings, kept.declined)) return false;
    return this.send(syn, context, new Negotiations([encoded, ...kept.list], kept.declined), synOptions);
  }

  /** Returns false if the SYN/ACK would not fit. */
  private send(
    syn: Segment,
    { path, linkMss }: HandshakeContext,
    negotiations: Negotiations,
    synOptions: Buffer,
    iss = negotiations.iss ?? 0,
  ): boolean {
    const sender = new SynSender(this.host, path, {
      settings: this.settings,
      linkMss,
      iss,
      negotiations,
      synOptions,
    });
    sender.onPeerSyn(negotiations.peerTerms(syn, path.remote), syn.tsVal);
    const draft = sender.compose(true, undefined, true);
    if (syn.has(Flag.Ece)) agreeToEcnInCookie(this.host.secrets, path, syn, sender, draft);
    if (draft.fits) sender.send(draft, syn.seq + 1 + draft.acknowledgedData);
    return draft.fits;
  }

  /** Returns the first handshake that an extension restores, or else the first rejection. */
  private decodeExtensionCookies(
    ack: Segment,
    context: HandshakeContext,
  ): RestoredHandshake | Rejection | undefined {
    const { extensions } = this.settings;
    const reveal = (): Buffer | undefined =>
      extensions.map(({ scheme }) => scheme?.reveal?.(ack)).find(Boolean);
    let rejection: Rejection | undefined;
    for (const { cookie } of extensions) {
      const decoded = cookie?.decode(ack, context, reveal);
      if (decoded && 'negotiation' in decoded) return decoded;
      rejection ??= decoded;
      if (cookie) ack.reload();
    }
    return rejection;
  }

  private resumeBehindSynCookie(context: HandshakeContext, schemeNumber: number): Negotiations {
    const chosen = schemeOfNumber(this.statelessExtensions, schemeNumber);
    return Negotiations.of(this.settings.extensions, (extension) => {
      if (extension === chosen) return chosen.resume?.(context);
      if (extension.keeps === 'nothing')
        return extension.scheme ? "the peer's SYN did not offer it" : extension.resume?.(context);
      return extension.cookie?.encode ? undefined : NO_ROOM;
    });
  }

  /** The extensions answer the options of the peer's SYN a second time, as if the ACK had them. */
  private restore(ack: Segment, context: HandshakeContext, restored: RestoredHandshake): string | undefined {
    const { negotiation, synOptions, reply } = restored;
    const { extensions } = this.settings;
    const chosen = schemeOfNumber(extensions, restored.scheme ?? 0) ?? negotiation.extension;
    const excluded = negotiation.extension.scheme?.excludes;
    ack.setOptions(synOptions);
    const negotiations = Negotiations.of(extensions, (extension) => {
      if (extension === negotiation.extension) return negotiation;
      if (extension === chosen) return chosen.resume?.(context);
      if (extension.scheme || excluded?.includes(extension.name)) return 'it was not chosen';
      return extension.keeps === 'state' ? NO_ROOM : extension.answer(ack, context);
    });
    const terms = negotiations.peerTerms(ack, context.path.remote);
    ack.reload();
    const owner: HandshakeOwner = {
      onEstablished: (handshake) => {
        const endpoint = this.owner.onEstablished(handshake);
        if (reply) sendReply(endpoint, reply.bytes, reply.requestLength);
        return endpoint;
      },
      onFailed: () => {},
    };
    return this.complete(ack, context, negotiations, terms, synOptions.toString('latin1'), owner);
  }

  private complete(
    ack: Segment,
    { path, linkMss }: HandshakeContext,
    negotiations: Negotiations,
    terms: Omit<SynTerms, 'timestamps'>,
    options: string | undefined,
    owner: HandshakeOwner,
  ): string | undefined {
    const { host, settings } = this;
    // An extension's cookie can prove that a new connection has taken the path of an old one.
    if (ack.slot >= 0) host.flows.find(path)?.supersede();
    if (host.isFull) return 'connectionLimit';
    const parameters = { settings, linkMss, iss: (ack.ack - 1) | 0, negotiations, synOptions: NO_BYTES };
    const handshake = new Handshake(host, path, parameters, owner, Infinity);
    host.flows.add(handshake);
    const reason = handshake.completeWithoutState(ack, terms, options);
    host.flows.remove(handshake);
    return reason;
  }
}

/** A cookie names the chosen scheme by its place among the schemes in `extensions`, from one. Zero is for none. */
function numberOfScheme(extensions: readonly Extension[], { scheme: chosen }: Negotiations): number {
  return extensions.filter(({ scheme }) => scheme).indexOf(chosen as Extension) + 1;
}

function schemeOfNumber(extensions: readonly Extension[], number: number): Extension | undefined {
  return number === 0 ? undefined : extensions.filter(({ scheme }) => scheme).at(number - 1);
}

/** Finishes a reply that began in the SYN/ACK. The application has already answered, and gets no socket. */
function sendReply(endpoint: Endpoint, reply: Buffer, requestLength: number): void {
  const { receiveBuffer } = endpoint;
  let written = 0;
  const write = (): void => {
    written = endpoint.write(reply, written);
    if (written === reply.length) endpoint.end();
  };
  const onActivity = (): void => {
    write();
    receiveBuffer.clear();
    // If the peer sends more than the request that was answered, the reply is not to all that it asked.
    if (receiveBuffer.taken > requestLength) endpoint.release(true);
    else if (endpoint.failure || (written === reply.length && receiveBuffer.taken === requestLength))
      endpoint.release(false);
  };
  endpoint.user = { onActivity, wantsOptions: () => false };
  write();
}
