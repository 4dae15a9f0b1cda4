// Every number that an extension puts on the wire, and the setting that changes it.

import { type Codepoint, experimental, isCoreCodepoint, Kind } from '../packet/options';
import { invalidValue } from '../util/errors';
import { checkInteger, checkKeys } from '../util/validate';

const DEFAULTS = {
  edo: experimental(0x0ed0),
  lo: experimental(0xb701),
  slo: experimental(0xb702),
  aggregated: experimental(0xb703),
  echo: experimental(0xec01),
  echoReply: experimental(0xec02),
  echoCookie: experimental(0xeeee),
  modeSwitch: experimental(0xb704),
  inSpaceO: experimental(0xb705),
  inSpaceU: experimental(0xb706),
  precedingOptions: experimental(0xb707),
  tcpctCookie: Kind.Experiment1 as Codepoint,
  tcpctTimestamps: Kind.Experiment2 as Codepoint,
  cc: 11,
  ccNew: 12,
  ccEcho: 13,
  rfc1072Echo: 6,
  rfc1072EchoReply: 7,
  fastOpen: 34,
  userTimeout: 28,
};

/** Inner Space's Magic Numbers A and B. */
const MAGIC = { magicA: 0xf7a1c3e9, magicB: 0x9d5b };

export type CodepointName = keyof typeof DEFAULTS;
export type CodepointChoice = { exid: number } | { kind: number };
export type CodepointOptions = Partial<Record<CodepointName, CodepointChoice> & typeof MAGIC>;
export type Codepoints = Readonly<typeof DEFAULTS & typeof MAGIC>;

export const CODEPOINT_NAMES = Object.keys(DEFAULTS) as CodepointName[];

/** `usual` is the default, which may be chosen even if it is a kind that is otherwise refused. */
export function parseCodepoint(name: string, choice: CodepointChoice, usual?: Codepoint): Codepoint {
  checkKeys(name, choice, ['exid', 'kind']);
  if (Object.keys(choice).length !== 1) throw invalidValue(name, '{ exid } or { kind }', choice);
  if ('exid' in choice) return experimental(checkInteger(`${name}.exid`, choice.exid, 0, 0xffff));
  const kind = checkInteger(`${name}.kind`, choice.kind, 0, 255);
  if (kind !== usual && (isCoreCodepoint(kind) || kind === Kind.Experiment1 || kind === Kind.Experiment2))
    throw invalidValue(`${name}.kind`, 'a kind other than 0 to 5, 8, 253 and 254', kind);
  return kind;
}

export function resolveCodepoints(options: CodepointOptions = {}): Codepoints {
  checkKeys('codepoints', options, [...CODEPOINT_NAMES, ...Object.keys(MAGIC)]);
  const codepoints = {
    ...DEFAULTS,
    magicA: checkInteger('codepoints.magicA', options.magicA ?? MAGIC.magicA, 0, 0xffffffff),
    magicB: checkInteger('codepoints.magicB', options.magicB ?? MAGIC.magicB, 0, 0xffff),
  };
  for (const name of CODEPOINT_NAMES) {
    const choice = options[name];
    if (choice !== undefined) codepoints[name] = parseCodepoint(`codepoints.${name}`, choice, DEFAULTS[name]);
  }
  return codepoints;
}

export function allCodepoints(codepoints: Codepoints): Codepoint[] {
  return CODEPOINT_NAMES.map((name) => codepoints[name]);
}
