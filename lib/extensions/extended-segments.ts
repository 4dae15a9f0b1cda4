// Extended segments. Sections are those of draft-kohler-tcpm-extopt-00; docs/extended-segments.md has our readings.
//
// No ordinary header has a Data Offset below 5, so the values 0 to 4 serve as codes for longer option spaces. An end
// asks for the scheme by sending such a SYN or SYN/ACK, and the peer agrees by extending its answer.
import { FramingFormat } from '../engine/layout';
import type { Segment } from '../engine/segment';
import type { SegmentWriter } from '../engine/segment-writer';
import { alignToWord, Flag, ORDINARY_OPTION_BYTES } from '../packet/header';
import { type Codepoint, Kind } from '../packet/options';
import {
  ANY_PORT,
  type Decision,
  type Extension,
  FAILURE_LIFETIME,
  type Framing,
  type HandshakeContext,
  type HandshakeEvent,
  type HeaderOptions,
  type Negotiation,
  type Outcome,
  type OwnSyn,
  RESERVED_PAYLOAD,
  type Rejection,
  type Scheme,
  type Session,
  type SynDraft,
  type Tcb,
} from '../tcp/extension';
import { LENGTH_BYTES, PrecedingOption, PrecedingReceiver } from './preceding-options';

export interface ExtendedSegmentsOptions {
  /** A client: whether its SYN asks (default). A server: whether its SYN/ACK asks a client that did not. */
  ask?: boolean;
}

/** The option bytes of codes 0 to 3, from section 2. Code 4 makes the whole segment options. */
export const EXTENDED_OPTION_BYTES = [48, 64, 128, 256];
const WHOLE_SEGMENT = EXTENDED_OPTION_BYTES.length;

const MOST_WITH_DATA = EXTENDED_OPTION_BYTES[WHOLE_SEGMENT - 1];

export function codeFor(optionBytes: number): number {
  const code = EXTENDED_OPTION_BYTES.findIndex((size) => optionBytes <= size);
  return code < 0 ? WHOLE_SEGMENT : code;
}

function sizeFor(optionBytes: number): number {
  return EXTENDED_OPTION_BYTES.at(codeFor(optionBytes)) ?? alignToWord(optionBytes);
}

/** The option bytes, fixed ones included, of the largest code that leaves room for data. */
function roomWithData(mss: number): number {
  return EXTENDED_OPTION_BYTES.findLast((size) => size + RESERVED_PAYLOAD <= mss) ?? ORDINARY_OPTION_BYTES;
}

const OWN_SYN: OwnSyn = { isDroppedByOthers: true, isWorthWaitingFor: false };

export class ExtendedSegments implements Extension {
  readonly name = 'extended-segments';
  readonly keeps = 'nothing';
  readonly codepoints: readonly Codepoint[];
  readonly preceding: PrecedingOption;
  readonly synBytes = 0;
  readonly scheme: Scheme;

  constructor(
    codepoint: Codepoint,
    private readonly ask: boolean,
  ) {
    this.codepoints = [codepoint];
    this.preceding = new PrecedingOption(codepoint);
    this.scheme = {
      optionRoom: (mss, fixedBytes) => this.roomAt(mss) - fixedBytes,
      synRoom: 0xffff,
      ownSyn: ask ? OWN_SYN : undefined,
    };
  }

  /**
   * Returns the most option bytes that can go with data, if the peer takes preceding options. Those count against the
   * MSS of their data, so that congestion control still holds.
   */
  roomAt(mss: number): number {
    const room = ((mss - RESERVED_PAYLOAD) & ~3) - this.preceding.inData.length;
    return room > MOST_WITH_DATA ? room : roomWithData(mss);
  }

  offer(_context: HandshakeContext, isOwnSyn: boolean): Negotiation {
    return new ExtendedNegotiation(this, isOwnSyn);
  }

  resume(): Negotiation {
    return new ExtendedNegotiation(this, true);
  }

  unwrap(syn: Segment): undefined {
    syn.isUnclaimed = false;
  }

  answer(syn: Segment, context: HandshakeContext): Decision {
    if (syn.isExtended) return new ExtendedNegotiation(this, true, -1, this.preceding.isOfferedBy(syn));
    if (!this.ask) return "the peer's SYN was not extended";
    const why = context.host.peers.failureOf(context.path, this.name, context.host.now);
    return why ? `it failed before: ${why}` : new ServerRequestNegotiation(this, context);
  }
}

/** A request by extended SYN, at either end (2.1), and the client's side of a request by SYN/ACK (2.2). */
class ExtendedNegotiation implements Negotiation {
  constructor(
    readonly extension: ExtendedSegments,
    protected extending: boolean,
    readonly rank?: number,
    /** Whether the peer's SYN has offered to take preceding options. */
    private peerOffers = false,
  ) {}

  onCrossedSyn(syn: Segment): undefined {
    this.extending &&= syn.isExtended;
    this.peerOffers = this.extension.preceding.isOfferedBy(syn);
  }

  compose(draft: SynDraft): void {
    if (this.extending) draft.capacity = draft.linkMss;
  }

  finish(draft: SynDraft): void {
    if (!this.extending) return;
    const { offer } = this.extension.preceding;
    const without = Math.max(draft.usedBytes, draft.minOptionBytes);
    const withOffer = Math.max(draft.usedBytes + offer.length, draft.minOptionBytes);
    // The offer of preceding options is left out if it would push the SYN to the next size, or make it too long.
    const offers = codeFor(withOffer) === codeFor(without) && sizeFor(withOffer) <= draft.capacity;
    if (offers) draft.options.push(offer);
    const bytes = offers ? withOffer : without;
    draft.dataOffset = codeFor(bytes);
    draft.minOptionBytes = sizeFor(bytes);
    draft.padding = Kind.End;
  }

  conclude(segment: Segment): Outcome {
    const isSyn = segment.has(Flag.Syn);
    if (isSyn ? !segment.isExtended : !this.extending)
      return { declined: "the peer's SYN/ACK was not extended" };
    return { session: this.sessionFrom(segment) };
  }

  protected sessionFrom(segment: Segment): Session {
    const { extension } = this;
    const isSyn = segment.has(Flag.Syn);
    const peerOffers = this.peerOffers || extension.preceding.isOfferedBy(segment);
    return new ExtendedSession(extension, isSyn && !this.extending, peerOffers, isSyn && peerOffers);
  }
}

function isExtendedAck(segment: Segment): boolean {
  return segment.isExtended && !segment.has(Flag.Syn);
}

/** A server's request by extended SYN/ACK, to a client whose SYN was ordinary (2.2). */
class ServerRequestNegotiation extends ExtendedNegotiation {
  readonly needsState = true;
  readonly opening = 'afterFinalAck';

  constructor(
    extension: ExtendedSegments,
    private readonly context: HandshakeContext,
  ) {
    super(extension, true, Infinity);
  }

  /** By 2.2, if the extended SYN/ACK gets anything but an extended ACK, an ordinary one follows. */
  onEvent(event: HandshakeEvent): 'retry' | undefined {
    const isRefused =
      event.type === 'synAckFailed' || (event.type === 'finalAck' && !isExtendedAck(event.segment));
    if (!this.extending || !isRefused) return undefined;
    this.extending = false;
    return 'retry';
  }

  override conclude(segment: Segment): Outcome {
    const { extension } = this;
    const { host, path } = this.context;
    if (isExtendedAck(segment))
      return {
        session: this.sessionFrom(segment),
        commit: () => void host.peers.noteSuccess(path, extension.name),
      };
    const declined = 'the final ACK of the handshake was not extended';
    const until = host.now + FAILURE_LIFETIME;
    return {
      declined,
      commit: () => void host.peers.noteLosses(path, extension.name, 1, declined, until, ANY_PORT),
    };
  }
}

class ExtendedSession implements Session, Framing {
  readonly format = [FramingFormat.ExtendedSegments, 0] as const;
  readonly framing = this;
  readonly ready = true;
  readonly extendsRepeatedOptions = true;
  readonly isDroppedByOthers = true;
  readonly mostWithData = MOST_WITH_DATA;
  readonly preceding: PrecedingOption | undefined;
  /**
   * Our offer of preceding options, which is repeated until the server answers. The server may have kept nothing of our
   * SYN, or the SYN may have had no room for the offer.
   */
  repeatedOptions: Buffer | undefined;
  private tcb: Tcb | undefined = undefined;
  private receiver: PrecedingReceiver | undefined = undefined;

  /**
   * While `isGranting` is set, every segment is extended, since any may be the ACK that grants a server's request
   * (2.2).
   */
  constructor(
    private readonly extension: ExtendedSegments,
    private isGranting: boolean,
    peerOffers: boolean,
    repeatsOffer: boolean,
  ) {
    this.preceding = peerOffers ? extension.preceding : undefined;
    this.repeatedOptions = repeatsOffer ? extension.preceding.offer : undefined;
  }

  get needsEverySegment(): boolean {
    return this.isGranting || this.repeatedOptions !== undefined;
  }

  start(tcb: Tcb): void {
    this.tcb = tcb;
    // In segments this short the offer gains nothing, and might leave data no room.
    if (this.extension.roomAt(tcb.terms.mss) <= MOST_WITH_DATA) this.repeatedOptions = undefined;
  }

  onClose(): void {
    this.tcb = undefined;
    this.receiver = undefined;
  }

  claims(codepoint: Codepoint, valueLength: number): boolean {
    return (
      codepoint === this.extension.preceding.codepoint && (valueLength === 0 || valueLength === LENGTH_BYTES)
    );
  }

  /** A segment without data can be all options. One with data has less room if the peer takes no preceding options. */
  adjustOptionRoom(room: number, mss: number, fixedBytes: number, hasData: boolean): number {
    if (!hasData) return (mss > MOST_WITH_DATA ? mss & ~3 : ORDINARY_OPTION_BYTES) - fixedBytes;
    return this.preceding ? room : roomWithData(mss) - fixedBytes;
  }

  /** The native parser has already read the code in Data Offset. */
  readHeaderLength(segment: Segment): number {
    return segment.dataOffset;
  }

  inspect(segment: Segment): Rejection | undefined {
    segment.isUnclaimed = false;
    const part = this.extension.preceding.partOf(segment);
    return part === undefined ? undefined : PrecedingReceiver.inspect(this.receiver, segment, part);
  }

  onAccepted(segment: Segment): void {
    this.isGranting = false;
    this.repeatedOptions = undefined;
    const part = this.extension.preceding.partOf(segment);
    if (part === undefined) return;
    this.receiver ??= new PrecedingReceiver(this.tcb as Tcb);
    this.receiver.onAccepted(segment, part);
  }

  ordinaryRoom(fixedBytes: number): number {
    return ORDINARY_OPTION_BYTES - fixedBytes;
  }

  optionBytes(fixedBytes: number, variableBytes: number, extended: boolean): number {
    const bytes = fixedBytes + variableBytes;
    const tieBytes = bytes > MOST_WITH_DATA ? (this.preceding?.inData.length ?? 0) : 0;
    return this.sizeOf(bytes + tieBytes, extended);
  }

  write(writer: SegmentWriter, options: HeaderOptions): void {
    const bytes = this.sizeOf(
      options.fixedBytes + options.repeated.length + options.own.length,
      options.extended,
    );
    options.writeOrdinary();
    if (bytes <= ORDINARY_OPTION_BYTES || options.flags & Flag.Rst) return;
    writer.fill(Kind.End, bytes);
    writer.endOrdinaryHeader(codeFor(bytes));
  }

  private sizeOf(bytes: number, extended: boolean): number {
    return bytes > ORDINARY_OPTION_BYTES || extended || this.isGranting ? sizeFor(bytes) : alignToWord(bytes);
  }
}
