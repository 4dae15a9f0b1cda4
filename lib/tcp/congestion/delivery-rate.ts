// Delivery rate sampling, from 4.1 of draft-ietf-ccwg-bbr. Volumes are in segments, and times in milliseconds.
import { DOUBLE_ZERO } from '../../util/double';

/** What the connection knew when it sent a packet (4.1.2.1.2). The segments of a burst share one, as 4.1.3.1 advises. */
export interface PacketState {
  readonly delivered: number;
  readonly lost: number;
  readonly deliveredTime: number;
  readonly firstSendTime: number;
  readonly sendTime: number;
  readonly isAppLimited: boolean;
  readonly txInFlight: number;
  /** This rises with each transmission, so it orders those of one clock tick, retransmissions included. */
  readonly packetId: number;
  readonly isRetransmission: boolean;
}

/** What one ACK measured, by the most recently sent packet that it covers (2.3 and 4.1.2.1.3). */
export class RateSample {
  /** Segments a millisecond, or zero if the ACK gives no reliable rate. */
  deliveryRate = DOUBLE_ZERO;
  isAppLimited = false;
  delivered = 0;
  priorDelivered = 0;
  newlyAcked = 0;
  txInFlight = 0;
  lost = 0;
  /** Infinity if the packet was a retransmission, whose ACK is ambiguous (4.2). */
  rtt = Infinity;
}

// One ACK is handled at a time, so all connections share one sample.
const sample = new RateSample();

/** Keeps the per-connection state of 4.1.2.1.1, and makes a rate sample from each ACK. */
export class DeliveryRateSampler {
  delivered = 0;
  lost = 0;
  /** Packets are application-limited until `delivered` has passed this. It is zero if they are not. */
  appLimited = 0;
  private deliveredTime = DOUBLE_ZERO;
  private firstSendTime = DOUBLE_ZERO;
  private packets = 0;
  private newest: PacketState | undefined = undefined;
  private deliveredBeforeAck = 0;

  /** Follows 4.1.2.2. `inflight` does not yet include these `segments`. */
  onPacketSent(segments: number, inflight: number, isRetransmission: boolean, now: number): PacketState {
    if (inflight === 0) {
      this.firstSendTime = now;
      this.deliveredTime = now;
    }
    return {
      delivered: this.delivered,
      lost: this.lost,
      deliveredTime: this.deliveredTime,
      firstSendTime: this.firstSendTime,
      sendTime: now,
      isAppLimited: this.appLimited !== 0,
      txInFlight: inflight + segments,
      packetId: ++this.packets,
      isRetransmission,
    };
  }

  markAppLimited(inflight: number): void {
    this.appLimited = Math.max(this.delivered + inflight, 1);
  }

  /** Call for each part of a packet that an ACK is the first to cover (4.1.2.3). */
  onDelivered(packet: PacketState, segments: number): void {
    this.delivered += segments;
    if (!this.newest || packet.packetId > this.newest.packetId) this.newest = packet;
  }

  /**
   * Ends an ACK, and returns its sample if it covered any packet. Without SACK, each duplicate ACK stands for a
   * delivery (4.1.3.5.1). `duplicates` is the change in their number, which is negative when a cumulative ACK covers
   * segments that were counted in that way.
   */
  generateRateSample(duplicates: number, minRtt: number, now: number): RateSample | undefined {
    const packet = this.newest;
    const newlyAcked = Math.max(0, this.delivered + duplicates - this.deliveredBeforeAck);
    this.delivered = this.deliveredBeforeAck + newlyAcked;
    this.deliveredBeforeAck = this.delivered;
    if (newlyAcked > 0) this.deliveredTime = now;
    if (this.delivered > this.appLimited) this.appLimited = 0;
    if (!packet) return undefined;
    this.newest = undefined;
    this.firstSendTime = packet.sendTime;

    // ACKs may arrive closer together than the data did, so the rate is never more than that of sending (4.1.1.2.4).
    const interval = Math.max(packet.sendTime - packet.firstSendTime, now - packet.deliveredTime);
    sample.delivered = this.delivered - packet.delivered;
    // Only the ACK of a needless retransmission can come in less than a round trip (4.1.3.5).
    sample.deliveryRate = interval > 0 && interval >= minRtt ? sample.delivered / interval : 0;
    sample.isAppLimited = packet.isAppLimited;
    sample.priorDelivered = packet.delivered;
    sample.newlyAcked = newlyAcked;
    sample.txInFlight = packet.txInFlight;
    sample.lost = this.lost - packet.lost;
    sample.rtt = packet.isRetransmission ? Infinity : now - packet.sendTime;
    return sample;
  }
}
