// The times that several parts must agree on. All times in the protocol are in milliseconds.

/** Twice the Maximum Segment Lifetime, at Linux's value. */
export const TWO_MSL = 60_000;
/** The longest that an ACK is delayed (RFC 9293 3.8.6.3). */
export const ACK_DELAY = 40;
/** The retransmission timeout before any round trip has been measured (RFC 6298 2.1). */
export const INITIAL_RTO = 1000;
export const MAX_RTO = 60_000;
/** How long sent data may go unacknowledged: R2 of RFC 9293 3.8.3, near Linux's value. */
export const DEFAULT_USER_TIMEOUT = 900_000;
/** A server repeats its SYN/ACK for this long, which is five more times. */
export const PASSIVE_OPEN_TIMEOUT = 63_000;

/** Doubles a timeout, up to the maximum (RFC 6298 5.5). */
export function backOff(rto: number): number {
  return Math.min(2 * rto, MAX_RTO);
}
