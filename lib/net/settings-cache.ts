// Checking settings and making their extensions is a fifth of a short connection, and most connects repeat the last.
import type { Settings } from '../tcp/connection/settings';
import { CONNECTION_SETTINGS, type ConnectionOptions, resolveSettings } from './connection-options';
import type { Vocabulary } from './context';

type Values = Record<string, unknown>;

const KEYS = [...CONNECTION_SETTINGS.filter((key) => key !== 'synOptions'), 'keepAliveInitialDelay'];

const isObject = (value: unknown): value is Values => typeof value === 'object' && value !== null;

/** The caller may change its objects afterwards. */
function copyOf(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(copyOf);
  if (!isObject(value)) return value;
  // Settings that are inherited would be missed, so such an object never matches.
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

const latest = new WeakMap<Vocabulary, { given: unknown[]; settings: Settings }>();

export function clientSettings(options: ConnectionOptions, vocabulary: Vocabulary): Settings {
  const values = options as Values;
  const last = latest.get(vocabulary);
  if (last?.given.every((copy, index) => matches(values[KEYS[index]], copy))) return last.settings;
  const settings = resolveSettings(options, vocabulary);
  latest.set(vocabulary, { given: KEYS.map((key) => copyOf(values[key])), settings });
  return settings;
}
