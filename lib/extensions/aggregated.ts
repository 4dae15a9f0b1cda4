// The Aggregated option. Sections are those of draft-nishida-tcpm-agg-syn-ext-04; docs/aggregated.md has our readings.
//
// To save room in a SYN, one option stands for several. Each byte of its value is a block: a group number of two
// bits, and six bits that stand for options. Group 1 is predefined, and holds window scale, SACK and a common MSS.
import type { Segment } from '../engine/segment';
import { Flag } from '../packet/header';
import { type Codepoint, encodeOption, Kind, OptionCursor, prefixBytes } from '../packet/options';
import {
  ANY_PORT,
  type Decision,
  type Extension,
  type HandshakeContext,
  type Negotiation,
  type Outcome,
  type Rejection,
  type Session,
  type SynDraft,
  type SynTerms,
} from '../tcp/extension';
import type { CodepointChoice, CodepointName } from './codepoints';
import { has, notOffered } from './reading';

export interface AggregateOptions {
  /** Each bit stands for an option without data: an extension's, by its name in `codepoints`, or your own. */
  bits?: readonly { group: 2 | 3 | 4; bit: number; option: CodepointName | CodepointChoice }[];
}

/** A bit that stands for an option. Bit 0 is the most significant of a block's six. */
export interface OptionBit {
  readonly group: number;
  readonly bit: number;
  readonly codepoint: Codepoint;
}

/** The six option bits of each group that has a block. */
type Blocks = Map<number, number>;

const MALFORMED: Rejection = { reason: 'aggregatedMalformed' };
const OUTSIDE_SYN: Rejection = { reason: 'aggregatedOutsideSyn' };

/** Figure 1 has three blocks at most, but the 21 options of section 1 take one for each of the four groups. */
const GROUPS = 4;

// By 3.2, group 1 has four bits of window shift, then a bit for SACK-permitted, and one for the common MSS.
const NO_SHIFT = 15;
const SACK_BIT = 2;
const MSS_BIT = 1;
const COMMON_MSS = 1460;

const maskOf = ({ bit }: OptionBit): number => 0x20 >> bit;

export class Aggregated implements Extension, Session {
  readonly name = 'aggregate';
  readonly keeps = 'nothing';
  readonly codepoints: readonly Codepoint[];
  readonly synBytes: number;
  /**
   * The groups in use. A client always sends a block for each, so that a reflected option, read as an answer, names a
   * group that the client did not send.
   */
  readonly groups: readonly number[];

  /** `saved` is the most bytes of the core's options that group 1 can replace. */
  constructor(
    readonly codepoint: Codepoint,
    readonly bits: readonly OptionBit[],
    saved: number,
  ) {
    this.codepoints = [codepoint];
    this.groups = [...new Set([1, ...bits.map(({ group }) => group)])].sort();
    this.synBytes = bits.reduce(
      (bytes, bit) => bytes - prefixBytes(bit.codepoint),
      prefixBytes(codepoint) + this.groups.length - saved,
    );
  }

  offer(context: HandshakeContext): Negotiation {
    return new AggregatedNegotiation(this, context, undefined);
  }

  answer(syn: Segment, context: HandshakeContext): Decision {
    const blocks = this.read(syn, false);
    return blocks instanceof Map ? new AggregatedNegotiation(this, context, blocks) : notOffered('it');
  }

  /** Adds to the SYN each option whose bit is set, since 3.1 has it processed as if it were there. */
  unwrap(syn: Segment): Rejection | undefined {
    const blocks = this.read(syn, syn.has(Flag.Ack));
    if (!(blocks instanceof Map)) return blocks;
    const implied = this.bits.filter(
      (bit) => (blocks.get(bit.group) ?? 0) & maskOf(bit) && !has(syn, bit.codepoint, 0),
    );
    const cursor = syn.options();
    const options = cursor.gather();
    if (implied.length > 0 && !cursor.malformed)
      syn.setOptions(Buffer.concat([options, ...implied.map(({ codepoint }) => encodeOption(codepoint))]));
    return undefined;
  }

  inspect(segment: Segment): Rejection | undefined {
    if (segment.has(Flag.Syn)) return undefined;
    for (const cursor = segment.options(); cursor.seek(this.codepoint); )
      if (cursor.valueLength < GROUPS) return OUTSIDE_SYN;
    return undefined;
  }

  /**
   * Returns the blocks of a SYN or SYN/ACK, or undefined if it has no Aggregated option or only a copy of ours. By
   * figure 3, a SYN/ACK numbers the groups one higher.
   */
  read(syn: Segment, isAnswer: boolean): Blocks | Rejection | undefined {
    // An option with four blocks is as long as TOA. It is taken for ours only if the blocks are in order, and there is
    // no window scale or SACK-permitted option beside it.
    const mayHaveFour = !has(syn, Kind.WindowScale, 1) && !has(syn, Kind.SackPermitted, 0);
    let found: Blocks | undefined;
    for (const cursor = syn.options(); cursor.seek(this.codepoint); ) {
      const { value } = cursor;
      const blocks: Blocks = new Map(
        [...value].map((block) => [(((block >> 6) + (isAnswer ? 3 : 0)) % GROUPS) + 1, block & 0x3f]),
      );
      const isFour = mayHaveFour && value.length === GROUPS && blocks.size === GROUPS && isInOrder(blocks);
      if (value.length >= GROUPS && !isFour) continue;
      if (found || blocks.size !== value.length || value.length === 0) return MALFORMED;
      found = blocks;
    }
    return isAnswer && found && this.isCopy(found) ? undefined : found;
  }

  /** A copy of our own option names a group that we did not send or, if we sent all four, begins with group 4. */
  private isCopy(blocks: Blocks): boolean {
    if (this.groups.length === GROUPS) return !isInOrder(blocks);
    return [...blocks.keys()].some((group) => !this.groups.includes(group));
  }
}

function isInOrder(blocks: Blocks): boolean {
  return [...blocks.keys()].every((group, index, groups) => index === 0 || groups[index - 1] < group);
}

class AggregatedNegotiation implements Negotiation {
  /** The names of what the option stood for, to report what is lost if the peer does not know it. */
  private aggregated: string[] = [];
  private isAggregating = true;

  /** `peerBlocks` are those of the SYN that we answer. */
  constructor(
    readonly extension: Aggregated,
    private readonly context: HandshakeContext,
    private peerBlocks: Blocks | undefined,
  ) {}

  onCrossedSyn(syn: Segment): undefined {
    const blocks = this.extension.read(syn, false);
    this.isAggregating = blocks instanceof Map;
    if (blocks instanceof Map) this.peerBlocks = blocks;
  }

  compose(draft: SynDraft): void {
    const { codepoint, groups } = this.extension;
    const saved = (draft.sack ? 2 : 0) + (draft.shift === undefined ? 0 : 3);
    draft.reservedBytes += Math.max(0, prefixBytes(codepoint) + groups.length - saved);
  }

  finish(draft: SynDraft): void {
    const { extension, peerBlocks } = this;
    if (!this.isAggregating) return;
    const blocks: number[] = [];
    for (const group of extension.groups) {
      if (peerBlocks && !peerBlocks.has(group)) continue;
      // A peer that holds to figure 1 drops a SYN with four blocks. So a repeated SYN has three, if the options of the
      // fourth fit in their original format.
      const isFourth = blocks.length === GROUPS - 1 && draft.repeats > 0 && !draft.isAnswer;
      if (isFourth && draft.room >= prefixBytes(extension.codepoint) + blocks.length) continue;
      const bits = group === 1 ? this.takeCore(draft) : this.takeBits(draft, group);
      blocks.push((((group - (draft.isAnswer ? 0 : 1)) % GROUPS) << 6) | bits);
    }
    if (blocks.length > 0) draft.options.push(encodeOption(extension.codepoint, blocks));
  }

  amendTerms(terms: SynTerms, syn: Segment): SynTerms {
    // A peer whose SYN crossed ours without the option has not seen what that stood for.
    if (!this.isAggregating) return { ...terms, shift: undefined, sack: false };
    const blocks = this.peerBlocks ?? this.extension.read(syn, true);
    const core = blocks instanceof Map ? blocks.get(1) : undefined;
    if (core === undefined) return terms;
    return {
      mss: core & MSS_BIT && !has(syn, Kind.Mss, 2) ? COMMON_MSS : terms.mss,
      shift: terms.shift ?? (core >> 2 === NO_SHIFT ? undefined : core >> 2),
      sack: terms.sack || (core & SACK_BIT) !== 0,
      timestamps: terms.timestamps,
    };
  }

  conclude(segment: Segment): Outcome {
    const { extension, context } = this;
    // By 3.1, a responder may answer in the original format.
    const isUnderstood =
      this.peerBlocks ||
      extension.read(segment, true) ||
      has(segment, Kind.WindowScale, 1) ||
      has(segment, Kind.SackPermitted, 0);
    const hidesScale = this.isAggregating && (this.peerBlocks?.has(1) ?? true);
    if (isUnderstood && hidesScale)
      return { session: extension, commit: (tcb) => void tcb.guardHiddenScale(extension.name) };
    if (isUnderstood) return { session: extension };
    const declined = `the peer does not know the option, which cost this connection ${this.aggregated.join(', ') || 'nothing'}`;
    return {
      declined,
      commit: () =>
        void context.host.peers.noteFailure(context.path, extension.name, declined, Infinity, ANY_PORT),
    };
  }

  /** Takes window scale, SACK-permitted and a common MSS out of the draft, and returns the bits of group 1 for them. */
  private takeCore(draft: SynDraft): number {
    const { shift, sack } = draft;
    const isCommon = draft.mss === COMMON_MSS;
    this.aggregated = [
      ...(shift === undefined ? [] : ['windowScale']),
      ...(sack ? ['sack'] : []),
      ...(isCommon ? ['its MSS'] : []),
    ];
    draft.shift = undefined;
    draft.sack = false;
    if (isCommon) draft.mss = undefined;
    return ((shift ?? NO_SHIFT) << 2) | (sack ? SACK_BIT : 0) | (isCommon ? MSS_BIT : 0);
  }

  /** Takes the options of another group out of the draft, and returns the bits for them. */
  private takeBits(draft: SynDraft, group: number): number {
    let block = 0;
    for (const bit of this.extension.bits) {
      // A client that did not set the bit may not know it.
      if (bit.group !== group || !((this.peerBlocks?.get(group) ?? 0x3f) & maskOf(bit))) continue;
      const option = encodeOption(bit.codepoint);
      const before = draft.usedBytes;
      draft.options = draft.options.filter((other) => !other.equals(option));
      draft.application = new OptionCursor(draft.application).gather(({ raw }) => !raw.equals(option));
      if (draft.usedBytes === before) continue;
      block |= maskOf(bit);
      this.aggregated.push(`bit ${bit.bit} of group ${group}`);
    }
    return block;
  }
}
