import { lookup as dnsLookup, type LookupAddress, type LookupOptions } from 'node:dns';
import type { LookupFunction } from 'node:net';
import { parseAddress, type ScopedAddress } from '../packet/address';
import { codedError } from '../util/errors';

export interface Resolved extends ScopedAddress {
  readonly text: string;
  readonly family: 4 | 6;
}

/**
 * The address that was parsed last. A client mostly connects to one address again and again, and its connections can
 * then share this object.
 */
let lastLiteral: Resolved | undefined;

/** Returns undefined unless `text` is an IP address. */
export function resolveLiteral(text: string): Resolved | undefined {
  // An interface that is made anew has another index, so a zone is looked up each time.
  if (lastLiteral?.text === text && !text.includes('%')) return lastLiteral;
  const parsed = parseAddress(text);
  lastLiteral = parsed && {
    address: parsed.address,
    scope: parsed.scope,
    text,
    family: text.includes(':') ? 6 : 4,
  };
  return lastLiteral;
}

export function invalidAddress(name: string, text: unknown): Error {
  return codedError('ERR_INVALID_IP_ADDRESS', `${name} must be an IP address. Received ${text}`, TypeError);
}

/** Calls back later, with at least one address or with an error. */
export function resolveName(
  name: string,
  options: LookupOptions,
  done: (result: Resolved[] | Error) => void,
  lookup = dnsLookup as LookupFunction,
): void {
  lookup(name, options, (error, found: string | LookupAddress[]) => {
    const texts = Array.isArray(found) ? found.map(({ address }) => address) : [found];
    const addresses = texts.flatMap((text) => (typeof text === 'string' && resolveLiteral(text)) || []);
    const result = addresses.length > 0 ? addresses : invalidAddress(`The lookup of ${name}`, texts[0]);
    // A custom lookup may answer before the caller has added its listeners.
    process.nextTick(done, error ?? result);
  });
}
