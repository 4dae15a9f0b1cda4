import { invalidType, invalidValue, outOfRange } from './errors';

export function checkObject(name: string, value: unknown): asserts value is object {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) {
    throw invalidType(name, 'an object', value);
  }
}

/** Catches a misspelt setting, which would otherwise be ignored in silence. */
export function checkKeys(name: string, value: unknown, keys: readonly string[]): void {
  checkObject(name, value);
  const unknown = Object.keys(value).find((key) => !keys.includes(key));
  if (unknown !== undefined)
    throw invalidValue(name, `an object with keys among ${keys.join(', ')}`, unknown);
}

export function checkFunction(name: string, value: unknown): void {
  if (typeof value !== 'function') throw invalidType(name, 'a function', value);
}

export function checkString(name: string, value: unknown): string {
  if (typeof value !== 'string') throw invalidType(name, 'a string', value);
  return value;
}

export function checkBoolean(name: string, value: unknown): boolean {
  if (typeof value !== 'boolean') throw invalidType(name, 'true or false', value);
  return value;
}

export function checkNumber(name: string, value: unknown): number {
  if (typeof value !== 'number') throw invalidType(name, 'a number', value);
  return value;
}

export function checkInteger(
  name: string,
  given: unknown,
  min: number,
  max = Number.MAX_SAFE_INTEGER,
): number {
  const value = checkNumber(name, given);
  if (!Number.isInteger(value) || value < min || value > max) {
    const range = max === Number.MAX_SAFE_INTEGER ? `of ${min} or more` : `from ${min} to ${max}`;
    throw outOfRange(name, `an integer ${range}`, value);
  }
  return value;
}

export function checkDuration(name: string, value: unknown): number {
  if (typeof value !== 'number') throw invalidType(name, 'a number of milliseconds', value);
  if (!(value >= 0)) throw outOfRange(name, 'zero or more milliseconds', value);
  return value;
}

export function checkChoice<Choice extends string>(
  name: string,
  value: unknown,
  choices: readonly Choice[],
): Choice {
  if (!choices.includes(value as Choice)) {
    throw invalidValue(name, `one of ${choices.map((choice) => `'${choice}'`).join(', ')}`, value);
  }
  return value as Choice;
}

/** Like node:net, takes a port as a number or a numeric string. */
export function checkPort(name: string, value: unknown): number {
  if (typeof value !== 'number' && typeof value !== 'string') throw invalidType(name, 'a port number', value);
  const port = typeof value === 'string' && value.trim() === '' ? NaN : Number(value);
  if (!Number.isInteger(port) || port < 0 || port > 0xffff) {
    throw outOfRange(name, 'a port from 0 to 65535', value, 'ERR_SOCKET_BAD_PORT');
  }
  return port;
}
