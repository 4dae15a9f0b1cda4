import { NO_BYTES } from '../../packet/header';
import type { Connection } from '../connection/connection';
import { RESERVED_PAYLOAD } from '../extension/option-room';
import type { SendBudget, StreamCodec } from '../extension/session';
import type { Start } from '../handshake/conclusion';
import { SendBuffer } from '../stream/send-buffer';
import { Sender } from './sender';

/** Leaves a burst small enough for the kernel to take as one packet. */
const MAX_BURST_BYTES = 65_000;
/** Asides that have gone unacknowledged for this long are sent again like data, so that they cannot pile up. */
const MAX_OPTIONS_ONLY_BYTES = 8192;

const budget: SendBudget = { bytes: 0, segmentSize: 0, isOffloaded: false, mayBeShort: false };

/**
 * The sender of a stream that a codec frames. Its sendBuffer holds the frames, which are made only as they are sent.
 * Asides lie between `sndNxt` and `sndMax`, and nothing waits for their ACK until data follows them.
 */
export class FramedSender extends Sender {
  override readonly sendBuffer = new SendBuffer();
  private codec!: StreamCodec;
  /** The end of the last frame that is not an aside. */
  private dataEnd = 0;

  override open(connection: Connection, start: Start): void {
    this.codec = connection.agreement.sessions[0].codec as StreamCodec;
    this.sendBuffer.skipTo(start.acknowledged);
    this.codec.open(connection, this.sendBuffer, start.acknowledged, start.peer.data.length);
    // What the SYN had and the peer did not take goes again, in frames.
    super.open(connection, { ...start, sent: start.acknowledged });
  }

  override get hasUnsent(): boolean {
    const { sendBuffer } = this;
    return (
      this.codec.hasPending ||
      this.sndMax < sendBuffer.end + (sendBuffer.ended || this.endpoint.sendBuffer.ended ? 1 : 0)
    );
  }

  override get carriesAsides(): boolean {
    return this.codec.carriesOptions && !this.sendBuffer.ended && this.sndMax === this.sendBuffer.end;
  }

  /**
   * Asides past `sndNxt` are left out. Only a write would have a lost one sent again, so a writer that waited for
   * their ACK could wait for ever. `MAX_OPTIONS_ONLY_BYTES` bounds them.
   */
  override get heldBytes(): number {
    return this.sendBuffer.length - (this.sndMax - this.sndNxt);
  }

  override get owesData(): boolean {
    return this.codec.hasPending || this.sndUna < this.dataEnd;
  }

  override sendNew(allowance: number, force: boolean): number {
    const { sendBuffer, codec } = this;
    const source = this.endpoint.sendBuffer;
    if (!this.hasUnsent) return 0;
    // Nothing can follow the asides into a closed window, and each timeout would only send them all again.
    if (this.sndWnd > 0) this.adopt(this.sndMax);
    if (this.sndNxt === sendBuffer.end && codec.hasPending && this.allot(allowance, force)) {
      codec.seal(budget);
      if (sendBuffer.end > this.sndNxt) this.dataEnd = sendBuffer.end;
    }
    sendBuffer.ended = source.ended && !codec.hasPending;
    return this.sndNxt < sendBuffer.end || sendBuffer.ended ? super.sendNew(allowance, true) : 0;
  }

  /** In place of a bare ACK, if that has options to carry. An aside never draws another, except as news. */
  override sendAside(connection: Connection, mss: number): boolean {
    if (!this.carriesAsides) return false;
    const { receiver, headers } = connection;
    const room = connection.optionRoomAt(mss);
    const speaker = headers.sessions.find(({ news }) => news && news.length <= room);
    const news = speaker?.news ?? NO_BYTES;
    const { segmentOptions } = this.endpoint.sendBuffer;
    const standing =
      (speaker || receiver.owesAckOfData) && news.length + segmentOptions.length <= room
        ? segmentOptions
        : NO_BYTES;
    const { cwnd } = this.recovery.congestion;
    const window = Math.min(this.sndWnd, cwnd * this.pathMss.mss, headers.host.limits.sendBufferBytes);
    if (news.length + standing.length === 0 || this.sendBuffer.length > window + 2 * MAX_OPTIONS_ONLY_BYTES)
      return false;
    const start = this.sndMax;
    if (!this.codec.sealAside(Buffer.concat([news, standing]))) return false;
    const isVital = speaker?.isNewsVital;
    speaker?.onOneShotSent?.();
    this.sndMax = this.sendBuffer.end;
    const sackRoom = Math.min(
      headers.ordinaryRoom,
      mss - headers.optionBytes(3, false) - (this.sndMax - start),
    );
    this.transmitAside(
      start,
      this.sndMax,
      connection.agreement.sack ? receiver.takeSackOption(sackRoom) : NO_BYTES,
    );
    if (isVital || this.sndMax - this.sndNxt > MAX_OPTIONS_ONLY_BYTES) this.adopt(this.sndMax);
    return true;
  }

  override discard(): void {
    const { writer, blocks } = this.headers.host.engine;
    // Queued segments may point into the blocks.
    if (this.sendBuffer.length > 0) writer.transmit();
    this.sendBuffer.release(blocks, Infinity);
  }

  protected override release(position: number): void {
    this.sendBuffer.release(this.headers.host.engine.blocks, position);
    this.endpoint.onRoom();
  }

  /** Framing is counted against the window, which keeps it inside for devices that do not know better. */
  private allot(allowance: number, force: boolean): boolean {
    const { headers, endpoint } = this;
    const usable = this.sndUna + this.sndWnd - this.sndNxt;
    const { mss, known } = this.pathMss;
    const outerBytes = headers.optionBytes(0, false);
    // A frame may span segments, so a guess at the path's size need not squeeze its data out.
    const crowded = outerBytes + endpoint.sendBuffer.segmentOptions.length + RESERVED_PAYLOAD;
    const segmentSize = Math.min(known, Math.max(mss, crowded)) - outerBytes;
    const bytes = Math.min(usable, allowance * segmentSize, Math.max(segmentSize, MAX_BURST_BYTES));
    budget.segmentSize = segmentSize;
    budget.bytes = bytes > segmentSize ? bytes - (bytes % segmentSize) : bytes;
    budget.isOffloaded = headers.host.link.offloadsSegmentation;
    budget.mayBeShort = force || this.nagleAllows || endpoint.sendBuffer.ended;
    // RFC 9293 3.8.6.2.1.
    const isWorthwhile =
      usable >= Math.min(segmentSize, this.maxSndWnd / 2, 2 * endpoint.sendBuffer.length + 16);
    return usable > 0 && (force || isWorthwhile);
  }
}
