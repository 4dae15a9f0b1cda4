// The Cookie family and the extended Timestamps option (3.1 to 3.5).
import type { Segment } from '../../engine/segment';
import type { SegmentWriter } from '../../engine/segment-writer';
import { NO_BYTES } from '../../packet/header';
import { type Codepoint, experimental, Kind, OptionCursor, prefixBytes } from '../../packet/options';
import type { Rejection } from '../../tcp/extension';
import { allCodepoints, type Codepoints } from '../codepoints';

export const MIN_COOKIE_BYTES = 8;
const MAX_COOKIE_BYTES = 16;
export const STAMPS_64_BYTES = 16;
export const MAX_EXTEND_BYTES = 4 * 255;
/** The HOST_ID option of RFC 7974, which shares kind 253 with the cookie. */
const HOST_ID = experimental(0x0348);

const MALFORMED: Rejection = { reason: 'tcpctMalformed' };
export const NO_PAIR: Rejection = { reason: 'tcpctNoPair' };

/** What TCPCT reads from the header of a segment without SYN. */
export interface Header {
  /** The bytes of options that follow Data Offset. */
  readonly areaBytes: number;
  /** The options that are not ours, back to back. Undefined if the header has none of ours. */
  readonly others: Buffer | undefined;
  readonly pair: Buffer | undefined;
  /** The 64-bit TS Value, and then the 64-bit TS Echo Reply. */
  readonly stamps64: Buffer | undefined;
  /** Set if the segment repeats or updates the options of a SYN (2.5). */
  readonly synOptions: Buffer | undefined;
}

const PLAIN: Header = {
  areaBytes: 0,
  others: undefined,
  pair: undefined,
  stamps64: undefined,
  synOptions: undefined,
};
const SYN_ONLY: readonly Codepoint[] = [Kind.Mss, Kind.WindowScale, Kind.SackPermitted];

const isCookieSize = (bytes: number): boolean =>
  bytes >= MIN_COOKIE_BYTES && bytes <= MAX_COOKIE_BYTES && bytes % 2 === 0;
const isPairSize = (bytes: number): boolean => isCookieSize(bytes / 2);

const made = new WeakMap<Codepoints, Formats>();

export class Formats {
  readonly cookie: Codepoint;
  readonly stamps: Codepoint;
  /**
   * The ExIDs in use. With a bare experimental kind, the start of our value stands where an ExID would, and could pass
   * for one.
   */
  private readonly exids: ReadonlySet<Codepoint>;
  /** Those among them whose options can be as long as a cookie. */
  private readonly longExids: ReadonlySet<Codepoint>;

  /** Returns a shared instance, since every `connect` needs one and a stack has only one set of codepoints. */
  static of(codepoints: Codepoints): Formats {
    if (!made.has(codepoints)) made.set(codepoints, new Formats(codepoints));
    return made.get(codepoints) as Formats;
  }

  private constructor(codepoints: Codepoints) {
    this.cookie = codepoints.tcpctCookie;
    this.stamps = codepoints.tcpctTimestamps;
    this.exids = new Set([HOST_ID, ...allCodepoints(codepoints)]);
    const { echo, echoReply, echoCookie, fastOpen } = codepoints;
    this.longExids = new Set([HOST_ID, echo, echoReply, echoCookie, fastOpen]);
  }

  /** Changes a new cookie, if need be, so that it is not taken for another option or for `other`. */
  disambiguate(cookie: Buffer, other: Buffer = NO_BYTES): Buffer {
    while (this.exids.has(experimental(cookie.readUInt16BE())) || cookie.equals(other)) cookie[0]++;
    return cookie;
  }

  /** Returns the cookie of a SYN or SYN/ACK. An empty one is the Cookie-less option. */
  readCookie(syn: Segment): { cookie: Buffer; place: number } | Rejection | undefined {
    const cursor = syn.options();
    const start = cursor.at;
    let found: { cookie: Buffer; place: number } | undefined;
    let stamps = 0;
    while (cursor.next()) {
      if ((cursor.codepoint === Kind.Timestamps || this.isStampsMarker(cursor)) && ++stamps > 1)
        return MALFORMED;
      const value = this.familyValue(cursor, true);
      if (!value) continue;
      if (found || value.length === 2 || value.length > MAX_COOKIE_BYTES) return MALFORMED;
      found = { cookie: Buffer.from(value), place: cursor.at - start };
    }
    return found;
  }

  /** Reads a segment without SYN, and changes nothing in it. */
  readHeader(segment: Segment): Header | Rejection {
    const ordinary: Buffer[] = [];
    const rest: Buffer[] = [];
    let family: Buffer | undefined;
    let marker: Buffer | undefined;
    let stamps = 0;
    const cursor = segment.options();
    while (cursor.next()) {
      const value = this.familyValue(cursor);
      const isMarker = this.isStampsMarker(cursor);
      if ((value && family) || ((isMarker || cursor.codepoint === Kind.Timestamps) && ++stamps > 1))
        return MALFORMED;
      if (value) family = value;
      else if (isMarker) marker = cursor.value;
      else ordinary.push(cursor.raw);
    }
    if (cursor.malformed || (!family && !marker)) return PLAIN;
    if (marker && family?.length === 2) return MALFORMED;

    const extension = marker ?? (family?.length === 2 ? family : undefined);
    const areaBytes = 4 * (extension?.[0] ?? 0);
    const fixedBytes = marker ? STAMPS_64_BYTES : 4 * (extension?.[1] ?? 0);
    if (
      areaBytes < fixedBytes ||
      areaBytes > segment.length ||
      (extension && !marker && !isPairSize(fixedBytes))
    )
      return MALFORMED;
    const area = segment.payload(0, areaBytes);
    let pair =
      extension && !marker
        ? area.subarray(0, fixedBytes)
        : family && isPairSize(family.length)
          ? family
          : undefined;
    const inner = new OptionCursor(area.subarray(fixedBytes));
    while (inner.next()) {
      const value = this.familyValue(inner);
      if ((value && (pair || !isPairSize(value.length))) || inner.codepoint === Kind.Timestamps)
        return MALFORMED;
      if (value) pair = value;
      else (SYN_ONLY.includes(inner.codepoint) ? ordinary : rest).push(inner.raw);
    }
    if (inner.malformed) return MALFORMED;

    // If the segment repeats the MSS, whatever is before Data Offset belongs to the SYN. Timestamps and SACK blocks
    // belong to this segment too.
    const repeats = pair !== undefined && ordinary.some(([kind]) => kind === Kind.Mss);
    const own = repeats
      ? ordinary.filter(([kind]) => kind === Kind.Timestamps || kind === Kind.Sack)
      : ordinary;
    return {
      areaBytes,
      others: Buffer.concat([...own, ...rest]),
      pair,
      stamps64: marker && area.subarray(0, STAMPS_64_BYTES),
      synOptions: repeats ? Buffer.concat(ordinary) : undefined,
    };
  }

  /** Writes the Cookie-Pair extended option, whose Extend and Size fields count words (3.3). */
  writePairMarker(writer: SegmentWriter, areaBytes: number, pairBytes: number): void {
    writer.optionHead(this.cookie, 2);
    writer.uint8(areaBytes / 4);
    writer.uint8(pairBytes / 4);
  }

  /**
   * Returns the value of the cursor's option, if it is of the Cookie family. By 3.1, one of an invalid length is
   * ignored.
   */
  familyValue({ bytes, at, length, codepoint }: OptionCursor, isSyn = false): Buffer | undefined {
    const prefix = prefixBytes(this.cookie);
    const size = length - prefix;
    if (prefix === 2 ? bytes[at] !== this.cookie : codepoint !== this.cookie) return undefined;
    if (!(size === 0 || size === 2 || isCookieSize(size) || isPairSize(size))) return undefined;
    const value = bytes.subarray(at + prefix, at + length);
    if (codepoint === this.cookie) return value;
    if (size !== 2) return this.longExids.has(codepoint) ? undefined : value;
    // Extend and Size can spell an ExID. Were the option ignored for that, its extension area would be read as data.
    return (!isSyn && isPairSize(4 * value[1])) || !this.exids.has(codepoint) ? value : undefined;
  }

  private isStampsMarker({ codepoint, valueLength }: OptionCursor): boolean {
    return codepoint === this.stamps && valueLength === 1;
  }
}

/** Leaves a segment with only the options that are not ours, and with the lower halves of any 64-bit timestamps. */
export function takeOutOwnOptions(segment: Segment, { others, stamps64 }: Header): void {
  if (others) segment.setOptions(others);
  if (stamps64) segment.setStamps(stamps64.readInt32BE(4), stamps64.readInt32BE(12));
}
