/** An extension's reason to drop a segment. */
export interface Rejection {
  /** The name under which `stats().drops` counts it. */
  readonly reason: string;
  /**
   * What the core does besides dropping it:
   * - 'pass': the segment begins another connection, so the listener gets it.
   * - 'probe': it is a reset that cannot be verified, so it counts only if the peer then answers no probe.
   * - `{ abandon }`: if it is the peer's, it shows that the path breaks the scheme, and this says how.
   * - `{ answer }`: for an ACK that belongs to no connection, this sends the peer a reset that it will heed.
   */
  readonly action?: 'pass' | 'probe' | { readonly abandon: string } | { readonly answer: () => void };
}
