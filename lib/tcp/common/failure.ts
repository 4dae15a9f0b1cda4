import { IPSEC_POLICY, ROUTING_RULE } from '../../engine/send-error';
import type { Address } from '../../packet/address';

/** Why a connection, or an attempt at one, failed. The socket turns this into an error. */
export interface Failure {
  readonly code: string;
  readonly detail?: string;
  /** Set on a failure to connect, if the server may have acted on data in the SYN all the same. */
  readonly mayHaveDelivered?: boolean;
  /** Set if the fault lies with our own address or port. */
  readonly local?: { readonly address: Address; readonly port: number };
}

const HOST_DETAILS: Record<string, string | undefined> = {
  [IPSEC_POLICY]:
    "the host's IPsec policy discards this connection, or cannot be obeyed on this link. The raw link obeys a policy " +
    'that does not select by port, and the UDP link obeys any.',
  [ROUTING_RULE]:
    'a routing rule selects this connection by port, and its route is more than a next hop on the link. Have the ' +
    'rule select by address, or use the UDP link.',
  EPERM:
    "the firewall's output rules keep the kernel from finding the next hop. Allow this connection, or grant CAP_NET_ADMIN.",
};

/** The failure for an error code that our own host gave in place of a route, or for a segment. */
export function hostFailure(code: string): Failure {
  const detail = HOST_DETAILS[code];
  return detail ? { code, detail } : { code };
}

/** For each extension that was asked for and is off, the reason. */
export type Declined = Readonly<Record<string, string>>;
export const NONE_DECLINED: Declined = {};

export function explainDeclined(declined: Declined): string {
  return Object.entries(declined)
    .map(([name, why]) => ` ${name} is off: ${why}.`)
    .join('');
}

export function synTooLarge(synOptions: Buffer, declined: Declined): Failure {
  const detail =
    synOptions.length === 0
      ? 'one SYN has no room for all the extensions. Leave one out, or free 10 bytes with timestamps: false.'
      : `"synOptions" need ${synOptions.length} bytes, more than this SYN has room for.${explainDeclined(declined)} Make them shorter. A scheme that lengthens SYNs, if it is on at both ends, allows up to one segment.`;
  return { code: 'ERR_OPTION_TOO_LARGE', detail };
}
