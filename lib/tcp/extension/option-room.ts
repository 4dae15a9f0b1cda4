// How many bytes of options a segment can hold, as far as is known before the handshake.
import { ORDINARY_OPTION_BYTES } from '../../packet/header';
import { TIMESTAMPS_BYTES } from '../../packet/options';
import { termsBytes, type WantedTerms } from '../common/syn-terms';
import type { Extension } from './negotiation';

/** Long options leave this much of a segment for data, so that the stream keeps moving. */
export const RESERVED_PAYLOAD = 128;

/** The most option bytes that one segment could have for the application, whichever extensions are agreed. */
export function optionRoom(mss: number, timestamps: boolean, extensions: readonly Extension[]): number {
  const fixedBytes = timestamps ? TIMESTAMPS_BYTES : 0;
  return extensions.reduce(
    (room, { scheme }) => Math.max(room, scheme?.optionRoom(mss, fixedBytes) ?? 0),
    ORDINARY_OPTION_BYTES - fixedBytes,
  );
}

/** The same for a SYN. Unless `mayBeLong`, schemes that lengthen SYNs are not counted on. */
export function synOptionRoom(
  wanted: WantedTerms,
  extensions: readonly Extension[],
  mayBeLong = true,
): number {
  const { sack, timestamps, windowScale } = wanted;
  const core = termsBytes({ mss: 0, shift: windowScale ? 0 : undefined, sack, timestamps });
  const ordinary = extensions.reduce((room, { synBytes }) => room - synBytes, ORDINARY_OPTION_BYTES - core);
  return extensions.reduce(
    (room, { scheme }) => Math.max(room, (mayBeLong && scheme?.synRoom) || room),
    ordinary,
  );
}

/** For a scheme: the application's room, in whole words, when the scheme leaves `free` bytes of a segment. */
export function roomWithin(free: number, fixedBytes: number): number {
  // However small the MSS, a word of data must fit.
  return Math.min(
    Math.max(ORDINARY_OPTION_BYTES - fixedBytes, (free - RESERVED_PAYLOAD) & ~3),
    (free - 4) & ~3,
  );
}
