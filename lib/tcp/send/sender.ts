// This folder makes the segments of a synchronized connection. Start with `Sender`, which cuts the send buffer into
// segments as the windows allow. ack-sender.ts sends those without data, and header-writer.ts writes every header.
// path-mss.ts, black-hole.ts and mtu-search.ts find out how large a segment may be. ecn.ts is RFC 3168.
import type { Segment } from '../../engine/segment';
import { MAX_COMMAND_BYTES } from '../../engine/segment-writer';
import { alignToWord, Flag, NO_BYTES, ORDINARY_OPTION_BYTES } from '../../packet/header';
import { type CongestionControl, INITIAL_WINDOW } from '../congestion/congestion-control';
import type { Receiver } from '../receive/receiver';
import { type OwnRecovery, Recovery } from '../recovery/recovery';
import type { RttEstimator } from '../recovery/rtt';
import { type Span, SpanState } from '../recovery/scoreboard';
import type { SendBuffer } from '../stream/send-buffer';
import { type HeaderWriter, joinOptions } from './header-writer';
import type { PathMss } from './path-mss';
import { plan } from './plan';

/** The largest window that scaling can express (RFC 7323 2.3). */
const LARGEST_WINDOW = 0xffff << 14;

/** The send buffer takes at least this much beyond the window, to cover an application that is slow to write more. */
export const MIN_UNSENT = 128 << 10;

/** `takeRemainderFirst` leaves alone a stretch of fewer segments, and a remainder too short for `Framing.safeLength`. */
const MIN_BURST_SEGMENTS = 4;
const MIN_FIRST_BYTES = 64;

/** The application's side of the outgoing stream. */
export interface SenderUser {
  readonly sendBuffer: SendBuffer;
  /** Turns Nagle's algorithm off. */
  readonly noDelay: boolean;
  /** The peer has acknowledged data, so the send buffer has more room. */
  onRoom(): void;
}

/** The sending half of a connection. It decides what goes into each segment, and tracks the peer's window. */
export class Sender {
  /** SND.UNA and SND.NXT are positions, which count from the first data byte and never wrap. */
  sndUna = 0;
  sndNxt = 0;
  /** The furthest position sent. It is past `sndNxt` if something was sent that loss recovery is not tracking. */
  sndMax = 0;
  sndWnd = 0;
  maxSndWnd = 0;
  /** The latest window field, unscaled. */
  peerWindow = -1;
  retransmits = 0;
  /** An idle connection has none. The next two fields keep what the last one had learned. */
  recovery: Recovery | undefined = undefined;
  private hasSeenLoss = false;
  private longestDelivered = 0;
  /** `sndWnd` is the smaller of these two. */
  private offeredWindow = 0;
  private windowLimit = LARGEST_WINDOW;
  private sndWl1 = -LARGEST_WINDOW;
  private sndWl2 = 0;
  /** The end of the last segment that was less than full, for Nagle's algorithm. */
  private shortEnd = 0;
  /** The bytes that take sequence space. They are the application's own unless a scheme frames the stream. */
  readonly sendBuffer: SendBuffer;

  constructor(
    protected readonly headers: HeaderWriter,
    protected readonly user: SenderUser,
    protected readonly receiver: Receiver,
    readonly congestion: CongestionControl & OwnRecovery,
    readonly rtt: RttEstimator,
    readonly pathMss: PathMss,
    public shift: number,
  ) {
    this.sendBuffer = user.sendBuffer;
    this.startRecovery();
  }

  /** Starts from what the handshake left: the positions acknowledged and sent, and the window in the peer's SYN. */
  open(acknowledged: number, sent: number, window: number): void {
    this.sndUna = acknowledged;
    this.sndNxt = acknowledged;
    this.sndMax = sent;
    this.setWindow(window);
    if (acknowledged > 0) this.release(acknowledged);
  }

  setShift(shift: number): void {
    this.shift = shift;
  }

  /** Uses no more of the peer's window than `bytes`. */
  limitWindow(bytes = LARGEST_WINDOW): void {
    this.windowLimit = bytes;
    this.maxSndWnd = Math.min(this.maxSndWnd, bytes);
    this.setWindow(this.offeredWindow);
  }

  /** Has loss recovery track everything up to `end`, which was sent without its knowledge, as data in a SYN is. */
  adopt(end: number): void {
    const { headers, sndNxt } = this;
    if (end <= sndNxt) return;
    const recovery = this.recovery ?? this.startRecovery();
    const dataEnd = Math.min(end, this.sendBuffer.end);
    const segmentSize = this.pathMss.payloadBeside(headers.optionBytes(0, false));
    if (dataEnd > sndNxt) recovery.onSent(sndNxt, dataEnd, segmentSize, false, headers.host.now);
    if (end > dataEnd) recovery.onSent(dataEnd, end, 1, false, headers.host.now);
    this.sndNxt = end;
    this.sndMax = Math.max(this.sndMax, end);
  }

  /**
   * How much the application's send buffer should hold: a little more than can be in flight. Data that waited longer
   * would have left the processor's cache by the time that it was sent.
   */
  get bufferTarget(): number {
    const { cwnd, bufferedWindows = 1 } = this.congestion;
    const window = Math.min(bufferedWindows * cwnd * this.pathMss.mss, this.maxSndWnd);
    const target = Math.ceil(window + Math.max(MIN_UNSENT, window / 8));
    return Math.min(this.headers.host.limits.sendBufferBytes, target) - this.framedBytes;
  }

  /** As `PathMss.onTooBig`. Returns true if what is in flight must go again. */
  onPacketTooBig(mtu: number, now: number, isLocal: boolean): boolean {
    const hasShrunk = this.pathMss.onTooBig(mtu, now, isLocal);
    if (hasShrunk) this.recovery?.resendInFlight();
    return hasShrunk;
  }

  /** Tries a larger MSS once the path has had time to change, unless segments are timing out. */
  tryLargerSegments(now: number): void {
    // Only data can be a probe, and long segment options may need the full size on ACKs too.
    const mayProbe = this.user.sendBuffer.segmentOptions.length <= ORDINARY_OPTION_BYTES;
    if (this.recovery?.timeouts || !this.pathMss.age(now, mayProbe)) return;
    this.longestDelivered = 0;
    this.recovery?.onMssRaised();
  }

  /** Drops the state of loss recovery, if nothing has been sent for some seconds. */
  freeIfIdle(now: number): void {
    const { recovery } = this;
    if (!recovery || this.sndUna < this.sndNxt || now < recovery.idleAt) return;
    this.congestion.restart(INITIAL_WINDOW);
    this.hasSeenLoss = recovery.hasSeenLoss;
    this.longestDelivered = recovery.longestDelivered;
    this.recovery = undefined;
  }

  /** Whether a scheme lets segments have more than 40 bytes of options. */
  get carriesLongOptions(): boolean {
    return this.headers.framing !== undefined;
  }

  // The next four do something only for a framed stream. See `FramedSender`.

  /** The bytes that are held as frames, apart from the application's send buffer. */
  get framedBytes(): number {
    return 0;
  }

  get carriesOptionsOnlyFrames(): boolean {
    return false;
  }

  /** Sends a frame in place of a bare ACK, if that has options to carry. Returns whether it did. */
  sendOptionsOnlyFrame(_mss: number): boolean {
    return false;
  }

  discardFrames(): void {}

  /** Whether the application has written something that the peer has not acknowledged. */
  get owesData(): boolean {
    return this.sendBuffer.length > 0;
  }

  get finSent(): boolean {
    return this.sndNxt > this.sendBuffer.end;
  }

  get finAcked(): boolean {
    return this.sndUna > this.sendBuffer.end;
  }

  /** Whether there is data or a FIN that has never been sent. */
  get hasUnsent(): boolean {
    return this.sndNxt < this.sendBuffer.end + (this.sendBuffer.ended ? 1 : 0);
  }

  /** Processes an `ack` between SND.UNA and `sndMax`, and the window that comes with it (RFC 9293 3.10.7.4, step 5). */
  onAck(segment: Segment, seq: number, ack: number, echoAge: number, now: number): void {
    if (ack > this.sndNxt) this.adopt(ack);
    const { sndUna, sndNxt } = this;
    const duplicate =
      !segment.predicted &&
      !segment.precedesData &&
      ack === sndUna &&
      segment.sequenceLength === 0 &&
      segment.window === this.peerWindow;
    if (this.sndWl1 < seq || (this.sndWl1 === seq && this.sndWl2 <= ack) || ack > sndUna) {
      this.peerWindow = segment.window;
      // By RFC 7323 2.2, the window in a SYN is not scaled.
      const window = segment.flags & Flag.Syn ? segment.window : segment.window << this.shift;
      if (window !== this.offeredWindow) this.setWindow(window);
      this.sndWl1 = seq;
      this.sndWl2 = ack;
    }
    if (sndUna === sndNxt && segment.sack.length === 0) return;
    this.sndUna = ack;
    const recovery = this.recovery ?? this.startRecovery();
    recovery.onAck(segment, sndUna, ack, sndNxt, duplicate && this.sndWnd > 0, echoAge, now);
    if (ack > sndUna) this.release(ack);
  }

  /** Sends what the windows allow: lost segments first, then new data. */
  output(now: number): void {
    this.pathMss.search?.update(this, now);
    if (this.recovery) this.recovery.paceAt = Infinity;
    if (!this.recovery?.scoreboard.lostSpans.oldest && !this.hasUnsent) return;
    const recovery = this.recovery ?? this.startRecovery();
    const { lostSpans } = recovery.scoreboard;
    if (this.headers.ecn?.response.holdsBack(recovery, this.owesData, now)) return;
    let allowance = recovery.allowance(now);
    do {
      if (allowance <= 0) {
        recovery.onHeldBack(this.sndNxt);
        return;
      }
      const sent = lostSpans.oldest
        ? this.resend(recovery, lostSpans.oldest, allowance)
        : this.sendNew(allowance, false, now);
      if (sent === 0) return;
      allowance -= sent;
    } while (lostSpans.oldest || this.hasUnsent);
  }

  /** By RFC 8985 7.3, a loss probe is new data if any can be sent, and otherwise the latest segment again. */
  sendLossProbe(recovery: Recovery, now: number): void {
    const isRetransmission = !this.hasUnsent || recovery.suspectsLostAck || this.sendNew(1, true, now) === 0;
    const { scoreboard } = recovery;
    const latest = scoreboard.inFlightSpans.newest;
    if (isRetransmission && latest) {
      // A FIN goes out with the last data, so the probe starts there.
      const withData =
        latest.start === this.sendBuffer.end && latest.lower?.state === SpanState.InFlight
          ? latest.lower
          : latest;
      this.resend(recovery, scoreboard.markSegmentLost(withData.end - 1), 1);
    }
    recovery.onProbeSent(this.sndNxt, isRetransmission, now);
  }

  /**
   * Sends one burst of new data, and returns how many segments it was. `force` overrides Nagle's algorithm and the
   * avoidance of silly window syndrome.
   */
  sendNew(allowance: number, force: boolean, now: number): number {
    const { sendBuffer, sndNxt } = this;
    const usable = this.sndUna + this.sndWnd - sndNxt;
    if (usable <= 0 || !this.plan(sndNxt)) return 0;
    const owesCwr = this.headers.ecn?.response.owesCwr;
    // A probe is likely to be lost, and CWR must not be lost with it.
    const search = owesCwr ? undefined : this.pathMss.search;
    const isProbe = search?.planProbe(this, usable, this.receiver.isSackPermitted, now);
    // Whatever cuts a burst may copy its flags to every segment, so the segment with CWR is sent by itself.
    let length = Math.min(this.burstLength(owesCwr || isProbe ? 1 : allowance), usable);
    const tail = length % plan.segmentSize;
    if (tail > 0 && !force && !this.maySendShort(length, tail)) length -= tail;
    if (length === 0 && plan.stretch > 0) return 0;
    if (plan.extended || plan.bound.length > 0) length = this.safeBurst(sndNxt, length);
    if (length < 0) return 0;

    const end = sndNxt + length;
    const fin = sendBuffer.ended && length < usable && this.finFollows(sndNxt, end);
    this.transmit(sndNxt, end, fin);
    if (length % plan.segmentSize !== 0) this.shortEnd = end;
    this.sndNxt = fin ? end + 1 : end;
    this.sndMax = Math.max(this.sndMax, this.sndNxt);
    const recovery = this.recovery ?? this.startRecovery();
    const segments = length > 0 ? recovery.onSent(sndNxt, end, plan.segmentSize, plan.extended, now) : 1;
    if (isProbe && length === plan.segmentSize) search?.onProbeSent(recovery);
    if (fin) recovery.onSent(end, end + 1, 1, plan.extended, now);
    return segments;
  }

  /** The sizes that the first segment of `span` would have if it were sent again now. */
  firstSegmentOf({ start, end }: Span): { optionBytes: number; payload: number } {
    this.plan(start);
    const payload = Math.max(0, Math.min(this.burstLength(1), end - start));
    const hasFin = this.finSent && this.finFollows(start, start + payload);
    return { optionBytes: plan.optionBytes + (hasFin ? (this.headers.framing?.finBytes ?? 0) : 0), payload };
  }

  protected get nagleAllows(): boolean {
    return this.user.noDelay || this.shortEnd <= this.sndUna;
  }

  private startRecovery(): Recovery {
    const { headers, congestion, rtt, receiver, hasSeenLoss, longestDelivered } = this;
    const { sequence, host } = headers;
    const sack = receiver.isSackPermitted;
    const Kind = congestion.Recovery ?? Recovery;
    this.recovery = new Kind(sequence, congestion, rtt, sack, hasSeenLoss, longestDelivered, host.now);
    this.recovery.ecn = headers.ecn?.response;
    return this.recovery;
  }

  private release(position: number): void {
    this.sendBuffer.release(this.headers.host.engine.blocks, position);
    this.user.onRoom();
  }

  private setWindow(bytes: number): void {
    this.offeredWindow = bytes;
    this.sndWnd = Math.min(bytes, this.windowLimit);
    this.maxSndWnd = Math.max(this.maxSndWnd, this.sndWnd);
  }

  private resend(recovery: Recovery, span: Span, allowance: number): number {
    const { start } = span;
    const { host } = this.headers;
    if (!this.plan(start)) return 0;
    const length = this.safeBurst(start, Math.min(this.burstLength(allowance), span.end - start));
    if (length < 0) return 0;
    this.transmit(start, start + length, this.finSent && this.finFollows(start, start + length));
    const segments = recovery.onResent(
      span,
      start + Math.max(1, length),
      plan.segmentSize,
      plan.extended,
      host.now,
    );
    this.retransmits += segments;
    host.counters.addRetransmits(segments);
    return segments;
  }

  /**
   * Fills in `plan` for the data at `position`. Returns false if the options leave no room for data, or need an
   * extension area that may not be used yet.
   */
  private plan(position: number): boolean {
    const { sendBuffer, headers } = this;
    if (headers.sessions.length > 0 || sendBuffer.hasOptions) return this.planOptions(position);
    plan.bound = NO_BYTES;
    plan.segmentOptions = NO_BYTES;
    plan.extended = false;
    plan.preceding = undefined;
    plan.optionBytes = alignToWord(headers.fixedBytes);
    plan.segmentSize = this.pathMss.payloadBeside(plan.optionBytes);
    plan.stretch = sendBuffer.end - position;
    return plan.segmentSize > 0;
  }

  private planOptions(position: number): boolean {
    const { sendBuffer, headers } = this;
    const { framing, ordinaryRoom } = headers;
    const ready = framing?.ready ?? false;
    plan.bound = sendBuffer.optionsAt(position);
    // A retransmission cannot wait for the framing to be ready, since the peer may need it in order to answer.
    const mustGo = !ready && position < this.sndNxt;
    const fit = plan.bound.length + sendBuffer.segmentOptions.length <= ordinaryRoom;
    plan.segmentOptions = mustGo && !fit ? NO_BYTES : sendBuffer.segmentOptions;
    const variableBytes = plan.bound.length + plan.segmentOptions.length;
    // In an extension area, a bound option cannot be lost unnoticed to a device that merges segments.
    plan.extended =
      variableBytes > ordinaryRoom || (ready && plan.bound.length > 0 && framing?.safeLength !== undefined);
    const optionBytes = headers.optionBytes(variableBytes, plan.extended);
    plan.optionBytes = optionBytes;
    const mostWithData = framing?.mostWithData ?? Infinity;
    plan.preceding = optionBytes > mostWithData ? framing?.preceding : undefined;
    const besideData = plan.preceding ? headers.optionBytes(plan.preceding.inData.length, true) : optionBytes;
    plan.segmentSize = besideData > mostWithData ? 0 : this.pathMss.payloadBeside(optionBytes);
    plan.stretch = Math.min(sendBuffer.nextBinding(position), sendBuffer.end) - position;
    if (plan.extended && framing?.safeLength && position >= this.sndNxt && plan.segmentOptions.length === 0)
      this.takeRemainderFirst();
    return (ready || !plan.extended) && plan.segmentSize > 0;
  }

  /**
   * A long stretch with bound options is three packets for the kernel: the segment with the options, a burst, and a
   * short remainder, which needs a length field of its own. If the first carries just the remainder, it is two.
   */
  private takeRemainderFirst(): void {
    const fullSize = this.pathMss.payloadBeside(this.headers.optionBytes(0, false));
    const remainder = plan.stretch % fullSize;
    if (plan.stretch > MIN_BURST_SEGMENTS * fullSize && remainder >= MIN_FIRST_BYTES)
      plan.segmentSize = Math.min(plan.segmentSize, remainder);
  }

  /**
   * All the segments of one send command have the same options, so bound or preceding options are sent one at a time.
   */
  private burstLength(allowance: number): number {
    const segments =
      plan.bound.length > 0 || plan.preceding
        ? 1
        : Math.min(allowance, Math.floor(MAX_COMMAND_BYTES / plan.segmentSize));
    return Math.min(plan.stretch, segments * plan.segmentSize);
  }

  /**
   * Avoids silly window syndrome (RFC 9293 3.8.6.2.1), with the variant of Nagle's algorithm in A.3, which allows one
   * short segment in flight.
   */
  private maySendShort(length: number, tail: number): boolean {
    const { nagleAllows } = this;
    if (length < plan.stretch) return nagleAllows && tail >= this.maxSndWnd / 2;
    const mayGrow = this.sndNxt + length === this.sendBuffer.end && !this.sendBuffer.ended;
    return nagleAllows || !mayGrow;
  }

  /**
   * Returns how much of `length` a segment with options of its own may carry, so that a device that merges segments
   * cannot hide them. Returns -1 if the segment must wait.
   */
  safeLength(start: number, length: number, extensionBytes: number): number {
    const { framing } = this.headers;
    const previous = this.recovery?.scoreboard.spans.floor(start - 1);
    return framing?.safeLength && previous?.plainInFlight
      ? framing.safeLength(length, extensionBytes, previous)
      : length;
  }

  private safeBurst(start: number, length: number): number {
    if (!plan.extended && plan.bound.length === 0) return length;
    const extensionBytes = plan.extended ? alignToWord(plan.bound.length + plan.segmentOptions.length) : 0;
    const first = Math.min(length, plan.segmentSize);
    const safe = this.safeLength(start, first, extensionBytes);
    return safe === first ? length : safe;
  }

  /** Whether the FIN can ride on the bytes up to `end`. Options bound to it need a segment of their own. */
  private finFollows(start: number, end: number): boolean {
    const finBytes = this.headers.framing?.finBytes ?? 0;
    const hasRoom = finBytes === 0 || end - start + finBytes <= plan.segmentSize;
    return (
      end === this.sendBuffer.end && (start === end || (hasRoom && this.sendBuffer.nextBinding(start) > end))
    );
  }

  /** Queues one command for the burst that `plan` describes. Nothing leaves until `SegmentWriter.transmit`. */
  private transmit(start: number, end: number, fin: boolean): void {
    const { headers, receiver, sendBuffer } = this;
    // PSH also ends a receiver's GRO batch, so two segments with equal bound options are never merged into one.
    // A burst that more data follows has none, since on veth that would make its last segment overtake the rest.
    const endsStretch =
      end - start === plan.stretch && (end === sendBuffer.end || plan.stretch <= plan.segmentSize);
    const push = end > start && (endsStretch || plan.bound.length > 0);
    const flags = Flag.Ack | (push ? Flag.Psh : 0) | (fin ? Flag.Fin : 0);
    const window = receiver.onAckSent();
    let options = plan.segmentOptions.length > 0 ? joinOptions(plan.segmentOptions, plan.bound) : plan.bound;
    // A bare FIN has no data to make room for, so it carries any options itself.
    if (plan.preceding && end > start) {
      const tie = plan.preceding.inOptions(options.length);
      headers.sendWithoutData(start, receiver.rcvNxt, Flag.Ack, window, joinOptions(tie, options));
      options = plan.preceding.inData;
    }
    const writer = headers.begin(
      start,
      receiver.rcvNxt,
      flags,
      window,
      options,
      plan.extended,
      end > start ? 'data' : 'ack',
    );
    if (start < this.sndNxt) writer.markRetransmission();
    else if (headers.ecn && start >= this.sndMax && end > start) headers.ecn.onNewData(writer, start);
    sendBuffer.writePayload(writer, start, end);
    // A FIN's header may be longer than was planned, and leave no room for a full segment.
    writer.commit(Math.min(plan.segmentSize, end - start));
  }
}
