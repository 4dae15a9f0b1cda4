import { constants } from 'node:os';
import { inspect } from 'node:util';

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

/** An error shaped like those of node:net. */
export function systemError(
  code: string,
  syscall: string,
  where: { address?: string; port?: number } = {},
  detail?: string,
): CodedError {
  const errno = (constants.errno as Record<string, number | undefined>)[code];
  const place = where.address === undefined ? '' : ` ${where.address}:${where.port}`;
  const error = codedError(code, `${syscall} ${code}${place}${detail ? `: ${detail}` : ''}`);
  return Object.assign(error, errno === undefined ? {} : { errno: -errno }, { syscall }, where);
}
