// The TCP MD5 Signature option. Sections are those of RFC 2385.
import { createHash, timingSafeEqual } from 'node:crypto';
import type { Path } from '../packet/address';
import { HEADER_BYTES } from '../packet/header';
import { encodeOption } from '../packet/options';
import {
  headerLengthOf,
  headerToSign,
  MD5_KIND,
  PseudoHeader,
  parseSecret,
  type SignatureKind,
  SigningSession,
} from './signature';

const DIGEST_BYTES = 16;
const BLANK_OPTION = encodeOption(MD5_KIND, Buffer.alloc(DIGEST_BYTES));

class Md5Signer extends SigningSession {
  readonly #key: Buffer;
  private readonly sent: PseudoHeader;
  private readonly received: PseudoHeader;

  constructor(path: Path, key: Buffer) {
    super(BLANK_OPTION, path);
    this.#key = key;
    this.sent = new PseudoHeader(path, 'sent');
    this.received = new PseudoHeader(path, 'received');
  }

  sign(segment: Buffer, optionAt: number): void {
    segment.set(this.digest(this.sent, segment), optionAt + 2);
  }

  verify(segment: Buffer): string | undefined {
    const optionAt = this.findOption(segment);
    if (typeof optionAt === 'string') return optionAt;
    const given = segment.subarray(optionAt + 2, optionAt + BLANK_OPTION.length);
    return timingSafeEqual(given, this.digest(this.received, segment)) ? undefined : 'badSignature';
  }

  /** The options are left out (2.0). */
  private digest(pseudoHeader: PseudoHeader, segment: Buffer): Buffer {
    return createHash('md5')
      .update(pseudoHeader.of(segment))
      .update(headerToSign(segment, HEADER_BYTES))
      .update(segment.subarray(headerLengthOf(segment)))
      .update(this.#key)
      .digest();
  }
}

export const MD5: SignatureKind<Buffer> = {
  name: 'md5Key',
  blankOption: BLANK_OPTION,
  parse(setting) {
    // Where OpenSSL has no MD5, as in FIPS mode, this throws now, and not when a segment arrives.
    createHash('md5');
    return parseSecret('md5Key', setting);
  },
  createSigner: (path, key) => new Md5Signer(path, key),
};
