// The variable WIDETCP is a JSON object, which has the options of `createStack` and the settings of every connection.
import { COOKIE_KEY } from '../engine/addon';
import type { ConnectOptions } from '../net/arguments';
import { CONNECTION_SETTINGS, resolveSettings } from '../net/connection-options';
import { Context, configureDefaultContext, type StackOptions } from '../net/context';
import { nearestSetting } from '../net/near-miss';
import { pick } from '../net/node-errors';
import { Server, type ServerOptions } from '../net/server';
import { type CodedError, codedError } from '../util/errors';
import { checkObject } from '../util/validate';

const STACK_KEYS = ['link', 'fastPath', 'codepoints', 'limits', 'capture', 'cookieSecret'];
/** JSON has no way to give the bytes of `synOptions`. */
const CLIENT_KEYS = CONNECTION_SETTINGS.filter((key) => key !== 'synOptions');
const SERVER_KEYS = [...CLIENT_KEYS, 'synCookies', 'clientAddress', 'immutableWrites'];

export interface Defaults {
  client: Partial<ConnectOptions>;
  server: ServerOptions;
}

function parse(text: string): object {
  let given: unknown;
  try {
    given = JSON.parse(text);
  } catch {
    // The parser's own message would quote the text, which may hold a secret.
    throw codedError(
      'ERR_INVALID_ARG_VALUE',
      `it is not JSON. An example is '{"link":{"type":"raw"},"optionSpace":"edo"}'.`,
    );
  }
  checkObject('WIDETCP', given);
  const keys = [...STACK_KEYS, ...SERVER_KEYS];
  const unknown = Object.keys(given).find((key) => !keys.includes(key));
  if (unknown === undefined) return given;
  const meant = nearestSetting(unknown, keys);
  const fix = meant ? `Did you mean "${meant}"?` : `The settings are ${keys.join(', ')}.`;
  throw codedError('ERR_INVALID_ARG_VALUE', `there is no setting "${unknown}". ${fix}`);
}

function secretOf(text: unknown): Buffer | undefined {
  if (text === undefined) return undefined;
  if (typeof text === 'string' && text.length >= COOKIE_KEY.bytes) return Buffer.from(text);
  throw codedError(
    'ERR_INVALID_ARG_VALUE',
    `"cookieSecret" must be a string of at least ${COOKIE_KEY.bytes} random characters.`,
  );
}

/**
 * Opens a link like the one that is wanted, and closes it again. The real one opens on first use, because child
 * processes inherit the flag and the variable, and one that never uses TCP must not take the UDP port or the capture.
 */
function tryOut(options: StackOptions, { client, server }: Defaults): void {
  const { link, capture } = options;
  const hasPort = link?.type === 'udp' && ((link.port as number) & 0xffff) === link.port;
  const context = new Context({
    ...options,
    link: hasPort ? { ...link, port: 0 } : link,
    capture: typeof capture === 'string' ? undefined : capture,
  });
  resolveSettings(client, context);
  new Server(server, undefined, context);
  context.host();
  context.release();
}

/** Sets up the default stack, or throws an error that stops the program. */
export function applyEnvironment(text: string | undefined): Defaults {
  try {
    const given = parse(text?.trim() || '{}');
    const options = pick(given, STACK_KEYS);
    options.cookieSecret = secretOf(options.cookieSecret);
    const defaults = { client: pick(given, CLIENT_KEYS), server: pick(given, SERVER_KEYS) };
    tryOut(options, defaults);
    if (!configureDefaultContext(options) && text)
      throw codedError(
        'ERR_INVALID_STATE',
        'the default stack is already open. Load widetcp/register first.',
      );
    return defaults;
  } catch (error) {
    const { code, message } = error as CodedError;
    throw codedError(
      code,
      `widetcp/register cannot start${text ? ' with this value of WIDETCP' : ''}: ${message}`,
    );
  }
}
