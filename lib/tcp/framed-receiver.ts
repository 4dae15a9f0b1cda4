import type { Segment } from '../engine/segment';
import { Flag } from '../wire/header';
import type { Connection } from './connection';
import { ACK_DELAY, Receiver } from './receiver';
import type { StreamCodec } from './session';
import type { Failure } from './settings';

/** How far past the window framing may reach before we have read it and found that it does not count. */
const SLACK = 65_536;

/** The receiver of a stream that a codec frames. */
export class FramedReceiver extends Receiver {
  private connection!: Connection;
  private codec!: StreamCodec;
  private failure: Failure | undefined = undefined;
  private asideBytesAtAck = 0;

  override open(connection: Connection, data: Buffer, fin: boolean): void {
    this.connection = connection;
    this.codec = connection.agreement.sessions[0].codec as StreamCodec;
    super.open(connection, data, fin);
  }

  override get owesAckOfData(): boolean {
    return this.rcvNxt - this.lastAckSent > this.codec.asideBytes - this.asideBytesAtAck;
  }

  override acknowledge(): number {
    this.asideBytesAtAck = this.codec.asideBytes;
    return super.acknowledge();
  }

  override receive(segment: Segment, seq: number): boolean {
    const { codec, connection, ackAt, rcvNxt, unacknowledgedSegments } = this;
    const { asideBytes } = codec;
    const isAhead = seq > rcvNxt && segment.length > 0 && !this.window.overloaded;
    const isEarlyAside = isAhead && codec.glance(segment.payload(0, segment.length), seq);
    const wantsAck = super.receive(segment, seq);
    const { endpoint, host, sender } = connection;
    if (this.failure || (endpoint.released && endpoint.inbox.length > 0)) {
      connection.abort(this.failure);
      return false;
    }
    if (endpoint.inbox.next) endpoint.notify();
    const isAside =
      isEarlyAside ||
      (!wantsAck && this.rcvNxt > rcvNxt && this.rcvNxt - rcvNxt === codec.asideBytes - asideBytes);
    if (!isAside || segment.has(Flag.Fin)) return wantsAck;
    // Asides get one ACK a round trip at most.
    this.unacknowledgedSegments = unacknowledgedSegments;
    this.ackAt = Math.min(ackAt, host.now + Math.max(ACK_DELAY, sender.recovery.rtt.srtt));
    return false;
  }

  protected override get limit(): number {
    return this.window.edge + SLACK;
  }

  protected override mayEnd(): boolean {
    this.failure ??= this.codec.objectionToEnd;
    return !this.failure;
  }

  protected override put(bytes: Buffer, position: number, options: Buffer | undefined): number {
    const { codec } = this;
    const { freeBytes } = codec;
    const accepted = this.failure ? 0 : codec.take(bytes, position, options);
    this.window.edge += codec.freeBytes - freeBytes;
    if (typeof accepted === 'number') return accepted;
    this.failure = accepted;
    return 0;
  }
}
