import type { Span } from './scoreboard';

export const DUP_THRESH = 3;

/** What one ACK told the sender. */
export class AckReport {
  /** SND.UNA and SND.NXT after the ACK. */
  sndUna = 0;
  sndNxt = 0;
  advanced = false;
  /** Whether it is a duplicate ACK, as RFC 5681 2 defines one. */
  duplicate = false;
  hasSack = false;
  /** The right edge of its D-SACK block and that block's length, or -1 and 0. */
  dsackEnd = -1;
  dsackBytes = 0;
  /** Whether that block reports a loss probe, and so is no evidence of reordering. */
  dsackIsOfProbe = false;
  /** Segments newly known to have arrived. */
  delivered = 0;
  /** The first and last times that any of them was sent, and whether any was sent more than once. */
  oldestSentAt = Infinity;
  newestSentAt = -Infinity;
  coversRetransmission = false;
  /** When we sent the timestamp that it echoes, to the millisecond. Infinity without one. */
  echoedAt = Infinity;
  /** When it arrived. */
  now = -Infinity;

  /** Starts the report of another ACK. `echoAge` is negative if it echoes no timestamp. */
  begin(sndUna: number, ack: number, sndNxt: number, duplicate: boolean, echoAge: number, now: number): void {
    this.sndUna = ack;
    this.sndNxt = sndNxt;
    this.advanced = ack > sndUna;
    this.duplicate = duplicate;
    this.hasSack = false;
    this.dsackEnd = -1;
    this.dsackBytes = 0;
    this.delivered = 0;
    this.oldestSentAt = Infinity;
    this.newestSentAt = -Infinity;
    this.coversRetransmission = false;
    this.echoedAt = echoAge >= 0 ? Math.floor(now) - echoAge : Infinity;
    this.now = now;
  }
}

/** Decides which segments are lost: RACK with SACK, NewReno without. */
export interface LossDetector {
  /** Segments known to have left the network that the scoreboard still counts as in flight. */
  readonly departed: number;
  /** When to call `detect` again though no ACK has come. */
  readonly recheckAt: number;

  onDelivered(span: Span, report: AckReport, now: number): void;
  /** Called after the ACK's `onDelivered` calls. It may correct `report.delivered`. */
  onAck(report: AckReport): void;
  /** Marks spans as lost. */
  detect(recovering: boolean, now: number): void;
  onTimeout(sndNxt: number, now: number): void;
  onRecoveryEnd(): void;
}
