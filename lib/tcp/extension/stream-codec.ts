// For a scheme that carries options in sequence space, by cutting the stream into frames. The encoder and the decoder
// stand between the application's buffers and TCP, so TCP's positions count the framing too.
import type { Failure } from '../common/failure';
import type { ReceiveBuffer } from '../stream/receive-buffer';
import type { SendBuffer } from '../stream/send-buffer';

export interface StreamEnds {
  /** The encoder moves data and options from `source` to `wire`, whose end starts past the data of our SYN. */
  readonly source: SendBuffer;
  readonly wire: SendBuffer;
  /** The decoder puts data here. It starts with that of the peer's SYN, which had `synDataBytes` without frames. */
  readonly sink: ReceiveBuffer;
  readonly synDataBytes: number;
  /** Hands options from a frame to the sessions and the application. Urgent ones do not wait for a slow reader. */
  deliverOptions(bytes: Buffer, from: number, to: number, isUrgent: boolean): void;
}

/** How much an encoder may add to the wire. */
export interface SendBudget {
  bytes: number;
  /** The data that a full segment holds. */
  segmentSize: number;
  /** Whether the link cuts segments for itself, so that a frame need not be one segment. */
  isOffloaded: boolean;
  /** Whether the last segment may be short for want of data. */
  mayBeShort: boolean;
}

export interface StreamEncoder {
  /** False once the stream goes on without frames. Options are then in the header as usual. */
  readonly isFraming: boolean;
  /** Whether it has something to send that is not yet on the wire. */
  readonly hasPending: boolean;
  encode(budget: SendBudget): void;
  /** Adds a frame with only these options, which nobody need acknowledge. Returns false if it cannot now. */
  encodeOptionsOnly(options: Buffer): boolean;
}

export interface StreamDecoder {
  /** Takes the next bytes of the stream, and the options of their header. Returns how many bytes it accepted. */
  take(bytes: Buffer, position: number, options: Buffer | undefined): number | Failure;
  /** Sees bytes beyond a gap. Returns true if they hold nothing but option-only frames. */
  scanAhead(bytes: Buffer, position: number): boolean;
  /** Set while a FIN would cut a frame short. */
  readonly objectionToEnd: Failure | undefined;
  /** Of the bytes taken so far, those that do not count against the receive window. */
  readonly uncountedBytes: number;
  /** Of the bytes taken so far, those that call for an ACK. Option-only frames do not. */
  readonly ackElicitingBytes: number;
}
