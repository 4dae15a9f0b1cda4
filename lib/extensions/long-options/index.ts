// The Long Options (LO) and SYN Long Options (SLO) options. Sections in this folder are those of
// draft-eddy-tcp-loo-00; docs/long-options.md has our readings.
//
// LO gives the header's length in place of Data Offset. SLO carries the options that a SYN had no room for in the
// segments after it, and we call those deferred. Start with this file, which is the handshake. session.ts reads and
// writes the later headers, and deferred-terms.ts handles the core's own options when they are deferred.
import type { Segment } from '../../engine/segment';
import { alignToWord, Flag, HEADER_BYTES, NO_BYTES, ORDINARY_OPTION_BYTES } from '../../packet/header';
import { type Codepoint, encodeOption, Kind, OptionCursor, prefixBytes } from '../../packet/options';
import {
  type Decision,
  type Extension,
  type Negotiation,
  type Outcome,
  type Rejection,
  roomWithin,
  type Scheme,
  type SynDraft,
  type SynTerms,
  synTooLarge,
} from '../../tcp/extension';
import type { Codepoints } from '../codepoints';
import { has, notConfirmed, notOffered, placeOf } from '../reading';
import { encodeOffer, leastToDefer, NO_OFFER, type Offer, readOffer, without } from './deferred-terms';
import { BAD_LO, LongOptionsSession, MISSING, STRIPPED } from './session';

export interface LongOptionsOptions {
  /** False leaves out LO, and so only lengthens SYNs. */
  lo?: boolean;
  /** False leaves out SLO-OK. */
  slo?: boolean;
}

/**
 * Our SYN is padded to this Data Offset and our SYN/ACK stays under it, so that a reflected LO can be told from a real
 * answer.
 */
const LONGEST_HEADER_WORDS = 15;

/** SLO alone lengthens only SYNs, so any other scheme that a SYN offers is worth more. */
const SLO_ALONE_RANK = Infinity;

export class LongOptions implements Extension {
  readonly name = 'long-options';
  readonly keeps = 'nothing';
  readonly codepoints: readonly Codepoint[];
  readonly synBytes: number;
  readonly scheme: Scheme;
  readonly lo: Codepoint;
  readonly slo: Codepoint;
  /** LO with the NOPs that make it whole words. */
  readonly loBytes: number;

  constructor(
    { lo, slo }: Codepoints,
    readonly wantsLo: boolean,
    readonly wantsSlo: boolean,
  ) {
    this.lo = lo;
    this.slo = slo;
    this.codepoints = [lo, slo];
    this.loBytes = alignToWord(prefixBytes(lo) + 2);
    this.synBytes = wantsLo ? prefixBytes(lo) + 2 : prefixBytes(slo);
    this.scheme = {
      optionRoom: (mss, fixedBytes) =>
        wantsLo
          ? roomWithin(mss - this.loBytes - alignToWord(fixedBytes), fixedBytes)
          : ORDINARY_OPTION_BYTES - fixedBytes,
      synRoom: wantsSlo ? (wantsLo ? 0xffff : 2 * ORDINARY_OPTION_BYTES) : undefined,
      reveal: (ack) => {
        const headerLength = this.readLo(ack);
        return typeof headerLength === 'number' ? ack.payload(0, headerLength - ack.dataOffset) : undefined;
      },
    };
  }

  offer(): Negotiation {
    return new LongOptionsNegotiation(this, this.wantsLo, this.wantsSlo);
  }

  answer(syn: Segment): Decision {
    const lo = this.wantsLo ? placeOf(syn, this.lo, 2) : undefined;
    const slo = this.wantsSlo && has(syn, this.slo, 0);
    if (lo === undefined && !slo) return notOffered('LO or SLO');
    return new LongOptionsNegotiation(this, lo !== undefined, slo, lo ?? SLO_ALONE_RANK);
  }

  /** Behind a SYN cookie, only the final ACK can say whether SLO was agreed. */
  resume(): Negotiation {
    return new LongOptionsNegotiation(this, this.wantsLo, undefined);
  }

  /** Returns the header's length according to LO, which section 3 requires to be the first option. */
  readLo(segment: Segment): number | Rejection {
    const cursor = segment.options();
    const start = cursor.at;
    if (!cursor.seek(this.lo, 2)) return MISSING;
    if (cursor.at !== start) return BAD_LO;
    const headerLength = 4 * cursor.bytes.readUInt16BE(cursor.valueAt);
    return headerLength < segment.dataOffset || headerLength > segment.wireLength ? BAD_LO : headerLength;
  }
}

class LongOptionsNegotiation implements Negotiation {
  readonly opening = 'afterFinalAck';
  /** The application's options that our SYN or SYN/ACK had no room for. */
  private deferred = NO_BYTES;
  /** The SACK-permitted and window scale that an active open offers, and those of them that the SYN had no room for. */
  private offered: Offer | undefined = undefined;
  private deferredTerms = NO_OFFER;
  /** In a simultaneous open, the terms that the peer may yet name in its SLO. */
  private awaited = NO_OFFER;
  private sentLongestHeader = false;
  private isCrossed = false;
  /** Whether our SYN/ACK had timestamps. Behind a SYN cookie that is not known, and is assumed. */
  private expectsTimestamps = true;

  constructor(
    readonly extension: LongOptions,
    private lo: boolean,
    private slo: boolean | undefined,
    public rank?: number,
  ) {}

  onCrossedSyn(syn: Segment): undefined {
    // The peer's own SYN shows that it has LO, and our SYN/ACK must keep all that our SYN had.
    this.isCrossed = true;
    this.lo &&= has(syn, this.extension.lo, 2);
    this.slo &&= has(syn, this.extension.slo, 0);
    if (this.lo || this.slo) this.rank = this.lo ? placeOf(syn, this.extension.lo, 2) : SLO_ALONE_RANK;
    // The peer sends no answer to what we defer, so we could not tell whether it had taken effect.
    this.offered = without(this.offered ?? NO_OFFER, this.deferredTerms);
    if (this.slo) this.awaited = without(this.offered, readOffer(syn.options().gather()));
  }

  /** A term that we defer is not agreed, whatever the peer names, unless our SLO is going to carry it. */
  amendTerms(terms: SynTerms, syn: Segment): SynTerms {
    const isCarried = !this.isCrossed && has(syn, this.extension.slo, 0);
    return isCarried ? terms : { ...terms, ...without(terms, this.deferredTerms) };
  }

  compose(draft: SynDraft): void {
    this.expectsTimestamps = draft.timestamps;
    if (!draft.isAnswer) this.offered = { sack: draft.sack, shift: draft.shift };
    // The peer may have missed the SYN in which we named these.
    draft.sack ||= this.awaited.sack;
    draft.shift ??= this.awaited.shift;
    // A SYN/ACK with LO is a word shorter than a SYN.
    if (this.lo) draft.reservedBytes += 4 + (this.slo ? prefixBytes(this.extension.slo) : 0);
    // Without LO, SLO-OK is what `synBytes` counts, so it takes its room before the others fill the rest.
    if (this.lo) draft.options.push(encodeOption(this.extension.lo, [0, 0]));
    else if (this.slo) draft.options.push(encodeOption(this.extension.slo));
  }

  finish(draft: SynDraft): void {
    const { extension } = this;
    const sloOk = encodeOption(extension.slo);
    if (this.lo && draft.isAnswer && !this.isCrossed) draft.capacity -= 4;
    // SLO-OK need not be used (section 4), so it is left out if the other options fit only without it.
    if (draft.repeats === 0 && this.lo && !draft.isAnswer && draft.room >= 0 && draft.room < sloOk.length)
      this.slo = false;
    if (this.slo && this.lo) draft.options.push(sloOk);
    if (this.slo && !draft.isStateless) this.defer(draft);
    if (!this.lo) return;
    if (!draft.isAnswer) {
      draft.minOptionBytes = ORDINARY_OPTION_BYTES;
      this.sentLongestHeader = true;
    }
    draft.padding = Kind.End;
    const lo = draft.options.find((option) => new OptionCursor(option).seek(extension.lo, 2)) as Buffer;
    lo.writeUInt16BE((HEADER_BYTES + draft.optionBytes) / 4, lo.length - 2);
  }

  conclude(segment: Segment): Outcome {
    const { extension } = this;
    if (segment.has(Flag.Syn)) {
      const cursor = segment.options();
      const confirmed = this.lo && cursor.seek(extension.lo, 2);
      if (
        confirmed &&
        this.sentLongestHeader &&
        !this.isCrossed &&
        cursor.bytes.readUInt16BE(cursor.valueAt) === LONGEST_HEADER_WORDS
      )
        return this.settle(false, false, "the peer's SYN/ACK only reflects our LO");
      return this.settle(confirmed, Boolean(this.slo) && has(segment, extension.slo, 0), notConfirmed('LO'));
    }
    if (!this.lo) return this.settle(false, this.slo ?? has(segment, extension.slo, 2), notOffered('LO'));
    const headerLength = extension.readLo(segment);
    if (typeof headerLength === 'number') {
      const area = new OptionCursor(segment.payload(0, headerLength - segment.dataOffset));
      return this.settle(
        true,
        this.slo ?? (area.seek(extension.slo, 2) || has(segment, extension.slo, 2)),
        '',
      );
    }
    if (headerLength === BAD_LO) return { drop: BAD_LO };
    if (this.isPlain(segment))
      return this.settle(
        false,
        this.slo !== false && has(segment, extension.slo, 2),
        'the final ACK of the handshake had no LO option',
      );
    return { declined: STRIPPED, reset: { code: 'ERR_OPTION_SPACE_UNAVAILABLE', detail: STRIPPED } };
  }

  /** Whatever followed a stripped LO would be read as data, so a final ACK without LO must show that it had none. */
  private isPlain(ack: Segment): boolean {
    // With LO, the timestamps and SLO would be past Data Offset. Either one before it shows that there was no LO,
    // whatever a device has added.
    if (ack.length > 0 && this.expectsTimestamps)
      return has(ack, Kind.Timestamps, 8) || has(ack, this.extension.slo, 2);
    return ack.options().next() || (ack.dataOffset === HEADER_BYTES && ack.length === 0);
  }

  /** Leaves in the SYN as many of the first options as fit, and defers the rest. */
  private defer(draft: SynDraft): void {
    const { application } = draft;
    const room = draft.room + application.length;
    // The first SYN settles which options are deferred, and a repeat must agree with it.
    let kept = draft.repeats > 0 ? application.length - this.deferred.length : 0;
    while (draft.repeats === 0 && kept < application.length && kept + application[kept + 1] <= room)
      kept += application[kept + 1];
    draft.application = application.subarray(0, kept);
    this.deferred = application.subarray(kept);
    // A server never defers SACK-permitted or window scale, since a client that ignored them in SLO would have no way
    // to say so.
    if (draft.isAnswer) return;
    if (draft.repeats === 0) this.deferredTerms = leastToDefer(draft, -draft.room);
    Object.assign(draft, without(draft, this.deferredTerms));
  }

  /** Makes the outcome, given which of LO and SLO were agreed. Deferred options are never lost in silence. */
  private settle(lo: boolean, slo: boolean, whyNotLo: string): Outcome {
    const { extension, deferred } = this;
    const declined = lo ? undefined : extension.wantsLo ? whyNotLo : 'only SLO was asked for';
    if (!slo && deferred.length > 0)
      return { declined, reset: synTooLarge(deferred, { SLO: notConfirmed('it') }) };
    if (!lo && !slo) return { declined };
    const terms = slo && !this.isCrossed ? this.deferredTerms : NO_OFFER;
    const options = slo ? Buffer.concat([encodeOffer(terms), deferred]) : undefined;
    return {
      declined,
      session: new LongOptionsSession(extension, lo, options, this.offered),
      // The SYN/ACK may have had a window scale though our SYN had none.
      commit: terms.shift === undefined ? undefined : (tcb) => void tcb.guardHiddenScale(),
    };
  }
}
