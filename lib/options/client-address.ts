import { formatAddress } from '../packet/address';
import type { ApplicationOption } from '../packet/application-options';
import { CLIENT_ADDRESS_FORMATS, type ClientAddressFormat, clientIn } from '../packet/client-address';
import { checkChoice } from '../util/validate';
import { wireFormOf } from './wire-form';

export interface ClientAddress {
  address: string;
  /** TOA has a port, and HOST_ID has none. */
  port?: number;
}

/** Returns the client that the first such option names. The two formats cannot be told apart, so one must be chosen. */
export function clientAddress(
  options: readonly ApplicationOption[] | ApplicationOption | undefined,
  format: ClientAddressFormat,
): ClientAddress | undefined {
  checkChoice('format', format, CLIENT_ADDRESS_FORMATS);
  for (const option of [options].flat()) {
    const raw = wireFormOf(option);
    const client = raw && clientIn(raw, format);
    if (client) return { ...client, address: formatAddress(client.address) };
  }
  return undefined;
}
