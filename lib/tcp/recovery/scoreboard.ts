import { Chain } from '../../util/chain';
import { DOUBLE_ZERO } from '../../util/double';
import { OrderedList } from '../../util/ordered-list';
import type { PacketState } from '../congestion/delivery-rate';
import type { SentBurst } from '../extension/framing';

export const enum SpanState {
  InFlight,
  Lost,
  Sacked,
}

/** Neighbouring segments that were sent together and share a state. */
export class Span implements SentBurst {
  state = SpanState.InFlight;
  retransmitted = false;
  /** Whether the segments had an extension area. */
  extended = false;
  sentAt = DOUBLE_ZERO;
  /** This rises with each transmission, so that RACK can tell which span was sent later even within one clock tick. */
  sendOrder = 0;
  segments = 0;
  lower: Span | undefined = undefined;
  higher: Span | undefined = undefined;
  older: Span | undefined = undefined;
  newer: Span | undefined = undefined;
  /** Only BBR sets this. It has no first value, so that it takes no room in the spans of other algorithms. */
  declare packet?: PacketState;

  constructor(
    public start: number,
    public end: number,
    public segmentSize: number,
    readonly firstSentAt: number,
  ) {}

  get plainInFlight(): boolean {
    return this.state === SpanState.InFlight && !this.extended;
  }

  /** The first segment boundary at or after `position`. */
  boundaryFrom(position: number): number {
    return Math.min(
      this.end,
      this.start + Math.ceil((position - this.start) / this.segmentSize) * this.segmentSize,
    );
  }

  /** The last segment boundary at or before `position`. */
  boundaryUpTo(position: number): number {
    return position >= this.end ? this.end : position - ((position - this.start) % this.segmentSize);
  }
}

export interface DeliveryObserver {
  /** Called when `span` is acknowledged or SACKed for the first time. */
  onDelivered(span: Span): void;
}

/** Records the state of every segment between SND.UNA and SND.NXT. Counts are in segments. */
export class Scoreboard {
  inFlight = 0;
  lost = 0;
  sacked = 0;
  readonly spans = new OrderedList<Span>();
  /** The spans in flight, in the order in which they were sent. */
  readonly inFlightSpans = new Chain<Span>();
  /** The lost spans, in the order in which to retransmit them. */
  readonly lostSpans = new Chain<Span>();
  private transmissions = 0;

  get outstanding(): number {
    return this.inFlight + this.lost + this.sacked;
  }

  /** Records new data, and returns how many segments it was. */
  addSent(start: number, end: number, segmentSize: number, extended: boolean, now: number): number {
    const span = new Span(start, end, segmentSize, now);
    this.spans.append(span);
    return this.markInFlight(span, extended, now);
  }

  /** Records that lost `span` was sent again as far as `end`, and returns how many segments that was. */
  addResent(span: Span, end: number, segmentSize: number, extended: boolean, now: number): number {
    this.split(span, end);
    this.leave(span);
    span.segmentSize = segmentSize;
    span.retransmitted = true;
    return this.markInFlight(span, extended, now);
  }

  acknowledge(ack: number, observer: DeliveryObserver): void {
    for (let span = this.spans.lowest; span && span.start < ack; span = this.spans.lowest) {
      if (span.end > ack && span.state !== SpanState.Sacked) this.split(span, span.boundaryUpTo(ack));
      if (span.end > ack) {
        // An ACK of part of a segment does not count as a delivery, which defeats ACK division (RFC 5681 3.1).
        if (span.state !== SpanState.Sacked) this.split(span, span.boundaryFrom(ack));
        span.start = ack;
        return;
      }
      if (span.state !== SpanState.Sacked) observer.onDelivered(span);
      this.leave(span);
      this.spans.remove(span);
    }
  }

  /** Marks the whole segments in a SACK block. SACKed neighbours merge, so a repeated block costs little. */
  sack(left: number, right: number, observer: DeliveryObserver): void {
    for (
      let span = this.spans.floor(left) ?? this.spans.lowest;
      span && span.start < right;
      span = span.higher
    ) {
      if (span.state === SpanState.Sacked) continue;
      const from = span.boundaryFrom(Math.max(left, span.start));
      const to = span.boundaryUpTo(right);
      if (from >= to) continue;
      span = this.split(span, from) ?? span;
      this.split(span, to);
      observer.onDelivered(span);
      this.leave(span);
      span.state = SpanState.Sacked;
      this.sacked += span.segments;
      if (span.higher?.state === SpanState.Sacked) this.merge(span, span.higher);
      if (span.lower?.state === SpanState.Sacked) span = this.merge(span.lower, span);
    }
  }

  markLost(span: Span): void {
    this.leave(span);
    span.state = SpanState.Lost;
    this.lost += this.recount(span);
    // A retransmission that was lost in its turn holds up the stream, so it goes first.
    const first = this.lostSpans.oldest;
    this.lostSpans.insertAfter(first && span.start < first.start ? undefined : this.lostSpans.newest, span);
  }

  /** Marks the segment that holds `position` as lost. */
  markSegmentLost(position: number): Span {
    const holder = this.spans.floor(position) as Span;
    const span = this.split(holder, holder.boundaryUpTo(position)) ?? holder;
    this.split(span, span.start + span.segmentSize);
    this.markLost(span);
    return span;
  }

  markLostWhere(isLost: (span: Span) => boolean): void {
    for (let span = this.spans.lowest; span; span = span.higher) {
      if (span.state === SpanState.Lost || isLost(span)) this.markLost(span);
    }
  }

  /** Counts every lost span that has not been retransmitted as in flight again. */
  unmarkLost(): void {
    for (let span = this.lostSpans.newest; span; span = this.lostSpans.newest) {
      this.leave(span);
      span.state = SpanState.InFlight;
      this.inFlight += span.segments;
      this.inFlightSpans.insertAfter(undefined, span);
    }
  }

  private markInFlight(span: Span, extended: boolean, now: number): number {
    span.state = SpanState.InFlight;
    span.extended = extended;
    span.sentAt = now;
    span.sendOrder = ++this.transmissions;
    this.inFlightSpans.append(span);
    this.inFlight += this.recount(span);
    return span.segments;
  }

  private recount(span: Span): number {
    span.segments = Math.ceil((span.end - span.start) / span.segmentSize);
    return span.segments;
  }

  private leave(span: Span): void {
    if (span.state === SpanState.InFlight) {
      this.inFlight -= span.segments;
      this.inFlightSpans.remove(span);
    } else if (span.state === SpanState.Lost) {
      this.lost -= span.segments;
      this.lostSpans.remove(span);
    } else {
      this.sacked -= span.segments;
    }
  }

  private tally(state: SpanState, segments: number): void {
    if (state === SpanState.InFlight) this.inFlight += segments;
    else if (state === SpanState.Lost) this.lost += segments;
    else this.sacked += segments;
  }

  private chainOf(span: Span): Chain<Span> | undefined {
    if (span.state === SpanState.Sacked) return undefined;
    return span.state === SpanState.InFlight ? this.inFlightSpans : this.lostSpans;
  }

  /** Splits `span` at `position` and returns the upper part, or undefined if `position` is not inside it. */
  private split(span: Span, position: number): Span | undefined {
    if (position <= span.start || position >= span.end) return undefined;
    const rest = new Span(position, span.end, span.segmentSize, span.firstSentAt);
    rest.state = span.state;
    rest.retransmitted = span.retransmitted;
    rest.extended = span.extended;
    rest.sentAt = span.sentAt;
    rest.sendOrder = span.sendOrder;
    if (span.packet) rest.packet = span.packet;
    span.end = position;
    const before = span.segments;
    this.tally(span.state, this.recount(span) + this.recount(rest) - before);
    this.spans.insert(rest);
    this.chainOf(span)?.insertAfter(span, rest);
    return rest;
  }

  private merge(lower: Span, higher: Span): Span {
    this.spans.remove(higher);
    lower.end = higher.end;
    lower.segments += higher.segments;
    return lower;
  }
}
