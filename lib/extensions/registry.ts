// This folder holds the RFCs and drafts that a connection may turn on, each in a file or a folder of its own and each
// written against tcp/extension. This file turns settings into extensions, and knows which cannot go together.
//
// Start with user-timeout.ts, the shortest extension, and then edo.ts, the simplest scheme for more than 40 bytes of
// options. The extensions share codepoints.ts (their numbers), reading.ts (finding an option) and mac.ts (cookies).
import { parseTrust } from '../packet/trust';
import type { Extension } from '../tcp/extension';
import { codedError, invalidType, invalidValue } from '../util/errors';
import { checkBoolean, checkChoice, checkFunction, checkInteger, checkKeys } from '../util/validate';
import { Aggregated, type AggregateOptions, type OptionBit } from './aggregated';
import { CODEPOINT_NAMES, type Codepoints, parseCodepoint } from './codepoints';
import { Echo } from './echo';
import { EchoCookie } from './echo-cookie';
import { Edo } from './edo';
import { ExtendedSegments } from './extended-segments';
import { FastOpen } from './fast-open';
import { InnerSpace } from './inner-space';
import { LongOptions } from './long-options';
import { MD5 } from './md5';
import { Rfc1072Echo } from './rfc1072-echo';
import type { ExtensionOptions, OptionSpace } from './settings';
import { Signature } from './signature';
import { tcpAoKind } from './tcp-ao';
import { Tcpct } from './tcpct';
import { Ttcp } from './ttcp';
import { UserTimeoutOption } from './user-timeout';

/** The settings outside `ExtensionOptions` that extensions depend on. */
interface CoreSettings {
  readonly codepoints: Codepoints;
  readonly timestamps: boolean;
  readonly sack: boolean;
  readonly windowScale: boolean;
  readonly userTimeout: number | undefined;
  /** It is told of errors in the application's callbacks. Only a server has it, so it also tells the two ends apart. */
  readonly report: ((error: unknown) => void) | undefined;
}

type Factory = (options: ExtensionOptions, core: CoreSettings) => Extension;

const SCHEMES: Record<OptionSpace, Factory> = {
  edo({ edo = {} }, { codepoints }) {
    checkKeys('edo', edo, ['segmentLength']);
    return new Edo(codepoints.edo, checkBoolean('edo.segmentLength', edo.segmentLength ?? true));
  },
  'long-options'({ longOptions = {} }, { codepoints }) {
    checkKeys('longOptions', longOptions, ['lo', 'slo']);
    const [lo, slo] = (['lo', 'slo'] as const).map((name) =>
      checkBoolean(`longOptions.${name}`, longOptions[name] ?? true),
    );
    if (!lo && !slo) throw invalidValue('longOptions', 'an object that leaves lo or slo on', longOptions);
    return new LongOptions(codepoints, lo, slo);
  },
  'extended-segments'({ extendedSegments = {} }, { codepoints, report }) {
    checkKeys('extendedSegments', extendedSegments, ['ask']);
    return new ExtendedSegments(
      codepoints.precedingOptions,
      checkBoolean('extendedSegments.ask', extendedSegments.ask ?? report === undefined),
    );
  },
  'inner-space'({ innerSpace = {} }, { codepoints }) {
    checkKeys('innerSpace', innerSpace, ['handshake', 'prefer', 'dpiTraversal']);
    return new InnerSpace(codepoints, {
      handshake: checkChoice('innerSpace.handshake', innerSpace.handshake ?? 'dual', [
        'dual',
        'explicit',
        'single',
      ]),
      prefer: checkChoice('innerSpace.prefer', innerSpace.prefer ?? 'space', ['space', 'latency']),
      dpiTraversal: checkBoolean('innerSpace.dpiTraversal', innerSpace.dpiTraversal ?? false),
    });
  },
  tcpct({ tcpct = {} }, { codepoints, timestamps, report }) {
    const flags = {
      requireCookie: false,
      sendCookie: true,
      cookieless: false,
      timestamps64: false,
      rapidRestart: false,
    };
    checkKeys('tcpct', tcpct, [
      ...Object.keys(flags),
      'cookieSize',
      'synDataLimit',
      'synAckDataLimit',
      'respond',
    ]);
    for (const name of Object.keys(flags) as (keyof typeof flags)[])
      flags[name] = checkBoolean(`tcpct.${name}`, tcpct[name] ?? flags[name]);
    const { cookieSize = 16, respond } = tcpct;
    if (![0, 8, 10, 12, 14, 16].includes(cookieSize))
      throw invalidValue('tcpct.cookieSize', 'one of 0, 8, 10, 12, 14 and 16', cookieSize);
    if (respond !== undefined) checkFunction('tcpct.respond', respond);
    const synDataLimit = checkInteger('tcpct.synDataLimit', tcpct.synDataLimit ?? 0, 0, 496);
    const synAckDataLimit = checkInteger(
      'tcpct.synAckDataLimit',
      tcpct.synAckDataLimit ?? (respond ? 1220 : 0),
      0,
      1220,
    );
    if (!timestamps)
      throw invalidValue('timestamps', "on with optionSpace: 'tcpct', which needs them", false);
    if (report && !respond && (flags.rapidRestart || synAckDataLimit > 0))
      throw invalidValue(
        'tcpct.respond',
        'a function, for rapidRestart or synAckDataLimit to have a reply to send',
        respond,
      );
    if (!report && flags.rapidRestart && synDataLimit === 0)
      throw invalidValue(
        'tcpct.synDataLimit',
        'above 0, for rapidRestart to have a request to send',
        synDataLimit,
      );
    return new Tcpct(
      codepoints,
      { ...flags, cookieSize, synDataLimit, synAckDataLimit, respond },
      report ?? (() => {}),
    );
  },
};

/**
 * The extensions that are not schemes, in the order that they write a SYN. Aggregated is last, because it replaces
 * options that the others have written.
 */
const OTHERS: Record<string, Factory> = {
  ttcp: ({ ttcp }, { codepoints }) =>
    new Ttcp(codepoints, parseTrust('ttcp.trust', settingsOf('ttcp', ttcp, ['trust']).trust)),
  rfc1072Echo({ rfc1072Echo }, { codepoints }) {
    checkBoolean('rfc1072Echo', rfc1072Echo);
    return new Rfc1072Echo(codepoints);
  },
  echoCookie: ({ echoCookie = false }, { codepoints }) =>
    new EchoCookie(codepoints.echoCookie, checkBoolean('echoCookie', echoCookie)),
  echo({ echo }, { codepoints }) {
    return new Echo(codepoints, checkBoolean('echo.ask', settingsOf('echo', echo, ['ask']).ask ?? true));
  },
  userTimeoutOption({ userTimeoutOption }, { codepoints, userTimeout }) {
    checkBoolean('userTimeoutOption', userTimeoutOption);
    return new UserTimeoutOption(codepoints.userTimeout, userTimeout);
  },
  fastOpen({ fastOpen }, { codepoints }) {
    const { rotation = 3_600_000 } = settingsOf('fastOpen', fastOpen, ['rotation']);
    return new FastOpen(codepoints.fastOpen, checkInteger('fastOpen.rotation', rotation, 1));
  },
  aggregate({ aggregate }, { codepoints, sack, windowScale }) {
    const { bits = [] } = settingsOf('aggregate', aggregate, ['bits']);
    return new Aggregated(
      codepoints.aggregated,
      parseBits(bits, codepoints),
      4 + (sack ? 2 : 0) + (windowScale ? 3 : 0),
    );
  },
};

/** A signature is on whenever its setting is given, so that an empty key is an error and never means "unsigned". */
const SIGNATURES: Record<string, Factory> = {
  tcpAo: ({ tcpAo, optionSpace }, { report }) =>
    new Signature(tcpAoKind([optionSpace].flat().includes('edo')), tcpAo, report),
  md5Key: ({ md5Key }, { report }) => new Signature(MD5, md5Key, report),
};

export const OPTION_SPACES = Object.keys(SCHEMES) as OptionSpace[];
/**
 * Settings that are a mistake without their scheme. `edo` is not among them, since programs rely on giving it alone.
 */
const SCHEME_SETTINGS: Record<string, OptionSpace> = {
  longOptions: 'long-options',
  extendedSegments: 'extended-segments',
  innerSpace: 'inner-space',
  tcpct: 'tcpct',
};

/** Pairs that one SYN cannot offer. A server may have both, and answers with one. */
const CONFLICTS: readonly [string, readonly string[], why: string][] = [
  ['tcpct', ['ttcp', 'fastOpen'], 'each has its own way to send data in a SYN'],
  ['tcpct', ['aggregate', 'rfc1072Echo', 'echoCookie'], 'the ACK that returns the cookie cannot repeat it'],
  ['ttcp', ['fastOpen'], 'each has its own way to send data in a SYN'],
  ['ttcp', ['inner-space', 'extended-segments'], 'a second handshake could deliver the request twice'],
  ['long-options', ['ttcp', 'fastOpen'], 'LO is on only once the handshake has ended'],
];

/** Pairs that neither end may have. */
const SIGNATURE_CONFLICTS: typeof CONFLICTS = [
  ['md5Key', OPTION_SPACES, 'MD5 signs no options, so nothing would protect the place where the data begins'],
  ['tcpAo', OPTION_SPACES.filter((name) => name !== 'edo'), "only 'edo' says how TCP-AO covers its options"],
  ...Object.keys(SIGNATURES).flatMap((name): typeof CONFLICTS => [
    [name, ['ttcp', 'fastOpen'], 'a signed SYN can be replayed, and its data with it'],
    [name, ['aggregate', 'echoCookie', 'rfc1072Echo'], 'a signature leaves it too little room in a SYN'],
  ]),
];

/** Checks a setting that may be `true` or an object, and returns it as an object. */
function settingsOf<Settings extends object>(
  name: string,
  value: boolean | Settings | undefined,
  keys: string[],
): Partial<Settings> {
  if (value === true) return {};
  if (typeof value !== 'object') throw invalidType(name, 'true, false or an object', value);
  checkKeys(name, value, keys);
  return value as Settings;
}

function parseBits(bits: NonNullable<AggregateOptions['bits']>, codepoints: Codepoints): OptionBit[] {
  if (!Array.isArray(bits)) throw invalidType('aggregate.bits', 'an array of { group, bit, option }', bits);
  const parsed = bits.map((each, index): OptionBit => {
    const name = `aggregate.bits[${index}]`;
    checkKeys(name, each, ['group', 'bit', 'option']);
    const { group, bit, option } = each;
    return {
      group: checkInteger(`${name}.group`, group, 2, 4),
      bit: checkInteger(`${name}.bit`, bit, 0, 5),
      codepoint:
        typeof option === 'string'
          ? codepoints[checkChoice(`${name}.option`, option, CODEPOINT_NAMES)]
          : parseCodepoint(`${name}.option`, option),
    };
  });
  const distinct = (keyOf: (bit: OptionBit) => number): number => new Set(parsed.map(keyOf)).size;
  if (
    distinct(({ group, bit }) => 8 * group + bit) < parsed.length ||
    distinct(({ codepoint }) => codepoint) < parsed.length
  )
    throw invalidValue('aggregate.bits', 'one bit for each option, and one option for each bit', bits);
  return parsed;
}

const settingOf = (name: string): string => (name in SCHEMES ? `optionSpace '${name}'` : `"${name}"`);

/** Throws if extensions conflict, or if two share a codepoint. */
function checkTogether(
  extensions: readonly Extension[],
  isOn: (name: string) => boolean,
  { codepoints, report }: CoreSettings,
): void {
  for (const [first, others, why] of [...SIGNATURE_CONFLICTS, ...(report ? [] : CONFLICTS)]) {
    const second = isOn(first) ? others.find(isOn) : undefined;
    if (second)
      throw codedError(
        'ERR_INVALID_ARG_VALUE',
        `${settingOf(second)} cannot be offered with ${settingOf(first)}: ${why}. Leave one out.`,
        TypeError,
      );
  }
  // The two signatures reserve the same codepoints.
  const signature = extensions.find(({ authenticate }) => authenticate);
  const inUse = extensions.flatMap((extension) =>
    extension.authenticate && extension !== signature ? [] : extension.codepoints,
  );
  const shared = inUse.find((codepoint, index) => inUse.indexOf(codepoint) < index);
  if (shared === undefined) return;
  const names = CODEPOINT_NAMES.filter((name) => codepoints[name] === shared).join(' and ');
  throw codedError(
    'ERR_INVALID_ARG_VALUE',
    `"codepoints" gives ${names} the same number. Give each its own.`,
    TypeError,
  );
}

/** Checks the settings and returns the extensions that they turn on. The schemes come last, by preference. */
export function createExtensions(options: ExtensionOptions, core: CoreSettings): Extension[] {
  const { optionSpace } = options;
  const schemes = new Set(
    [optionSpace ?? []].flat().map((name) => checkChoice('optionSpace', name, OPTION_SPACES)),
  );
  for (const [setting, scheme] of Object.entries(SCHEME_SETTINGS))
    if (options[setting as keyof ExtensionOptions] && !schemes.has(scheme))
      throw invalidValue(
        'optionSpace',
        `'${scheme}', or a list with it, for "${setting}" to count`,
        optionSpace,
      );
  const signatures = (['tcpAo', 'md5Key'] as const).filter(
    (name) => (options[name] ?? undefined) !== undefined,
  );
  if (signatures.length > 1 && !signatures.every((name) => typeof options[name] === 'function'))
    throw codedError(
      'ERR_INVALID_ARG_VALUE',
      'A connection cannot have both "md5Key" and "tcpAo". Leave one out, or on a server make both functions of the peer.',
      TypeError,
    );
  const isOn = (name: string): boolean =>
    schemes.has(name as OptionSpace) ||
    signatures.some((signature) => signature === name) ||
    (name in OTHERS && Boolean(options[name as keyof ExtensionOptions]));
  // Section 2.5 of the Inner Space draft requires EchoCookie, so that scheme brings it along.
  const others = Object.keys(OTHERS).filter(
    (name) => isOn(name) || (name === 'echoCookie' && isOn('inner-space')),
  );
  const extensions = [
    ...signatures.map((name) => SIGNATURES[name]),
    ...others.map((name) => OTHERS[name]),
    ...[...schemes].map((name) => SCHEMES[name]),
  ].map((make) => make(options, core));
  checkTogether(extensions, isOn, core);
  return extensions;
}
