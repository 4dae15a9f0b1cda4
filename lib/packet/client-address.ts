// The options in which a load balancer, or another device that hides addresses, names the real client.
import type { Address } from './address';
import { Kind } from './options';

export const CLIENT_ADDRESS_FORMATS = ['toa', 'host-id'] as const;
export type ClientAddressFormat = (typeof CLIENT_ADDRESS_FORMATS)[number];

export interface Client {
  readonly address: Address;
  readonly port?: number;
}

/** Some builds of TOA use this unassigned kind in place of 254. */
const OTHER_TOA_KIND = 200;
/** RFC 7974 3. */
const HOST_ID_EXID = 0x0348;

export function addressIn(bytes: Buffer): Address | undefined {
  if (bytes.length === 4) return [0, 0, 0xffff, bytes.readInt32BE(0)];
  if (bytes.length !== 16) return undefined;
  return [bytes.readInt32BE(0), bytes.readInt32BE(4), bytes.readInt32BE(8), bytes.readInt32BE(12)];
}

/** `option` is whole. Both formats have two bytes and then an address: TOA a port, and HOST_ID its ExID. */
export function clientIn(option: Buffer, format: ClientAddressFormat): Client | undefined {
  const address = option[1] === option.length ? addressIn(option.subarray(4)) : undefined;
  if (!address) return undefined;
  const [kind] = option;
  const field = option.readUInt16BE(2);
  if (format === 'toa')
    return kind === Kind.Experiment2 || kind === OTHER_TOA_KIND ? { address, port: field } : undefined;
  return (kind === Kind.Experiment1 || kind === Kind.Experiment2) && field === HOST_ID_EXID
    ? { address }
    : undefined;
}
