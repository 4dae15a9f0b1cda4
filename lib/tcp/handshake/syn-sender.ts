import type { Segment } from '../../engine/segment';
import type { Path } from '../../packet/address';
import { alignToWord, Flag, MAX_WINDOW_FIELD, NO_BYTES } from '../../packet/header';
import { TIMESTAMPS_BYTES } from '../../packet/options';
import { DOUBLE_ZERO } from '../../util/double';
import { EcnSetup, isEcnSetup } from '../common/ecn-setup';
import { COOKIE_LIFETIME } from '../common/secrets';
import type { Services } from '../common/services';
import { commonTerms, ourTerms, type SynTerms } from '../common/syn-terms';
import type { Settings } from '../connection/settings';
import { SynDraft } from '../extension/syn-draft';
import type { SendBuffer } from '../stream/send-buffer';
import type { Negotiations } from './negotiations';

/** A timestamp echo older than this has waited at the peer, or is false. */
const LONGEST_CREDIBLE_ECHO = 3000;

/** What one end brings to a handshake. */
export interface SynParameters {
  readonly settings: Settings;
  /** The largest segment that our own link takes. */
  readonly linkMss: number;
  /** If the SYN's data has framing, the ISN on the wire is this less the framing. */
  readonly iss: number;
  readonly negotiations: Negotiations;
  /** The application's options for our SYN or SYN/ACK. */
  readonly synOptions: Buffer;
}

/** Builds and sends every segment of one handshake, and remembers what it has sent. */
export class SynSender {
  readonly settings: Settings;
  readonly iss: number;
  readonly synOptions: Buffer;
  negotiations: Negotiations;
  /** Our terms, and once the peer's are known, those that both ends have. */
  terms: SynTerms;
  tsOffset: number;
  sends = 0;
  sentAt = DOUBLE_ZERO;
  /** How many of the sends got no answer. */
  timeouts = 0;
  /** The furthest position sent, a FIN included. */
  sent = 0;
  /** Whether data has gone in segments of its own, after a SYN. */
  hasSentFollowers = false;
  /** Whether the latest SYN had a Data Offset below 5. */
  wasExtended = false;
  /** Whether a SYN has gone that the peer may accept at once, and whether one had data to act on. */
  mayStartEarly = false;
  hasSentRequest = false;
  /** From an ICMP message about a SYN that was too big. Later SYNs go without data. */
  pathMtu: number | undefined = undefined;
  /** Set once either end has offered ECN, unless we refuse it. */
  ecn: EcnSetup | undefined = undefined;
  private tsEcr = 0;
  private typeOfService = 0;
  /** False if another server sent the SYN/ACK, by its own clock. */
  private isTimedByEcho = true;
  /** The sequence space that the framing of the SYN's data takes. */
  private overhead = 0;

  constructor(
    private readonly host: Services,
    private readonly path: Path,
    { settings, linkMss, iss, negotiations, synOptions }: SynParameters,
  ) {
    this.settings = settings;
    this.iss = iss;
    this.synOptions = synOptions;
    this.negotiations = negotiations;
    this.terms = ourTerms(settings, linkMss, host.limits.receiveBufferBytes);
    this.tsOffset =
      negotiations.list.find(({ tsOffset }) => tsOffset !== undefined)?.tsOffset ??
      host.secrets.timestampOffset(path);
  }

  get window(): number {
    return Math.min(MAX_WINDOW_FIELD, this.host.limits.receiveBufferBytes);
  }

  /** The sequence number of the SYN itself. */
  get wireIss(): number {
    return (this.iss - this.overhead) | 0;
  }

  onPeerSyn(terms: SynTerms, tsVal: number): void {
    this.tsEcr = tsVal;
    this.terms = commonTerms(this.terms, terms);
  }

  /** Call with the flags of each SYN or SYN/ACK of the peer's. Only the first can begin ECN, if we have sent none. */
  onPeerFlags(flags: number): void {
    if (this.ecn) this.ecn.onPeerSyn(flags);
    else if (this.sends === 0 && this.settings.ecn !== false && isEcnSetup(flags))
      this.ecn = new EcnSetup(true);
  }

  /**
   * Takes a reset of our SYN, and returns whether to try again without ECN (RFC 3168 6.1.1.1). A request that a server
   * may have acted on is not sent again.
   */
  retriesWithoutEcn(hadNoConnection: boolean): boolean {
    if (!this.ecn || this.sends !== 1 || (this.mayStartEarly && !hadNoConnection)) return false;
    this.ecn.wasReset = true;
    this.hasSentRequest = false;
    return true;
  }

  onTimeout(): void {
    this.timeouts++;
  }

  /** Goes on with fewer extensions. */
  narrowTo(negotiations: Negotiations): void {
    this.negotiations = negotiations;
  }

  setTypeOfService(typeOfService: number): void {
    this.typeOfService = typeOfService;
  }

  /** If another server sent the SYN/ACK, our timestamps must go on from that one's, or PAWS would drop them. */
  continueClockFrom(ack: Segment): void {
    const age = (this.tsVal - ack.tsEcr) | 0;
    if (!ack.hasTimestamps || ack.tsEcr === 0 || (age >= 0 && age <= COOKIE_LIFETIME)) return;
    this.tsOffset -= age;
    this.isTimedByEcho = false;
  }

  /** Takes an ICMP "too big" about `seq`. Returns the position of the segment, or undefined if it had no data. */
  onPacketTooBig(seq: number, mtu: number): number | undefined {
    const position = (seq - this.iss - 1) | 0;
    if (this.pathMtu !== undefined || this.sent === 0 || position < -1 || position >= this.sent)
      return undefined;
    this.pathMtu = mtu;
    return position;
  }

  /**
   * The position that `segment` acknowledges, or undefined if we never sent that. With `mayRefuseFraming`, it is
   * negative for a peer that took the SYN and none of its framing.
   */
  acknowledgedBy(segment: Segment, mayRefuseFraming: boolean): number | undefined {
    const position = (segment.ack - this.iss - 1) | 0;
    const isAcceptable =
      (position >= 0 && position <= this.sent) || (position === -this.overhead && mayRefuseFraming);
    return isAcceptable ? position : undefined;
  }

  /** By Karn's rule, only a timestamp can time a repeated SYN (RFC 6298 3). Negative if nothing can. */
  measureRtt(segment: Segment): number {
    if (this.sends === 1) return this.host.now - this.sentAt;
    const isEchoed = this.terms.timestamps && this.isTimedByEcho && segment.hasTimestamps;
    const age = isEchoed ? (this.tsVal - segment.tsEcr) | 0 : -1;
    return age <= LONGEST_CREDIBLE_ECHO ? age : -1;
  }

  /** Has the extensions write a SYN, or with `isAnswer` a SYN/ACK. They may take data from `sendBuffer`. */
  compose(isAnswer: boolean, sendBuffer?: SendBuffer, isStateless = false): SynDraft {
    const { terms, sends, timeouts } = this;
    const { list } = this.negotiations;
    const draft = new SynDraft(
      terms,
      this.synOptions,
      isAnswer,
      isStateless,
      sends,
      timeouts,
      terms.mss,
      sendBuffer,
    );
    draft.tsVal = this.tsVal;
    draft.tsEcr = this.tsEcr;
    for (const negotiation of list) negotiation.compose?.(draft);
    for (const negotiation of list) negotiation.finish?.(draft);
    // RFC 7413 4.2.2 leaves the data out of a SYN that has proved too big.
    // So does a SYN that follows a reset, since a copy of that reset would pass for proof that the data was refused.
    if ((this.pathMtu !== undefined || this.ecn?.wasReset) && !draft.wrap)
      [draft.data, draft.fin] = [NO_BYTES, false];
    return draft;
  }

  /** `ack` is for a SYN/ACK. */
  send(draft: SynDraft, ack = 0): void {
    const { writer } = this.host.engine;
    const { carried, data } = draft;
    const isWhole = carried.length === data.length;
    const fin = draft.fin && isWhole;
    if (this.settings.ecn && this.sends === 0 && !draft.isAnswer) this.ecn = new EcnSetup(false);
    const ecnFlags = this.ecn?.nextFlags(draft.isAnswer) ?? 0;
    const flags = Flag.Syn | (draft.isAnswer ? Flag.Ack : 0) | (fin ? Flag.Fin : 0) | ecnFlags;
    this.overhead = draft.overhead;
    this.wasExtended = draft.dataOffset !== undefined;
    this.mayStartEarly ||= draft.isRequest;
    this.hasSentRequest ||= draft.isRequest && carried.length > 0;
    writer.begin(this.path, this.wireIss, ack, flags, this.window, this.typeOfService);
    draft.writeOptions(writer);
    writer.bytes(draft.wrap ? draft.wrap(carried) : carried);
    writer.commit();
    const end =
      draft.followers && !isWhole
        ? this.sendFollowers(draft, draft.followers, ack)
        : carried.length + (fin ? 1 : 0);
    this.sent = Math.max(this.sent, end);
    this.sentAt = this.host.now;
    this.sends++;
  }

  /** Sends a bare ACK from SYN-RECEIVED. The peer takes its window for a scaled one. */
  sendAck(ack: number): void {
    const { writer } = this.host.engine;
    const { shift = 0, timestamps } = this.terms;
    writer.begin(this.path, this.iss + 1, ack, Flag.Ack, this.window >> shift, this.typeOfService);
    if (timestamps) {
      writer.pad(TIMESTAMPS_BYTES);
      writer.timestamps(this.tsVal, this.tsEcr);
    }
    writer.commit();
  }

  sendReset(seq: number, ack?: number): void {
    const { writer } = this.host.engine;
    writer.begin(this.path, seq, ack ?? 0, ack === undefined ? Flag.Rst : Flag.Rst | Flag.Ack, 0);
    writer.commit();
  }

  /** Resets a SYN that has had no answer. The peer may have taken the SYN alone, or its data too. */
  resetUnanswered(): void {
    this.sendReset(this.wireIss + 1);
    if (this.overhead + this.sent > 0) this.sendReset(this.iss + 1 + this.sent);
  }

  private get tsVal(): number {
    return (Math.floor(this.host.now) + this.tsOffset) | 0;
  }

  /** Sends the data that the SYN had no room for, with the SYN's own timestamps. Returns the position after it. */
  private sendFollowers(
    draft: SynDraft,
    { options, segmentLimit }: NonNullable<SynDraft['followers']>,
    ack: number,
  ): number {
    const { writer } = this.host.engine;
    const { data, isAnswer } = draft;
    this.hasSentFollowers = true;
    const optionBytes = options.length + (draft.timestamps ? TIMESTAMPS_BYTES : 0);
    const size = segmentLimit - alignToWord(optionBytes);
    // Segments that follow a SYN have no ACK, and without one their window means nothing.
    const window = isAnswer ? this.window >> (draft.shift ?? 0) : 0;
    for (let at = draft.carried.length; at < data.length; at += size) {
      const flags = (isAnswer ? Flag.Ack : 0) | (at + size >= data.length && draft.fin ? Flag.Fin : 0);
      writer.begin(this.path, this.iss + 1 + at, ack, flags, window, this.typeOfService);
      writer.pad(optionBytes);
      if (draft.timestamps) writer.timestamps(draft.tsVal, draft.tsEcr);
      writer.bytes(options);
      writer.endOrdinaryHeader();
      writer.bytes(data.subarray(at, at + size));
      writer.commit();
    }
    return data.length + (draft.fin ? 1 : 0);
  }
}
