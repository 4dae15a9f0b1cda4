// This folder has one file for each congestion control algorithm. Each sets the congestion window from what loss
// recovery tells it, through the interface below. reno.ts is the shortest, and cubic.ts the default. BBR
// needs more than that, so bbr.ts has a model in bbr-model.ts, which takes its samples from delivery-rate.ts.
import type { Services } from '../common/services';

/** The initial window is the ten segments of RFC 6928, whatever their size, as in Linux. */
export const INITIAL_WINDOW = 10;
/** A loss never takes ssthresh below two segments (RFC 5681 3.1, equation 4). */
export const MIN_SSTHRESH = 2;

/** What one ACK delivered outside fast recovery. Times are in milliseconds. */
export interface Delivered {
  readonly segments: number;
  /** SEG.ACK and SND.NXT as positions, by which round trips are counted. */
  readonly ack: number;
  readonly sndNxt: number;
  /** The RTT that this ACK measured, or Infinity if it measured none. */
  readonly sample: number;
  readonly srtt: number;
  /** Whether the congestion window held the sender back. If not, it must not grow. */
  readonly limited: boolean;
  readonly now: number;
}

/** What an algorithm may read of its connection's sender. */
export interface SenderView {
  readonly sndUna: number;
  readonly sndNxt: number;
  readonly sndWnd: number;
  readonly rtt: { readonly hasSample: boolean; readonly srtt: number };
  readonly pathMss: { readonly mss: number };
}

export type StackView = Pick<Services, 'now' | 'secrets'>;

/** Windows are in segments, so that a segment that is mostly options counts in full. */
export interface CongestionControl {
  readonly name: string;
  /** Fast recovery sets this itself, on its way down to `ssthresh`. */
  cwnd: number;
  readonly ssthresh: number;
  /** How many windows the send buffer should hold, if more than one. */
  readonly bufferedWindows?: number;

  /** Called once, before anything is sent. */
  start?(sender: SenderView, stack: StackView): void;
  onDelivered(delivered: Delivered): void;
  /** Lowers `ssthresh`. It is called once for each recovery episode. */
  onLoss(flightSize: number): void;
  /** Follows `onLoss` when the retransmission timer found the loss. */
  onTimeout(): void;
  /** Reverses the last `onLoss`, because the loss has proved spurious. */
  undo(): void;
  /** The sender has been idle, and may start again with at most `window`. */
  restart(window: number): void;
  /** Responds to ECN-Echo, at most once a round trip. Without this, the window is reduced as for a loss. */
  onEcnEcho?(flightSize: number): void;
}
