// Connection counts, and what T/TCP caches about a host (RFC 1644 3.1). Zero stands for undefined.

import { type Services, TWO_MSL } from '../../tcp/extension';

export const MSL = TWO_MSL / 2;

/** Counts this close together are taken to come from a host that has not restarted between them. */
const ONE_RUN = 1 << 20;
const MAX_RETIRED = 8;
const MAX_ABANDONED = 256;
/** After this long, a client has stopped repeating its SYN. */
const LONGEST_ACTIVE_OPEN = 300_000;

const generators = new WeakMap<Services, { ccGen: number }>();

/** Returns the next value of CCgen, which is never zero (rules I1 and I2). */
export function nextCount(host: Services): number {
  const generator = generators.get(host) ?? { ccGen: host.secrets.random() };
  generators.set(host, generator);
  generator.ccGen = (generator.ccGen + 1) | 0 || 1;
  return generator.ccGen;
}

export function isGreater(count: number, than: number): boolean {
  return ((count - than) | 0) > 0;
}

/** The count in a SYN/ACK, and how far its timestamp, if it had one, was from our clock. */
export interface Fingerprint {
  readonly count: number;
  readonly skew: number | undefined;
}

/** Whether a host seems to have started afresh between two SYN/ACKs. */
export function hasRestarted(before: Fingerprint, { count, skew }: Fingerprint): boolean {
  if (Math.abs((count - before.count) | 0) > ONE_RUN) return true;
  return skew !== undefined && before.skew !== undefined && Math.abs((skew - before.skew) | 0) > TWO_MSL;
}

/** The `ONE_RUN` counts that end at `cc`, which are remembered until the time `until`. */
interface Range {
  readonly cc: number;
  readonly until: number;
}

function isWithin(count: number, { cc, until }: Range, now: number): boolean {
  return now < until && (cc - count) >>> 0 < ONE_RUN;
}

export class TaoCache {
  /** The RFC's cache.CC and cache.CCsent: the last valid count from this host, and the last that we sent it. */
  cc = 0;
  ccSent = 0;
  lastAnswer: Fingerprint | undefined = undefined;
  /** Counts that the host used before its entry was invalidated. */
  private retired: Range[] = [];
  /** The counts of requests that were delivered on connections that closed before the handshake ended. */
  private abandoned: number[] = [];
  /** The range that covers the counts for which `abandoned` had no room. */
  private overflow: Range = { cc: 0, until: -Infinity };

  /**
   * The TAO test of rule R1.2. A count that may date from before the host restarted fails too, which takes the place of
   * the quiet time.
   */
  passes(count: number, now: number): boolean {
    const isRetired = this.retired.some((range) => isWithin(count, range, now));
    return this.cc !== 0 && isGreater(count, this.cc) && ((count - this.cc) | 0) < ONE_RUN && !isRetired;
  }

  /**
   * Rule R3.2 sets only an undefined entry, which would let a copy of this SYN pass later. So we also advance a defined
   * one.
   */
  advance(count: number): void {
    if (this.cc === 0 || isGreater(count, this.cc)) this.cc = count;
  }

  /** Makes the entry undefined, as rule R1.4 requires after a SYN without CC. */
  invalidate(now: number): void {
    if (this.cc !== 0)
      this.retired = [...this.retired.slice(1 - MAX_RETIRED), { cc: this.cc, until: now + TWO_MSL }];
    this.cc = 0;
  }

  /** Remembers a request that was delivered, so that it is refused if its client is still repeating the SYN. */
  abandon(count: number, now: number): void {
    if (this.abandoned.push(count) <= MAX_ABANDONED) return;
    const oldest = this.abandoned.shift() as number;
    const { cc } = this.overflow;
    this.overflow = {
      cc: isWithin(oldest, this.overflow, now) ? cc : oldest,
      until: now + LONGEST_ACTIVE_OPEN,
    };
  }

  isAbandoned(count: number, now: number): boolean {
    return this.abandoned.includes(count) || isWithin(count, this.overflow, now);
  }
}
