import { Capacity } from '../../engine/layout';
import { Queue } from '../../util/queue';

/**
 * The memory charged for the objects around each stored piece, so that a flood of tiny pieces cannot evade the limits.
 */
export const PIECE_OVERHEAD = 256;
const GATHER_BYTES = 4 * Capacity.SharedPayloadBytes;

/** Data, or the options of one segment back to back. */
interface Delivery {
  bytes: Buffer;
  readonly isOptions: boolean;
  /** Set on options that do not wait for the data before them. */
  readonly isUrgent?: boolean;
}

/** Returns `bytes` in memory of its own. Short payloads share a buffer, and keeping one would keep the others alive. */
export function detach(bytes: Buffer): Buffer {
  if (bytes.length === bytes.buffer.byteLength) return bytes;
  const copy = Buffer.allocUnsafeSlow(bytes.length);
  copy.set(bytes);
  return copy;
}

/** Holds what has arrived in order until the application takes it, like a socket's receive buffer in the kernel. */
export class ReceiveBuffer {
  /** The bytes of data that are waiting, and those that the application has taken so far. */
  length = 0;
  taken = 0;
  /** The memory held by waiting options. */
  optionCost = 0;
  /** Whether the peer's FIN follows what is here. */
  ended = false;
  /** Whether the reader left something behind when it last stopped. */
  stalled = false;
  private readonly deliveries = new Queue<Delivery>();
  private urgent: Queue<Delivery> | undefined = undefined;
  /** Short chunks are copied together into this buffer while the reader is stalled, so that they cost less to keep. */
  private gather: Buffer | undefined = undefined;
  private gathered = 0;

  get next(): Delivery | undefined {
    return this.urgent?.first ?? this.deliveries.first;
  }

  addData(bytes: Buffer): void {
    this.length += bytes.length;
    if (this.stalled && bytes.length < Capacity.SharedPayloadBytes) this.addToGather(bytes);
    else this.deliveries.push({ bytes, isOptions: false });
  }

  addOptions(bytes: Buffer): void {
    this.optionCost += bytes.length + PIECE_OVERHEAD;
    this.deliveries.push({ bytes: this.stalled ? detach(bytes) : bytes, isOptions: true });
  }

  /** Urgent options overtake whatever a stalled reader has left in the buffer. */
  addUrgentOptions(bytes: Buffer): void {
    this.urgent ??= new Queue();
    this.optionCost += bytes.length + PIECE_OVERHEAD;
    (this.stalled ? this.urgent : this.deliveries).push({
      bytes: detach(bytes),
      isOptions: true,
      isUrgent: true,
    });
  }

  take(): Buffer {
    const { bytes, isOptions } = (this.urgent?.shift() ?? this.deliveries.shift()) as Delivery;
    if (isOptions) {
      this.optionCost -= bytes.length + PIECE_OVERHEAD;
    } else {
      this.length -= bytes.length;
      this.taken += bytes.length;
    }
    if (this.deliveries.length === 0) this.gather = undefined;
    return bytes;
  }

  /** Takes at most `length` bytes of the next delivery, which must be data. */
  takeUpTo(length: number): Buffer {
    const next = this.next as Delivery;
    const { bytes } = next;
    if (bytes.length <= length) return this.take();
    next.bytes = bytes.subarray(length);
    this.length -= length;
    this.taken += length;
    return bytes.subarray(0, length);
  }

  /** Records that the peer's FIN follows what is here. */
  close(): void {
    this.ended = true;
  }

  /** The reader has taken all that it wants for now. */
  onReaderStopped(): void {
    this.stalled = this.next !== undefined;
  }

  clear(): void {
    while (this.next) this.take();
  }

  private addToGather(bytes: Buffer): void {
    if (!this.gather || this.gathered + bytes.length > GATHER_BYTES) {
      this.gather = Buffer.allocUnsafeSlow(GATHER_BYTES);
      this.gathered = 0;
    }
    const { last } = this.deliveries;
    const from = this.gathered;
    this.gathered += bytes.copy(this.gather, from);
    if (last?.bytes.buffer === this.gather.buffer)
      last.bytes = this.gather.subarray(last.bytes.byteOffset, this.gathered);
    else this.deliveries.push({ bytes: this.gather.subarray(from, this.gathered), isOptions: false });
  }
}
