// The terms that the core negotiates in a SYN and a SYN/ACK: MSS, window scale, SACK and timestamps.
import type { Segment } from '../../engine/segment';
import { type Address, isV4 } from '../../packet/address';
import { MAX_WINDOW_FIELD } from '../../packet/header';
import { encodeOption, Kind, TIMESTAMPS_BYTES } from '../../packet/options';

/** The largest window scale that RFC 7323 2.3 allows. */
export const MAX_SHIFT = 14;
/** A smaller MSS from a peer is raised to this, which leaves room for some data behind 40 bytes of options. */
export const MIN_MSS = 48;

export interface SynTerms {
  readonly mss: number;
  /** The window scale's shift count, or undefined without window scaling. */
  readonly shift: number | undefined;
  readonly sack: boolean;
  readonly timestamps: boolean;
}

/** Which of the terms the application wants offered. */
export interface WantedTerms {
  readonly timestamps: boolean;
  readonly sack: boolean;
  readonly windowScale: boolean;
}

/** Terms as they go on the wire, where even the MSS may be left out. */
type WrittenTerms = Omit<SynTerms, 'mss'> & { readonly mss: number | undefined };

/** The MSS of a peer that has named none (RFC 9293 3.7.1). */
export function defaultMss(address: Address): number {
  return isV4(address) ? 536 : 1220;
}

export function ourTerms(wanted: WantedTerms, mss: number, largestWindow: number): SynTerms {
  let shift = 0;
  while (shift < MAX_SHIFT && MAX_WINDOW_FIELD << shift < largestWindow) shift++;
  return {
    mss,
    shift: wanted.windowScale ? shift : undefined,
    sack: wanted.sack,
    timestamps: wanted.timestamps,
  };
}

export function peerTerms(syn: Segment, remote: Address): SynTerms {
  let mss = defaultMss(remote);
  let shift: number | undefined;
  let sack = false;
  for (const cursor = syn.options(); cursor.next(); ) {
    const { codepoint, bytes, at, length } = cursor;
    if (codepoint === Kind.Mss && length === 4) mss = Math.max(MIN_MSS, bytes.readUInt16BE(at + 2));
    else if (codepoint === Kind.WindowScale && length === 3) shift = Math.min(bytes[at + 2], MAX_SHIFT);
    else if (codepoint === Kind.SackPermitted && length === 2) sack = true;
  }
  return { mss, shift, sack, timestamps: syn.hasTimestamps };
}

/** Our terms, less whatever the peer did not offer. */
export function commonTerms(ours: SynTerms, peer: SynTerms): SynTerms {
  return {
    mss: ours.mss,
    shift: peer.shift === undefined ? undefined : ours.shift,
    sack: ours.sack && peer.sack,
    timestamps: ours.timestamps && peer.timestamps,
  };
}

/** The options that state these terms. Timestamps are left to the caller, who has their values. */
export function encodeTerms({ mss, shift, sack }: Omit<WrittenTerms, 'timestamps'>): Buffer {
  return Buffer.concat([
    ...(mss === undefined ? [] : [encodeOption(Kind.Mss, [mss >> 8, mss])]),
    ...(sack ? [encodeOption(Kind.SackPermitted)] : []),
    ...(shift === undefined ? [] : [encodeOption(Kind.WindowScale, [shift])]),
  ]);
}

/** The option bytes that these terms take in a SYN. */
export function termsBytes({ mss, shift, sack, timestamps }: WrittenTerms): number {
  return (
    (mss === undefined ? 0 : 4) +
    (shift === undefined ? 0 : 3) +
    (sack ? 2 : 0) +
    (timestamps ? TIMESTAMPS_BYTES : 0)
  );
}
