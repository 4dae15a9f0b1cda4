import { Capacity } from '../../engine/layout';

/**
 * The memory charged for the objects around each stored piece, so that a flood of tiny pieces cannot evade the limits.
 */
export const PIECE_OVERHEAD = 256;
const GATHER_BYTES = 4 * Capacity.SharedPayloadBytes;

export const enum Content {
  Data,
  /** Options that belong to the data after them, or to the FIN. */
  BoundOptions,
  /** Options that came in a segment without data. */
  UnboundOptions,
  /** Unbound options that do not wait for the data before them. */
  UrgentOptions,
}

/** Data, or the options of one segment back to back. */
export interface Delivery {
  bytes: Buffer;
  readonly content: Content;
  next: Delivery | undefined;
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
  /** The two ends of a linked list of deliveries. */
  next: Delivery | undefined = undefined;
  private last: Delivery | undefined = undefined;
  /** The last of the urgent options that have gone to the front of that list. */
  private lastOvertaking: Delivery | undefined = undefined;
  /** Short chunks are copied together into this buffer while the reader is stalled, so that they cost less to keep. */
  private gather: { readonly bytes: Buffer; used: number } | undefined = undefined;

  addData(bytes: Buffer): void {
    this.length += bytes.length;
    if (this.stalled && bytes.length < Capacity.SharedPayloadBytes) this.addToGather(bytes);
    else this.insertAfter(this.last, bytes, Content.Data);
  }

  addOptions(bytes: Buffer, isBound = true): void {
    this.optionCost += bytes.length + PIECE_OVERHEAD;
    this.insertAfter(
      this.last,
      this.stalled ? detach(bytes) : bytes,
      isBound ? Content.BoundOptions : Content.UnboundOptions,
    );
  }

  /** Urgent options overtake whatever a stalled reader has left in the buffer. */
  addUrgentOptions(bytes: Buffer): void {
    this.optionCost += bytes.length + PIECE_OVERHEAD;
    const delivery = this.insertAfter(
      this.stalled ? this.lastOvertaking : this.last,
      detach(bytes),
      Content.UrgentOptions,
    );
    if (this.stalled) this.lastOvertaking = delivery;
  }

  take(): Buffer {
    const delivery = this.next as Delivery;
    const { bytes, next } = delivery;
    if (delivery.content !== Content.Data) {
      this.optionCost -= bytes.length + PIECE_OVERHEAD;
      if (delivery === this.lastOvertaking) this.lastOvertaking = undefined;
    } else {
      this.length -= bytes.length;
      this.taken += bytes.length;
    }
    this.next = next;
    // An old delivery would otherwise keep all the later ones alive until the next full collection.
    delivery.next = undefined;
    if (next) return bytes;
    this.last = undefined;
    this.gather = undefined;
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

  /** With no `previous` delivery, the new one comes first. */
  private insertAfter(previous: Delivery | undefined, bytes: Buffer, content: Content): Delivery {
    const delivery = { bytes, content, next: previous ? previous.next : this.next };
    if (previous) previous.next = delivery;
    else this.next = delivery;
    if (!delivery.next) this.last = delivery;
    return delivery;
  }

  private addToGather(bytes: Buffer): void {
    if (!this.gather || this.gather.used + bytes.length > GATHER_BYTES)
      this.gather = { bytes: Buffer.allocUnsafeSlow(GATHER_BYTES), used: 0 };
    const { last, gather } = this;
    const from = gather.used;
    gather.used += bytes.copy(gather.bytes, from);
    if (last?.bytes.buffer === gather.bytes.buffer)
      last.bytes = gather.bytes.subarray(last.bytes.byteOffset, gather.used);
    else this.insertAfter(last, gather.bytes.subarray(from, gather.used), Content.Data);
  }
}
