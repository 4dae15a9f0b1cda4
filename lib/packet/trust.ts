// A list of the peers that a server believes.
import { BlockList, isIP } from 'node:net';
import { invalidType, invalidValue } from '../util/errors';
import { type Address, formatAddress, isV4 } from './address';

export function parseTrust(name: string, trust: readonly string[] | undefined): BlockList | undefined {
  if (trust === undefined) return undefined;
  if (!Array.isArray(trust))
    throw invalidType(name, "an array of addresses and CIDR blocks, such as ['10.0.0.0/8']", trust);
  const list = new BlockList();
  for (const entry of trust) {
    const [, address = '', prefix] = /^([^/]+)(?:\/(\d+))?$/.exec(String(entry)) ?? [];
    const longest = isIP(address) === 4 ? 32 : 128;
    if (!isIP(address) || Number(prefix ?? 0) > longest)
      throw invalidValue(name, "addresses and CIDR blocks, such as '10.0.0.0/8'", entry);
    list.addSubnet(address, Number(prefix ?? longest), longest === 32 ? 'ipv4' : 'ipv6');
  }
  return list;
}

export function isTrusted(list: BlockList | undefined, address: Address): boolean {
  return list?.check(formatAddress(address), isV4(address) ? 'ipv4' : 'ipv6') ?? false;
}
