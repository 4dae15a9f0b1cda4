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

export function invalidAddress(text: unknown): Error {
  return codedError('ERR_INVALID_IP_ADDRESS', `Invalid IP address: ${text}`, TypeError);
}

interface Destination {
  host?: string;
  port?: number;
}

/** The address itself shows its family, so a lookup may leave that out. */
function isFamily(family: unknown): boolean {
  return typeof family !== 'number' || family === 0 || family === 4 || family === 6;
}

function errorFor(first: LookupAddress | undefined, { host, port }: Destination): Error {
  if (!first || !parseAddress(String(first.address))) return invalidAddress(first?.address);
  const message = `Invalid address family: ${first.family} ${host}:${port}`;
  return Object.assign(codedError('ERR_INVALID_ADDRESS_FAMILY', message, RangeError), { host, port });
}

/** Calls back later, with at least one address or with an error, which may name `destination`. */
export function resolveName(
  name: string,
  options: LookupOptions,
  done: (result: Resolved[] | Error) => void,
  lookup = dnsLookup as LookupFunction,
  destination: Destination = {},
): void {
  lookup(name, options, (error, found: string | LookupAddress[], family = 0) => {
    const answers = Array.isArray(found) ? found : [{ address: found, family }];
    const addresses = answers.flatMap(
      ({ address, family }) =>
        (typeof address === 'string' && isFamily(family) && resolveLiteral(address)) || [],
    );
    // A custom lookup may answer before the caller has added its listeners.
    process.nextTick(
      done,
      error ?? (addresses.length > 0 ? addresses : errorFor(answers.at(0), destination)),
    );
  });
}
