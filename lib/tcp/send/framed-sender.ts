import { Flag, NO_BYTES } from '../../packet/header';
import type { Scheme } from '../extension/negotiation';
import { RESERVED_PAYLOAD } from '../extension/option-room';
import type { SendBudget, StreamEncoder } from '../extension/stream-codec';
import { SendBuffer } from '../stream/send-buffer';
import { joinOptions } from './header-writer';
import { Sender } from './sender';

/** A burst of this size is small enough for the kernel to take as one packet. */
const MAX_BURST_BYTES = 65_000;
/** Past this many unacknowledged bytes, option-only frames are retransmitted like data, so that they cannot pile up. */
const MAX_OPTIONS_ONLY_BYTES = 8192;

const budget: SendBudget = { bytes: 0, segmentSize: 0, isOffloaded: false, mayBeShort: false };

/**
 * The sender of a stream that a scheme frames. Its send buffer holds the frames, which are made only as they are sent.
 * Option-only frames lie between `sndNxt` and `sndMax`, and nothing waits for their ACK until data follows them.
 */
export class FramedSender extends Sender {
  override readonly sendBuffer = new SendBuffer();
  private encoder!: StreamEncoder;
  private isOffloaded = false;
  /** The end of the last frame that has more than options. */
  private dataEnd = 0;

  /** Call before `open`. `isOffloaded` says whether the link cuts segments for itself. */
  useEncoder(encoder: StreamEncoder, isOffloaded: boolean): void {
    this.encoder = encoder;
    this.isOffloaded = isOffloaded;
  }

  override get carriesLongOptions(): boolean {
    return this.encoder.isFraming;
  }

  override get hasUnsent(): boolean {
    const { sendBuffer } = this;
    const finLength = sendBuffer.ended || this.user.sendBuffer.ended ? 1 : 0;
    return this.encoder.hasPending || this.sndMax < sendBuffer.end + finLength;
  }

  override get carriesOptionsOnlyFrames(): boolean {
    return this.encoder.isFraming && !this.sendBuffer.ended && this.sndMax === this.sendBuffer.end;
  }

  /**
   * Option-only frames past `sndNxt` are left out. Only a write would have a lost one sent again, so a writer that
   * waited for their ACK could wait for ever.
   */
  override get framedBytes(): number {
    return this.sendBuffer.length - (this.sndMax - this.sndNxt);
  }

  override get owesData(): boolean {
    return this.encoder.hasPending || this.sndUna < this.dataEnd;
  }

  override sendNew(allowance: number, force: boolean, now: number): number {
    const { sendBuffer, encoder } = this;
    if (!this.hasUnsent) return 0;
    // No data can follow option-only frames into a closed window, and each timeout would only send them all again.
    if (this.sndWnd > 0) this.adopt(this.sndMax);
    if (this.sndNxt === sendBuffer.end && encoder.hasPending && this.fillBudget(allowance, force)) {
      encoder.encode(budget);
      if (sendBuffer.end > this.sndNxt) this.dataEnd = sendBuffer.end;
    }
    if (this.user.sendBuffer.ended && !encoder.hasPending) sendBuffer.close();
    return this.sndNxt < sendBuffer.end || sendBuffer.ended ? super.sendNew(allowance, true, now) : 0;
  }

  /** Segment options go only with an ACK of data, so that one option-only frame never draws another. */
  override sendOptionsOnlyFrame(mss: number): boolean {
    if (!this.carriesOptionsOnlyFrames) return false;
    const { receiver, headers, sendBuffer } = this;
    const room = (headers.scheme as Scheme).optionRoom(mss, headers.fixedBytes);
    const session = headers.sessions.find(
      ({ oneShotOptions }) => oneShotOptions && oneShotOptions.length <= room,
    );
    let options = session?.oneShotOptions ?? NO_BYTES;
    const { segmentOptions } = this.user.sendBuffer;
    if ((session || receiver.owesAckOfData) && options.length + segmentOptions.length <= room)
      options = joinOptions(options, segmentOptions);
    const window = Math.min(
      this.sndWnd,
      this.congestion.cwnd * this.pathMss.mss,
      headers.host.limits.sendBufferBytes,
    );
    if (options.length === 0 || sendBuffer.length > window + 2 * MAX_OPTIONS_ONLY_BYTES) return false;

    const start = this.sndMax;
    if (!this.encoder.encodeOptionsOnly(options)) return false;
    const isReliable = session?.awaitsAnswer !== undefined;
    session?.onOneShotSent?.();
    this.sndMax = sendBuffer.end;
    const length = this.sndMax - start;
    const sack = receiver.takeSackOption(
      Math.min(headers.ordinaryRoom, mss - headers.optionBytes(3, false) - length),
    );
    const writer = headers.begin(start, receiver.rcvNxt, Flag.Ack, receiver.onAckSent(), sack, false, 'data');
    sendBuffer.writePayload(writer, start, this.sndMax);
    writer.commit(length);
    if (isReliable || this.sndMax - this.sndNxt > MAX_OPTIONS_ONLY_BYTES) this.adopt(this.sndMax);
    return true;
  }

  override discardFrames(): void {
    this.sendBuffer.discard(this.headers.host.engine);
  }

  /**
   * Fills in `budget`, and returns whether to send now. Framing is counted against the peer's window, since a device on
   * the path that checks windows cannot tell it from data.
   */
  private fillBudget(allowance: number, force: boolean): boolean {
    const source = this.user.sendBuffer;
    const usable = this.sndUna + this.sndWnd - this.sndNxt;
    const { mss, known } = this.pathMss;
    const outerBytes = this.headers.optionBytes(0, false);
    // A frame may span segments, so a guessed path MTU is not allowed to leave a segment without room for data.
    const crowded = outerBytes + source.segmentOptions.length + RESERVED_PAYLOAD;
    const segmentSize = Math.min(known, Math.max(mss, crowded)) - outerBytes;
    const bytes = Math.min(usable, allowance * segmentSize, Math.max(segmentSize, MAX_BURST_BYTES));
    budget.segmentSize = segmentSize;
    budget.bytes = bytes > segmentSize ? bytes - (bytes % segmentSize) : bytes;
    budget.isOffloaded = this.isOffloaded;
    budget.mayBeShort = force || this.nagleAllows || source.ended;
    // RFC 9293 3.8.6.2.1 keeps a sender from filling a small window with a small segment.
    const isWorthwhile = usable >= Math.min(segmentSize, this.maxSndWnd / 2, 2 * source.length + 16);
    return usable > 0 && (force || isWorthwhile);
  }
}
