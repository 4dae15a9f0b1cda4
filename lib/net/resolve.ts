import { lookup as dnsLookup, type LookupAddress } from 'node:dns';
import type { LookupFunction } from 'node:net';
import { codedError } from '../util/errors';
import { parseAddress, type ScopedAddress } from '../wire/address';

export interface ResolveOptions {
  family?: number;
  hints?: number;
  lookup?: LookupFunction;
}

export interface Resolved extends ScopedAddress {
  readonly text: string;
}

function parse(text: string): Resolved | undefined {
  const parsed = parseAddress(text);
  return parsed && { address: parsed.address, scope: parsed.scope, text };
}

/** A client mostly dials one address again and again, and its connections can then share it. */
let lastLiteral: Resolved | undefined;

/** Calls back at once for an IP address, and later for a name. */
export function resolveHost(
  host: string,
  options: ResolveOptions,
  done: (result: Resolved[] | Error) => void,
): void {
  if (lastLiteral?.text !== host) lastLiteral = parse(host);
  if (lastLiteral) {
    done([lastLiteral]);
    return;
  }
  const lookup = options.lookup ?? (dnsLookup as LookupFunction);
  lookup(
    host,
    { family: options.family ?? 0, hints: options.hints ?? 0, all: true },
    (error, found: string | LookupAddress[]) => {
      const texts = Array.isArray(found) ? found.map(({ address }) => address) : [found];
      const addresses = error ? [] : texts.flatMap((text) => parse(text) ?? []);
      const none = (): Error =>
        codedError('ERR_INVALID_IP_ADDRESS', `The lookup of ${host} gave no IP address.`, TypeError);
      // A custom lookup may answer before the caller has added its listeners.
      process.nextTick(done, error ?? (addresses.length > 0 ? addresses : none()));
    },
  );
}
