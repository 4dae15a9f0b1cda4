import { getSystemErrorName } from 'node:util';
import { LinkError } from './layout';

/** Why the host could not send one of a flow's segments. */
export interface SendError {
  /** An error code of Node's, or one of the two below. */
  readonly code: string;
  /** The sequence number of the segment. */
  readonly seq: number;
  /** With `EMSGSIZE`, the largest packet that the host will send. */
  readonly mtu: number;
}

export const IPSEC_POLICY = 'ERR_IPSEC_POLICY';
export const ROUTING_RULE = 'ERR_ROUTING_RULE';
export const PORT_SHARING = 'ERR_PORT_SHARING';

/** Returns the code for an errno or a `LinkError`. */
export function linkErrorCode(error: number): string {
  if (error === LinkError.RoutingRule) return ROUTING_RULE;
  if (error === LinkError.Sharing) return PORT_SHARING;
  return error === LinkError.Ipsec ? IPSEC_POLICY : getSystemErrorName(-error);
}
