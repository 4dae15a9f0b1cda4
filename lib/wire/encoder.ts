// This file builds one segment, in the format of plain TCP or of any scheme.
import { type CodepointOptions, type Codepoints, resolveCodepoints } from '../extensions/codepoints';
import { codeFor, EXTENDED_OPTION_BYTES } from '../extensions/extended-segments';
import { headBytes, padAt, writeHead } from '../extensions/inner-space/frame';
import { wrapSyn } from '../extensions/inner-space/syn-format';
import { OPTION_SPACES } from '../extensions/registry';
import type { OptionSpace } from '../extensions/settings';
import { MAX_EXTEND_BYTES } from '../extensions/tcpct/formats';
import { isV4 } from '../packet/address';
import {
  alignToWord,
  CHECKSUM_AT,
  Flag,
  HEADER_BYTES,
  NO_BYTES,
  ORDINARY_OPTION_BYTES,
} from '../packet/header';
import { encodeOption, padOptions, prefixBytes } from '../packet/options';
import { addressOf, encodePacket } from '../packet/packet';
import { codedError, invalidValue, optionTooLarge } from '../util/errors';
import { checkChoice, checkInteger, checkKeys } from '../util/validate';
import { asBuffer, encodeOptions, type OptionFields } from './options';
import { zombiEncode } from './zombi';

export interface SegmentFields {
  source: string;
  destination: string;
  sourcePort: number;
  destinationPort: number;
  /** `seq`, `ack` and `flags` default to zero, and `window` to 65535. */
  seq?: number;
  ack?: number;
  flags?: number;
  window?: number;
  urgentPointer?: number;
  /** These two replace the right values, for a segment that is to be as odd as one that was captured. */
  checksum?: number;
  dataOffset?: number;
  /** The options for the ordinary header. */
  options?: readonly OptionFields[];
  payload?: Uint8Array;
  /** Adds the scheme's own framing, with `longOptions` in the space that it makes. */
  optionSpace?: OptionSpace | null;
  longOptions?: readonly OptionFields[];
  /** The two cookies, for 'tcpct'. */
  cookiePair?: Uint8Array;
  /** For 'inner-space': how far `seq` is from the sender's ISN, which decides the pad. Default 1. */
  relativeSeq?: number;
}

interface Parts {
  readonly options: Buffer;
  readonly payload: Buffer;
  readonly dataOffset?: number;
}

type Framer = (plain: Parts, long: Buffer, codepoints: Codepoints, fields: SegmentFields) => Parts;

const FIELDS =
  'source destination sourcePort destinationPort seq ack flags window urgentPointer checksum dataOffset options payload optionSpace longOptions cookiePair relativeSeq'.split(
    ' ',
  );
export const MAX_SEGMENT_BYTES = 65_515;
const shorts = (...values: number[]): number[] => values.flatMap((value) => [value >> 8, value]);
const zeroPadded = (bytes: Buffer, length = alignToWord(bytes.length)): Buffer =>
  Buffer.concat([bytes], length);

const FRAMERS: Record<OptionSpace, Framer> = {
  edo({ options, payload }, long, { edo }) {
    const rest = Buffer.concat([padOptions(long), payload]);
    const offset = HEADER_BYTES + alignToWord(options.length) + alignToWord(prefixBytes(edo) + 4);
    const extension = encodeOption(
      edo,
      shorts((offset + alignToWord(long.length)) / 4, offset + rest.length),
    );
    return { options: Buffer.concat([padOptions(options), padOptions(extension)]), payload: rest };
  },
  'long-options'({ options, payload }, long, { lo }) {
    const area = zeroPadded(Buffer.concat([options, long]));
    const words = (HEADER_BYTES + alignToWord(prefixBytes(lo) + 2) + area.length) / 4;
    return { options: padOptions(encodeOption(lo, shorts(words))), payload: Buffer.concat([area, payload]) };
  },
  'extended-segments'({ options, payload }, long) {
    const area = Buffer.concat([options, long]);
    const dataOffset = codeFor(area.length);
    const size = EXTENDED_OPTION_BYTES.at(dataOffset);
    if (size === undefined && payload.length > 0)
      throw optionTooLarge(
        `An extended segment with a payload holds 256 bytes of options, not ${area.length}.`,
      );
    return { options: NO_BYTES, payload: Buffer.concat([zeroPadded(area, size), payload]), dataOffset };
  },
  tcpct({ options, payload }, long, { tcpctCookie }, { cookiePair = NO_BYTES }) {
    const pair = asBuffer('cookiePair', cookiePair);
    if (![16, 20, 24, 28, 32].includes(pair.length))
      throw invalidValue('cookiePair', '16, 20, 24, 28 or 32 bytes', pair);
    const area = Buffer.concat([pair, padOptions(long)]);
    if (area.length > MAX_EXTEND_BYTES)
      throw optionTooLarge(`TCPCT's extension holds ${MAX_EXTEND_BYTES} bytes, not ${area.length}.`);
    const marker = encodeOption(tcpctCookie, [area.length / 4, pair.length / 4]);
    return { options: Buffer.concat([options, marker]), payload: Buffer.concat([area, payload]) };
  },
  'inner-space'({ options, payload }, long, codepoints, { flags = 0, relativeSeq = 1 }) {
    if (flags & Flag.Syn) return { options, payload: wrapSyn(codepoints, padOptions(long), payload, false) };
    const position = checkInteger('relativeSeq', relativeSeq, 1) - 1;
    const frame = Buffer.concat([Buffer.alloc(headBytes(position, NO_BYTES, long)), payload]);
    writeHead(frame, 0, position, frame.length, NO_BYTES, long);
    zombiEncode(frame.subarray(padAt(position)));
    return { options, payload: frame };
  },
};

function checkFits(length: number): void {
  if (length > MAX_SEGMENT_BYTES)
    throw invalidValue('payload', `short enough for a segment of ${MAX_SEGMENT_BYTES} bytes`, length);
}

function frame(fields: SegmentFields, codepoints: Codepoints): Parts {
  const { optionSpace, flags = 0 } = fields;
  const plain = {
    options: encodeOptions(fields.options ?? []),
    payload: asBuffer('payload', fields.payload ?? NO_BYTES),
  };
  const long = encodeOptions(fields.longOptions ?? []);
  checkFits(plain.payload.length + long.length);
  if (!optionSpace && long.length > 0)
    throw invalidValue('optionSpace', 'set, to carry longOptions', optionSpace);
  if (!optionSpace) return plain;
  checkChoice('optionSpace', optionSpace, OPTION_SPACES);
  if (flags & Flag.Syn && optionSpace !== 'inner-space' && optionSpace !== 'extended-segments')
    throw invalidValue(
      'optionSpace',
      "left out of a SYN that it cannot lengthen. Put the scheme's offer in options",
      optionSpace,
    );
  return FRAMERS[optionSpace](plain, long, codepoints, fields);
}

/** Returns an IP packet that holds the segment, with correct checksums unless `fields` has one. */
export function encodeSegment(
  fields: SegmentFields,
  settings: { codepoints?: CodepointOptions } = {},
): Buffer {
  if ('headerLength' in Object(fields))
    throw codedError(
      'ERR_INVALID_ARG_VALUE',
      'encodeSegment() was given a segment from decodeSegment(), which leaves out padding and framing. Use decodeFields().',
      TypeError,
    );
  checkKeys('fields', fields, FIELDS);
  checkKeys('settings', settings, ['codepoints']);
  const { source, destination } = fields;
  if (isV4(addressOf('source', source)) !== isV4(addressOf('destination', destination)))
    throw invalidValue('destination', 'of the same IP version as source', destination);
  const parts = frame(fields, resolveCodepoints(settings.codepoints));
  if (parts.options.length > ORDINARY_OPTION_BYTES)
    throw optionTooLarge(
      `The ordinary header needs ${parts.options.length} bytes of options, and holds 40. Set optionSpace, and move some to longOptions.`,
    );
  const length = HEADER_BYTES + alignToWord(parts.options.length) + parts.payload.length;
  checkFits(length);
  const { checksum, dataOffset } = fields;
  const packet = encodePacket({
    source,
    destination,
    sourcePort: checkInteger('sourcePort', fields.sourcePort, 0, 0xffff),
    destinationPort: checkInteger('destinationPort', fields.destinationPort, 0, 0xffff),
    seq: checkInteger('seq', fields.seq ?? 0, 0, 2 ** 32 - 1),
    ack: checkInteger('ack', fields.ack ?? 0, 0, 2 ** 32 - 1),
    flags: checkInteger('flags', fields.flags ?? 0, 0, 0xfff),
    window: checkInteger('window', fields.window ?? 0xffff, 0, 0xffff),
    urgentPointer: checkInteger('urgentPointer', fields.urgentPointer ?? 0, 0, 0xffff),
    ...parts,
    ...(dataOffset !== undefined && { dataOffset: checkInteger('dataOffset', dataOffset, 0, 15) }),
  });
  if (checksum !== undefined)
    packet.writeUInt16BE(checkInteger('checksum', checksum, 0, 0xffff), packet.length - length + CHECKSUM_AT);
  return packet;
}
