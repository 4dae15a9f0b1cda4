import { createExtensions, EXTENSION_SETTINGS, type ExtensionOptions } from '../extensions/registry';
import { Cubic } from '../tcp/congestion/cubic';
import { Reno } from '../tcp/congestion/reno';
import type { Settings } from '../tcp/settings';
import { synOptionRoom } from '../tcp/syn-options';
import { invalidValue, optionTooLarge } from '../util/errors';
import { checkBoolean, checkChoice, checkDuration, checkNumber } from '../util/validate';
import { type ApplicationOption, encodeApplicationOptions } from './application-options';
import type { Vocabulary } from './context';

/** What both `connect` and `createServer` take. */
export interface ConnectionOptions extends ExtensionOptions {
  /** Fail with ERR_OPTION_SPACE_UNAVAILABLE instead of falling back to plain TCP. */
  requireOptionSpace?: boolean;
  timestamps?: boolean;
  sack?: boolean;
  windowScale?: boolean;
  congestionControl?: 'cubic' | 'reno';
  /** Milliseconds that sent data, or a SYN, may go unacknowledged. Infinity never gives up. */
  userTimeout?: number;
  allowHalfOpen?: boolean;
  noDelay?: boolean;
  keepAlive?: boolean;
  keepAliveInitialDelay?: number;
  highWaterMark?: number;
}

/** The options that make one connection unlike another, beyond those of node:net. */
export const CONNECTION_SETTINGS = [
  ...EXTENSION_SETTINGS,
  'requireOptionSpace',
  'synOptions',
  'timestamps',
  'sack',
  'windowScale',
  'congestionControl',
  'userTimeout',
];

const CONGESTION_CONTROLS = { cubic: Cubic, reno: Reno };

export function resolveSettings(options: ConnectionOptions, { codepoints }: Vocabulary): Settings {
  const extensions = createExtensions(codepoints, options);
  const requireOptionSpace = checkBoolean('requireOptionSpace', options.requireOptionSpace ?? false);
  if (requireOptionSpace && extensions.every(({ framingBytes }) => framingBytes === undefined)) {
    throw invalidValue(
      'optionSpace',
      "set, to 'edo' for example, when requireOptionSpace is",
      options.optionSpace,
    );
  }
  checkNumber('keepAliveInitialDelay', options.keepAliveInitialDelay ?? 0);
  return {
    timestamps: checkBoolean('timestamps', options.timestamps ?? true),
    sack: checkBoolean('sack', options.sack ?? true),
    windowScale: checkBoolean('windowScale', options.windowScale ?? true),
    congestionControl:
      CONGESTION_CONTROLS[
        checkChoice('congestionControl', options.congestionControl ?? 'cubic', ['cubic', 'reno'])
      ],
    extensions,
    requireOptionSpace,
    // Zero means the default, as with Linux's TCP_USER_TIMEOUT.
    userTimeout: checkDuration('userTimeout', options.userTimeout ?? 0) || undefined,
  };
}

export function encodeSynOptions(
  options: readonly ApplicationOption[],
  settings: Settings,
  { reserved }: Vocabulary,
): Buffer {
  const encoded = encodeApplicationOptions('synOptions', options, reserved);
  const room = synOptionRoom(settings);
  if (encoded.length <= room) return encoded;
  throw optionTooLarge(
    `"synOptions" need ${encoded.length} bytes, and a SYN has room for ${room}. Make them shorter, free 10 bytes ` +
      'with timestamps: false, or send them after the handshake with sendOption().',
  );
}
