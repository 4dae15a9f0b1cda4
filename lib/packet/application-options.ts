import { isUint8Array } from 'node:util/types';
import { invalidType, invalidValue, optionTooLarge } from '../util/errors';
import { checkInteger, checkObject } from '../util/validate';
import {
  type Codepoint,
  codepointAt,
  encodeOption,
  experimental,
  isCoreCodepoint,
  Kind,
  MAX_OPTION_BYTES,
  prefixBytes,
} from './options';

/** Kind 254 with a 16-bit ExID and up to 251 bytes, or a bare kind and up to 253. */
export type ApplicationOption = { exid: number; data: Uint8Array } | { kind: number; data: Uint8Array };

function codepointOf(name: string, option: { exid?: unknown; kind?: unknown }): Codepoint {
  const { exid, kind } = option;
  // The usual case needs no names for errors.
  if (
    typeof exid === 'number' &&
    (exid & 0xffff) === exid &&
    (kind === undefined || kind === Kind.Experiment2)
  )
    return experimental(exid);
  if (exid === undefined && kind !== undefined) return checkInteger(`${name}.kind`, kind, 0, 255);
  // A received option has both, and may be sent on as it is.
  if (exid === undefined || (kind !== undefined && kind !== Kind.Experiment1 && kind !== Kind.Experiment2)) {
    throw invalidValue(name, 'either { exid, data } or { kind, data }', option);
  }
  return experimental(checkInteger(`${name}.exid`, exid, 0, 0xffff));
}

function checkNotReserved(name: string, codepoint: Codepoint, reserved: ReadonlySet<Codepoint>): void {
  if (!isCoreCodepoint(codepoint) && !reserved.has(codepoint)) return;
  const used =
    prefixBytes(codepoint) === 2
      ? `kind ${codepoint}`
      : `ExID 0x${(codepoint & 0xffff).toString(16).padStart(4, '0')}`;
  throw invalidValue(
    name,
    'an option that is not reserved for the stack itself. Choose another kind or ExID',
    used,
  );
}

/**
 * Throws if one of `options`, in wire format, is reserved. An extension that uses kind 253 without an ExID reserves
 * every option of that kind.
 */
export function checkUnreserved(name: string, options: Buffer, reserved: ReadonlySet<Codepoint>): void {
  for (let at = 0; at < options.length; at += options[at + 1]) {
    checkNotReserved(name, codepointAt(options, at), reserved);
    if (options[at] === Kind.Experiment1) checkNotReserved(name, Kind.Experiment1, reserved);
  }
}

/** Checks an option's form and returns a copy of it in wire format. */
export function encodeAnyOption(name: string, option: ApplicationOption): Buffer {
  checkObject(name, option);
  const codepoint = codepointOf(name, option);
  if (codepoint <= Kind.Nop)
    throw invalidValue(`${name}.kind`, 'a kind that is not reserved for padding. Choose another', codepoint);
  const { data } = option;
  if (!isUint8Array(data)) throw invalidType(`${name}.data`, 'a Buffer or Uint8Array', data);
  const limit = MAX_OPTION_BYTES - prefixBytes(codepoint);
  if (data.length > limit) {
    throw optionTooLarge(
      `"${name}.data" has ${data.length} bytes, and one option holds at most ${limit}. Split it over several options.`,
    );
  }
  const encoded = encodeOption(codepoint, data);
  if ('kind' in option && option.kind === Kind.Experiment1) encoded[0] = Kind.Experiment1;
  return encoded;
}

export function encodeApplicationOption(
  name: string,
  option: ApplicationOption,
  reserved: ReadonlySet<Codepoint>,
): Buffer {
  const encoded = encodeAnyOption(name, option);
  // A bare kind 253 or 254 has an ExID too: its first two bytes.
  checkUnreserved(name, encoded, reserved);
  return encoded;
}

export function encodeApplicationOptions(
  name: string,
  options: readonly ApplicationOption[],
  reserved: ReadonlySet<Codepoint>,
): Buffer {
  if (!Array.isArray(options)) throw invalidType(name, 'an array of options', options);
  return Buffer.concat(
    options.map((option, index) => encodeApplicationOption(`${name}[${index}]`, option, reserved)),
  );
}
