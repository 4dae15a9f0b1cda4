import type { Segment } from '../../engine/segment';
import type { Route } from '../../link/link';
import type { Path } from '../../packet/address';
import { alignToWord, Flag, MAX_WINDOW_FIELD, NO_BYTES } from '../../packet/header';
import { TIMESTAMPS_BYTES } from '../../packet/options';
import type { Settings } from '../connection/settings';
import type { Stances } from '../extension/negotiation';
import { SynDraft } from '../extension/syn-draft';
import { ourTerms, type SynTerms } from '../extension/syn-terms';
import type { Host } from '../host/host';
import type { SendBuffer } from '../stream/send-buffer';

/** An older echo has waited at the peer, or is false. */
const LONGEST_CREDIBLE_ECHO = 3000;

/** What one end brings to a handshake. */
export interface Opening {
  readonly settings: Settings;
  readonly route: Route;
  /** If the SYN's data has framing, the ISN on the wire is this less the framing. */
  readonly iss: number;
  readonly stances: Stances;
  /** The application's, for our SYN or SYN/ACK. */
  readonly synOptions: Buffer;
}

/** Builds and sends our SYN or SYN/ACK, and any data that goes with it. */
export class SynSender {
  /** Ours, and once the peer's are known, those that both have. */
  terms: SynTerms;
  tsOffset: number;
  /** The peer's latest timestamp. */
  tsEcr = 0;
  typeOfService = 0;
  sends = 0;
  sentAt = 0;
  timeouts = 0;
  /** False if another server sent the SYN/ACK, by its own clock. */
  timedByEcho = true;
  overhead = 0;
  /** Whether the latest SYN had a Data Offset below 5. */
  wasExtended = false;
  /** The furthest position sent, a FIN included. */
  sent = 0;
  /** Whether a SYN has gone that the peer may accept at once, and whether one had data to act on. */
  mayStartEarly = false;
  hasSentRequest = false;
  /** From an ICMP message about a SYN that was too big. Later ones go without data. */
  pathMtu: number | undefined = undefined;

  constructor(
    readonly host: Host,
    private readonly path: Path,
    public opening: Opening,
  ) {
    const { settings, route, stances } = opening;
    this.terms = ourTerms(settings, route.mtu - host.headerBytes(path), host.limits.receiveBufferBytes);
    this.tsOffset =
      stances.negotiations.find(({ tsOffset }) => tsOffset !== undefined)?.tsOffset ??
      host.secrets.timestampOffset(path);
  }

  get window(): number {
    return Math.min(MAX_WINDOW_FIELD, this.host.limits.receiveBufferBytes);
  }

  /** The sequence number of the SYN itself. */
  get wireIss(): number {
    return (this.opening.iss - this.overhead) | 0;
  }

  /** `sendBuffer` is what the extensions may take data from. */
  compose(isAnswer: boolean, sendBuffer?: SendBuffer, isStateless = false): SynDraft {
    const { synOptions, stances } = this.opening;
    const draft = new SynDraft(
      this.terms,
      synOptions,
      isAnswer,
      isStateless,
      this.sends,
      this.timeouts,
      this.terms.mss,
      sendBuffer,
    );
    draft.tsVal = (Math.floor(this.host.now) + this.tsOffset) | 0;
    draft.tsEcr = this.tsEcr;
    for (const negotiation of stances.negotiations) negotiation.compose(draft);
    for (const negotiation of stances.negotiations) negotiation.finish?.(draft);
    if (this.pathMtu !== undefined && !draft.wrap) [draft.data, draft.fin] = [NO_BYTES, false];
    return draft;
  }

  /** `ack` is for a SYN/ACK. */
  send(draft: SynDraft, ack = 0): void {
    const { writer } = this.host.engine;
    const { carried, data } = draft;
    const isWhole = carried.length === data.length;
    const fin = draft.fin && isWhole;
    const flags = Flag.Syn | (draft.isAnswer ? Flag.Ack : 0) | (fin ? Flag.Fin : 0);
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
        ? this.sendFollowers(draft, draft.followers)
        : carried.length + (fin ? 1 : 0);
    this.sent = Math.max(this.sent, end);
    this.sentAt = this.host.now;
    this.sends++;
  }

  /** Karn's rule (RFC 6298 3): only a timestamp can time a repeated SYN. Negative if nothing can. */
  measureRtt(segment: Segment): number {
    const { now } = this.host;
    if (this.sends === 1) return now - this.sentAt;
    const isEchoed = this.terms.timestamps && this.timedByEcho && segment.hasTimestamps;
    const age = isEchoed ? (Math.floor(now) + this.tsOffset - segment.tsEcr) | 0 : -1;
    return age <= LONGEST_CREDIBLE_ECHO ? age : -1;
  }

  /** A bare ACK from SYN-RECEIVED. The peer takes its window for a scaled one. */
  acknowledge(ack: number): void {
    const { writer } = this.host.engine;
    const { shift = 0, timestamps } = this.terms;
    writer.begin(this.path, this.opening.iss + 1, ack, Flag.Ack, this.window >> shift, this.typeOfService);
    if (timestamps) {
      writer.pad(TIMESTAMPS_BYTES);
      writer.timestamps((Math.floor(this.host.now) + this.tsOffset) | 0, this.tsEcr);
    }
    writer.commit();
  }

  reset(seq: number, ack?: number): void {
    const { writer } = this.host.engine;
    writer.begin(this.path, seq, ack ?? 0, ack === undefined ? Flag.Rst : Flag.Rst | Flag.Ack, 0);
    writer.commit();
    this.host.scheduler.wantFlush();
  }

  /** Returns the position after them. */
  private sendFollowers(draft: SynDraft, options: Buffer): number {
    const { writer } = this.host.engine;
    const { data } = draft;
    const optionBytes = options.length + (draft.timestamps ? TIMESTAMPS_BYTES : 0);
    const size = draft.segmentLimit - alignToWord(optionBytes);
    for (let at = draft.carried.length; at < data.length; at += size) {
      const flags = at + size >= data.length && draft.fin ? Flag.Fin : 0;
      // A SYN's window is not scaled, and these segments have no ACK to make theirs count.
      writer.begin(this.path, this.opening.iss + 1 + at, 0, flags, 0, this.typeOfService);
      writer.pad(optionBytes);
      if (draft.timestamps) writer.timestamps(draft.tsVal, 0);
      writer.bytes(options);
      writer.endOrdinaryHeader();
      writer.bytes(data.subarray(at, at + size));
      writer.commit();
    }
    return data.length + (draft.fin ? 1 : 0);
  }
}
