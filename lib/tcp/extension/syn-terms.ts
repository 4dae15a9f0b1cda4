// The options of a SYN or SYN/ACK that the core negotiates: MSS, window scale, SACK and timestamps.
import type { Segment } from '../../engine/segment';
import { type Address, isV4 } from '../../packet/address';
import { MAX_WINDOW_FIELD, ORDINARY_OPTION_BYTES } from '../../packet/header';
import { encodeOption, Kind } from '../../packet/options';
import type { Failure, Settings } from '../connection/settings';
import type { Declined, Extension, Negotiation } from './negotiation';
import { coreSynBytes } from './syn-draft';

/** RFC 7323 2.3. */
export const MAX_SHIFT = 14;
/** Leaves some payload behind 40 bytes of options, whatever a peer asks for. */
export const MIN_MSS = 48;

export interface SynTerms {
  readonly mss: number;
  /** Undefined without window scaling. */
  readonly shift: number | undefined;
  readonly sack: boolean;
  readonly timestamps: boolean;
}

/** RFC 9293 3.7.1. */
export function defaultMss(address: Address): number {
  return isV4(address) ? 536 : 1220;
}

export function ourTerms(settings: Settings, mss: number, largestWindow: number): SynTerms {
  let shift = 0;
  while (shift < MAX_SHIFT && MAX_WINDOW_FIELD << shift < largestWindow) shift++;
  return {
    mss,
    shift: settings.windowScale ? shift : undefined,
    sack: settings.sack,
    timestamps: settings.timestamps,
  };
}

export function peerTerms(
  syn: Segment,
  remote: Address,
  negotiations: readonly Negotiation[] = [],
): SynTerms {
  let mss = defaultMss(remote);
  let shift: number | undefined;
  let sack = false;
  for (const cursor = syn.options(); cursor.next(); ) {
    const { codepoint, bytes, at, length } = cursor;
    if (codepoint === Kind.Mss && length === 4) mss = Math.max(MIN_MSS, bytes.readUInt16BE(at + 2));
    else if (codepoint === Kind.WindowScale && length === 3) shift = Math.min(bytes[at + 2], MAX_SHIFT);
    else if (codepoint === Kind.SackPermitted && length === 2) sack = true;
  }
  let terms: SynTerms = { mss, shift, sack, timestamps: syn.hasTimestamps };
  for (const negotiation of negotiations) terms = negotiation.amendTerms?.(terms, syn) ?? terms;
  return terms;
}

/** `ours`, less whatever the peer did not offer. */
export function commonTerms(ours: SynTerms, peer: SynTerms): SynTerms {
  return {
    mss: ours.mss,
    shift: peer.shift === undefined ? undefined : ours.shift,
    sack: ours.sack && peer.sack,
    timestamps: ours.timestamps && peer.timestamps,
  };
}

/** The options that say these terms, but for timestamps. */
export function encodeTerms({
  mss,
  shift,
  sack,
}: Pick<SynTerms, 'shift' | 'sack'> & { mss: number | undefined }): Buffer {
  return Buffer.concat([
    ...(mss === undefined ? [] : [encodeOption(Kind.Mss, [mss >> 8, mss])]),
    ...(sack ? [encodeOption(Kind.SackPermitted)] : []),
    ...(shift === undefined ? [] : [encodeOption(Kind.WindowScale, [shift])]),
  ]);
}

/** The most bytes of application options that a SYN with these extensions has, with or without a longer form. */
export function synOptionRoom(
  settings: Pick<Settings, 'timestamps' | 'sack' | 'windowScale'>,
  extensions: readonly Extension[],
  mayBeLong = true,
): number {
  const core = coreSynBytes({
    mss: 0,
    shift: settings.windowScale ? 0 : undefined,
    sack: settings.sack,
    timestamps: settings.timestamps,
  });
  const ordinary = extensions.reduce((room, { synBytes }) => room - synBytes, ORDINARY_OPTION_BYTES - core);
  return extensions.reduce(
    (room, { scheme }) => Math.max(room, (mayBeLong && scheme?.synRoom) || room),
    ordinary,
  );
}

export function explainDeclined(declined: Declined): string {
  return Object.entries(declined)
    .map(([name, why]) => ` ${name} is off: ${why}.`)
    .join('');
}

export function synTooLarge(synOptions: Buffer, declined: Declined): Failure {
  if (synOptions.length === 0)
    return {
      code: 'ERR_OPTION_TOO_LARGE',
      detail:
        'one SYN has no room for all the extensions. Leave one out, or free 10 bytes with timestamps: false.',
    };
  return {
    code: 'ERR_OPTION_TOO_LARGE',
    detail: `"synOptions" need ${synOptions.length} bytes, more than this SYN has room for.${explainDeclined(declined)} Make them shorter. A scheme that lengthens SYNs, if it is on at both ends, allows up to one segment.`,
  };
}

export function deferredTooLarge(excess: number): Failure {
  return {
    code: 'ERR_OPTION_TOO_LARGE',
    detail: `the "synOptions" that follow the SYN are ${excess} bytes too long for one header. Make them shorter.`,
  };
}
