import { Flag } from './header';

/** The fields of a SYN's headers that tell one TCP from another. */
export interface SynHeader {
  /** The window field, which in a SYN is never scaled. */
  window: number;
  /** The IP header's time to live, or hop limit, on arrival. */
  ttl: number;
  /** The eight flags of the TCP header, in which SYN is 2. */
  flags: number;
  /** The flag of the IPv4 header. It is false for IPv6, and on the UDP link. */
  dontFragment: boolean;
}

/** Every connection keeps these, so they are packed in a small integer. SYN is always set, and lends its bit. */
export function packSynHeader(window: number, ttl: number, flags: number, dontFragment: boolean): number {
  return (window << 16) | (ttl << 8) | (flags & 0xff & ~Flag.Syn) | (dontFragment ? Flag.Syn : 0);
}

export function unpackSynHeader(packed: number): SynHeader {
  return {
    window: packed >>> 16,
    ttl: (packed >> 8) & 0xff,
    flags: (packed & 0xff) | Flag.Syn,
    dontFragment: (packed & Flag.Syn) !== 0,
  };
}
