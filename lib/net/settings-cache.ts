// This file remembers the settings of each stack's last `connect`. Checking settings and making their extensions takes
// a fifth of the time of a short connection, and most calls repeat the settings of the one before.
import type { Settings } from '../tcp/connection/settings';
import { CONNECTION_SETTINGS, type ConnectionOptions, resolveSettings } from './connection-options';
import type { StackCodepoints } from './context';

type Values = Record<string, unknown>;

const KEYS = [...CONNECTION_SETTINGS.filter((key) => key !== 'synOptions'), 'keepAliveInitialDelay'];

const isObject = (value: unknown): value is Values => typeof value === 'object' && value !== null;

/** Makes a deep copy, because the caller may change its objects afterwards. */
function copyOf(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(copyOf);
  if (!isObject(value)) return value;
  // A copy would miss inherited properties, so such an object becomes a value that never matches.
  if (Object.getPrototypeOf(value) !== Object.prototype) return Symbol();
  return Object.fromEntries(Object.entries(value).map(([key, inner]) => [key, copyOf(inner)]));
}

function matches(value: unknown, copy: unknown): boolean {
  if (!isObject(value) || !isObject(copy)) return value === copy;
  const keys = Object.keys(copy);
  return (
    Object.getPrototypeOf(value) === Object.getPrototypeOf(copy) &&
    Object.keys(value).length === keys.length &&
    keys.every((key) => matches(value[key], copy[key]))
  );
}

function isSame(values: Values, given: readonly unknown[]): boolean {
  for (let index = 0; index < KEYS.length; index++) {
    const value = values[KEYS[index]];
    if (value !== given[index] && !matches(value, given[index])) return false;
  }
  return true;
}

const latest = new WeakMap<StackCodepoints, { given: unknown[]; settings: Settings }>();

export function clientSettings(options: ConnectionOptions, stack: StackCodepoints): Settings {
  const values = options as Values;
  const last = latest.get(stack);
  if (last && isSame(values, last.given)) return last.settings;
  const settings = resolveSettings(options, stack);
  latest.set(stack, { given: KEYS.map((key) => copyOf(values[key])), settings });
  return settings;
}
