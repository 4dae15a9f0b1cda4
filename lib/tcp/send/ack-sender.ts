import { alignToWord, Flag, NO_BYTES } from '../../packet/header';
import type { Session } from '../extension/session';
import { type Receiver, shortenSackOption } from '../receive/receiver';
import { ChallengeBudget } from './challenge-budget';
import { type HeaderWriter, joinOptions } from './header-writer';
import type { Sender } from './sender';

function hasOneShotOptions(sessions: readonly Session[]): boolean {
  for (const session of sessions) if (session.oneShotOptions) return true;
  return false;
}

/** Sends the segments without data: ACKs, with as many SACK blocks and options as fit, probes and challenges. */
export class AckSender {
  /** Whether the peer has sent anything beyond its SYN. */
  peerIsSynchronized = false;
  private isHeldBack = false;
  private isAckWanted = false;
  private challenges: ChallengeBudget | undefined = undefined;

  constructor(
    private readonly headers: HeaderWriter,
    private readonly sender: Sender,
    private readonly receiver: Receiver,
  ) {}

  onPeerSynchronized(): void {
    this.peerIsSynchronized = true;
  }

  /** While a SYN/ACK is being delayed, no ACK is sent, since the SYN/ACK will say all that it would. */
  holdBack(isHeldBack: boolean): void {
    this.isHeldBack = isHeldBack;
  }

  /** Makes sure that the next output has an ACK. */
  wantAck(): void {
    this.isAckWanted = true;
  }

  /** Call before a turn's data. One-shot options must be on the next segment, so their ACK goes first. */
  beforeData(now: number): void {
    const { sender, receiver } = this;
    if (this.isAckWanted) receiver.acknowledgeBy(now);
    this.isAckWanted = false;
    if (
      this.headers.sessions.length === 0 ||
      !hasOneShotOptions(this.headers.sessions) ||
      !this.canSendOneShot
    )
      return;
    if (sender.hasUnsent || sender.recovery?.scoreboard.lost) this.send();
  }

  /** Call after a turn's data, to send an ACK if none of that served as one. `isStuck` says that data had to wait. */
  afterData(now: number, isStuck: boolean): void {
    const { receiver, headers } = this;
    const isDue = now >= receiver.ackAt || receiver.owesWindowUpdate;
    const hasOneShot = headers.sessions.length > 0 && hasOneShotOptions(headers.sessions);
    // Long options wait until the peer shows that it has the framing. An idle peer never would, so it is asked.
    if (headers.framing?.ready === false && (isStuck || (isDue && hasOneShot && !this.canSendOneShot)))
      this.probe();
    else if (isDue || (hasOneShot && receiver.ackAt === Infinity && this.canSendOneShot)) this.acknowledge();
  }

  /** Sends an ACK, unless the scheme is withholding them. */
  acknowledge(): void {
    if (this.headers.sessions.at(0)?.withholdsAcks && this.sender.sndMax > 0)
      this.receiver.delayAckUntil(Infinity);
    else this.send();
  }

  /** Sends an ACK at `seq`. `isShort` limits its options to a size that no black hole is thought to drop. */
  send(seq = this.sender.sndMax, isShort = false, isProbe = false): void {
    const { headers, receiver, sender } = this;
    if (this.isHeldBack) return;
    if (
      headers.sessions.length === 0 &&
      !receiver.hasSackBlocks &&
      sender.sendBuffer.segmentOptions.length === 0
    ) {
      headers.sendWithoutData(seq, receiver.rcvNxt, Flag.Ack, receiver.onAckSent());
      return;
    }
    const mss = isShort ? sender.pathMss.safeMss : sender.pathMss.ackMss(headers.host.now);
    if (seq === sender.sndMax && sender.sendOptionsOnlyFrame(mss)) return;
    const options = this.takeOptions(seq, mss, isProbe);
    headers.sendWithoutData(seq, receiver.rcvNxt, Flag.Ack, receiver.onAckSent(), options, isProbe);
  }

  /**
   * Sends a probe, whose old sequence number draws an ACK (RFC 9293 3.8.4). A peer that may have lost the final ACK of
   * the handshake is sent that first.
   */
  probe(): void {
    if (!this.peerIsSynchronized) this.send(this.sender.sndMax, true);
    this.send(this.sender.sndUna - 1, true, true);
  }

  /**
   * Sends a challenge ACK (RFC 5961 3.2) if the budget allows. For `isSparing`, see `ChallengeBudget.takeSparingly`.
   */
  challenge(isSparing = false): void {
    if (this.mayChallenge(isSparing)) this.send(this.sender.sndMax, true, true);
  }

  /** Takes one challenge from the budget, if there is one left. */
  mayChallenge(isSparing = false): boolean {
    const { host } = this.headers;
    this.challenges ??= new ChallengeBudget();
    return isSparing ? this.challenges.takeSparingly(host, this.sender.rtt.srtt) : this.challenges.take(host);
  }

  /** Whether some session's one-shot options would go if an ACK were sent now. */
  private get canSendOneShot(): boolean {
    const { headers, sender } = this;
    return headers.sessions.some(
      ({ oneShotOptions: options }) =>
        options &&
        (options.length <= headers.ordinaryRoom ||
          sender.carriesOptionsOnlyFrames ||
          (headers.framing?.ready && sender.safeLength(sender.sndMax, 0, alignToWord(options.length)) >= 0)),
    );
  }

  /** Returns as much as fits of the one-shot options, then the SACK blocks, then the application's segment options. */
  private takeOptions(seq: number, mss: number, isProbe: boolean): Buffer {
    const { headers, receiver, sender } = this;
    const { ordinaryRoom } = headers;
    // A probe must draw a reset from a peer that has forgotten the connection.
    const mayExtend = headers.framing?.ready && !(isProbe && headers.framing.isDroppedByOthers);
    const longest = mayExtend ? Math.max(headers.optionRoom(mss, false), ordinaryRoom) : ordinaryRoom;
    // To a device that merges segments, an extension area is data that follows what we last sent.
    const fits = (bytes: number): boolean =>
      bytes <= ordinaryRoom || (bytes <= longest && sender.safeLength(seq, 0, alignToWord(bytes)) >= 0);
    let options = NO_BYTES;
    for (const session of headers.sessions) {
      const { oneShotOptions } = session;
      if (!oneShotOptions || seq < sender.sndUna || !fits(options.length + oneShotOptions.length)) continue;
      options = joinOptions(options, oneShotOptions);
      session.onOneShotSent?.();
    }
    let sack = receiver.takeSackOption(longest - options.length);
    if (sack.length > 0 && !fits(options.length + sack.length))
      sack = shortenSackOption(sack, ordinaryRoom - options.length);
    options = joinOptions(options, sack);
    const { segmentOptions } = sender.sendBuffer;
    return segmentOptions.length > 0 && fits(options.length + segmentOptions.length)
      ? joinOptions(options, segmentOptions)
      : options;
  }
}
