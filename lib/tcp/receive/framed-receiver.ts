import type { Segment } from '../../engine/segment';
import { Flag } from '../../packet/header';
import type { Connection } from '../connection/connection';
import type { Failure } from '../connection/settings';
import type { StreamCodec } from '../extension/session';
import { ACK_DELAY, Receiver } from './receiver';

/** How far past the window framing may reach before we have read it and found that it does not count. */
const SLACK = 65_536;

/** The receiver of a stream that a codec frames. */
export class FramedReceiver extends Receiver {
  private connection!: Connection;
  private codec!: StreamCodec;
  private failure: Failure | undefined = undefined;
  private ackElicitingBytesAtAck = 0;

  override open(connection: Connection, data: Buffer, fin: boolean): void {
    this.connection = connection;
    this.codec = connection.agreement.sessions[0].codec as StreamCodec;
    super.open(connection, data, fin);
  }

  override get owesAckOfData(): boolean {
    return this.codec.ackElicitingBytes > this.ackElicitingBytesAtAck;
  }

  override acknowledge(): number {
    this.ackElicitingBytesAtAck = this.codec.ackElicitingBytes;
    return super.acknowledge();
  }

  override receive(segment: Segment, seq: number): boolean {
    const { codec, connection, ackAt, rcvNxt, unacknowledgedSegments } = this;
    const { ackElicitingBytes } = codec;
    const isAhead =
      seq > rcvNxt && segment.length > 0 && seq + segment.length <= this.finAt && !this.window.overloaded;
    const isEarlyOptionsOnly = isAhead && codec.scanAhead(segment.payload(0, segment.length), seq);
    const wantsAck = super.receive(segment, seq);
    const { endpoint, host, sender } = connection;
    if (this.failure || (endpoint.released && endpoint.receiveBuffer.length > 0)) {
      connection.abort(this.failure);
      return false;
    }
    if (endpoint.receiveBuffer.next) endpoint.notify();
    const isOptionsOnly =
      isEarlyOptionsOnly ||
      (!wantsAck &&
        this.rcvNxt > rcvNxt &&
        codec.ackElicitingBytes === ackElicitingBytes &&
        !codec.objectionToEnd);
    if (!isOptionsOnly || segment.has(Flag.Fin)) return wantsAck;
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
    if (typeof accepted !== 'number') {
      this.failure = accepted;
      return 0;
    }
    this.window.refund(codec.freeBytes - freeBytes, position + accepted);
    return accepted;
  }
}
