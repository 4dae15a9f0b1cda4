// Connection counts, and what T/TCP caches about a host (RFC 1644 3.1). Zero stands for undefined.

import { type Services, TWO_MSL } from '../../tcp/extension';

export const MSL = TWO_MSL / 2;

/** Counts this close together are taken to be from one run of a host. */
const ONE_RUN = 1 << 20;
const MAX_RETIRED = 8;
const MAX_ABANDONED = 256;
/** A client has stopped repeating its SYN by then. */
const LONGEST_DIAL = 300_000;

const generators = new WeakMap<Services, { ccGen: number }>();

/** Rules I1 and I2. */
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

/** The counts of one run, up to `cc`, for a time. */
interface Range {
  readonly cc: number;
  readonly until: number;
}

function isWithin(count: number, { cc, until }: Range, now: number): boolean {
  return now < until && (cc - count) >>> 0 < ONE_RUN;
}

export class TaoCache {
  cc = 0;
  ccSent = 0;
  lastAnswer: Fingerprint | undefined = undefined;
  private retired: Range[] = [];
  private abandoned: number[] = [];
  /** Covers those that the list had no room for. */
  private overflow: Range = { cc: 0, until: -Infinity };

  /** Rule R1.2. A count that may be from an earlier run of the host fails too, in place of the quiet time. */
  passes(count: number, now: number): boolean {
    const isRetired = this.retired.some((range) => isWithin(count, range, now));
    return this.cc !== 0 && isGreater(count, this.cc) && ((count - this.cc) | 0) < ONE_RUN && !isRetired;
  }

  /** Rule R3.2 sets only an undefined entry, which would let a copy of this SYN pass. We also advance it. */
  advance(count: number): void {
    if (this.cc === 0 || isGreater(count, this.cc)) this.cc = count;
  }

  /** Rule R1.4. */
  invalidate(now: number): void {
    if (this.cc !== 0)
      this.retired = [...this.retired.slice(1 - MAX_RETIRED), { cc: this.cc, until: now + TWO_MSL }];
    this.cc = 0;
  }

  /** For a request that was delivered, but whose client may still be repeating its SYN. */
  abandon(count: number, now: number): void {
    if (this.abandoned.push(count) <= MAX_ABANDONED) return;
    const oldest = this.abandoned.shift() as number;
    const { cc } = this.overflow;
    this.overflow = { cc: isWithin(oldest, this.overflow, now) ? cc : oldest, until: now + LONGEST_DIAL };
  }

  isAbandoned(count: number, now: number): boolean {
    return this.abandoned.includes(count) || isWithin(count, this.overflow, now);
  }
}
