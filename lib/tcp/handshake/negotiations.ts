import type { Segment } from '../../engine/segment';
import {
  consult,
  type Extension,
  type HandshakeContext,
  type Negotiation,
  narrow,
  type Stances,
} from '../extension/negotiation';

/** Asks a server's extensions about a SYN, and keeps those that can work together. */
export function answerSyn(extensions: readonly Extension[], syn: Segment, call: HandshakeContext): Stances {
  const stances = consult(extensions, (extension) => extension.answer(syn, call));
  const { negotiations } = stances;
  if (negotiations.length < 2) return stances;
  const rankOf = ({ rank = Infinity }: Negotiation): number => rank;
  const scheme = negotiations
    .filter(({ extension }) => extension.scheme)
    .sort((a, b) => Math.sign(rankOf(a) - rankOf(b)) || 0)
    .at(0);
  const earliest = negotiations.find(({ extension }) => extension.sendsEarly && !extension.scheme);
  return narrow(stances, (negotiation) => {
    const { extension } = negotiation;
    if (negotiation === scheme) return undefined;
    if (extension.scheme || scheme?.excludes?.includes(extension.name))
      return `'${scheme?.extension.name}' was chosen`;
    return extension.sendsEarly && negotiation !== earliest
      ? `'${earliest?.extension.name}' was chosen`
      : undefined;
  });
}

/**
 * Keeps one scheme in a simultaneous open, where both ends choose and must choose alike. It is the one that both
 * prefer, or else the first in the alphabet. A scheme with an infinite rank is taken only for want of another.
 */
export function chooseCrossedScheme(stances: Stances): Stances {
  const offered = stances.negotiations.filter(
    ({ extension, rank }) => extension.scheme && rank !== undefined,
  );
  const preferred = offered.filter(({ rank }) => rank !== Infinity);
  const candidates = preferred.length > 0 ? preferred : offered;
  if (candidates.length === 0) return stances;
  const [ours] = candidates;
  const [chosen] = candidates.every(({ rank = 0 }) => rank >= (ours.rank ?? 0))
    ? candidates
    : candidates.toSorted((a, b) => (a.extension.name < b.extension.name ? -1 : 1));
  return narrow(stances, (negotiation) =>
    negotiation !== chosen && negotiation.extension.scheme
      ? `'${chosen.extension.name}' was chosen`
      : undefined,
  );
}

export const CROWDED_OUT = 'the SYN/ACK had no room for it';

/** Turns off one extension, to make room in the SYN/ACK. Undefined if none can go. */
export function shedOne(stances: Stances, syn: Segment, isStateless: boolean): Stances | undefined {
  const victim = stances.negotiations.find(({ extension: { scheme, synBytes } }) =>
    // A cookie cannot record that one of the others was left out, and a scheme's own SYN has no plain answer.
    scheme ? !syn.isExtended && !syn.wrapping : !isStateless && synBytes > 0,
  );
  return victim && narrow(stances, (negotiation) => (negotiation === victim ? CROWDED_OUT : undefined));
}
