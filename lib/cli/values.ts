// This file parses the values that flags take.
import { InvalidArgumentError } from 'commander';
import { CODEPOINT_NAMES, type CodepointChoice, type CodepointOptions } from '../extensions/codepoints';
import { OPTION_SPACES } from '../extensions/registry';
import type { OptionSpace } from '../extensions/settings';
import type { ApplicationOption } from '../packet/application-options';

/** Parses hex in either case, with or without 0x, and with any spaces or colons between bytes. */
export function parseHex(text: string): Buffer {
  const groups = text.split(/[\s:]+/).map((group) => group.replace(/^0x/i, ''));
  const wrong = groups.find((group) => !/^([0-9a-f]{2})*$/i.test(group));
  if (wrong === undefined) return Buffer.from(groups.join(''), 'hex');
  const cause = /^[0-9a-f]*$/i.test(wrong) ? 'has an odd number of digits' : 'is not hex';
  throw new InvalidArgumentError(`"${wrong}" ${cause}. Write two digits for each byte, as in "de ad 0f".`);
}

export const integerIn =
  (min: number, max: number) =>
  (text: string): number => {
    const value = /^(\d+|0x[0-9a-f]+)$/i.test(text.trim()) ? Number(text) : NaN;
    if (value >= min && value <= max) return value;
    throw new InvalidArgumentError(`It must be a whole number from ${min} to ${max}.`);
  };

export const parsePort = integerIn(1, 0xffff);

/** An IPv6 address may have brackets. */
export function parseHost(text: string): string {
  if (text.trim() === '') throw new InvalidArgumentError('It is empty. Give a name or an IP address.');
  return text.replace(/^\[(.*)\]$/, '$1');
}

export function parseSeconds(text: string): number {
  if (Number(text) > 0 && Number(text) <= 86_400) return 1000 * Number(text);
  throw new InvalidArgumentError('It must be a number of seconds above 0, and at most a day.');
}

/** Parses "kind:77", or an ExID in hex. */
function parseId(text: string): CodepointChoice {
  const [, kind] = /^kind[:\s]*(.*)$/i.exec(text.trim()) ?? [];
  if (kind !== undefined) return { kind: integerIn(2, 255)(kind) };
  const digits = text.replace(/^\s*exid/i, '').replace(/0x|[\s:]/gi, '');
  if (/^[0-9a-f]{4}$/i.test(digits)) return { exid: Number.parseInt(digits, 16) };
  throw new InvalidArgumentError(
    `"${text}" is neither an ExID of four hex digits, such as a001, nor a kind, such as kind:77.`,
  );
}

function splitAtEquals(text: string, example: string): [string, string] {
  const at = text.indexOf('=');
  if (at < 0) throw new InvalidArgumentError(`It needs an "=", as in ${example}.`);
  return [text.slice(0, at), text.slice(at + 1)];
}

export function addOption(text: string, earlier: ApplicationOption[] = []): ApplicationOption[] {
  const [id, data] = splitAtEquals(text, 'a001=deadbeef or kind:77=01');
  return [...earlier, { ...parseId(id), data: parseHex(data) }];
}

export function addCodepoint(text: string, earlier: CodepointOptions = {}): CodepointOptions {
  const [name, value] = splitAtEquals(text, 'edo=kind:200 or echo=1234');
  const names = [...CODEPOINT_NAMES, 'magicA', 'magicB'];
  if (!names.includes(name)) throw new InvalidArgumentError(`The names are ${names.join(', ')}.`);
  if (name in earlier) throw new InvalidArgumentError(`${name} was given twice. Leave one out.`);
  return {
    ...earlier,
    [name]: name.startsWith('magic') ? Number(`0x${parseHex(value).toString('hex')}`) : parseId(value),
  };
}

/** Adds a comma-separated list of schemes to those of earlier flags. "none" adds nothing. */
export function addSchemes(text: string, earlier: OptionSpace[] = []): OptionSpace[] {
  const names = text
    .toLowerCase()
    .split(',')
    .map((name) => name.trim())
    .filter((name) => name !== 'none') as OptionSpace[];
  if (names.every((name) => OPTION_SPACES.includes(name))) return [...earlier, ...names];
  throw new InvalidArgumentError(`Use none, or a list with commas from ${OPTION_SPACES.join(', ')}.`);
}
