// Connection counts, and what T/TCP caches about a host (RFC 1644 3.1). Zero stands for undefined.
import type { Host } from '../../tcp/host';
import { TWO_MSL } from '../../tcp/time-wait';

export const MSL = TWO_MSL / 2;

/** Counts this close together are taken to be from one run of a host. */
const ONE_RUN = 1 << 20;
const MAX_RETIRED = 8;
const MAX_ABANDONED = 256;

const generators = new WeakMap<Host, { ccGen: number }>();

/** Rules I1 and I2. */
export function nextCount(host: Host): number {
  const generator = generators.get(host) ?? { ccGen: host.secrets.random() };
  generators.set(host, generator);
  generator.ccGen = (generator.ccGen + 1) | 0 || 1;
  return generator.ccGen;
}

export function isGreater(count: number, than: number): boolean {
  return ((count - than) | 0) > 0;
}

export class TaoCache {
  cc = 0;
  ccSent = 0;
  /** The count in the host's latest SYN/ACK, and how far its timestamp clock was from ours. */
  private lastAnswer: { count: number; skew: number } | undefined = undefined;
  private retired: { cc: number; until: number }[] = [];
  private abandoned: number[] = [];

  /** Rule R1.2. A count from before an invalidation fails too, in place of the quiet time that we do not keep. */
  passes(count: number, now: number): boolean {
    const isRetired = this.retired.some(({ cc, until }) => now < until && (cc - count) >>> 0 < ONE_RUN);
    return this.cc !== 0 && isGreater(count, this.cc) && !isRetired;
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
  abandon(count: number): void {
    if (this.abandoned.push(count) > MAX_ABANDONED) this.abandoned.shift();
  }

  isAbandoned(count: number): boolean {
    return this.abandoned.includes(count);
  }

  noteAnswer(count: number, skew: number): void {
    this.lastAnswer = { count, skew };
  }

  /** Whether the host seems to have started afresh since its last SYN/ACK. */
  hasRestarted(count: number, skew: number): boolean {
    const last = this.lastAnswer;
    return (
      !last || Math.abs((count - last.count) | 0) > ONE_RUN || Math.abs((skew - last.skew) | 0) > TWO_MSL
    );
  }
}
