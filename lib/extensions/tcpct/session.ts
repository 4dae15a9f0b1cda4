// A connection after the cookie exchange: its headers (3.3, 3.5), accelerated close (5) and advisory reset (7).
import { timingSafeEqual } from 'node:crypto';
import { FramingFormat } from '../../engine/layout';
import type { Segment } from '../../engine/segment';
import type { SegmentWriter } from '../../engine/segment-writer';
import { alignToWord, Flag, NO_BYTES, ORDINARY_OPTION_BYTES } from '../../packet/header';
import { type Codepoint, Kind, OptionCursor, prefixBytes, TIMESTAMPS_BYTES } from '../../packet/options';
import {
  type Framing,
  type HeaderOptions,
  MAX_SHIFT,
  MIN_MSS,
  type Rejection,
  type Services,
  type Session,
  type Tcb,
  Timestamps,
  TWO_MSL,
} from '../../tcp/extension';
import type { Tcpct } from '.';
import { type Header, NO_PAIR, STAMPS_64_BYTES, takeOutOwnOptions } from './formats';
import { InitiatorTcbs, ResponderTcbs } from './retention';
import { encodeSynOptions, type Proposal, type SynOptions, Update } from './update';

const BAD_PAIR: Rejection = { reason: 'tcpctBadPair' };
const ADVISORY_RESET: Rejection = { ...NO_PAIR, action: 'probe' };
const OLD_STAMPS: Rejection = { reason: 'paws' };
const NEW_EXCHANGE: Rejection = { reason: 'tcpctBadPair', action: 'pass' };
const SACK_BYTES = 12;

/** Timestamps whose option the session writes, since it has a 32-bit and a 64-bit form. */
class Clock extends Timestamps {
  override get bytes(): number {
    return 0;
  }

  override write(): void {}

  /**
   * Section 3 requires timestamps. A header that has lost the 64-bit form would have its extension area read as data.
   */
  override isMissing(segment: Segment): boolean {
    return !segment.hasTimestamps;
  }
}

export class TcpctSession implements Session, Framing {
  readonly format: Framing['format'];
  readonly framing = this;
  readonly ready = true;
  readonly reusableWith = 'tcpct';
  oneShotOptions: Buffer | undefined = undefined;
  /** True from a SYN/ACK with data until the responder has a connection (Rapid Restart 3.4). */
  withholdsAcks = false;
  /**
   * The SYN options to repeat. An initiator has them in every header until it hears back, and a responder in its next.
   */
  private synOptions: SynOptions | undefined;
  /** The application's options in the initiator's SYN. */
  synApplication = NO_BYTES;
  /** The latest update that the application asked for. It waits until the responder has a connection. */
  private proposal: Proposal | undefined = undefined;
  private update: Update | undefined = undefined;
  /** The segment whose SYN options are in effect: its timestamp, and when it came. */
  private applied: { tsVal: number; at: number } | undefined = undefined;
  private tcb: Tcb | undefined = undefined;
  private host!: Services;
  private clock!: Timestamps;
  private tsOffset = 0;
  private lastTsVal = 0;
  /** The upper halves of the two 64-bit clocks, while those are in use. */
  private upper: { ours: number; theirs: number } | undefined = undefined;
  /** The header of the segment that is being read. */
  private header: Header | undefined = undefined;

  /** `pair` is empty after the Cookie-less option. Only an initiator has `synOptions` to repeat. */
  constructor(
    private readonly extension: Tcpct,
    private readonly pair: Buffer,
    private readonly isInitiator: boolean,
    synOptions?: SynOptions,
    /** The bytes of a reply that left with the SYN/ACK. */
    private readonly sentEarly = 0,
  ) {
    this.format = [FramingFormat.Opaque, this.codepoint];
    this.synOptions = pair.length > 0 ? synOptions : undefined;
  }

  private get codepoint(): Codepoint {
    return this.extension.formats.cookie;
  }

  get awaitsAnswer(): 'must' | 'should' | undefined {
    if (this.needsEverySegment) return 'must';
    return this.update?.isAnswered === false ? 'should' : undefined;
  }

  get needsEverySegment(): boolean {
    return this.isInitiator && this.synOptions !== undefined;
  }

  get finBytes(): number {
    return this.sizeOf(0, this.pair.length > 0) - this.sizeOf(0, false) + 4;
  }

  makeTimestamps(offset: number, now: number, recent: number): Timestamps {
    this.tsOffset = offset;
    this.clock = new Clock(offset, recent, now);
    return this.clock;
  }

  start(tcb: Tcb): void {
    const { host, send, terms, mss, cwnd } = tcb;
    this.tcb = tcb;
    this.host = host;
    // Without cookies no exchange confirms 64 bits, and a responder that has not taken them up sends zero.
    if (this.isInitiator && this.extension.options.timestamps64)
      this.upper = {
        ours: host.secrets.random() | 0,
        theirs: this.pair.length > 0 ? host.secrets.random() | 0 : 0,
      };
    this.withholdsAcks = this.needsEverySegment && terms.earlyBytes > send.sndUna;
    // By 6.3, a FIN without data may not be the segment that returns the cookie, so a bare ACK goes first.
    if (this.needsEverySegment && !send.owesData) this.oneShotOptions = NO_BYTES;
    if (this.sentEarly === 0) return;
    // By Rapid Restart 3.5, cwnd = max(IW, VCW) + L.
    const segments = Math.floor(this.sentEarly / mss);
    tcb.adoptSent(this.sentEarly, Math.max(cwnd, segments) + segments);
  }

  /** Why this end cannot update its SYN options, if it cannot. */
  get objectionToUpdate(): string | undefined {
    if (this.pair.length === 0) return 'an update needs the cookies. Leave out tcpct.cookieless';
    return this.isInitiator
      ? undefined
      : 'only the end that initiated it may send one. Call it on the client';
  }

  /** The bytes that the application's options may take in an update, where all must be before Data Offset. */
  updateRoom(tcb: Tcb): number {
    const [head, tail] = encodeSynOptions(tcb, { mss: 0, application: NO_BYTES });
    return ORDINARY_OPTION_BYTES - head.length - this.pairMarkerBytes - tail.length;
  }

  /** Updates the options of our SYN (2.5). What `changes` leaves out stays as it was. */
  propose(tcb: Tcb, changes: Partial<Proposal>): void {
    this.proposal = {
      mss: changes.mss ?? this.proposal?.mss ?? tcb.terms.linkMss,
      application: changes.application ?? this.proposal?.application ?? this.synApplication,
    };
    if (!this.needsEverySegment) this.beginUpdate(tcb, this.proposal);
  }

  onOneShotSent(): void {
    this.oneShotOptions = undefined;
  }

  timeWait(): number {
    return this.isInitiator ? TWO_MSL : 0;
  }

  onClose({ host, path, mss, cwnd, rtt }: Tcb): void {
    this.tcb = undefined;
    this.update = undefined;
    this.header = undefined;
    if (!this.extension.options.rapidRestart || this.pair.length === 0 || this.needsEverySegment) return;
    const cookie = Buffer.from(new Uint8Array(this.pair.subarray(0, this.pair.length / 2)).buffer);
    const peer = host.peers.obtain(path);
    if (this.isInitiator)
      peer
        .note(InitiatorTcbs)
        .keep({ port: path.remotePort, cookie, tsOffset: this.tsOffset, tsRecent: this.clock.tsRecent });
    else
      peer.note(ResponderTcbs).keep({
        cookie,
        tsVal: this.lastTsVal,
        cwndBytes: cwnd * mss,
        srtt: rtt.srtt,
        mss,
        closedAt: host.now,
      });
  }

  readHeaderLength(segment: Segment): number | Rejection {
    const header = this.extension.formats.readHeader(segment);
    if ('reason' in header) return header;
    this.header = header;
    return segment.dataOffset + header.areaBytes;
  }

  inspect(segment: Segment): Rejection | undefined {
    const { header } = this;
    this.header = undefined;
    const { formats } = this.extension;
    const isStateless = !this.isInitiator && this.pair.length > 0 && this.tcb !== undefined;
    // By 4.2, a new exchange leaves this connection alone until its cookie has come back.
    if (!header || segment.has(Flag.Syn))
      return isStateless && !segment.has(Flag.Ack) && formats.readCookie(segment) ? NEW_EXCHANGE : undefined;
    takeOutOwnOptions(segment, header);
    const { pair, stamps64, synOptions } = header;
    if (pair && (pair.length !== this.pair.length || !timingSafeEqual(pair, this.pair)))
      return isStateless && synOptions ? NEW_EXCHANGE : BAD_PAIR;
    if (!pair && this.pair.length > 0 && (stamps64 || segment.has(Flag.Fin) || segment.has(Flag.Rst)))
      return segment.has(Flag.Rst) ? ADVISORY_RESET : NO_PAIR;
    // This is PAWS for the upper half, which may differ by one. The lower half wraps once in 49 days, and the core's
    // check of it covers the turn.
    if (
      stamps64 &&
      this.upper &&
      !this.needsEverySegment &&
      (stamps64.readInt32BE() - this.upper.theirs + 1) >>> 0 > 2
    )
      return OLD_STAMPS;
    this.header = header;
    return undefined;
  }

  onAccepted(segment: Segment): void {
    const { header } = this;
    const tcb = this.tcb as Tcb;
    this.header = undefined;
    if (header?.synOptions) this.update?.onAnswer(segment.tsEcr);
    if (this.needsEverySegment && (header?.pair || tcb.sequence.sentPosition(segment.ack, 0) > 0)) {
      this.synOptions = undefined;
      if (this.withholdsAcks) tcb.wantOutput(true);
      this.withholdsAcks = false;
      // By 3.5, the responder may refuse 64-bit timestamps.
      if (!header?.stamps64) this.upper = undefined;
      if (this.proposal) this.beginUpdate(tcb, this.proposal);
    }
    if (header?.stamps64 && (this.upper || this.extension.options.timestamps64))
      this.upper = {
        ours: this.upper?.ours ?? header.stamps64.readInt32BE(8),
        theirs: header.stamps64.readInt32BE(),
      };
    if (header?.synOptions) this.apply(tcb, header.synOptions, segment.tsVal);
  }

  ordinaryRoom(): number {
    return ORDINARY_OPTION_BYTES - TIMESTAMPS_BYTES;
  }

  optionBytes(_fixedBytes: number, variableBytes: number, extended: boolean): number {
    return this.sizeOf(variableBytes, extended);
  }

  write(writer: SegmentWriter, options: HeaderOptions): void {
    const { pair, clock, tcb } = this;
    const { formats } = this.extension;
    const isProbe = options.purpose === 'probe';
    // By section 7, a reset copies the pair, so only a probe that has the pair can draw a reset that we may heed.
    const needsPair =
      (options.flags & (Flag.Fin | Flag.Rst)) !== 0 ||
      isProbe ||
      (options.purpose === 'ack' && tcb?.receive.hasFin !== false);
    // A probe is there to draw a reset if need be, which it would not do with an update.
    const synOptions = isProbe ? this.synOptions : this.optionsToRepeat;
    const tsVal = clock.tsVal(this.host.now);
    if (this.upper && tsVal >>> 0 < this.lastTsVal >>> 0) this.upper.ours++;
    this.lastTsVal = tsVal;
    if (!this.isExtended(options.extended || (needsPair && pair.length > 0))) {
      writer.pad(TIMESTAMPS_BYTES + options.repeated.length + options.own.length);
      writer.timestamps(tsVal, clock.tsRecent);
      writer.bytes(options.repeated);
      writer.bytes(options.own);
      return;
    }
    const [head, tail] = (options.flags & Flag.Rst ? undefined : synOptions) ?? [NO_BYTES, NO_BYTES];
    const areaBytes = this.areaBytes(options.repeated.length + options.own.length);
    writer.bytes(head);
    if (this.uses64BitForm) {
      writer.optionHead(formats.stamps, 1);
      writer.uint8(areaBytes / 4);
    } else {
      writer.timestamps(tsVal, clock.tsRecent);
      formats.writePairMarker(writer, areaBytes, pair.length);
    }
    writer.bytes(tail);
    writer.fill(Kind.End, alignToWord(writer.optionBytes));
    writer.endOrdinaryHeader();
    this.writeArea(writer, options, tsVal);
    if (!this.isInitiator) this.synOptions = undefined;
  }

  /**
   * Whether an extended header uses the Timestamps extended option. Without a pair, no other option can mark it as
   * extended.
   */
  private get uses64BitForm(): boolean {
    return this.upper !== undefined || this.pair.length === 0;
  }

  private get updatedOptions(): SynOptions | undefined {
    return this.update?.isOver === false ? this.update.options : undefined;
  }

  private get optionsToRepeat(): SynOptions | undefined {
    return this.synOptions ?? this.updatedOptions;
  }

  /** The bytes of the Timestamps option and the Cookie-Pair extended option together. */
  private get pairMarkerBytes(): number {
    return TIMESTAMPS_BYTES + prefixBytes(this.codepoint) + 2;
  }

  private get sacksResponse(): boolean {
    return this.withholdsAcks && this.tcb?.terms.sack === true;
  }

  private isExtended(needsToBe: boolean): boolean {
    return needsToBe || this.optionsToRepeat !== undefined || this.upper !== undefined;
  }

  private areaBytes(variableBytes: number): number {
    const { pair, uses64BitForm } = this;
    const pairBytes =
      uses64BitForm && pair.length > 0 ? prefixBytes(this.codepoint) + pair.length : pair.length;
    return alignToWord(
      (uses64BitForm ? STAMPS_64_BYTES : 0) +
        pairBytes +
        (this.sacksResponse ? SACK_BYTES : 0) +
        variableBytes,
    );
  }

  private sizeOf(variableBytes: number, extended: boolean): number {
    if (!this.isExtended(extended)) return alignToWord(TIMESTAMPS_BYTES + variableBytes);
    const { formats } = this.extension;
    const markerBytes = this.uses64BitForm ? prefixBytes(formats.stamps) + 1 : this.pairMarkerBytes;
    const [head, tail] = this.optionsToRepeat ?? [NO_BYTES, NO_BYTES];
    return alignToWord(head.length + markerBytes + tail.length) + this.areaBytes(variableBytes);
  }

  private writeArea(writer: SegmentWriter, options: HeaderOptions, tsVal: number): void {
    const { pair, upper, tcb } = this;
    if (this.uses64BitForm) {
      for (const word of [upper?.ours ?? 0, tsVal, upper?.theirs ?? 0, this.clock.tsRecent])
        writer.uint32(word);
      if (pair.length > 0) writer.optionHead(this.codepoint, pair.length);
    }
    writer.bytes(pair);
    // By 6.3, the data of a SYN/ACK is acknowledged only with a SACK block.
    if (this.sacksResponse && tcb) {
      writer.uint32((Kind.Nop << 24) | (Kind.Nop << 16) | (Kind.Sack << 8) | 10);
      for (const edge of [0, tcb.receive.rcvNxt]) writer.uint32(tcb.sequence.ackAt(edge));
    }
    writer.bytes(options.repeated);
    writer.bytes(options.own);
    writer.pad();
  }

  /** Sends the update at once on a bare ACK, which is repeated on a timer in case nothing else follows. */
  private beginUpdate(tcb: Tcb, proposal: Proposal): void {
    this.update = new Update(tcb, proposal, this.lastTsVal);
    tcb.restartAnswerTimer();
    tcb.wantOutput(true);
  }

  /** By 2.5, updated SYN options take effect on receipt, and the responder answers with its own. */
  private apply(tcb: Tcb, options: Buffer, tsVal: number): void {
    const { applied } = this;
    const { now } = tcb.host;
    // PAWS lets a segment that fills a gap be older than those beyond it. Timestamps wrap, so the record lapses.
    if (applied && now < applied.at + TWO_MSL && ((tsVal - applied.tsVal) | 0) < 0) return;
    this.applied = { tsVal, at: now };
    for (const cursor = new OptionCursor(options); cursor.next(); ) {
      const { codepoint, value } = cursor;
      if (codepoint === Kind.Mss && value.length === 2)
        tcb.revise({ peerMss: Math.max(MIN_MSS, value.readUInt16BE()) });
      if (codepoint === Kind.WindowScale && value.length === 1 && tcb.terms.sndShift !== undefined)
        tcb.revise({ sndShift: Math.min(value[0], MAX_SHIFT) });
    }
    if (this.isInitiator) return;
    tcb.revise({ peerSynOptions: options.toString('latin1') });
    this.synOptions = encodeSynOptions(tcb, { mss: tcb.terms.linkMss, application: NO_BYTES });
    tcb.wantOutput(true);
  }
}
