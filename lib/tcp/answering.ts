import type { Segment } from '../engine/segment';
import { type Call, consult, type Extension, type Negotiation, narrow, type Stances } from './extension';

/** Asks a server's extensions about a SYN, and keeps those that can work together. */
export function answerSyn(extensions: readonly Extension[], syn: Segment, call: Call): Stances {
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

export const CROWDED_OUT = 'the SYN/ACK had no room for it';

/** Turns off one extension, to make room in the SYN/ACK. Undefined if none can go. */
export function shedOne(stances: Stances, syn: Segment, isStateless: boolean): Stances | undefined {
  const victim = stances.negotiations.find(({ extension: { scheme, synBytes } }) =>
    // A cookie cannot record that one of the others was left out, and a scheme's own SYN has no plain answer.
    scheme ? !syn.isExtended && !syn.wrapping : !isStateless && synBytes > 0,
  );
  return victim && narrow(stances, (negotiation) => (negotiation === victim ? CROWDED_OUT : undefined));
}
