// Extended Data Offset. Sections are those of draft-ietf-tcpm-tcp-edo-13; docs/edo.md has our readings.
//
// The SYNs agree on EDO with the EDO Supported option. Every later segment has the EDO Extension option, whose
// Header_Length says where the options really end. Those past Data Offset are in the extension area.
import { FramingFormat } from '../engine/layout';
import type { Segment } from '../engine/segment';
import type { SegmentWriter } from '../engine/segment-writer';
import { alignToWord, Flag, ORDINARY_OPTION_BYTES } from '../packet/header';
import { type Codepoint, encodeOption, prefixBytes } from '../packet/options';
import {
  type Decision,
  type Extension,
  type Framing,
  type HeaderOptions,
  type Negotiation,
  type Outcome,
  type Rejection,
  roomWithin,
  type Scheme,
  type SentBurst,
  type Session,
  type SynDraft,
} from '../tcp/extension';
import { has, lastValue, notConfirmed, notOffered, placeOf } from './reading';

export interface EdoOptions {
  /** False sends the variant without Segment_Length, which cannot detect split or merged segments. */
  segmentLength?: boolean;
}

const MISSING: Rejection = { reason: 'edoMissing' };
const MALFORMED: Rejection = { reason: 'edoMalformed' };
const BAD_HEADER_LENGTH: Rejection = { reason: 'edoHeaderLength' };
const BAD_SEGMENT_LENGTH: Rejection = { reason: 'edoSegmentLength' };
const UNAGREED_EXTENSION: Rejection = { reason: 'edoNotAgreed' };

// These bound the search in `safeLength`: how far back a merge can reach, and how much shorter a segment may be made.
const MAX_MERGED_BYTES = 65535;
const MAX_BURSTS_CHECKED = 64;
const MAX_BYTES_GIVEN_UP = 8;

interface ExtensionFields {
  readonly headerLength: number;
  readonly segmentLength: number | undefined;
}

export class Edo implements Extension {
  readonly name = 'edo';
  readonly keeps = 'nothing';
  readonly codepoints: readonly Codepoint[];
  readonly synBytes: number;
  /** The EDO Extension option, with the NOPs that make it whole words. */
  readonly framingBytes: number;
  readonly scheme: Scheme = {
    optionRoom: (mss, fixedBytes) =>
      roomWithin(mss - alignToWord(fixedBytes) - this.framingBytes, fixedBytes),
  };

  constructor(
    readonly codepoint: Codepoint,
    private readonly sendsSegmentLength: boolean,
  ) {
    this.codepoints = [codepoint];
    this.synBytes = prefixBytes(codepoint);
    this.framingBytes = alignToWord(this.synBytes + (sendsSegmentLength ? 4 : 2));
  }

  offer(): Negotiation {
    return new EdoNegotiation(this);
  }

  answer(syn: Segment): Decision {
    const rank = placeOf(syn, this.codepoint, 0);
    return rank === undefined ? notOffered('EDO') : new EdoNegotiation(this, rank);
  }

  /** A SYN cookie need not record EDO, since the final ACK has the EDO Extension option if it was agreed. */
  resume(): Negotiation {
    return new EdoNegotiation(this);
  }

  /** Finds the EDO Extension option within Data Offset. One of any other length is not that option. */
  readExtension(segment: Segment): ExtensionFields | 'malformed' | undefined {
    let fields: ExtensionFields | undefined;
    for (const cursor = segment.options(); cursor.seek(this.codepoint); ) {
      const { bytes, valueAt, valueLength } = cursor;
      if (valueLength !== 2 && valueLength !== 4) continue;
      if (fields) return 'malformed';
      const segmentLength = valueLength === 4 ? bytes.readUInt16BE(valueAt + 2) : undefined;
      fields = { headerLength: 4 * bytes.readUInt16BE(valueAt), segmentLength };
    }
    return fields;
  }

  /** Writes the EDO Extension option on a 32-bit boundary, as the last option that Data Offset covers (5.2 and 10). */
  writeExtension(writer: SegmentWriter, extensionBytes: number): void {
    const headerLength = writer.headerLength + this.framingBytes + extensionBytes;
    writer.optionHead(this.codepoint, this.sendsSegmentLength ? 4 : 2);
    writer.uint16(headerLength >> 2);
    if (this.sendsSegmentLength) writer.lengthField();
    writer.pad();
    writer.endOrdinaryHeader();
  }

  /**
   * Drops a segment that has an extension area though EDO is off at our end. The peer may believe that it is on, and to
   * ignore the option, as 5.2 says, would put options in the stream.
   */
  refuseExtensionArea(segment: Segment): Rejection | undefined {
    const fields = segment.has(Flag.Syn) ? undefined : this.readExtension(segment);
    if (typeof fields !== 'object') return fields && UNAGREED_EXTENSION;
    // A Header_Length past the end of the segment shows that the option is somebody else's.
    const { headerLength } = fields;
    return headerLength > segment.dataOffset && headerLength <= segment.wireLength
      ? UNAGREED_EXTENSION
      : undefined;
  }
}

class EdoNegotiation implements Negotiation {
  /** Set in a simultaneous open if the peer's SYN does not offer EDO too. */
  private isRefused = false;

  constructor(
    readonly extension: Edo,
    public rank?: number,
  ) {}

  onCrossedSyn(syn: Segment): undefined {
    this.rank = placeOf(syn, this.extension.codepoint, 0);
    this.isRefused = this.rank === undefined;
  }

  /** Adds the EDO Supported option (5.1). */
  compose(draft: SynDraft): void {
    if (!this.isRefused) draft.options.push(encodeOption(this.extension.codepoint));
  }

  /** By 5.2, the SYN/ACK turns EDO on for a client, and the final ACK does so for a server. */
  conclude(segment: Segment): Outcome {
    const { extension } = this;
    if (this.isRefused) return { declined: notOffered('EDO') };
    if (segment.has(Flag.Syn))
      return has(segment, extension.codepoint, 0)
        ? { session: new EdoSession(extension) }
        : { declined: notConfirmed('EDO') };
    if (extension.readExtension(segment)) return { session: new EdoSession(extension) };
    return {
      declined: 'the final ACK of the handshake had no EDO Extension option',
      session: { inspect: (later) => extension.refuseExtensionArea(later) },
    };
  }
}

class EdoSession implements Session, Framing {
  readonly format: Framing['format'];
  readonly framing = this;
  /** Until the peer has sent an EDO Extension option, it may have EDO off. */
  ready = false;

  constructor(private readonly extension: Edo) {
    this.format = [FramingFormat.Edo, extension.codepoint];
  }

  get needsEverySegment(): boolean {
    return !this.ready;
  }

  claims(codepoint: Codepoint, valueLength: number): boolean {
    return (
      codepoint === this.extension.codepoint && (valueLength === 0 || valueLength === 2 || valueLength === 4)
    );
  }

  readHeaderLength(segment: Segment): number | Rejection {
    const fields = this.extension.readExtension(segment);
    if (fields === 'malformed') return MALFORMED;
    // A reset needs no EDO option, since it may come from a peer that has forgotten the connection (6.5).
    if (!fields) return segment.has(Flag.Rst) ? segment.dataOffset : this.missing(segment);

    const { headerLength, segmentLength } = fields;
    const tcpLength = segment.dataOffset + segment.length;
    if (
      segmentLength !== undefined &&
      segmentLength !== tcpLength &&
      !isMerged(segment, headerLength, segmentLength)
    ) {
      return BAD_SEGMENT_LENGTH;
    }
    return headerLength < segment.dataOffset || headerLength > tcpLength ? BAD_HEADER_LENGTH : headerLength;
  }

  onAccepted(segment: Segment): void {
    if (!segment.has(Flag.Syn)) this.ready = true;
  }

  ordinaryRoom(fixedBytes: number): number {
    return ORDINARY_OPTION_BYTES - fixedBytes - this.extension.framingBytes;
  }

  optionBytes(fixedBytes: number, variableBytes: number, extended: boolean): number {
    const padded = extended
      ? alignToWord(fixedBytes) + alignToWord(variableBytes)
      : alignToWord(fixedBytes + variableBytes);
    return padded + this.extension.framingBytes;
  }

  write(writer: SegmentWriter, options: HeaderOptions): void {
    if (!options.extended) {
      options.writeOrdinary();
      // A reset goes without the option, since it may reach a peer that has forgotten EDO (6.5).
      if ((options.flags & Flag.Rst) === 0) this.extension.writeExtension(writer, 0);
      return;
    }
    writer.pad(options.fixedBytes);
    options.writeFixed();
    this.extension.writeExtension(writer, alignToWord(options.repeated.length + options.own.length));
    writer.bytes(options.repeated);
    writer.bytes(options.own);
    writer.pad();
  }

  /**
   * A middlebox may append this segment to earlier ones that have no extension area. Its length is chosen so that the
   * receiver cannot mistake the result for equal segments that offload has merged, and read the options as data.
   */
  safeLength(length: number, extensionBytes: number, previous: SentBurst): number {
    // A segment with an extension area seems to overlap the next, which ends the merge. Without one, the merge could go
    // on to any length, so no length is safe.
    if (extensionBytes === 0) return -1;
    const shortest = Math.min(length, Math.max(1, length - MAX_BYTES_GIVEN_UP));
    for (let candidate = length; candidate >= shortest; candidate--) {
      if (!passesAsMerged(previous.end + extensionBytes + candidate, previous)) return candidate;
    }
    return -1;
  }

  private missing(segment: Segment): Rejection {
    if (lastValue(segment.options(), this.extension.codepoint)?.length) return MALFORMED;
    if (this.ready) return MISSING;
    const why = 'the peer confirmed EDO but its answers lack it, so the path strips or reflects options';
    return { ...MISSING, action: { abandon: why } };
  }
}

/**
 * Whether a wrong Segment_Length is due to receive offload, which joins equal segments under the first one's header.
 */
function isMerged(segment: Segment, headerLength: number, segmentLength: number): boolean {
  const declaredPayload = segmentLength - headerLength;
  return (
    headerLength === segment.dataOffset &&
    declaredPayload > 0 &&
    segment.length > declaredPayload &&
    segment.length % declaredPayload === 0
  );
}

/**
 * Whether `isMerged` would accept a merge that ends at `end`. It would if the bytes from the start of some segment
 * without an extension area are a multiple of that segment's length.
 */
function passesAsMerged(end: number, last: SentBurst): boolean {
  let burst: SentBurst | undefined = last;
  for (let checked = 0; burst?.plainInFlight && end - burst.end < MAX_MERGED_BYTES; burst = burst.lower) {
    const length = burst.end - burst.start;
    const tail = length % burst.segmentSize;
    if (++checked > MAX_BURSTS_CHECKED) return true;
    if (length > tail && (end - burst.start) % burst.segmentSize === 0) return true;
    if (tail > 0 && (end - burst.end) % tail === 0) return true;
  }
  return false;
}
