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

/** Calls back at once for an IP address, and later for a name. */
export function resolveHost(
  host: string,
  options: ResolveOptions,
  done: (result: Resolved[] | Error) => void,
): void {
  const literal = parseAddress(host);
  if (literal) {
    done([{ ...literal, text: host }]);
    return;
  }
  const lookup = options.lookup ?? (dnsLookup as LookupFunction);
  lookup(
    host,
    { family: options.family ?? 0, hints: options.hints ?? 0, all: true },
    (error, found: string | LookupAddress[]) => {
      const texts = Array.isArray(found) ? found.map(({ address }) => address) : [found];
      const addresses = texts.flatMap((text) => {
        const parsed = error ? undefined : parseAddress(text);
        return parsed ? { ...parsed, text } : [];
      });
      const none = (): Error =>
        codedError('ERR_INVALID_IP_ADDRESS', `The lookup of ${host} gave no IP address.`, TypeError);
      // A custom lookup may answer before the caller has added its listeners.
      process.nextTick(done, error ?? (addresses.length > 0 ? addresses : none()));
    },
  );
}
