// This folder turns acceptable segments into the peer's byte stream. Start with `Receiver`: it delivers data that is in
// order, keeps the rest in reassembly.ts, and decides when an ACK is due. receive-window.ts says how much more may come.
import type { Segment } from '../../engine/segment';
import { Flag, NO_BYTES } from '../../packet/header';
import { Kind } from '../../packet/options';
import type { Failure } from '../common/failure';
import type { SequenceSpace } from '../common/sequence-space';
import type { Services } from '../common/services';
import { ACK_DELAY } from '../common/timing';
import type { ReceiveBuffer } from '../stream/receive-buffer';
import { costOf, Reassembly } from './reassembly';
import type { ReceiveWindow } from './receive-window';

/** An option of 255 bytes holds this many SACK blocks. */
const MAX_SACK_BLOCKS = 31;
const MIN_SACK_BYTES = 10;
/** The reassembly queue gets this much extra memory, so that even a small buffer can be filled by short segments. */
const REASSEMBLY_ALLOWANCE = 64 << 10;

/** Keeps as many of the first blocks as fit in `room`. */
export function shortenSackOption(option: Buffer, room: number): Buffer {
  if (option.length <= room) return option;
  if (room < MIN_SACK_BYTES) return NO_BYTES;
  option[1] = room - ((room - 2) % 8);
  return option.subarray(0, option[1]);
}

/** The application's side of the incoming stream. */
export interface ReceiverUser {
  readonly receiveBuffer: ReceiveBuffer;
  /** False if options that arrive now would only be thrown away. */
  readonly wantsOptions: boolean;
  /** Whether the application has closed its socket. */
  readonly released: boolean;
  /** There is something new in the receive buffer. */
  notify(): void;
  /** The stream cannot go on, so the connection must be reset. */
  abort(failure?: Failure): void;
}

/**
 * The receiving half of a connection. It processes segment text and FIN (RFC 9293 3.10.7.4, steps 7 and 8), and decides
 * when an ACK is due.
 */
export class Receiver {
  /** RCV.NXT and every `seq` here are positions, which count from the first data byte and never wrap. */
  rcvNxt = 0;
  lastAckSent = 0;
  /** The time by which an ACK must be sent. */
  ackAt = Infinity;
  /** Whether the peer's FIN has been reached. */
  hasFin = false;
  protected unacknowledgedSegments = 0;
  private reassembly: Reassembly | undefined = undefined;
  protected finAt = Infinity;
  private finOptions: Buffer | undefined = undefined;
  /** The edges of the duplicate data that the next ACK reports in a D-SACK block. */
  private duplicate: [number, number] | undefined = undefined;

  constructor(
    protected readonly host: Pick<Services, 'now' | 'counters'>,
    private readonly sequence: SequenceSpace,
    protected readonly user: ReceiverUser,
    readonly window: ReceiveWindow,
    private readonly mss: number,
    /** Whether ACKs may have SACK blocks. */
    public isSackPermitted: boolean,
  ) {}

  /** Takes what came in the peer's SYN. */
  open(data: Buffer, fin: boolean): void {
    if (data.length > 0) {
      this.rcvNxt = this.put(data, 0, undefined);
      this.window.widen(data.length);
    }
    if (fin) {
      this.finAt = data.length;
      this.advance();
    }
    this.lastAckSent = this.rcvNxt;
  }

  /** Whether the next ACK has more to acknowledge than option-only frames. */
  get owesAckOfData(): boolean {
    return this.rcvNxt > this.lastAckSent;
  }

  /** Whether the reader has freed enough of the buffer to tell the peer without being asked. */
  get owesWindowUpdate(): boolean {
    return !this.hasFin && this.window.deservesUpdate(this.rcvNxt);
  }

  get hasSackBlocks(): boolean {
    return this.isSackPermitted && (this.duplicate !== undefined || this.reassembly !== undefined);
  }

  /** Whether the next segment in order needs nothing but delivery. */
  get isContiguous(): boolean {
    return !this.reassembly && (this.finAt === Infinity || this.hasFin);
  }

  /**
   * The sequence number check of step 1. It also passes a segment that starts on the right edge of the window, for the
   * sake of its ACK or its FIN.
   */
  isAcceptable(seq: number, sequenceLength: number): boolean {
    return seq <= Math.max(this.limit, this.rcvNxt) && seq + Math.max(1, sequenceLength) > this.rcvNxt;
  }

  /**
   * Takes an acceptable segment whose data begins at `seq`. Returns true if it needs an immediate ACK of its own, as
   * one that is out of order or fills a gap does (RFC 5681 4.2). Otherwise `ackAt` says when the ACK is due.
   */
  receive(segment: Segment, seq: number): boolean {
    if (!this.user.released || segment.length === 0 || seq + segment.length <= this.rcvNxt)
      return this.accept(segment, seq);
    // Nobody will read this data, and RFC 9293 3.6.1 tells the peer so with a reset.
    this.user.abort();
    return false;
  }

  permitSack(): void {
    this.isSackPermitted = true;
  }

  acknowledgeBy(time: number): void {
    this.ackAt = Math.min(this.ackAt, time);
  }

  delayAckUntil(time: number): void {
    this.ackAt = time;
  }

  protected accept(segment: Segment, seq: number): boolean {
    const { host } = this;
    const end = seq + segment.length;
    const isFin = (segment.flags & Flag.Fin) !== 0;
    if (this.hasFin) return segment.length > 0;
    if (this.user.receiveBuffer.stalled && this.window.overloaded) {
      if (segment.sequenceLength > 0) host.counters.drop('receiveMemory');
      return segment.sequenceLength > 0;
    }
    if (segment.length === 0 && !isFin) {
      if (seq === this.rcvNxt) this.deliver(segment);
      return false;
    }

    const inOrder = seq === this.rcvNxt && end <= this.limit && this.isContiguous;
    if (inOrder) {
      this.rcvNxt += this.deliver(segment);
      if (this.rcvNxt < end) return true;
      this.unacknowledgedSegments += segment.count;
      // By RFC 9293 3.8.6.3, every second segment is acknowledged at once. A packet that was merged on the way counts
      // as one segment, so more than one MSS of data has the same effect.
      const prompt = this.unacknowledgedSegments >= 2 || end - this.lastAckSent > this.mss;
      this.ackAt = Math.min(this.ackAt, host.now + (prompt ? 0 : ACK_DELAY));
    } else if (segment.length > 0) {
      this.store(segment, seq);
    }
    if (isFin && this.finAt === Infinity && end >= this.rcvNxt && end <= this.limit) {
      this.finAt = end;
      if (segment.length === 0) this.finOptions = segment.applicationOptions();
    }
    if (this.reassembly || this.finAt !== Infinity) this.advance();
    return !inOrder;
  }

  /** Notes the part of an unacceptable segment that we already have (RFC 2883 4). */
  noteDuplicate(start: number, end: number): void {
    if (start < Math.min(end, this.rcvNxt) && start >= 0)
      this.duplicate = [start, Math.min(end, this.rcvNxt)];
  }

  /** Call for each segment sent. Returns its window field. */
  onAckSent(): number {
    this.lastAckSent = this.rcvNxt;
    this.unacknowledgedSegments = 0;
    this.ackAt = Infinity;
    return this.window.advertise(this.rcvNxt);
  }

  /** A SACK option of at most `room` bytes, latest block first (RFC 2018 4), or no bytes. */
  takeSackOption(room: number): Buffer {
    if (!this.hasSackBlocks || room < MIN_SACK_BYTES) return NO_BYTES;
    const edges: number[] = this.duplicate ?? [];
    this.duplicate = undefined;
    const maxEdges = 2 * Math.min(MAX_SACK_BLOCKS, (room - 2) >> 3);
    for (let range = this.reassembly?.recent.newest; range && edges.length < maxEdges; range = range.older) {
      // A block includes the FIN that follows it, or the peer would take the FIN for lost.
      edges.push(range.start, range.end === this.finAt ? range.end + 1 : range.end);
    }
    const option = Buffer.allocUnsafe(2 + 4 * edges.length);
    option[0] = Kind.Sack;
    option[1] = option.length;
    for (const [index, edge] of edges.entries())
      option.writeInt32BE(this.sequence.ackAt(edge), 2 + 4 * index);
    return option;
  }

  /** The furthest position that is acceptable. */
  protected get limit(): number {
    return this.window.edge;
  }

  /** Whether the stream may end here. It is asked when the FIN is next in sequence. */
  protected mayEnd(): boolean {
    return true;
  }

  /** Delivers the next bytes of the stream, after the options that came with them. Returns how many were taken. */
  protected put(bytes: Buffer, _position: number, options: Buffer | undefined): number {
    const { receiveBuffer } = this.user;
    if (options) receiveBuffer.addOptions(options, bytes.length > 0);
    if (bytes.length > 0) receiveBuffer.addData(bytes);
    return bytes.length;
  }

  /**
   * Delivers a segment that begins at RCV.NXT, and returns how much of it was taken. In a run of merged segments, each
   * mark (see lib/engine/layout.ts) places one segment's options before that segment's data.
   */
  private deliver(segment: Segment): number {
    const { user, rcvNxt } = this;
    let delivered = 0;
    let options: Buffer | undefined;
    if (!segment.predicted) {
      // A bare FIN's options wait for the FIN to be accepted.
      options = segment.length > 0 || !segment.has(Flag.Fin) ? segment.applicationOptions() : undefined;
      if (options && !user.wantsOptions) options = undefined;
    } else if (segment.firstMark >= 0 && user.wantsOptions) {
      for (let mark = segment.firstMark; mark >= 0; mark = segment.nextMark(mark)) {
        const offset = segment.markOffset(mark);
        if (options || offset > delivered)
          delivered += this.put(segment.payload(delivered, offset), rcvNxt + delivered, options);
        if (delivered < offset) return delivered;
        options = segment.markOptions(mark);
      }
    }
    if (options || segment.length > delivered)
      delivered += this.put(segment.payload(delivered, segment.length), rcvNxt + delivered, options);
    if (user.receiveBuffer.next) user.notify();
    return delivered;
  }

  /** Keeps the new part of a segment that is out of order, overlaps, or passes the window. */
  private store(segment: Segment, seq: number): void {
    const { host } = this;
    const start = Math.max(seq, this.rcvNxt);
    const end = Math.min(seq + segment.length, this.limit, this.finAt);
    this.noteDuplicate(seq, seq + segment.length);
    if (start >= end) {
      host.counters.drop('outOfWindow');
      return;
    }
    const bytes = segment.payload(start - seq, end - seq);
    // Options go with the segment's first byte, so they are new only if it is.
    const options = start === seq ? segment.applicationOptions() : undefined;
    const held = this.reassembly?.cost ?? 0;
    // The segment that fills the first gap always gets in, so the stream can always move.
    if (
      start > this.rcvNxt &&
      held + costOf(bytes, options) > 2 * this.window.buffer + REASSEMBLY_ALLOWANCE
    ) {
      host.counters.drop('reassemblyFull');
      return;
    }
    this.reassembly ??= new Reassembly();
    const duplicate = this.reassembly.add(start, bytes, options);
    this.duplicate ??= duplicate;
  }

  /** Delivers the data and the FIN that no longer have a gap before them. */
  private advance(): void {
    const { receiveBuffer } = this.user;
    const before = this.rcvNxt;
    for (let piece = this.reassembly?.takeAt(before); piece && this.rcvNxt < this.finAt; piece = piece.next) {
      const length = Math.min(piece.bytes.length, this.finAt - this.rcvNxt);
      const taken = this.put(
        length < piece.bytes.length ? piece.bytes.subarray(0, length) : piece.bytes,
        this.rcvNxt,
        piece.options,
      );
      this.rcvNxt += taken;
      if (taken < length) break;
    }
    if (this.rcvNxt === this.finAt && this.mayEnd()) {
      if (this.finOptions) receiveBuffer.addOptions(this.finOptions);
      receiveBuffer.close();
      this.rcvNxt++;
      this.hasFin = true;
      this.ackAt = this.host.now;
    }
    if (this.hasFin || this.reassembly?.isEmpty) this.reassembly = undefined;
    if (this.rcvNxt > before) this.user.notify();
  }
}
