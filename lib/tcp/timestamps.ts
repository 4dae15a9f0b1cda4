import type { Segment } from '../engine/segment';

/** RFC 7323 5.5: by now the peer's clock may have wrapped its sign bit. */
const TS_RECENT_LIFETIME = 24 * 24 * 3600 * 1000;

/** The Timestamps option's state (RFC 7323 3 to 5). Our clock ticks once a millisecond. */
export class Timestamps {
  constructor(
    private readonly offset: number,
    public tsRecent: number,
    private tsRecentAt: number,
  ) {}

  tsVal(now: number): number {
    return (Math.floor(now) + this.offset) | 0;
  }

  /** The milliseconds since we sent the value that `segment` echoes. Negative if we never did. */
  elapsed(segment: Segment, now: number): number {
    return (this.tsVal(now) - segment.tsEcr) | 0;
  }

  /** PAWS, rule R1 of 5.3. */
  isOld(segment: Segment, now: number): boolean {
    return ((segment.tsVal - this.tsRecent) | 0) < 0 && now - this.tsRecentAt <= TS_RECENT_LIFETIME;
  }

  record(segment: Segment, now: number): void {
    this.tsRecent = segment.tsVal;
    this.tsRecentAt = now;
  }
}
