import type { Segment } from '../../engine/segment';
import type { Address } from '../../packet/address';
import { type Declined, type Failure, NONE_DECLINED } from '../common/failure';
import { peerTerms, type SynTerms } from '../common/syn-terms';
import type { Settings } from '../connection/settings';
import type {
  Decision,
  Extension,
  HandshakeContext,
  HandshakeEvent,
  Negotiation,
  Opening,
} from '../extension/negotiation';
import type { Rejection } from '../extension/rejection';

export const CROWDED_OUT = 'the SYN/ACK had no room for it';

export function wasChosen({ name }: Extension): string {
  return `'${name}' was chosen`;
}

/** The extensions that take part in one handshake, and the reasons why others do not. It never changes. */
export class Negotiations {
  static readonly NONE = new Negotiations([], NONE_DECLINED);

  constructor(
    readonly list: readonly Negotiation[],
    readonly declined: Declined,
  ) {}

  /** Asks each extension for its decision. */
  static of(
    extensions: readonly Extension[],
    ask: (extension: Extension) => Decision,
    known = NONE_DECLINED,
  ): Negotiations {
    if (extensions.length === 0 && known === NONE_DECLINED) return Negotiations.NONE;
    const list: Negotiation[] = [];
    let declined = known;
    for (const extension of extensions) {
      const decision = ask(extension);
      if (typeof decision === 'string') declined = { ...declined, [extension.name]: decision };
      else if (decision) list.push(decision);
    }
    return new Negotiations(list, declined);
  }

  /** Asks a server's extensions about a SYN. It keeps the first scheme offered, and one way of sending early data. */
  static answering(extensions: readonly Extension[], syn: Segment, context: HandshakeContext): Negotiations {
    const all = Negotiations.of(extensions, (extension) => extension.answer(syn, context));
    if (all.list.length < 2) return all;
    const rankOf = ({ rank = Infinity }: Negotiation): number => rank;
    const scheme = all.list
      .filter(({ extension }) => extension.scheme)
      .sort((a, b) => Math.sign(rankOf(a) - rankOf(b)) || 0)
      .at(0)?.extension;
    const early = all.list.find(({ extension }) => extension.sendsEarly && !extension.scheme)?.extension;
    return all.without(({ extension }) => {
      if (extension === scheme) return undefined;
      if (scheme && (extension.scheme || scheme.scheme?.excludes?.includes(extension.name)))
        return wasChosen(scheme);
      return early && extension.sendsEarly && extension !== early ? wasChosen(early) : undefined;
    });
  }

  /** The first scheme that takes part. */
  get scheme(): Extension | undefined {
    return this.list.find(({ extension }) => extension.scheme)?.extension;
  }

  /** Set if an extension has chosen the ISN, because the server is to keep nothing. */
  get iss(): number | undefined {
    return this.list.find(({ iss }) => iss !== undefined)?.iss;
  }

  /** Set if an extension vouches for the peer's SYN, so that the connection may start at once. */
  get earlyOpening(): Opening | undefined {
    return this.list.find(({ opening }) => opening === 'atOnce' || opening === 'halfSynchronized')?.opening;
  }

  has(opening: Opening): boolean {
    return this.list.some((negotiation) => negotiation.opening === opening);
  }

  /** Turns off each negotiation that `objection` gives a reason against. */
  without(objection: (negotiation: Negotiation) => string | undefined): Negotiations {
    let index = 0;
    const ask = (): Decision => {
      const negotiation = this.list[index++];
      return objection(negotiation) ?? negotiation;
    };
    return Negotiations.of(
      this.list.map(({ extension }) => extension),
      ask,
      this.declined,
    );
  }

  /** Turns off one extension, to make room in the SYN/ACK that answers `syn`. Undefined if none can go. */
  withOneLess(syn: Segment, isStateless: boolean): Negotiations | undefined {
    // A scheme's own SYN has no plain answer, and a cookie cannot record that another extension was left out.
    const spare = this.list.find(({ extension: { scheme, synBytes, authenticate } }) =>
      scheme ? !syn.isExtended && !syn.wrapping : !isStateless && synBytes > 0 && !authenticate,
    );
    return spare && this.without((negotiation) => (negotiation === spare ? CROWDED_OUT : undefined));
  }

  /**
   * Keeps one scheme in a simultaneous open, where both ends choose and must choose alike. It is the one that both
   * prefer, or else the first in the alphabet. A scheme with an infinite rank is taken only for want of another.
   */
  withCrossedScheme(): Negotiations {
    const offered = this.list.filter(({ extension, rank }) => extension.scheme && rank !== undefined);
    const preferred = offered.filter(({ rank }) => rank !== Infinity);
    const candidates = preferred.length > 0 ? preferred : offered;
    if (candidates.length === 0) return this;
    const [ours] = candidates;
    const [{ extension: chosen }] = candidates.every(({ rank = 0 }) => rank >= (ours.rank ?? 0))
      ? candidates
      : candidates.toSorted((a, b) => (a.extension.name < b.extension.name ? -1 : 1));
    return this.without(({ extension }) =>
      extension !== chosen && extension.scheme ? wasChosen(chosen) : undefined,
    );
  }

  /** The terms in the peer's SYN, with those that extensions carried in forms of their own. */
  peerTerms(syn: Segment, remote: Address): SynTerms {
    let terms = peerTerms(syn, remote);
    for (const negotiation of this.list) terms = negotiation.amendTerms?.(terms, syn) ?? terms;
    return terms;
  }

  /** Tells every extension, and returns the first answer. */
  report(event: HandshakeEvent): 'retry' | 'drop' | undefined {
    return this.list.map((negotiation) => negotiation.onEvent?.(event)).find(Boolean);
  }
}

/** Schemes come last in a list of extensions and are asked first, since what they bring out may be for the others. */
export function unwrap(extensions: readonly Extension[], syn: Segment): Rejection | undefined {
  for (let index = extensions.length - 1; index >= 0; index--) {
    const rejection = extensions[index].unwrap?.(syn);
    if (rejection) return rejection;
  }
  return undefined;
}

/** Returns a failure if the application requires a scheme, and every one has been declined. */
export function lacksRequiredSpace(settings: Settings, declined: Declined): Failure | undefined {
  if (!settings.requireOptionSpace) return undefined;
  const schemes = settings.extensions.filter(({ scheme }) => scheme);
  if (schemes.some(({ name }) => declined[name] === undefined)) return undefined;
  const reasons = schemes.map(({ name }) => `${name}: ${declined[name]}`).join('; ');
  return {
    code: 'ERR_OPTION_SPACE_UNAVAILABLE',
    detail: `${reasons}. Turn the scheme on at the peer, or leave out requireOptionSpace to fall back to plain TCP.`,
  };
}
