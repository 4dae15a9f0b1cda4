// MSS, SACK-permitted and window scale among the options that SLO carries (draft-eddy-tcp-loo-00 4).

import { Kind, OptionCursor } from '../../packet/options';
import { encodeTerms, MAX_SHIFT, MIN_MSS, ourTerms, type SynTerms, type Tcb } from '../../tcp/extension';
import { lastValue } from '../reading';

/** The two terms that count only if both ends name them. */
export type Offer = Pick<SynTerms, 'sack' | 'shift'>;

export const NO_OFFER: Offer = { sack: false, shift: undefined };

export function encodeOffer({ sack, shift }: Offer): Buffer {
  return encodeTerms({ mss: undefined, sack, shift });
}

/** Returns `offer` without the terms that `other` names. */
export function without(offer: Offer, other: Offer): Offer {
  return { sack: offer.sack && !other.sack, shift: other.shift === undefined ? offer.shift : undefined };
}

/**
 * Returns the least of `offer` that frees `bytes` if it is deferred. A window scale stays in the SYN if it can, since
 * devices on the path may need to see it.
 */
export function leastToDefer({ sack, shift }: Offer, bytes: number): Offer {
  const choices = [NO_OFFER, { sack, shift: undefined }, { sack: false, shift }, { sack, shift }];
  return choices.find((choice) => encodeOffer(choice).length >= bytes) ?? NO_OFFER;
}

function valueIn(options: Buffer, kind: Kind, length: number): Buffer | undefined {
  const value = lastValue(new OptionCursor(options), kind);
  return value?.length === length ? value : undefined;
}

export function readOffer(options: Buffer): Offer {
  const scale = valueIn(options, Kind.WindowScale, 1);
  return {
    sack: valueIn(options, Kind.SackPermitted, 0) !== undefined,
    shift: scale && Math.min(scale[0], MAX_SHIFT),
  };
}

export function takeMss(tcb: Tcb, deferred: Buffer): void {
  const value = valueIn(deferred, Kind.Mss, 2);
  if (value) tcb.revise({ peerMss: Math.max(MIN_MSS, value.readUInt16BE()) });
}

/** Returns our side of each term that the peer has deferred, that we can use, and that the SYNs did not settle. */
export function matchOffer({ terms, host }: Tcb, peerOffer: Offer, offered: Offer | undefined): Offer {
  const ours = offered ?? ourTerms(terms.settings, terms.linkMss, host.limits.receiveBufferBytes);
  return {
    sack: ours.sack && peerOffer.sack && !terms.sack,
    shift: peerOffer.shift === undefined || terms.rcvShift !== undefined ? undefined : ours.shift,
  };
}

/** Puts into effect the terms that both ends have named. `firstWindow` is as for `Tcb.guardHiddenScale`. */
export function agree(tcb: Tcb, ours: Offer, peerOffer: Offer, firstWindow?: number): void {
  if (ours.sack) tcb.revise({ sack: true });
  if (ours.shift === undefined || peerOffer.shift === undefined) return;
  tcb.revise({ sndShift: peerOffer.shift, rcvShift: ours.shift });
  tcb.guardHiddenScale(undefined, firstWindow);
}
