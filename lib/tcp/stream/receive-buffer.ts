import { Capacity } from '../../engine/layout';
import { Queue } from '../../util/queue';

/** What the objects around a stored piece cost, so that a flood of tiny ones counts for what it is. */
export const PIECE_OVERHEAD = 256;
const GATHER_BYTES = 4 * Capacity.SharedPayloadBytes;

/** Data, or the options of one segment back to back. */
export interface Delivery {
  bytes: Buffer;
  readonly isOptions: boolean;
  /** Set on options that do not wait for the data before them. */
  readonly isUrgent?: boolean;
}

/** `bytes` in memory of its own, so that keeping it keeps no other connection's data alive. */
export function detach(bytes: Buffer): Buffer {
  if (bytes.length === bytes.buffer.byteLength) return bytes;
  const copy = Buffer.allocUnsafeSlow(bytes.length);
  copy.set(bytes);
  return copy;
}

/** What has arrived in order and the application has not taken. It plays the kernel's receive buffer. */
export class ReceiveBuffer {
  /** Data bytes waiting, and data bytes handed on. */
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
  /** Where short chunks gather while the reader is stalled. */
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

  /** These pass whatever a stalled reader has left. */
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

  /** For data only. */
  takeUpTo(length: number): Buffer {
    const next = this.next as Delivery;
    const { bytes } = next;
    if (bytes.length <= length) return this.take();
    next.bytes = bytes.subarray(length);
    this.length -= length;
    this.taken += length;
    return bytes.subarray(0, length);
  }

  /** The peer's FIN follows what is here. */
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
