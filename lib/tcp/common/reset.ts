import type { Segment } from '../../engine/segment';
import type { SegmentWriter } from '../../engine/segment-writer';
import type { Path } from '../../packet/address';
import { Flag } from '../../packet/header';
import { TIMESTAMPS_BYTES } from '../../packet/options';

/** Answers a segment that belongs to no connection, with a reset that its sender will accept (RFC 9293 3.10.7.1). */
export function resetSender(writer: SegmentWriter, segment: Segment, path: Path): void {
  if (segment.has(Flag.Rst)) return;
  if (segment.has(Flag.Ack)) writer.begin(path, segment.ack, 0, Flag.Rst, 0);
  else writer.begin(path, 0, segment.seq + segment.sequenceLength, Flag.Rst | Flag.Ack, 0);
  // RFC 7323 5.2 has a reset echo the timestamp of the segment that drew it.
  if (segment.hasTimestamps) {
    writer.pad(TIMESTAMPS_BYTES);
    writer.timestamps(0, segment.tsVal);
  }
  writer.commit();
}
