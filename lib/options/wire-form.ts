import { isUint8Array } from 'node:util/types';
import { type ApplicationOption, encodeAnyOption } from '../packet/application-options';

/** Returns the whole of an option that was received, or is to be sent. Anything else gives undefined. */
export function wireFormOf(option: unknown): Buffer | undefined {
  const { raw } = Object(option) as { raw?: unknown };
  if (isUint8Array(raw)) return Buffer.from(raw.buffer, raw.byteOffset, raw.length);
  try {
    return encodeAnyOption('option', option as ApplicationOption);
  } catch {
    return undefined;
  }
}
