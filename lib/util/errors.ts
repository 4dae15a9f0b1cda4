import { constants } from 'node:os';
import { getSystemErrorMap, inspect } from 'node:util';

export interface CodedError extends Error {
  code: string;
}

export function codedError(code: string, message: string, Type: ErrorConstructor = Error): CodedError {
  return Object.assign(new Type(message), { code });
}

function describe(value: unknown): string {
  return inspect(value, { depth: 1, maxArrayLength: 8, maxStringLength: 60, breakLength: Infinity });
}

export function invalidType(name: string, expected: string, value: unknown): CodedError {
  return codedError(
    'ERR_INVALID_ARG_TYPE',
    `"${name}" must be ${expected}. Received ${describe(value)}`,
    TypeError,
  );
}

export function invalidValue(name: string, expected: string, value: unknown): CodedError {
  return codedError(
    'ERR_INVALID_ARG_VALUE',
    `"${name}" must be ${expected}. Received ${describe(value)}`,
    TypeError,
  );
}

export function outOfRange(
  name: string,
  expected: string,
  value: unknown,
  code = 'ERR_OUT_OF_RANGE',
): CodedError {
  return codedError(code, `"${name}" must be ${expected}. Received ${describe(value)}`, RangeError);
}

export function optionTooLarge(message: string): CodedError {
  return codedError('ERR_OPTION_TOO_LARGE', message, RangeError);
}

interface Place {
  address?: string;
  port?: number;
  /** The local address and port. */
  from?: string;
}

function formatPlace({ address, port, from }: Place): string {
  return address === undefined
    ? ''
    : ` ${address}${port ? `:${port}` : ''}${from ? ` - Local (${from})` : ''}`;
}

function shaped(code: string, syscall: string, { address, port }: Place, message: string): CodedError {
  const errno = (constants.errno as Record<string, number | undefined>)[code];
  return Object.assign(
    codedError(code, message),
    errno && { errno: -errno },
    { syscall },
    address && { address },
    port && { port },
  );
}

// The next three functions make errors with the fields and wording of node:net's, and add our detail at the end.

export function systemError(code: string, syscall: string, where: Place = {}, detail?: string): CodedError {
  return shaped(
    code,
    syscall,
    where,
    `${syscall} ${code}${formatPlace(where)}${detail ? `: ${detail}` : ''}`,
  );
}

export function transferError(code: string, syscall: string, where: Place, detail?: string): CodedError {
  return shaped(code, syscall, where, `${syscall} ${code}${detail ? `: ${detail}` : ''}`);
}

export function listenError(code: string, where: Place, advice?: string): CodedError {
  const meaning = [...getSystemErrorMap().values()].find(([name]) => name === code)?.[1] ?? 'cannot use';
  return shaped(
    code,
    'listen',
    where,
    `listen ${code}: ${meaning}${formatPlace(where)}${advice ? `. ${advice}` : ''}`,
  );
}
