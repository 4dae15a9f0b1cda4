import { ORDINARY_OPTION_BYTES } from '../../packet/header';
import type { EarlyTerms } from '../extension/negotiation';
import { MAX_PENDING_BYTES } from '../extension/syn-draft';
import type { SynSender } from '../handshake/syn-sender';
import { backOff, INITIAL_RTO } from '../recovery/rtt';
import type { Connection } from './connection';

/** A peer that has gone silent gets five more SYN/ACKs. */
export const PASSIVE_TIMEOUT = 63_000;
/** A reply that has begun is given this long to end, so that its FIN can go with it. */
const FIN_DELAY = 1;

/** The SYN/ACK of a connection that has started without waiting for the final ACK: a half-synchronized one. */
export class PendingSynAck {
  /** When the SYN/ACK is next due. */
  dueAt: number;
  giveUpAt: number;
  private rto = INITIAL_RTO;
  private sends = 0;

  constructor(
    private readonly syn: SynSender,
    readonly terms: EarlyTerms,
    now: number,
    /** Runs when the SYN has been acknowledged, or the connection has ended. */
    readonly onEnd: (() => void) | undefined,
  ) {
    this.dueAt = now + terms.delay;
    this.giveUpAt = now + PASSIVE_TIMEOUT;
  }

  get hasBeenSent(): boolean {
    return this.sends > 0;
  }

  /** The peer has repeated its SYN. */
  hurry(now: number): void {
    this.dueAt = now;
  }

  /** Sends the SYN/ACK if it is due, or if the reply is ready. */
  output(connection: Connection, now: number): void {
    const { sender, receiver } = connection;
    if (this.sends === 0 && (sender.hasUnsent || sender.sndNxt > 0)) {
      const mayEndSoon = receiver.hasFin && !connection.endpoint.sendBuffer.ended;
      this.dueAt = Math.min(this.dueAt, now + (mayEndSoon ? FIN_DELAY : 0));
    }
    // The peer has sent all that it may before it hears from us, so no reply can come.
    const mostEarly = connection.scheme ? sender.pathMss.mss - ORDINARY_OPTION_BYTES : MAX_PENDING_BYTES;
    if (this.sends === 0 && !receiver.hasFin && receiver.rcvNxt >= mostEarly) this.dueAt = now;
    if (now < this.dueAt) return;
    this.send(connection);
    if (this.sends++ > 0) {
      connection.host.retransmits++;
      this.rto = backOff(this.rto);
    }
    this.dueAt = Math.min(now + this.rto, this.giveUpAt);
  }

  private send({ sender, receiver, headers, endpoint }: Connection): void {
    const { syn } = this;
    const isFirst = this.sends === 0;
    const draft = syn.compose(true, endpoint.sendBuffer);
    // A SYN/ACK in a scheme's own form goes without data. In the end so does any, in case the data is why it is lost.
    if (
      !draft.wrap &&
      draft.dataOffset === undefined &&
      (isFirst ? sender.sndNxt === 0 : this.terms.isPersistent && this.sends === 1)
    ) {
      draft.data = draft.pending().subarray(0, isFirst ? sender.sndWnd : syn.sent);
      // Linux's connection tracking rejects SYN with FIN, so only the peer's own FIN shows that the path takes it.
      draft.fin =
        receiver.hasFin && draft.endsAt(draft.data.length) && (isFirst || syn.sent > draft.data.length);
      draft.segmentLimit = sender.pathMss.mss;
    }
    receiver.acknowledge();
    syn.send(draft, headers.ackAt(receiver.rcvNxt));
    sender.adopt(syn.sent);
  }
}
