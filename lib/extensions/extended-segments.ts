// Data Offset 0 to 4. Sections are those of draft-kohler-tcpm-extopt-00; docs/extended-segments.md has our readings.
import { FramingFormat } from '../engine/layout';
import type { Segment } from '../engine/segment';
import type { SegmentWriter } from '../engine/segment-writer';
import type { Call, Extension, Negotiation, Outcome, OwnSyn, Scheme, Stance } from '../tcp/extension';
import { RESERVED_PAYLOAD } from '../tcp/option-room';
import { ANY_PORT, FAILURE_LIFETIME } from '../tcp/peer-cache';
import type { Framing, HeaderOptions, Session } from '../tcp/session';
import type { SynDraft } from '../tcp/syn-draft';
import { alignToWord, Flag, ORDINARY_OPTION_BYTES } from '../wire/header';
import { Kind } from '../wire/options';

export interface ExtendedSegmentsOptions {
  /** A client: whether its SYN asks (default). A server: whether its SYN/ACK asks a client that did not. */
  ask?: boolean;
}

/** 2: the option bytes of codes 0 to 3. Code 4 makes the whole segment options. */
export const EXTENDED_OPTION_BYTES = [48, 64, 128, 256];
const WHOLE_SEGMENT = EXTENDED_OPTION_BYTES.length;

export function codeFor(optionBytes: number): number {
  const code = EXTENDED_OPTION_BYTES.findIndex((size) => optionBytes <= size);
  return code < 0 ? WHOLE_SEGMENT : code;
}

function sizeFor(optionBytes: number): number {
  return EXTENDED_OPTION_BYTES.at(codeFor(optionBytes)) ?? alignToWord(optionBytes);
}

/** 2.1: without a round trip to go by, 100 ms keeps the reset ahead of the next SYN. */
const OWN_SYN: OwnSyn = { races: () => false, isCheap: false, isPatient: false, pause: 100 };

export class ExtendedSegments implements Extension {
  readonly name = 'extended-segments';
  readonly remembers = 'nothing';
  readonly codepoints = [];
  readonly synBytes = 0;
  readonly scheme: Scheme;

  constructor(private readonly ask: boolean) {
    this.scheme = {
      optionRoom: (mss, fixedBytes) =>
        (EXTENDED_OPTION_BYTES.findLast((size) => size + RESERVED_PAYLOAD <= mss) ?? ORDINARY_OPTION_BYTES) -
        fixedBytes,
      ackRoom: (mss, fixedBytes) => (mss > 256 ? mss & ~3 : ORDINARY_OPTION_BYTES) - fixedBytes,
      synRoom: 0xffff,
      ownSyn: ask ? OWN_SYN : undefined,
      resume: () => new ExtendedNegotiation(this, true),
    };
  }

  offer(_call: Call, leads: boolean): Negotiation {
    return new ExtendedNegotiation(this, leads);
  }

  unwrap(syn: Segment): undefined {
    syn.isUnclaimed = false;
    return undefined;
  }

  answer(syn: Segment, call: Call): Stance {
    if (syn.isExtended) return new ExtendedNegotiation(this, true, -1);
    if (!this.ask) return "the peer's SYN was not extended";
    const why = call.host.peers.failureOf(call.path, this.name, call.host.now);
    return why ? `it failed before: ${why}` : new AskingBySynAck(this, call);
  }
}

/** 2.1, and the client's side of 2.2. */
class ExtendedNegotiation implements Negotiation {
  constructor(
    readonly extension: ExtendedSegments,
    protected extending: boolean,
    readonly rank?: number,
  ) {}

  onCrossedSyn(syn: Segment): undefined {
    this.extending &&= syn.isExtended;
    return undefined;
  }

  compose(draft: SynDraft): void {
    if (this.extending) draft.capacity = draft.linkMss;
  }

  finish(draft: SynDraft): void {
    if (!this.extending) return;
    const bytes = Math.max(draft.usedBytes, draft.minOptionBytes);
    draft.dataOffset = codeFor(bytes);
    draft.minOptionBytes = sizeFor(bytes);
    draft.padding = Kind.End;
  }

  conclude(segment: Segment): Outcome {
    const isSyn = segment.has(Flag.Syn);
    if (isSyn ? !segment.isExtended : !this.extending)
      return { declined: "the peer's SYN/ACK was not extended" };
    return { session: new ExtendedSession(this.extension, isSyn && !this.extending) };
  }
}

/** The server's side of 2.2. */
class AskingBySynAck extends ExtendedNegotiation {
  readonly needsState = true;
  readonly needsFinalAck = true;

  constructor(
    extension: ExtendedSegments,
    private readonly call: Call,
  ) {
    super(extension, true, Infinity);
  }

  relent(): boolean {
    const { extending } = this;
    this.extending = false;
    return extending;
  }

  override conclude(segment: Segment): Outcome {
    const { extension } = this;
    const { host, path } = this.call;
    if (segment.isExtended && !segment.has(Flag.Syn))
      return {
        session: new ExtendedSession(extension, false),
        commit: () => void host.peers.noteSuccess(path, extension.name),
      };
    const declined = 'the final ACK of the handshake was not extended';
    const until = host.now + FAILURE_LIFETIME;
    return {
      declined,
      disappoints: true,
      commit: () => void host.peers.noteLosses(path, extension.name, 1, declined, until, ANY_PORT),
    };
  }
}

class ExtendedSession implements Session, Framing {
  readonly format = FramingFormat.ExtendedSegments;
  readonly framing = this;
  readonly codepoint = 0;
  readonly ready = true;
  readonly extendsStanding = true;
  readonly mostWithData = EXTENDED_OPTION_BYTES[WHOLE_SEGMENT - 1];

  /** 2.2: while `isWatchful`, any segment of ours may be the ACK that grants a server's request. */
  constructor(
    readonly extension: ExtendedSegments,
    public isWatchful: boolean,
  ) {}

  /** The native parser has already read the code in Data Offset. */
  readHeaderLength(segment: Segment): number {
    return segment.dataOffset;
  }

  inspect(segment: Segment): undefined {
    segment.isUnclaimed = false;
    return undefined;
  }

  onAccepted(): void {
    this.isWatchful = false;
  }

  ordinaryRoom(fixedBytes: number): number {
    return ORDINARY_OPTION_BYTES - fixedBytes;
  }

  optionBytes(fixedBytes: number, variableBytes: number): number {
    const bytes = fixedBytes + variableBytes;
    return bytes > ORDINARY_OPTION_BYTES || this.isWatchful ? sizeFor(bytes) : alignToWord(bytes);
  }

  write(writer: SegmentWriter, options: HeaderOptions): void {
    const bytes = this.optionBytes(options.fixedBytes, options.variableBytes);
    options.writeOrdinary();
    if (bytes <= ORDINARY_OPTION_BYTES || options.flags & Flag.Rst) return;
    writer.fill(Kind.End, bytes);
    writer.endOrdinaryHeader(codeFor(bytes));
  }
}
