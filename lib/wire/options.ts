// This file decodes options for people to read: each gets a name, and its fields are put in words.
import { isUint8Array } from 'node:util/types';
import {
  CODEPOINT_NAMES,
  type CodepointName,
  type CodepointOptions,
  type Codepoints,
  resolveCodepoints,
} from '../extensions/codepoints';
import { Formats } from '../extensions/tcpct/formats';
import { type ApplicationOption, encodeAnyOption } from '../packet/application-options';
import { experimental, isCoreCodepoint, Kind, OptionCursor, type ReceivedOption } from '../packet/options';
import { codedError, invalidType } from '../util/errors';
import { checkKeys, checkObject } from '../util/validate';
import { type Describer, either, flag, hex, number, opaque } from './describers';
import { REGISTERED, toaText } from './registered-options';

/** Kinds 0 and 1 have no length, so any `data` follows them directly. `raw` alone is for bytes that are no option. */
export type OptionFields =
  { exid: number; data?: Uint8Array } | { kind: number; data?: Uint8Array } | { raw: Uint8Array };

export interface DecodedOption extends ReceivedOption {
  /** The option's name in `codepoints`, or a name such as 'mss' for a registered one. It is null for any other. */
  name: string | null;
  /** Its name and fields, for people. */
  text: string;
  /** Where the option was: before Data Offset, after it, counted by SLO, or among Inner Space's inner options. */
  place: 'header' | 'extension' | 'deferred' | 'prefix' | 'suffix';
}

export type Cookies = 'syn' | 'later' | 'none';

const EXTENSIONS: Record<CodepointName, Describer> = {
  edo: either(flag('EDO Supported'), number('EDO Extension, Header_Length', 2), (value) =>
    value.length === 4
      ? `EDO Extension, Header_Length ${value.readUInt16BE()}, Segment_Length ${value.readUInt16BE(2)}`
      : undefined,
  ),
  lo: number('LO, Header Length', 2),
  slo: either(flag('SLO-OK'), number('SLO, deferred bytes', 2)),
  aggregated: (value) =>
    `Aggregated${[...value].map((block) => `, GID ${block >> 6} bits ${(block & 63).toString(2).padStart(6, '0')}`).join('')}`,
  echo: opaque('Echo'),
  echoReply: opaque('Echo Reply'),
  echoCookie: opaque('EchoCookie'),
  modeSwitch: (value) =>
    value.length === 1 ? `ModeSwitch, I ${(value[0] >> 1) & 1}, R ${value[0] & 1}` : undefined,
  inSpaceO: flag('InSpaceO'),
  inSpaceU: flag('InSpaceU'),
  precedingOptions: either(
    flag('Preceding Options permitted'),
    number('Preceding Options, bytes that follow', 2),
  ),
  tcpctCookie: either(flag('Cookie-less'), (value) =>
    value.length === 2
      ? `Cookie-Pair extended, Extend ${value[0]}, Size ${value[1] & 15}`
      : `${value.length > 16 ? 'Cookie-Pair' : 'Cookie'} ${hex(value)}`,
  ),
  tcpctTimestamps: number('Timestamps extended, Extend', 1),
  cc: number('CC', 4),
  ccNew: number('CC.NEW', 4),
  ccEcho: number('CC.ECHO', 4),
  rfc1072Echo: number('RFC 1072 Echo', 4),
  rfc1072EchoReply: number('RFC 1072 Echo Reply', 4),
  fastOpen: either(flag('Fast Open cookie request'), opaque('Fast Open cookie')),
  userTimeout: (value) =>
    value.length === 2
      ? `User Timeout ${value.readUInt16BE() & 0x7fff} ${value[0] & 0x80 ? 'min' : 's'}`
      : undefined,
};

/** Reads options by one set of codepoints. */
export class OptionReader {
  readonly codepoints: Codepoints;
  private readonly names: Map<number, CodepointName>;

  constructor(codepoints?: CodepointOptions) {
    this.codepoints = resolveCodepoints(codepoints);
    this.names = new Map(CODEPOINT_NAMES.map((name) => [this.codepoints[name], name]));
  }

  /**
   * Adds the options in `bytes` to `found`. Returns false if it had to stop at an impossible length.
   * `cookies` says which of TCPCT's options they can have: those of a SYN, those of a later segment, or none.
   */
  read(
    bytes: Buffer,
    place: DecodedOption['place'],
    found: DecodedOption[],
    cookies: Cookies = 'later',
  ): boolean {
    const cursor = new OptionCursor(bytes);
    while (cursor.next()) {
      const { raw, codepoint } = cursor;
      // TCPCT's kind has no ExID, so its cookie looks like one that nobody has registered.
      const cookie =
        cookies === 'none' ? undefined : Formats.of(this.codepoints).familyValue(cursor, cookies === 'syn');
      const data = cookie ?? cursor.value;
      const own = cookie ? 'tcpctCookie' : this.names.get(codepoint);
      const isExtension = own !== undefined && (own !== 'tcpctCookie' || cookie !== undefined);
      const [name = null, describe] =
        isExtension && !isCoreCodepoint(codepoint)
          ? [own, EXTENSIONS[own]]
          : (REGISTERED.get(codepoint) ?? []);
      const exid = raw.length - data.length === 4 ? codepoint - experimental(0) : undefined;
      const label = exid === undefined ? `kind ${raw[0]}` : `ExID 0x${hex(raw.subarray(2, 4))}`;
      const known = describe?.(data, raw);
      // TOA has its port where an ExID would be, so nothing tells the two apart.
      const client = toaText(raw);
      const guess = client ? ` (if TOA, client ${client})` : '';
      const text =
        known ?? `${label}, ${data.length} bytes${data.length > 0 ? ': ' : ''}${hex(data)}${guess}`;
      found.push({
        kind: raw[0],
        ...(exid !== undefined && { exid }),
        data,
        raw,
        name: known ? name : null,
        text,
        place,
      });
    }
    return !cursor.malformed;
  }
}

export function asBuffer(name: string, bytes: Uint8Array): Buffer {
  if (!isUint8Array(bytes)) throw invalidType(name, 'a Buffer or Uint8Array', bytes);
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** Returns the options in `bytes`, without padding. Throws ERR_OPTION_MALFORMED if one has an impossible length. */
export function decodeOptions(
  bytes: Uint8Array,
  settings: { codepoints?: CodepointOptions } = {},
): DecodedOption[] {
  checkKeys('settings', settings, ['codepoints']);
  const found: DecodedOption[] = [];
  if (new OptionReader(settings.codepoints).read(asBuffer('bytes', bytes), 'header', found)) return found;
  throw codedError(
    'ERR_OPTION_MALFORMED',
    `The length of option ${found.length + 1} is below 2, or runs past the end of "bytes".`,
  );
}

function encodeOne(name: string, option: OptionFields): Buffer {
  checkObject(name, option);
  if (!('kind' in option || 'exid' in option) && 'raw' in option) return asBuffer(`${name}.raw`, option.raw);
  const fields = { data: new Uint8Array(), ...option };
  if ('kind' in fields && (fields.kind === Kind.End || fields.kind === Kind.Nop))
    return Buffer.concat([Uint8Array.of(fields.kind), asBuffer(`${name}.data`, fields.data)]);
  return encodeAnyOption(name, fields as ApplicationOption);
}

/** Encodes the options back to back, and adds no padding of its own. Every kind is allowed. */
export function encodeOptions(options: readonly OptionFields[]): Buffer {
  if (!Array.isArray(options)) throw invalidType('options', 'an array of options', options);
  return Buffer.concat(options.map((option, index) => encodeOne(`options[${index}]`, option)));
}
