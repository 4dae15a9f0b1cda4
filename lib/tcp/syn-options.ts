// The options of a SYN or SYN/ACK that the core negotiates: MSS, window scale, SACK and timestamps.
import type { Segment } from '../engine/segment';
import type { SegmentWriter } from '../engine/segment-writer';
import { type Address, isV4 } from '../wire/address';
import { MAX_WINDOW_FIELD, ORDINARY_OPTION_BYTES } from '../wire/header';
import { Kind, TIMESTAMPS_BYTES } from '../wire/options';
import type { Settings } from './settings';

/** RFC 7323 2.3. */
const MAX_SHIFT = 14;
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

/** `ours`, less whatever the peer did not offer. */
export function commonTerms(ours: SynTerms, peer: SynTerms): SynTerms {
  return {
    mss: ours.mss,
    shift: peer.shift === undefined ? undefined : ours.shift,
    sack: ours.sack && peer.sack,
    timestamps: ours.timestamps && peer.timestamps,
  };
}

/** The bytes of a SYN that `settings` leave for the application's options. */
export function synOptionRoom(settings: Settings): number {
  const core =
    4 +
    (settings.sack ? 2 : 0) +
    (settings.timestamps ? TIMESTAMPS_BYTES : 0) +
    (settings.windowScale ? 3 : 0);
  return settings.extensions.reduce((room, { synBytes }) => room - synBytes, ORDINARY_OPTION_BYTES - core);
}

/** Packed without padding. Window scale has an odd length, so it follows the options that want alignment. */
export function writeSynOptions(
  writer: SegmentWriter,
  terms: SynTerms,
  stamps: { tsVal: number; tsEcr: number },
  extensionOptions: readonly Buffer[],
  applicationOptions: Buffer,
): void {
  writer.uint16((Kind.Mss << 8) | 4);
  writer.uint16(terms.mss);
  if (terms.sack) writer.uint16((Kind.SackPermitted << 8) | 2);
  if (terms.timestamps) writer.timestamps(stamps.tsVal, stamps.tsEcr);
  for (const option of extensionOptions) writer.bytes(option);
  if (terms.shift !== undefined) {
    writer.uint16((Kind.WindowScale << 8) | 3);
    writer.uint8(terms.shift);
  }
  writer.bytes(applicationOptions);
  writer.pad();
}
