// SYN cookies (RFC 4987 3.6). The 32 bits of our ISN hold, from the top:
//   2: scheme   3: MSS   4: window shift   1: SACK   22: MAC
// The MAC covers all of the peer's ISN. Were any of it merely added, a segment from further on in the
// connection could pass for the first, and the bytes before it would be lost.
import type { Segment } from '../../engine/segment';
import type { Path } from '../../packet/address';
import type { Secrets } from '../common/secrets';
import { MIN_MSS, type SynTerms } from '../common/syn-terms';

const MSS_TABLE = [MIN_MSS, 536, 1220, 1360, 1440, 1460, 8940, 65460];
const MAC_BITS = 22;
const MAC_MASK = (1 << MAC_BITS) - 1;
const NO_SHIFT = 15;

/** The terms that a cookie encodes. Timestamps need no bit, since the ACK shows whether they are in use. */
export interface CookieTerms extends Omit<SynTerms, 'timestamps'> {
  /** Which of the server's schemes was chosen, from 1 to 3, or zero for none. */
  readonly scheme: number;
}

function cookieFor(secrets: Secrets, path: Path, irs: number, termBits: number, epoch: number): number {
  const mac = secrets.cookie(path, (termBits << MAC_BITS) | (epoch & MAC_MASK), irs);
  return (termBits << MAC_BITS) | (mac & MAC_MASK);
}

export function makeCookie(
  secrets: Secrets,
  path: Path,
  irs: number,
  terms: CookieTerms,
  now: number,
): number {
  const mssIndex = MSS_TABLE.findLastIndex((mss) => mss <= terms.mss);
  const termBits =
    (terms.scheme << 8) | (mssIndex << 5) | ((terms.shift ?? NO_SHIFT) << 1) | (terms.sack ? 1 : 0);
  return cookieFor(secrets, path, irs, termBits, secrets.epochAt(now));
}

/**
 * Returns the peer's terms if `ack` returns a valid cookie of ours, and starts at the first byte of the peer's stream.
 */
export function openCookie(secrets: Secrets, path: Path, ack: Segment, now: number): CookieTerms | undefined {
  const cookie = (ack.ack - 1) | 0;
  const termBits = cookie >>> MAC_BITS;
  const irs = (ack.seq - 1) | 0;
  if (!secrets.liveEpochs(now).some((made) => cookieFor(secrets, path, irs, termBits, made) === cookie))
    return undefined;
  const shift = (termBits >> 1) & 15;
  return {
    mss: MSS_TABLE[(termBits >> 5) & 7],
    scheme: termBits >> 8,
    shift: shift === NO_SHIFT ? undefined : shift,
    sack: (termBits & 1) === 1,
  };
}
