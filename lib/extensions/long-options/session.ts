// A connection with LO, SLO or both. It reads and writes the long headers, and exchanges the deferred options.
import { FramingFormat } from '../../engine/layout';
import type { Segment } from '../../engine/segment';
import type { SegmentWriter } from '../../engine/segment-writer';
import { alignToWord, Flag, HEADER_BYTES } from '../../packet/header';
import { type Codepoint, encodeOption, Kind, OptionCursor } from '../../packet/options';
import type { Framing, HeaderOptions, Rejection, Session, Tcb } from '../../tcp/extension';
import type { LongOptions } from '.';
import { agree, encodeOffer, matchOffer, NO_OFFER, type Offer, readOffer, takeMss } from './deferred-terms';

export const MISSING: Rejection = { reason: 'loMissing' };
export const BAD_LO: Rejection = { reason: 'loMalformed' };
const BAD_SLO: Rejection = { reason: 'sloMalformed' };
export const STRIPPED = 'the peer confirmed LO but its segments lack it, so the path strips options';

const REFUSED = 'the peer reset the connection before it had sent LO, so the path may strip options';

export class LongOptionsSession implements Session, Framing {
  readonly format: Framing['format'];
  readonly extendsRepeatedOptions = true;
  readonly framing: Framing | undefined;
  /** Until the peer has sent an LO option, it may have LO off. */
  needsEverySegment: boolean;
  /** Our SLO option followed by the options that it counts, for as long as they must be repeated. */
  private slo: Buffer | undefined = undefined;
  private tcb: Tcb | undefined = undefined;
  private firstTsVal = 0;
  private hasTimestamps = false;
  /** The peer's deferred options in the segment being read, until they have been processed once. */
  private arriving: Buffer | undefined = undefined;
  private hasProcessed: boolean;
  private hasHeard = false;

  /** `offered` is what an active open has named, in its SYN or in `deferred`. A passive open only answers. */
  constructor(
    private readonly extension: LongOptions,
    lo: boolean,
    private deferred: Buffer | undefined,
    private readonly offered: Offer | undefined,
  ) {
    this.format = [FramingFormat.LongOptions, extension.lo];
    this.framing = lo ? this : undefined;
    this.needsEverySegment = lo;
    this.hasProcessed = deferred === undefined;
    if (deferred) this.defer(deferred);
  }

  /**
   * Whether the peer is sure not to read long options as data. With timestamps it is, since a server refuses a final
   * ACK that has data and neither timestamps nor LO. Without them, only an LO from the peer is proof.
   */
  get ready(): boolean {
    return this.hasTimestamps || !this.needsEverySegment;
  }

  /** By section 4, SLO is repeated until the first byte of data is acknowledged. */
  get repeatedOptions(): Buffer | undefined {
    if (this.slo && this.tcb && this.tcb.send.sndUna > 0) this.stopRepeating();
    return this.slo;
  }

  /** SLO may have to go with data, so for as long as it is repeated, the application has less room. */
  adjustOptionRoom(room: number): number {
    return room - ((this.framing ? this.slo && this.deferred : this.slo)?.length ?? 0);
  }

  start(tcb: Tcb): void {
    const { timestamps } = tcb;
    this.tcb = tcb;
    this.hasTimestamps = timestamps?.isStandard === true;
    this.firstTsVal = timestamps?.tsVal(tcb.host.now) ?? 0;
    if (this.deferred?.length) tcb.wantOutput(true);
  }

  onClose(): void {
    this.tcb = undefined;
  }

  claims(codepoint: Codepoint, valueLength: number): boolean {
    if (codepoint === this.extension.lo) return valueLength === 2 && this.framing !== undefined;
    return codepoint === this.extension.slo && (valueLength === 0 || valueLength === 2);
  }

  readHeaderLength(segment: Segment): number | Rejection {
    const headerLength = this.extension.readLo(segment);
    if (headerLength !== MISSING) return headerLength;
    // A reset needs no LO, since its sender may have forgotten the connection. But an early one with ACK is how a
    // server refuses a segment whose LO was stripped.
    if (segment.has(Flag.Rst) && !(this.needsEverySegment && segment.has(Flag.Ack)))
      return segment.dataOffset;
    if (segment.options().seek(this.extension.lo)) return BAD_LO;
    const why = segment.has(Flag.Rst) ? REFUSED : STRIPPED;
    return this.needsEverySegment ? { ...MISSING, action: { abandon: why } } : MISSING;
  }

  inspect(segment: Segment): Rejection | undefined {
    return segment.has(Flag.Syn) ? undefined : this.takeOutDeferred(segment);
  }

  onAccepted(segment: Segment): void {
    const tcb = this.tcb as Tcb;
    if (segment.has(Flag.Syn)) return;
    const isFirst = !this.hasHeard;
    this.hasHeard = true;
    this.needsEverySegment = false;
    // By section 4, a host that has sent no data may take the echo of a timestamp as an acknowledgement of SLO.
    const isEchoed =
      this.hasTimestamps && tcb.send.sndMax === 0 && ((segment.tsEcr - this.firstTsVal) | 0) > 0;
    if (this.slo && isEchoed) this.stopRepeating();
    if (!this.arriving || this.hasProcessed) return;
    this.hasProcessed = true;
    // The SYN's padding is removed first, since options after an End of Option List would not be read.
    const inSyn = new OptionCursor(Buffer.from(tcb.peerSynOptions, 'latin1')).gather();
    tcb.revise({ peerSynOptions: Buffer.concat([inSyn, this.arriving]).toString('latin1') });
    takeMss(tcb, this.arriving);
    // A server answers only terms in the first segment. Later it may have sent its own SLO, and the client reads only
    // the first.
    if (isFirst || this.offered) this.negotiate(tcb, readOffer(this.arriving), segment.window);
  }

  ordinaryRoom(): number {
    return 0;
  }

  optionBytes(fixedBytes: number, variableBytes: number): number {
    return this.extension.loBytes + alignToWord(fixedBytes + variableBytes);
  }

  /**
   * By sections 3 and 4, LO is alone before Data Offset. Then come SLO with its options, the other options, and zeros.
   */
  write(writer: SegmentWriter, options: HeaderOptions): void {
    // A reset has only LO, since a peer that has forgotten the connection would take the rest for data.
    const isBare = (options.flags & Flag.Rst) !== 0;
    const optionBytes = isBare
      ? this.extension.loBytes
      : this.optionBytes(options.fixedBytes, options.repeated.length + options.own.length);
    const words = (HEADER_BYTES + optionBytes) / 4;
    writer.optionHead(this.extension.lo, 2);
    writer.uint16(words);
    writer.pad();
    writer.endOrdinaryHeader();
    if (isBare) return;
    writer.bytes(options.repeated);
    options.writeFixed();
    writer.bytes(options.own);
    writer.fill(Kind.End, optionBytes);
  }

  private defer(options: Buffer): void {
    this.deferred = options;
    this.slo = Buffer.concat([
      encodeOption(this.extension.slo, [options.length >> 8, options.length]),
      options,
    ]);
  }

  private negotiate(tcb: Tcb, peerOffer: Offer, window: number): void {
    const ours = matchOffer(tcb, peerOffer, this.offered);
    if (this.offered) agree(tcb, ours, peerOffer);
    // The client cannot know that we scale until it has our SLO, so its windows may be in bytes until then.
    else agree(tcb, this.answer(tcb, ours), peerOffer, Math.max(1, window, tcb.send.maxSndWnd));
  }

  /** Adds to our SLO what the SYN/ACK could not name (RFC 7323 2.2). Returns what it has added. */
  private answer(tcb: Tcb, ours: Offer): Offer {
    const options = encodeOffer(ours);
    if (options.length === 0 || options.length > tcb.optionRoom(true)) return NO_OFFER;
    this.defer(Buffer.concat([this.deferred as Buffer, options]));
    tcb.reviseOptionRoom();
    tcb.wantOutput(true);
    return ours;
  }

  private stopRepeating(): void {
    this.slo = undefined;
    this.tcb?.reviseOptionRoom();
  }

  /** Hides SLO and the options that it counts, which belong to the SYN. */
  private takeOutDeferred(segment: Segment): Rejection | undefined {
    const { lo, slo } = this.extension;
    const deferred: Buffer[] = [];
    const rest: Buffer[] = [];
    const cursor = segment.options();
    let end: number | undefined;
    let loCount = 0;
    while (cursor.next()) {
      const after = cursor.at + cursor.length;
      if (cursor.codepoint === lo && cursor.valueLength === 2 && this.framing && ++loCount > 1) return BAD_LO;
      if (end !== undefined && cursor.at < end) {
        if (after > end) return BAD_SLO;
        deferred.push(cursor.raw);
      } else if (cursor.codepoint !== slo || cursor.valueLength !== 2) {
        rest.push(cursor.raw);
      } else if (end !== undefined) {
        return BAD_SLO;
      } else {
        end = after + cursor.bytes.readUInt16BE(cursor.valueAt);
        if (end > cursor.end) return BAD_SLO;
      }
    }
    this.arriving = end === undefined || this.hasProcessed ? undefined : Buffer.concat(deferred);
    if (end !== undefined && !cursor.malformed) segment.setOptions(Buffer.concat(rest));
    return undefined;
  }
}
