// This file checks the options of `connect` and `createServer`, and turns them into the protocol's `Settings`.
import { EXTENSION_SETTINGS, type ExtensionOptions } from '../extensions/settings';
import { type ApplicationOption, encodeApplicationOptions } from '../packet/application-options';
import type { Codepoint } from '../packet/options';
import { Cubic } from '../tcp/congestion/cubic';
import { Reno } from '../tcp/congestion/reno';
import type { Settings } from '../tcp/connection/settings';
import type { Extension } from '../tcp/extension/negotiation';
import { synOptionRoom } from '../tcp/extension/option-room';
import { invalidValue, optionTooLarge } from '../util/errors';
import { checkBoolean, checkChoice, checkDuration, checkNumber } from '../util/validate';
import type { StackCodepoints } from './context';
import { nearMissChecker } from './near-miss';

/** The options that both `connect` and `createServer` take. */
export interface ConnectionOptions extends ExtensionOptions {
  /** Fail with ERR_OPTION_SPACE_UNAVAILABLE instead of falling back to plain TCP. */
  requireOptionSpace?: boolean;
  timestamps?: boolean;
  sack?: boolean;
  windowScale?: boolean;
  /** Explicit Congestion Notification. By default a server agrees when it is asked, and a client does not ask. */
  ecn?: boolean;
  congestionControl?: 'cubic' | 'reno' | 'bbr';
  /** Milliseconds that sent data, or a SYN, may go unacknowledged. Infinity never gives up. */
  userTimeout?: number;
  /** Promises that no buffer is changed once it has been written, so that long ones can be sent without a copy. */
  immutableWrites?: boolean;
  allowHalfOpen?: boolean;
  noDelay?: boolean;
  keepAlive?: boolean;
  keepAliveInitialDelay?: number;
  highWaterMark?: number;
}

/** The names of the options that affect a connection, apart from those that node:net also has. */
export const CONNECTION_SETTINGS = [
  ...EXTENSION_SETTINGS,
  'requireOptionSpace',
  'synOptions',
  'timestamps',
  'sack',
  'windowScale',
  'ecn',
  'congestionControl',
  'userTimeout',
];

export const warnOfNearMisses = nearMissChecker([
  ...CONNECTION_SETTINGS,
  'immutableWrites',
  'filterSyn',
  'synCookies',
  'clientAddress',
  'reusePort',
]);

const loadRegistry = (): typeof import('../extensions/registry') => require('../extensions/registry');

const loadBbr = (): typeof import('../tcp/recovery/bbr-recovery') => require('../tcp/recovery/bbr-recovery');

const CONGESTION_CONTROLS = {
  cubic: Cubic,
  reno: Reno,
  get bbr() {
    return loadBbr().BbrControl;
  },
};

/** Only a server passes `report`, which receives the errors that the application's callbacks throw. */
export function resolveSettings(
  options: ConnectionOptions,
  stack: StackCodepoints,
  report?: (error: unknown) => void,
): Settings {
  const timestamps = checkBoolean('timestamps', options.timestamps ?? true);
  const sack = checkBoolean('sack', options.sack ?? true);
  const windowScale = checkBoolean('windowScale', options.windowScale ?? true);
  // Zero means the default, as with Linux's TCP_USER_TIMEOUT.
  const userTimeout = checkDuration('userTimeout', options.userTimeout ?? 0) || undefined;
  const core = { codepoints: stack.codepoints, timestamps, sack, windowScale, userTimeout, report };
  const usesExtensions = EXTENSION_SETTINGS.some((name) => (options[name] ?? undefined) !== undefined);
  const extensions = usesExtensions ? loadRegistry().createExtensions(options, core) : [];
  const requireOptionSpace = checkBoolean('requireOptionSpace', options.requireOptionSpace ?? false);
  if (requireOptionSpace && !extensions.some(({ scheme }) => scheme)) {
    throw invalidValue(
      'optionSpace',
      "set, to 'edo' for example, when requireOptionSpace is",
      options.optionSpace,
    );
  }
  if (
    requireOptionSpace &&
    options.longOptions?.lo === false &&
    extensions.filter(({ scheme }) => scheme).length === 1
  )
    throw invalidValue(
      'longOptions.lo',
      'on when requireOptionSpace is, as SLO alone lengthens only SYNs',
      false,
    );
  if (!report && synOptionRoom({ timestamps, sack, windowScale }, extensions, false) < 0) {
    const names = extensions.map(({ name }) => name).join(', ');
    throw optionTooLarge(
      `One SYN has no room to offer all of ${names}. Leave one out, or free 10 bytes with timestamps: false.`,
    );
  }
  checkNumber('keepAliveInitialDelay', options.keepAliveInitialDelay ?? 0);
  return {
    timestamps,
    sack,
    windowScale,
    ecn: (options.ecn ?? undefined) === undefined ? undefined : checkBoolean('ecn', options.ecn),
    congestionControl:
      CONGESTION_CONTROLS[
        checkChoice('congestionControl', options.congestionControl ?? 'cubic', ['cubic', 'reno', 'bbr'])
      ],
    extensions,
    reserved: reservedBeside(extensions, stack.reserved),
    requireOptionSpace,
    userTimeout,
  };
}

/**
 * Adds the codepoints of `extensions` to those that are always reserved. The application may use the codepoints of an
 * extension that is off.
 */
function reservedBeside(
  extensions: readonly Extension[],
  always: ReadonlySet<Codepoint>,
): ReadonlySet<Codepoint> {
  const own = extensions.flatMap(({ codepoints }) => codepoints);
  return own.every((codepoint) => always.has(codepoint)) ? always : new Set([...always, ...own]);
}

export function encodeSynOptions(
  options: readonly ApplicationOption[],
  settings: Settings,
  isServer: boolean,
): Buffer {
  const encoded = encodeApplicationOptions('synOptions', options, settings.reserved);
  const { extensions } = settings;
  // A server answers with one scheme, and with only the extensions that were offered.
  const room =
    isServer && extensions.length > 0
      ? Math.max(...extensions.map((extension) => synOptionRoom(settings, [extension])))
      : synOptionRoom(settings, extensions);
  if (encoded.length <= room) return encoded;
  throw optionTooLarge(
    `"synOptions" need ${encoded.length} bytes, and a SYN has room for ${room}. Make them shorter, ` +
      "send them after the handshake with sendOption(), or use optionSpace: 'inner-space'.",
  );
}
