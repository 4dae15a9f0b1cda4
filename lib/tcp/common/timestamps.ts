import type { Segment } from '../../engine/segment';
import type { SegmentWriter } from '../../engine/segment-writer';
import { Kind, TIMESTAMPS_BYTES } from '../../packet/options';

/** TS.Recent expires after 24 days, since by then the peer's clock may have wrapped its sign bit (RFC 7323 5.5). */
const TS_RECENT_LIFETIME = 24 * 24 * 3600 * 1000;

/**
 * RFC 7323 3.2 would drop every segment without timestamps, but real peers leave them off keep-alives, and Linux
 * accepts that. So do we, in an ordinary header. A longer one without them has been cut or joined on the way, and
 * an experimental option without an ExID may have moved them past Data Offset.
 */
export function hidesTimestamps(segment: Segment): boolean {
  if (segment.hasTimestamps) return false;
  return (
    segment.isExtended ||
    segment.headerLength > segment.dataOffset ||
    segment.options().seek(Kind.Experiment2)
  );
}

/** The Timestamps option's state (RFC 7323 3 to 5). Our clock ticks once a millisecond. */
export class Timestamps {
  constructor(
    private readonly offset: number,
    public tsRecent: number,
    private tsRecentAt: number,
  ) {}

  /** The bytes that the option takes in each header. A stand-in has zero here if its session writes the option. */
  get bytes(): number {
    return TIMESTAMPS_BYTES;
  }

  /** False for a stand-in that is not the option of RFC 7323. */
  get isStandard(): boolean {
    return true;
  }

  write(writer: SegmentWriter, now: number): void {
    writer.timestamps(this.tsVal(now), this.tsRecent);
  }

  tsVal(now: number): number {
    return (Math.floor(now) + this.offset) | 0;
  }

  /** The milliseconds since we sent the value that `segment` echoes. Negative if we never did, or it echoes none. */
  elapsed(segment: Segment, now: number): number {
    return segment.hasTimestamps ? (this.tsVal(now) - segment.tsEcr) | 0 : -1;
  }

  /** Whether `segment` must be dropped because it lacks the option. */
  isMissing(segment: Segment): boolean {
    return hidesTimestamps(segment);
  }

  /** Whether PAWS rejects `segment` as an old duplicate, by rule R1 of 5.3. */
  isOld(segment: Segment, now: number): boolean {
    return (
      segment.hasTimestamps &&
      ((segment.tsVal - this.tsRecent) | 0) < 0 &&
      now - this.tsRecentAt <= TS_RECENT_LIFETIME
    );
  }

  /**
   * Updates TS.Recent from an acceptable segment at position `seq`. By 4.3, a segment that begins past Last.ACK.sent
   * does not count.
   */
  note(
    segment: Segment,
    seq: number,
    { lastAckSent }: { lastAckSent: number; rcvNxt: number },
    now: number,
  ): void {
    if (seq <= lastAckSent) this.record(segment, now);
  }

  record(segment: Segment, now: number): void {
    if (!segment.hasTimestamps) return;
    this.tsRecent = segment.tsVal;
    this.tsRecentAt = now;
  }
}
