// Explicit Congestion Notification on a synchronized connection (RFC 3168 6.1). ../common/ecn-setup.ts negotiates it,
// and ../recovery/ecn-response.ts reduces the window.
import type { Segment } from '../../engine/segment';
import type { SegmentWriter } from '../../engine/segment-writer';
import { Flag } from '../../packet/header';
import type { EcnSetup } from '../common/ecn-setup';
import type { CongestionControl } from '../congestion/congestion-control';
import type { Receiver } from '../receive/receiver';
import { EcnResponse } from '../recovery/ecn-response';
import type { Recovery } from '../recovery/recovery';
import type { RttEstimator } from '../recovery/rtt';

interface Halves {
  readonly receiver: Receiver;
  readonly sender: { readonly sndUna: number; readonly sndNxt: number; readonly recovery?: Recovery };
}

export class Ecn {
  /** Whether every ACK has ECE, as it does from a CE packet until a CWR (6.1.3). */
  isEchoing = false;
  readonly response: EcnResponse;
  private hasSetEct = false;

  constructor(
    readonly setup: EcnSetup,
    congestion: CongestionControl,
    rtt: RttEstimator,
  ) {
    this.response = new EcnResponse(congestion, rtt);
  }

  /** Call for each acceptable segment, before either half has seen it. `seq` and `ack` are positions. */
  onSegment(segment: Segment, seq: number, ack: number, { sender, receiver }: Halves, now: number): void {
    // In a SYN the two flags only negotiate.
    if (segment.has(Flag.Syn)) return;
    // No router can have marked our data before we have made any ECN-capable.
    if (segment.has(Flag.Ece) && this.hasSetEct && ack >= sender.sndUna)
      this.response.onEce(ack, sender.sndNxt, sender.recovery?.scoreboard.outstanding ?? 0, now);
    else this.response.onAckWithoutEce();

    // By 6.1.5, data that is outside the window says nothing about congestion.
    if (seq + Math.max(1, segment.length) <= receiver.rcvNxt) return;
    const isMarked = segment.length > 0 && segment.isCongestionExperienced;
    const hasCwr = segment.has(Flag.Cwr);
    // The ACK is not delayed, since the peer should slow down soon, and may have a window of one segment once it has.
    if (segment.length > 0 && (hasCwr || (isMarked && !this.isEchoing))) receiver.acknowledgeBy(now);
    // A segment with CWR may itself have been marked, and that is news.
    this.isEchoing = isMarked || (this.isEchoing && !hasCwr);
  }

  /**
   * Call while writing data at `position` that has never been sent. Nothing else may have ECT or CWR (6.1.4 to 6.1.6).
   * While `response.owesCwr`, the data must be a single segment.
   */
  onNewData(writer: SegmentWriter, position: number): void {
    const { response } = this;
    if (this.setup.maySetEct) {
      this.hasSetEct = true;
      writer.markEcnCapable();
    }
    if (!response.owesCwr) return;
    if (this.hasSetEct) writer.addFlags(Flag.Cwr);
    response.onCwrSent(position);
  }
}
