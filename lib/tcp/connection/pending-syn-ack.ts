import { ORDINARY_OPTION_BYTES } from '../../packet/header';
import { ACK_DELAY, backOff, INITIAL_RTO, PASSIVE_OPEN_TIMEOUT } from '../common/timing';
import { MAX_PENDING_BYTES, type SynDraft } from '../extension/syn-draft';
import type { SendBuffer } from '../stream/send-buffer';
import type { Parts } from './parts';

/** A reply that has begun is given this long to end, so that its FIN can go with it. */
const FIN_DELAY = 1;

/** What is left of the handshake: it can still build and send the SYN/ACK. */
export interface SynAckSender {
  /** The furthest position that a SYN/ACK has carried. */
  readonly sent: number;
  compose(isAnswer: true, sendBuffer: SendBuffer): SynDraft;
  send(draft: SynDraft, ack: number): void;
}

/** Sends and repeats the SYN/ACK of a connection that has started without waiting for the final ACK. */
export class PendingSynAck {
  dueAt: number;
  giveUpAt: number;
  private rto = INITIAL_RTO;
  private sends = 0;

  constructor(
    private readonly syn: SynAckSender,
    /** Whether the opening is 'halfSynchronized', and not just 'atOnce'. See `Opening`. */
    readonly isTransaction: boolean,
    now: number,
    /** Runs when our SYN has been acknowledged, or the connection has ended. */
    readonly onEnd: (() => void) | undefined,
  ) {
    // RFC 1644 4.2 delays the SYN/ACK as an ACK would be, in the hope that it can carry the reply.
    this.dueAt = now + (isTransaction ? ACK_DELAY : 0);
    this.giveUpAt = now + PASSIVE_OPEN_TIMEOUT;
  }

  get hasBeenSent(): boolean {
    return this.sends > 0;
  }

  /** Has the SYN/ACK sent with the next output. */
  hurry(now: number): void {
    this.dueAt = now;
  }

  /** Puts off giving up. */
  waitUntil(time: number): void {
    this.giveUpAt = Math.max(this.giveUpAt, time);
  }

  /** Sends the SYN/ACK if it is due, or if the application has written its `reply`. */
  output(parts: Parts, reply: SendBuffer, now: number): void {
    if (this.sends === 0) this.dueAt = Math.min(this.dueAt, firstDueAt(parts, reply, now));
    if (now < this.dueAt) return;
    this.send(parts, reply);
    if (this.sends++ > 0) {
      parts.headers.host.counters.addRetransmits(1);
      this.rto = backOff(this.rto);
    }
    this.dueAt = Math.min(now + this.rto, this.giveUpAt);
  }

  private send({ sender, receiver, headers, acks }: Parts, reply: SendBuffer): void {
    const { syn } = this;
    const isFirst = this.sends === 0;
    const draft = syn.compose(true, reply);
    // A SYN/ACK in a scheme's own form goes without data. In the end so does any, in case the data is why it is lost.
    const isOrdinary = !draft.wrap && draft.dataOffset === undefined;
    if (isOrdinary && (isFirst ? sender.sndNxt === 0 : this.isTransaction && this.sends === 1)) {
      draft.data = draft.pending().subarray(0, isFirst ? sender.sndWnd : syn.sent);
      // Linux's connection tracking rejects SYN with FIN, so only the peer's own FIN shows that the path takes it.
      draft.fin =
        receiver.hasFin && draft.endsAt(draft.data.length) && (isFirst || syn.sent > draft.data.length);
      draft.segmentLimit = sender.pathMss.mss;
    }
    receiver.onAckSent();
    syn.send(draft, headers.sequence.ackAt(receiver.rcvNxt));
    sender.adopt(syn.sent);
    acks.holdBack(false);
  }
}

/** When waiting for the reply stops being of use, if that is known. */
function firstDueAt({ sender, receiver }: Parts, reply: SendBuffer, now: number): number {
  // The peer has sent all that it may before it hears from us, so the request will not end.
  const mostEarly = sender.carriesLongOptions
    ? sender.pathMss.mss - ORDINARY_OPTION_BYTES
    : MAX_PENDING_BYTES;
  if (!receiver.hasFin && receiver.rcvNxt >= mostEarly) return now;
  if (!sender.hasUnsent && sender.sndNxt === 0) return Infinity;
  return now + (receiver.hasFin && !reply.ended ? FIN_DELAY : 0);
}
