import type { Segment } from '../../engine/segment';
import { Flag, NO_BYTES } from '../../packet/header';
import { isApplicationOption, OptionCursor } from '../../packet/options';
import type { Failure } from '../common/failure';
import { ACK_DELAY } from '../common/timing';
import type { Session } from '../extension/session';
import type { StreamDecoder } from '../extension/stream-codec';
import type { RttEstimator } from '../recovery/rtt';
import { Receiver } from './receiver';

/**
 * Framing does not count against the window, but is known for framing only once it is decoded. So a segment may reach
 * this far past the window.
 */
const SLACK = 65_536;

// One frame is read at a time, so all connections share one cursor.
const cursor = new OptionCursor(NO_BYTES);

/** The receiver of a stream that a scheme frames. Bytes in order pass through its decoder to the receive buffer. */
export class FramedReceiver extends Receiver {
  private decoder!: StreamDecoder;
  private rtt!: RttEstimator;
  private failure: Failure | undefined = undefined;
  private ackElicitingBytesAtAck = 0;

  /** Call before `open`. */
  useDecoder(decoder: StreamDecoder, rtt: RttEstimator): void {
    this.decoder = decoder;
    this.rtt = rtt;
  }

  /** Hands options from a frame to the sessions, and those that none claims to the application. */
  deliverOptions(
    sessions: readonly Session[],
    bytes: Buffer,
    from: number,
    to: number,
    isUrgent: boolean,
  ): void {
    const { user } = this;
    for (const session of sessions) session.onOptions?.(cursor.reset(bytes, from, to, to));
    if (!user.wantsOptions) return;
    const options = cursor
      .reset(bytes, from, to, to)
      .gather((option) => isApplicationOption(option, sessions));
    if (options.length === 0) return;
    if (isUrgent) user.receiveBuffer.addUrgentOptions(options);
    else user.receiveBuffer.addOptions(options);
  }

  override get owesAckOfData(): boolean {
    return this.decoder.ackElicitingBytes > this.ackElicitingBytesAtAck;
  }

  override onAckSent(): number {
    this.ackElicitingBytesAtAck = this.decoder.ackElicitingBytes;
    return super.onAckSent();
  }

  override receive(segment: Segment, seq: number): boolean {
    const { decoder, user, ackAt, rcvNxt, unacknowledgedSegments } = this;
    const { ackElicitingBytes } = decoder;
    const isAhead =
      seq > rcvNxt && segment.length > 0 && seq + segment.length <= this.finAt && !this.window.overloaded;
    const isAheadWithOptionsOnly = isAhead && decoder.scanAhead(segment.payload(0, segment.length), seq);
    const wantsAck = this.accept(segment, seq);
    // Only the decoder can tell whether a closed socket has been sent data or just options.
    if (this.failure || (user.released && user.receiveBuffer.length > 0)) {
      user.abort(this.failure);
      return false;
    }
    if (user.receiveBuffer.next) user.notify();
    const hasOptionsOnly =
      isAheadWithOptionsOnly ||
      (!wantsAck &&
        this.rcvNxt > rcvNxt &&
        decoder.ackElicitingBytes === ackElicitingBytes &&
        !decoder.objectionToEnd);
    if (!hasOptionsOnly || segment.has(Flag.Fin)) return wantsAck;
    // Option-only frames get one ACK a round trip at most.
    this.unacknowledgedSegments = unacknowledgedSegments;
    this.ackAt = Math.min(ackAt, this.host.now + Math.max(ACK_DELAY, this.rtt.srtt));
    return false;
  }

  protected override get limit(): number {
    return this.window.edge + SLACK;
  }

  protected override mayEnd(): boolean {
    this.failure ??= this.decoder.objectionToEnd;
    return !this.failure;
  }

  protected override put(bytes: Buffer, position: number, options: Buffer | undefined): number {
    const { decoder } = this;
    const { uncountedBytes } = decoder;
    const accepted = this.failure ? 0 : decoder.take(bytes, position, options);
    if (typeof accepted !== 'number') {
      this.failure = accepted;
      return 0;
    }
    this.window.refund(decoder.uncountedBytes - uncountedBytes, position + accepted);
    return accepted;
  }
}
