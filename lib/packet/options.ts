import { CodepointTag } from '../engine/layout';

export const enum Kind {
  End = 0,
  Nop = 1,
  Mss = 2,
  WindowScale = 3,
  SackPermitted = 4,
  Sack = 5,
  Timestamps = 8,
  Experiment1 = 253,
  Experiment2 = 254,
}

export const TIMESTAMPS_BYTES = 10;
export const MAX_OPTION_BYTES = 255;

/** An option as it arrived. `raw` is all of it, since some senders use kind 254 without an ExID. */
export interface ReceivedOption {
  kind: number;
  exid?: number;
  data: Buffer;
  raw: Buffer;
}

/** What identifies an option: a bare kind, or an ExID under either experimental kind (RFC 6994). */
export type Codepoint = number;

export function experimental(exid: number): Codepoint {
  return CodepointTag.Experimental | exid;
}

/** The bytes before an option's value. */
export function prefixBytes(codepoint: Codepoint): number {
  return codepoint >= CodepointTag.Experimental ? 4 : 2;
}

export function isCoreCodepoint(codepoint: Codepoint): boolean {
  return codepoint <= Kind.Sack || codepoint === Kind.Timestamps;
}

export function codepointAt(bytes: Buffer, at: number): Codepoint {
  const kind = bytes[at];
  const hasExid = (kind === Kind.Experiment1 || kind === Kind.Experiment2) && bytes[at + 1] >= 4;
  return hasExid ? experimental((bytes[at + 2] << 8) | bytes[at + 3]) : kind;
}

export function encodeOption(codepoint: Codepoint, value: ArrayLike<number> = []): Buffer {
  const prefix = prefixBytes(codepoint);
  const option = Buffer.allocUnsafe(prefix + value.length);
  option[0] = prefix === 2 ? codepoint : Kind.Experiment2;
  option[1] = option.length;
  if (prefix === 4) {
    option[2] = codepoint >> 8;
    option[3] = codepoint;
  }
  option.set(value, prefix);
  return option;
}

export function encodeWordOption(codepoint: Codepoint, word: number): Buffer {
  return encodeOption(codepoint, [word >> 24, word >> 16, word >> 8, word]);
}

/** Fills `options` up to a whole word with NOPs. */
export function padOptions(options: Buffer): Buffer {
  return options.length % 4 === 0
    ? options
    : Buffer.concat([options, Buffer.alloc(-options.length & 3, Kind.Nop)]);
}

/** Steps over the options of a header without allocating. Padding is skipped. */
export class OptionCursor {
  codepoint: Codepoint = 0;
  at = 0;
  length = 0;
  /** Set when `next` stopped at an option whose length is impossible. */
  malformed = false;
  private ordinaryEnd = 0;
  end = 0;

  constructor(public bytes: Buffer) {
    this.reset(bytes, 0, bytes.length, bytes.length);
  }

  /** The bytes from `ordinaryEnd` to `end` are an extension area. */
  reset(bytes: Buffer, start: number, ordinaryEnd: number, end: number): this {
    this.bytes = bytes;
    this.at = start;
    this.length = 0;
    this.ordinaryEnd = ordinaryEnd;
    this.end = end;
    this.malformed = false;
    return this;
  }

  get valueAt(): number {
    return this.at + prefixBytes(this.codepoint);
  }

  get valueLength(): number {
    return this.length - prefixBytes(this.codepoint);
  }

  next(): boolean {
    const { bytes, end } = this;
    let at = this.at + this.length;
    while (at < end && bytes[at] <= Kind.Nop) {
      if (bytes[at] === Kind.Nop) at++;
      // Padding that fills the ordinary header does not hide an extension area behind it.
      else at = at < this.ordinaryEnd ? this.ordinaryEnd : end;
    }
    if (at >= end) return false;
    this.malformed = at + 1 === end || bytes[at + 1] < 2 || at + bytes[at + 1] > end;
    if (this.malformed) return false;
    this.at = at;
    this.length = bytes[at + 1];
    this.codepoint = codepointAt(bytes, at);
    return true;
  }

  /** `raw` and `value` are views, which last only as long as `bytes`. */
  get raw(): Buffer {
    return this.bytes.subarray(this.at, this.at + this.length);
  }

  get value(): Buffer {
    return this.bytes.subarray(this.valueAt, this.at + this.length);
  }

  /** A copy of the remaining options that are `wanted`, without padding. Check `malformed` afterwards. */
  gather(wanted: (cursor: this) => boolean = () => true): Buffer {
    const options: Buffer[] = [];
    while (this.next()) if (wanted(this)) options.push(this.raw);
    return Buffer.concat(options);
  }

  /** Moves to the next option with this codepoint, and with a value of this length if one is given. */
  seek(codepoint: Codepoint, valueLength?: number): boolean {
    while (this.next())
      if (this.codepoint === codepoint && (valueLength === undefined || valueLength === this.valueLength))
        return true;
    return false;
  }
}

/** An extension that is on for a connection. */
export interface Claimant {
  /**
   * Whether such an option is the extension's own. The codepoint alone never settles that, because TOA and
   * TCPCT have fields of their own where an ExID would be.
   */
  claims?(codepoint: Codepoint, valueLength: number): boolean;
}

/** Whether the cursor is at an option that neither the core nor one of the connection's extensions owns. */
export function isApplicationOption(cursor: OptionCursor, claimants: readonly Claimant[]): boolean {
  const { codepoint } = cursor;
  if (isCoreCodepoint(codepoint)) return false;
  for (const claimant of claimants) if (claimant.claims?.(codepoint, cursor.valueLength)) return false;
  return true;
}

/** Splits `bytes` into options, which are views of it. */
export function decodeOptions(bytes: Buffer): ReceivedOption[] {
  const options: ReceivedOption[] = [];
  for (const cursor = new OptionCursor(bytes); cursor.next(); ) {
    const raw = cursor.length === bytes.length ? bytes : bytes.subarray(cursor.at, cursor.at + cursor.length);
    const prefix = prefixBytes(cursor.codepoint);
    const data = raw.subarray(prefix);
    options.push(
      prefix === 2
        ? { kind: raw[0], data, raw }
        : { kind: raw[0], exid: cursor.codepoint & 0xffff, data, raw },
    );
  }
  return options;
}
