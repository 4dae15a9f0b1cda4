// The one place that names the extensions: their codepoints, and how settings turn them on.
import type { Extension } from '../tcp/extension';
import { invalidValue } from '../util/errors';
import { checkBoolean, checkChoice, checkInteger, checkKeys } from '../util/validate';
import { type Codepoint, experimental, isCoreCodepoint, Kind } from '../wire/options';
import { Edo, type EdoOptions } from './edo';

export type OptionSpace = 'edo';
export type CodepointChoice = { exid: number } | { kind: number };

export interface CodepointOptions {
  /** Default: `{ exid: 0x0ed0 }`. */
  edo?: CodepointChoice;
}

export interface ExtensionOptions {
  /** The schemes to offer or accept for options past 40 bytes, by preference. */
  optionSpace?: OptionSpace | readonly OptionSpace[] | null;
  edo?: EdoOptions;
}

export const EXTENSION_SETTINGS: readonly (keyof ExtensionOptions)[] = ['optionSpace', 'edo'];

export type Codepoints = Record<keyof CodepointOptions, Codepoint>;

const DEFAULT_CODEPOINTS: Codepoints = { edo: experimental(0x0ed0) };

const SCHEMES: Record<OptionSpace, (codepoints: Codepoints, options: ExtensionOptions) => Extension> = {
  edo(codepoints, { edo = {} }) {
    checkKeys('edo', edo, ['segmentLength']);
    checkBoolean('edo.segmentLength', edo.segmentLength ?? true);
    return new Edo(codepoints.edo, edo);
  },
};

/** Named in the interface that widetcp is growing into. Ignoring one would leave a user believing it is on. */
const ABSENT_EXTENSIONS = ['aggregate', 'echo', 'echoCookie', 'rfc1072Echo', 'fastOpen', 'ttcp', 'tcpct'];

function parseCodepoint(name: string, choice: CodepointChoice): Codepoint {
  checkKeys(name, choice, ['exid', 'kind']);
  if (Object.keys(choice).length !== 1) throw invalidValue(name, '{ exid } or { kind }', choice);
  if ('exid' in choice) return experimental(checkInteger(`${name}.exid`, choice.exid, 0, 0xffff));
  const kind = checkInteger(`${name}.kind`, choice.kind, 0, 255);
  if (isCoreCodepoint(kind) || kind === Kind.Experiment1 || kind === Kind.Experiment2) {
    throw invalidValue(`${name}.kind`, 'a kind other than 0 to 5, 8, 253 and 254', kind);
  }
  return kind;
}

export function resolveCodepoints(options: CodepointOptions = {}): Codepoints {
  checkKeys('codepoints', options, Object.keys(DEFAULT_CODEPOINTS));
  const codepoints = { ...DEFAULT_CODEPOINTS };
  for (const name of Object.keys(codepoints) as (keyof Codepoints)[]) {
    const choice = options[name];
    if (choice !== undefined) codepoints[name] = parseCodepoint(`codepoints.${name}`, choice);
  }
  return codepoints;
}

export function createExtensions(codepoints: Codepoints, options: ExtensionOptions): Extension[] {
  for (const name of ABSENT_EXTENSIONS) {
    const value = (options as Record<string, unknown>)[name];
    if (value)
      throw invalidValue(name, 'left out, as this version of widetcp does not have that extension', value);
  }
  const names = Object.keys(SCHEMES) as OptionSpace[];
  const chosen = [options.optionSpace ?? []].flat().map((name) => checkChoice('optionSpace', name, names));
  return [...new Set(chosen)].map((name) => SCHEMES[name](codepoints, options));
}
