import { MAX_WINDOW_FIELD } from '../../packet/header';
import type { ReceiveBuffer } from '../stream/receive-buffer';

const INITIAL_BUFFER = 256 << 10;
/**
 * The buffer grows to this many round trips of data, which allows for a sender that doubles its rate before our
 * measurement is a round trip old.
 */
const GROWTH_HEADROOM = 4;
const MIN_TUNING_PERIOD = 1;
/** Even on the shortest path, the buffer must cover a short pause of either end. */
const MIN_RTT = 0.25;
/** The RTT to assume when none has been measured. */
const ASSUMED_RTT = 100;

/** The receive window is the free part of a buffer, which grows with the path's bandwidth-delay product. */
export class ReceiveWindow {
  /** The size of the buffer, which is RCV.BUFF in RFC 9293 3.8.6.2.2. */
  buffer = 0;
  private largestBuffer = 0;
  private tunedAt: number | undefined = undefined;
  private takenWhenTuned = 0;
  private shortestEcho: number | undefined = undefined;
  private lastField = 1;

  /** `edge` is the furthest position ever offered, which stays acceptable (RFC 7323 2.4). */
  constructor(
    private readonly receiveBuffer: ReceiveBuffer,
    public edge: number,
    private shift: number,
    private readonly mss: number,
    limit: number,
  ) {
    this.scale(shift, limit);
  }

  /** Sets the window scale. The buffer may grow to what that scale can advertise, or to `limit` if that is less. */
  scale(shift: number, limit: number): void {
    this.shift = shift;
    this.largestBuffer = Math.min(limit, MAX_WINDOW_FIELD << shift);
    this.buffer = Math.min(INITIAL_BUFFER, this.largestBuffer);
  }

  /**
   * Whether a stalled reader holds too many options. They are outside sequence space, so the window cannot bound them.
   */
  get overloaded(): boolean {
    return this.receiveBuffer.stalled && this.receiveBuffer.optionCost > 2 * this.buffer;
  }

  /** The window field for a segment that is being sent. */
  advertise(rcvNxt: number): number {
    this.edge += this.gain(rcvNxt);
    this.lastField =
      this.receiveBuffer.stalled && this.overloaded ? 0 : Math.max(0, this.edge - rcvNxt) >> this.shift;
    return this.lastField;
  }

  /** Moves the right edge past the data of a SYN, which came before any window was offered. */
  widen(bytes: number): void {
    this.edge += bytes;
  }

  /**
   * Moves the right edge to make up for bytes before `rcvNxt` that take no buffer, such as framing. `advertise` may
   * already have allowed for them.
   */
  refund(bytes: number, rcvNxt: number): void {
    this.edge = Math.max(this.edge, Math.min(this.edge + bytes, rcvNxt + this.free));
  }

  /** Whether the reader has freed enough to tell the peer without being asked. */
  deservesUpdate(rcvNxt: number): boolean {
    const offered = this.edge - rcvNxt;
    // The peer needs no news while it can still use more than half the buffer.
    if ((2 * offered > this.buffer && this.lastField > 0) || this.overloaded) return false;
    const gain = this.gain(rcvNxt);
    return (gain > 0 && gain >= offered) || (this.lastField === 0 && offered >> this.shift > 0);
  }

  /** Takes an RTT from an echoed timestamp. An end that only receives has no other measure after the handshake. */
  noteEcho(milliseconds: number): void {
    if (milliseconds < (this.shortestEcho ?? Infinity)) this.shortestEcho = milliseconds;
  }

  /**
   * Grows the buffer to what the application reads in a few round trips. The shortest RTT is used, since the others
   * include time spent in queues.
   */
  tune(now: number, minRtt: number): void {
    if (GROWTH_HEADROOM * (this.receiveBuffer.taken - this.takenWhenTuned) <= this.buffer) return;
    const measured = Math.min(minRtt, this.shortestEcho ?? Infinity);
    const rtt = measured === Infinity ? ASSUMED_RTT : Math.max(measured, MIN_RTT);
    const elapsed = now - (this.tunedAt ?? -Infinity);
    if (elapsed < Math.max(rtt, MIN_TUNING_PERIOD)) return;
    const perRtt = ((this.receiveBuffer.taken - this.takenWhenTuned) * rtt) / elapsed;
    this.buffer = Math.min(this.largestBuffer, Math.max(this.buffer, Math.ceil(GROWTH_HEADROOM * perRtt)));
    this.tunedAt = now;
    this.takenWhenTuned = this.receiveBuffer.taken;
  }

  private get free(): number {
    return Math.max(0, this.buffer - this.receiveBuffer.length - this.receiveBuffer.optionCost);
  }

  /** How far the right edge can move. To avoid silly window syndrome, RFC 9293 3.8.6.2.2 allows no small steps. */
  private gain(rcvNxt: number): number {
    // In a framed stream RCV.NXT may have passed the edge, which must not follow it.
    const { free } = this;
    const gain = free === 0 ? 0 : rcvNxt + free - this.edge;
    return gain >= Math.min(this.buffer / 2, this.mss) ? gain : 0;
  }
}
