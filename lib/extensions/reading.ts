// Ways of finding an option that the extensions share.
import type { Segment } from '../engine/segment';
import type { Codepoint, OptionCursor } from '../packet/options';

/** Returns a copy of the value of the last option with this codepoint. */
export function lastValue(options: OptionCursor, codepoint: Codepoint): Buffer | undefined {
  let value: Buffer | undefined;
  while (options.seek(codepoint)) value = Buffer.from(options.value);
  return value;
}

/** Returns the value of the first option with this codepoint whose value has 32 bits. */
export function wordOf(segment: Segment, codepoint: Codepoint): number | undefined {
  const cursor = segment.options();
  return cursor.seek(codepoint, 4) ? cursor.bytes.readInt32BE(cursor.valueAt) : undefined;
}

/** Returns the offset, among the options, of the first with this codepoint and a value of `length` bytes. */
export function placeOf(segment: Segment, codepoint: Codepoint, length: number): number | undefined {
  const cursor = segment.options();
  const start = cursor.at;
  return cursor.seek(codepoint, length) ? cursor.at - start : undefined;
}

export function has(segment: Segment, codepoint: Codepoint, length: number): boolean {
  return placeOf(segment, codepoint, length) !== undefined;
}

/**
 * Whether an option with an ExID and a value of this length could really be the TCP Option Address (TOA) that load
 * balancers add. TOA has a port where the ExID would be, so it can pass for any experimental option.
 */
export function hasToaLength(valueLength: number): boolean {
  return valueLength === 4 || valueLength === 16;
}

export const notOffered = (what: string): string => `the peer's SYN did not offer ${what}`;
export const notConfirmed = (what: string): string => `the peer's SYN/ACK did not confirm ${what}`;
