import type { Segment } from '../../engine/segment';
import type { Route } from '../../link/link';
import type { Path } from '../../packet/address';
import { Flag, NO_BYTES } from '../../packet/header';
import {
  consult,
  type Extension,
  type HandshakeContext,
  lacksRequiredSpace,
  type Negotiation,
  narrow,
  type Refusal,
  type RestoredHandshake,
  type Stances,
  unwrap,
} from '../extension/negotiation';
import { commonTerms, peerTerms, type SynTerms } from '../extension/syn-terms';
import { ClosedConnections, type SendSequence } from './closed-connections';
import { Handshake, type HandshakeOwner } from './handshake';
import { answerSyn, CROWDED_OUT } from './negotiations';
import { COOKIE_LIFETIME, makeCookie, openCookie } from './syn-cookie';
import { type Opening, SynSender } from './syn-sender';

const NO_ROOM = 'a SYN cookie has no room for it';

/** A server's handshakes that leave nothing behind: by an extension's vault if it can, else by a SYN cookie. */
export class StatelessResponder {
  private cookiesValidUntil = -Infinity;
  private readonly closed = new ClosedConnections();

  constructor(
    private readonly owner: HandshakeOwner,
    private readonly acceptsCookies: boolean,
  ) {}

  /** Returns the reason if the SYN must be refused. */
  answer(syn: Segment, call: HandshakeContext, opening: Opening): string | undefined {
    const { host, settings } = call;
    let { stances } = opening;
    if (stances.negotiations.some(({ sealed }) => sealed)) {
      stances = narrow(stances, ({ extension, sealed }) =>
        sealed || extension.remembers !== 'state' ? undefined : NO_ROOM,
      );
      return this.send(syn, call, opening, stances) ? undefined : 'synOptionsTooLarge';
    }
    this.cookiesValidUntil = host.now + COOKIE_LIFETIME;
    if (this.sealInVault(syn, call, opening)) return undefined;

    const forgetful = settings.extensions.filter(({ remembers }) => remembers === 'nothing');
    if (forgetful.length < settings.extensions.length) {
      syn.reload();
      unwrap(forgetful, syn);
      syn.readOptions();
      stances = answerSyn(
        forgetful.filter(({ name }) => opening.stances.declined[name] !== CROWDED_OUT),
        syn,
        call,
      );
    }
    stances = narrow(stances, ({ needsState }) => (needsState ? NO_ROOM : undefined));
    const scheme = indexOfScheme(forgetful, stances);
    if (settings.requireOptionSpace && scheme === 0) return 'optionSpaceRequired';
    const iss = makeCookie(
      host.secrets,
      call.path,
      syn.seq,
      { ...termsOf(syn, call, stances), scheme },
      host.now,
    );
    return this.send(syn, call, opening, stances, iss) ? undefined : 'synOptionsTooLarge';
  }

  /** For a connection of this server's port that has ended. */
  onClosed(path: Path, sequence: SendSequence, now: number): void {
    if (now < this.cookiesValidUntil) this.closed.add(path, sequence, now);
  }

  /** For an ACK that belongs to no flow. Returns the reason if it is dropped. */
  onAck(ack: Segment, call: HandshakeContext, route: Route): string | undefined {
    const { host, path, settings } = call;
    const found = ack.has(Flag.Syn) ? undefined : this.openVaults(ack, call);
    // The application may have run, and closed the server.
    if (!host.ports.listenerAt(path.local, path.localPort)) return 'noConnection';
    if (this.closed.hadCookie(path, ack.ack | 0, host.now)) {
      host.reset(ack, path);
      return 'noConnection';
    }
    if (found && 'negotiation' in found) return this.recall(ack, call, route, found);

    const fromOthers = host.secrets.sharedCookieEpoch !== undefined && this.acceptsCookies;
    const fromUs = host.now < this.cookiesValidUntil;
    const expected = (fromOthers || fromUs) && !ack.has(Flag.Syn);
    const terms = expected ? openCookie(host.secrets, path, ack, host.now) : undefined;
    if (!terms && found) {
      found.reset?.();
      return found.reason;
    }
    if (!terms) {
      if (ack.isExtended && !settings.extensions.some(({ scheme }) => scheme)) return 'badDataOffset';
      // It may have overtaken the segment that returns one of our cookies, so a reset could end a good connection.
      if (!fromUs || this.closed.awaited(path, ack.ack, host.now)) host.reset(ack, path);
      return expected ? 'badCookie' : 'noConnection';
    }
    const chosen = schemeAt(
      settings.extensions.filter(({ remembers }) => remembers === 'nothing'),
      terms.scheme,
    );
    const stances = consult(settings.extensions, (extension) => {
      if (extension === chosen) return chosen.scheme?.resume?.(call);
      if (extension.remembers === 'nothing') return extension.scheme && "the peer's SYN did not offer it";
      return extension.vault?.seal ? undefined : NO_ROOM;
    });
    return this.complete(ack, call, route, stances, terms, undefined, this.owner);
  }

  private sealInVault(syn: Segment, call: HandshakeContext, opening: Opening): boolean {
    const { extensions } = call.settings;
    const stances = narrow(opening.stances, ({ extension, needsState }) =>
      needsState || extension.remembers === 'state' ? NO_ROOM : undefined,
    );
    const terms = termsOf(syn, call, stances);
    const scheme = indexOfScheme(extensions, stances);
    const seal = extensions.map(({ vault }) => vault?.seal?.(syn, call, terms, scheme)).find(Boolean);
    if (!seal || lacksRequiredSpace(call.settings, stances.declined)) return false;
    return this.send(syn, call, opening, {
      negotiations: [seal, ...stances.negotiations],
      declined: stances.declined,
    });
  }

  /** Returns false if the SYN/ACK would not fit. */
  private send(
    syn: Segment,
    call: HandshakeContext,
    { settings, route, synOptions }: Opening,
    stances: Stances,
    cookie = 0,
  ): boolean {
    const sealed = stances.negotiations.find((negotiation) => negotiation.sealed)?.sealed;
    const sender = new SynSender(call.host, call.path, {
      settings,
      route,
      iss: sealed?.iss ?? cookie,
      stances,
      synOptions,
    });
    sender.terms = commonTerms(sender.terms, termsOf(syn, call, stances));
    sender.tsEcr = syn.tsVal;
    const draft = sender.compose(true, undefined, true);
    if (!draft.fits || draft.length > (sealed?.maxLength ?? Infinity)) return false;
    sender.send(draft, syn.seq + 1 + (sealed?.acknowledges ?? 0));
    sealed?.follow?.(draft);
    return true;
  }

  private openVaults(ack: Segment, call: HandshakeContext): RestoredHandshake | Refusal | undefined {
    const { extensions } = call.settings;
    let refusal: Refusal | undefined;
    for (const { vault } of extensions) {
      const found = vault?.open(ack, call, () =>
        extensions.map(({ scheme }) => scheme?.reveal?.(ack, call)).find(Boolean),
      );
      if (found && 'negotiation' in found) return found;
      refusal ??= found;
      if (vault) ack.reload();
    }
    return refusal;
  }

  private recall(
    ack: Segment,
    call: HandshakeContext,
    route: Route,
    recollection: RestoredHandshake,
  ): string | undefined {
    const { negotiation, synOptions, serve } = recollection;
    const { extensions } = call.settings;
    const chosen = schemeAt(extensions, recollection.scheme ?? 0) ?? negotiation.extension;
    ack.setOptions(synOptions);
    const others = consult(extensions, (extension) => {
      if (extension === negotiation.extension) return negotiation;
      if (extension === chosen) return chosen.scheme?.resume?.(call);
      if (extension.scheme || negotiation.excludes?.includes(extension.name)) return 'it was not chosen';
      return extension.remembers === 'state' ? NO_ROOM : extension.answer(ack, call);
    });
    const terms = recollection.terms ?? termsOf(ack, call, others);
    ack.reload();
    const owner: HandshakeOwner = {
      onEstablished: (handshake) => {
        const endpoint = this.owner.onEstablished(handshake);
        serve?.(endpoint);
        return endpoint;
      },
      onFailed: () => {},
    };
    return this.complete(ack, call, route, others, terms, synOptions.toString('latin1'), owner);
  }

  private complete(
    ack: Segment,
    { host, path, settings }: HandshakeContext,
    route: Route,
    stances: Stances,
    terms: Omit<SynTerms, 'timestamps'>,
    options: string | undefined,
    owner: HandshakeOwner,
  ): string | undefined {
    // A vault can prove that a new connection has taken the path of an old one.
    if (ack.slot >= 0) host.flows.find(path)?.supersede();
    if (host.isFull) return 'connectionLimit';
    const opening = { settings, route, iss: (ack.ack - 1) | 0, stances, synOptions: NO_BYTES };
    const handshake = new Handshake(host, path, opening, owner, Infinity);
    host.flows.add(handshake);
    const reason = handshake.completeWithoutState(ack, terms, options);
    host.flows.remove(handshake);
    return reason;
  }
}

function termsOf(syn: Segment, { path }: HandshakeContext, { negotiations }: Stances): SynTerms {
  return peerTerms(syn, path.remote, negotiations);
}

/** Zero for none. */
function indexOfScheme(extensions: readonly Extension[], { negotiations }: Stances): number {
  const chosen = negotiations.find(({ extension }: Negotiation) => extension.scheme)?.extension;
  return extensions.filter(({ scheme }) => scheme).indexOf(chosen as Extension) + 1;
}

function schemeAt(extensions: readonly Extension[], index: number): Extension | undefined {
  return index === 0 ? undefined : extensions.filter(({ scheme }) => scheme).at(index - 1);
}
