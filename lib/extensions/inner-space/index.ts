// Inner Space. Sections in this folder are those of draft-briscoe-tcpm-inspace-mode-tcpbis-00;
// docs/inner-space.md has our readings.
//
// Options travel inside the TCP Data, where middleboxes leave them alone. An ordinary server would take them for data,
// so a client sends an upgraded SYN (SYN-U) and an ordinary one, and keeps one of the two connections. Start with this
// file, which is that handshake. After it, framer.ts cuts the stream into frames, each with an InSpace option, Inner
// Options and payload, and deframer.ts takes them apart. frame.ts and syn-format.ts have the layouts.
import type { Segment } from '../../engine/segment';
import { alignToWord, Flag, NO_BYTES, ORDINARY_OPTION_BYTES } from '../../packet/header';
import { type Codepoint, encodeOption, Kind, padOptions, prefixBytes } from '../../packet/options';
import {
  type Decision,
  defaultMss,
  type Extension,
  type HandshakeContext,
  type Negotiation,
  type Outcome,
  type Rejection,
  resetSender,
  roomWithin,
  type Scheme,
  type SynDraft,
  type SynFailure,
} from '../../tcp/extension';
import type { Codepoints } from '../codepoints';
import { has } from '../reading';
import { MAX_FRAME_OVERHEAD } from './frame';
import { FrameReader } from './frame-reader';
import { InnerSpaceSession } from './session';
import { SYN_INSPACE_BYTES, UpgradedSyn, unwrapSyn, wrapSyn } from './syn-format';

export interface InnerSpaceOptions {
  /** 'dual' (default) sends an ordinary SYN too, 'explicit' marks that one (C.1), and 'single' waits with it. */
  handshake?: 'dual' | 'explicit' | 'single';
  /** What matters more when the SYN-U is slow to be answered. Default: 'space'. */
  prefer?: 'space' | 'latency';
  /** Begins the SYN-U and the first segment with the application's own bytes (C.3). */
  dpiTraversal?: boolean;
}

const MAX_UPGRADED_PORTS = 64;
/** A SYN-U cannot be cut once it has been sent, so payload fills it only to what nearly every path takes. */
const MAX_PAYLOAD_SEGMENT = 1220;

/** The ports of a host that have answered with a SYN/ACK-U, and so get a single SYN (3.1). */
class UpgradedPorts extends Set<number> {}

export class InnerSpace implements Extension {
  readonly name = 'inner-space';
  readonly keeps = 'synOptions';
  readonly codepoints: readonly Codepoint[];
  readonly synBytes: number;
  readonly scheme: Scheme;

  /** With `isAlternative`, the SYN-U is that of C.1.4, which has no data. */
  constructor(
    readonly numbers: Codepoints,
    readonly options: Required<InnerSpaceOptions>,
    readonly isAlternative = false,
  ) {
    this.codepoints = [numbers.modeSwitch, numbers.inSpaceO, numbers.inSpaceU];
    this.synBytes = options.handshake === 'explicit' ? prefixBytes(numbers.inSpaceO) : 0;
    this.scheme = {
      optionRoom: (mss, fixedBytes) =>
        roomWithin(mss - alignToWord(fixedBytes) - MAX_FRAME_OVERHEAD, fixedBytes),
      // Section 2.3.1.1 allows Fast Open inside. Nothing says how T/TCP's further segments would be framed.
      excludes: ['ttcp'],
      synRoom: isAlternative ? undefined : 0xffff,
      ownSyn: {
        races: ({ host, path }) =>
          !isAlternative &&
          options.handshake !== 'single' &&
          !host.peers.find(path)?.note(UpgradedPorts).has(path.remotePort),
        isDroppedByOthers: false,
        isWorthWaitingFor: options.prefer === 'space',
        onFailure: (context, failure, ordinaryWasReset) => this.onFailure(context, failure, ordinaryWasReset),
      },
      reveal: (ack) => {
        const frame = new FrameReader(0);
        frame.readHead(ack.payload(0, ack.length));
        return frame.hasHead ? frame.prefix : undefined;
      },
    };
  }

  offer(context: HandshakeContext, isOwnSyn: boolean): Decision {
    if (isOwnSyn) return new InnerSpaceNegotiation(this, context, undefined);
    if (this.options.handshake !== 'explicit') return undefined;
    return {
      extension: this,
      // By C.1.2, a repeated SYN goes without the option, which may be why the first got no answer.
      compose: (draft) => {
        if (draft.repeats === 0) draft.options.push(encodeOption(this.numbers.inSpaceO));
      },
      conclude: () => undefined,
    };
  }

  unwrap(syn: Segment): undefined {
    unwrapSyn(this.numbers, syn, !syn.has(Flag.Ack));
  }

  /** Resets an ordinary SYN that is marked with InSpaceO, since its client has a SYN-U on its way too (C.1). */
  screen(syn: Segment, { host, path }: HandshakeContext): Rejection | undefined {
    if (!has(syn, this.numbers.inSpaceO, 0)) return undefined;
    resetSender(host.engine.writer, syn, path);
    return { reason: 'innerSpaceOrdinarySyn' };
  }

  answer(syn: Segment, context: HandshakeContext): Decision {
    const upgraded = this.upgradeOf(syn);
    return upgraded ? new InnerSpaceNegotiation(this, context, upgraded) : "the peer's SYN was not a SYN-U";
  }

  resume(context: HandshakeContext): Negotiation {
    return new InnerSpaceNegotiation(this, context, new UpgradedSyn(0));
  }

  upgradeOf(syn: Segment): UpgradedSyn | undefined {
    if (syn.wrapping instanceof UpgradedSyn) return syn.wrapping;
    return !syn.has(Flag.Ack) && has(syn, this.numbers.inSpaceU, 0) ? new UpgradedSyn(0) : undefined;
  }

  /**
   * A server that reset the SYN-O is upgraded, so the path must have objected to the SYN-U's data. By C.1.4, the
   * Alternative SYN-U is then worth trying.
   */
  private onFailure(
    { host, path }: HandshakeContext,
    failure: SynFailure,
    ordinaryWasReset: boolean,
  ): Extension | undefined {
    host.peers.find(path)?.note(UpgradedPorts).delete(path.remotePort);
    const isWorthTrying =
      ordinaryWasReset && failure !== 'reset' && this.options.handshake === 'explicit' && !this.isAlternative;
    return isWorthTrying ? new InnerSpace(this.numbers, this.options, true) : undefined;
  }
}

/** What our SYN-U or SYN/ACK-U carries as TCP Data. `rawBytes` is as in `UpgradedSyn`. */
interface SynData {
  readonly options: Buffer;
  readonly payload: Buffer;
  readonly segmentLimit: number;
  readonly rawBytes: number;
}

class InnerSpaceNegotiation implements Negotiation {
  readonly rank = -1;
  readonly opening = 'holdingData';
  /** This is built once, since the sequence space that it takes must not change when it is sent again. */
  private inner: SynData | undefined = undefined;
  private isCrossed = false;

  /** `peerSyn` describes the SYN-U that we answer. */
  constructor(
    readonly extension: InnerSpace,
    private readonly context: HandshakeContext,
    private peerSyn: UpgradedSyn | undefined,
  ) {}

  get needsState(): boolean {
    return this.peerSyn !== undefined && this.peerSyn.rawBytes > 0;
  }

  /**
   * The draft does not cover simultaneous open. It works here between two SYN-Us. Any other SYN is dropped, and in time
   * our SYN-U gives way to an ordinary one.
   */
  onCrossedSyn(syn: Segment): string | undefined {
    // The peer could not tell from our SYN/ACK-U that bytes without frames will follow.
    if (this.inner?.rawBytes) return 'unexpectedSyn';
    this.peerSyn = this.extension.upgradeOf(syn);
    this.isCrossed = this.peerSyn !== undefined;
    return this.peerSyn ? undefined : 'unexpectedSyn';
  }

  compose(draft: SynDraft): void {
    if (this.extension.isAlternative && !draft.isAnswer)
      draft.options.push(encodeOption(this.extension.numbers.inSpaceU));
    else draft.capacity = draft.linkMss;
  }

  finish(draft: SynDraft): void {
    const { numbers, isAlternative } = this.extension;
    if (isAlternative && !draft.isAnswer) {
      draft.data = NO_BYTES;
      return;
    }
    this.inner ??= this.build(draft);
    if (draft.isAnswer && this.isCrossed) this.inner = this.asAnswer(this.inner, draft);
    const { options, payload, segmentLimit, rawBytes } = this.inner;
    draft.options = [];
    draft.application = NO_BYTES;
    // An answer with an EchoCookie may be no longer than this SYN, so the padding makes room for the cookie.
    draft.minOptionBytes = draft.isAnswer ? 0 : ORDINARY_OPTION_BYTES;
    draft.overhead = SYN_INSPACE_BYTES + options.length;
    draft.data = draft.isAnswer ? NO_BYTES : payload;
    draft.segmentLimit = segmentLimit;
    draft.wrap = (carried) => wrapSyn(numbers, options, carried, rawBytes > 0 && !draft.isAnswer);
  }

  conclude(segment: Segment): Outcome {
    const { extension, context } = this;
    const peerSyn = this.peerSyn ?? (segment.has(Flag.Syn) ? extension.upgradeOf(segment) : undefined);
    if (!peerSyn) return { declined: "the peer's answer was not a SYN/ACK-U" };
    const session = new InnerSpaceSession(
      extension.numbers.modeSwitch,
      this.inner?.rawBytes ?? 0,
      peerSyn.rawBytes,
    );
    if (this.peerSyn) return { session };
    const commit = (): undefined => {
      const ports = context.host.peers.obtain(context.path).note(UpgradedPorts);
      if (ports.size === MAX_UPGRADED_PORTS) ports.clear();
      ports.add(context.path.remotePort);
    };
    return { session, commit };
  }

  /**
   * A peer that has missed our SYN-U reads the inner options of our SYN/ACK-U as answers. So in a simultaneous open
   * they take the place of the offers, if they fit in the same sequence space.
   */
  private asAnswer(sent: SynData, draft: SynDraft): SynData {
    const answers = this.build(draft).options;
    if (answers.length > sent.options.length) return sent;
    const options = Buffer.alloc(sent.options.length, Kind.Nop);
    answers.copy(options);
    return { ...sent, options };
  }

  private build(draft: SynDraft): SynData {
    const { numbers, options: settings } = this.extension;
    // By 2.5, a SYN-U implies support for EchoCookie, so the empty option is left out.
    const implied = encodeOption(numbers.echoCookie);
    const options = padOptions(
      Buffer.concat([...draft.options.filter((option) => !option.equals(implied)), draft.application]),
    );
    const overhead = SYN_INSPACE_BYTES + options.length;
    const segmentLimit = Math.min(
      draft.linkMss,
      MAX_PAYLOAD_SEGMENT,
      draft.segmentLimit || defaultMss(this.context.path.remote),
    );
    const pending = draft.isAnswer ? NO_BYTES : draft.pending();
    const room = Math.max(0, segmentLimit - ORDINARY_OPTION_BYTES - overhead);
    // By C.3, as many bytes again as the SYN has data must follow it unframed, so they must already have been written.
    const payloadBytes = settings.dpiTraversal ? Math.min(room, (pending.length - overhead) >> 1) : 0;
    if (payloadBytes > 0)
      return {
        options,
        payload: pending.subarray(0, payloadBytes),
        segmentLimit,
        rawBytes: payloadBytes + overhead,
      };
    return { options, payload: pending.subarray(0, room), segmentLimit, rawBytes: 0 };
  }
}
