// Extended Data Offset. Sections are those of draft-ietf-tcpm-tcp-edo-13; docs/edo.md has our readings.
import { FramingFormat } from '../engine/layout';
import type { Segment } from '../engine/segment';
import type { SegmentWriter } from '../engine/segment-writer';
import type {
  Extension,
  Framing,
  Negotiation,
  Outcome,
  Rejection,
  SentBurst,
  Session,
} from '../tcp/extension';
import { alignToWord, Flag, NO_BYTES } from '../wire/header';
import { type Codepoint, encodeOption, prefixBytes } from '../wire/options';

export interface EdoOptions {
  /** False sends the variant without Segment_Length, which cannot detect split or merged segments. */
  segmentLength?: boolean;
}

const MISSING: Rejection = { reason: 'edoMissing' };
const MALFORMED: Rejection = { reason: 'edoMalformed' };
const BAD_HEADER_LENGTH: Rejection = { reason: 'edoHeaderLength' };
const BAD_SEGMENT_LENGTH: Rejection = { reason: 'edoSegmentLength' };
const UNAGREED_EXTENSION: Rejection = { reason: 'edoNotAgreed' };

const NOT_OFFERED = "the peer's SYN did not offer EDO";

const MAX_MERGED_BYTES = 65535;
const MAX_BURSTS_CHECKED = 64;
const MAX_BYTES_GIVEN_UP = 8;

interface ExtensionFields {
  readonly headerLength: number;
  readonly segmentLength: number | undefined;
}

export class Edo implements Extension, Negotiation {
  readonly name = 'edo';
  readonly synBytes: number;
  readonly framingBytes: number;
  readonly extension = this;
  private readonly supported: Buffer;
  /** The EDO Extension option up to its fields. */
  private readonly prefix: Buffer;
  private readonly sendsSegmentLength: boolean;

  constructor(
    readonly codepoint: Codepoint,
    options: EdoOptions,
  ) {
    this.sendsSegmentLength = options.segmentLength ?? true;
    const option = encodeOption(codepoint, Buffer.alloc(this.sendsSegmentLength ? 4 : 2));
    this.prefix = option.subarray(0, prefixBytes(codepoint));
    this.supported = encodeOption(codepoint);
    this.synBytes = this.supported.length;
    this.framingBytes = alignToWord(option.length);
  }

  offer(): Negotiation {
    // In a simultaneous open, the peer's SYN must offer it too.
    let refusal: string | undefined;
    return {
      extension: this,
      synOptions: (peerSyn) => {
        if (peerSyn && !this.isOffered(peerSyn)) refusal = NOT_OFFERED;
        return refusal ? NO_BYTES : this.supported;
      },
      conclude: (segment) => (refusal ? { declined: refusal } : this.conclude(segment)),
    };
  }

  // The final ACK says all else that matters, so a server's negotiation needs no state.
  answer(syn: Segment): Negotiation | string {
    return this.isOffered(syn) ? this : NOT_OFFERED;
  }

  resume(): Negotiation {
    return this;
  }

  /** 5.1. */
  synOptions(): Buffer {
    return this.supported;
  }

  /** 5.2: a client is enabled by the SYN/ACK, and a server by the final ACK. */
  conclude(segment: Segment): Outcome {
    if (segment.has(Flag.Syn)) {
      if (this.isOffered(segment)) return { session: new EdoSession(this) };
      return { declined: "the peer's SYN/ACK did not confirm EDO" };
    }
    if (this.readExtension(segment)) return { session: new EdoSession(this) };
    return {
      declined: 'the final ACK of the handshake had no EDO Extension option',
      session: { extension: this, inspect: (later) => this.refuseExtensionArea(later) },
    };
  }

  /** Finds the EDO Extension option within Data Offset. An EDO Supported option is ignored here. */
  readExtension(segment: Segment): ExtensionFields | 'malformed' | undefined {
    let fields: ExtensionFields | undefined;
    for (const cursor = segment.options(); cursor.seek(this.codepoint); ) {
      const { bytes, valueAt, valueLength } = cursor;
      if (valueLength === 0) continue;
      if (fields || (valueLength !== 2 && valueLength !== 4)) return 'malformed';
      const segmentLength = valueLength === 4 ? bytes.readUInt16BE(valueAt + 2) : undefined;
      fields = { headerLength: 4 * bytes.readUInt16BE(valueAt), segmentLength };
    }
    return fields;
  }

  /** 5.2 and 10: on a 32-bit boundary, and the last option that Data Offset covers. */
  writeExtension(writer: SegmentWriter, extensionBytes: number): void {
    const headerLength = writer.headerLength + this.framingBytes + extensionBytes;
    writer.bytes(this.prefix);
    writer.uint16(headerLength >> 2);
    if (this.sendsSegmentLength) writer.lengthField();
    writer.pad();
    writer.endOrdinaryHeader();
  }

  private isOffered(syn: Segment): boolean {
    for (const cursor = syn.options(); cursor.seek(this.codepoint); )
      if (cursor.valueLength === 0) return true;
    return false;
  }

  /** The peer may believe that EDO is on. Ignoring its option, as 5.2 says, would put options in the stream. */
  private refuseExtensionArea(segment: Segment): Rejection | undefined {
    const fields = segment.has(Flag.Syn) ? undefined : this.readExtension(segment);
    return typeof fields === 'object' && fields.headerLength > segment.dataOffset
      ? UNAGREED_EXTENSION
      : undefined;
  }
}

class EdoSession implements Session, Framing {
  readonly format = FramingFormat.Edo;
  readonly framing = this;
  /** Until the peer has sent an EDO Extension option, it may have EDO off. */
  ready = false;

  constructor(readonly extension: Edo) {}

  get codepoint(): Codepoint {
    return this.extension.codepoint;
  }

  get bytes(): number {
    return this.extension.framingBytes;
  }

  inspect(segment: Segment): Rejection | undefined {
    if (segment.has(Flag.Syn)) return undefined;
    const fields = this.extension.readExtension(segment);
    if (fields === 'malformed') return MALFORMED;
    // 6.5: a reset may come from a peer that has forgotten the connection.
    if (!fields) return segment.has(Flag.Rst) ? undefined : this.missing();

    const { headerLength, segmentLength } = fields;
    const tcpLength = segment.dataOffset + segment.length;
    if (
      segmentLength !== undefined &&
      segmentLength !== tcpLength &&
      !isMerged(segment, headerLength, segmentLength)
    ) {
      return BAD_SEGMENT_LENGTH;
    }
    if (headerLength < segment.dataOffset || headerLength > tcpLength) return BAD_HEADER_LENGTH;
    segment.extendHeader(headerLength);
    return undefined;
  }

  onAccepted(segment: Segment): void {
    if (!segment.has(Flag.Syn)) this.ready = true;
  }

  write(writer: SegmentWriter, extensionBytes: number): void {
    this.extension.writeExtension(writer, extensionBytes);
  }

  /** A device may append this segment to plain ones. The result must not pass for a merge by offload. */
  safeLength(length: number, extensionBytes: number, previous: SentBurst): number {
    // An extension area seems to overlap the next segment, which ends the merge. Without one, it has no end.
    if (extensionBytes === 0) return -1;
    const shortest = Math.min(length, Math.max(1, length - MAX_BYTES_GIVEN_UP));
    for (let candidate = length; candidate >= shortest; candidate--) {
      if (!passesAsMerged(previous.end + extensionBytes + candidate, previous)) return candidate;
    }
    return -1;
  }

  private missing(): Rejection {
    if (this.ready) return MISSING;
    const why = 'the peer confirmed EDO but its answers lack it, so the path strips or reflects options';
    return { ...MISSING, broken: { extension: this.extension, why } };
  }
}

/** Receive offload presents equal segments as one, under the first one's header. */
function isMerged(segment: Segment, headerLength: number, segmentLength: number): boolean {
  const declaredPayload = segmentLength - headerLength;
  return (
    headerLength === segment.dataOffset &&
    declaredPayload > 0 &&
    segment.length > declaredPayload &&
    segment.length % declaredPayload === 0
  );
}

/** Whether the bytes from the start of some plain segment up to `end` are a multiple of that segment. */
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
