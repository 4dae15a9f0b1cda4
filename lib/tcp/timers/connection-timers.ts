// This folder has the timers that deal with a silent peer, one in each file. Start with `ConnectionTimers`, which
// runs them all, together with the retransmission timer.
import type { Failure } from '../common/failure';
import type { Receiver } from '../receive/receiver';
import type { Recovery } from '../recovery/recovery';
import type { AckSender } from '../send/ack-sender';
import { lookForBlackHole } from '../send/black-hole';
import type { HeaderWriter } from '../send/header-writer';
import type { Sender } from '../send/sender';
import { AckRepeatTimer } from './ack-repeat-timer';
import { AdvisoryReset } from './advisory-reset';
import { type KeepAlive, KeepAliveTimer } from './keep-alive';
import { PersistTimer } from './persist-timer';
import { UserTimeout } from './user-timeout';

const LOST_BYTES: Failure = {
  code: 'EFAULT',
  detail:
    'a written buffer was transferred or shrunk before the peer had it, which "immutableWrites" forbids.',
};

/**
 * All the timers of a connection. The scheduler has one entry for them, at `deadline`. Those of loss recovery, pacing
 * and the delayed ACK belong to their parts, and are only consulted here.
 */
export class ConnectionTimers {
  private readonly userTimeout: UserTimeout;
  private persist: PersistTimer | undefined = undefined;
  private keepAlive: KeepAliveTimer | undefined = undefined;
  private ackRepeat: AckRepeatTimer | undefined = undefined;
  private advisoryReset: AdvisoryReset | undefined = undefined;
  /** Nothing gives up before this, because a blocked event loop may be why the peer seems silent. */
  private graceEndsAt: number | undefined = undefined;

  constructor(
    private readonly parts: Readonly<{
      headers: HeaderWriter;
      receiver: Receiver;
      sender: Sender;
      acks: AckSender;
    }>,
    private readonly user: { readonly keepAlive: KeepAlive; readonly released: boolean },
    userTimeout: number | undefined,
    private heardAt: number,
  ) {
    this.userTimeout = new UserTimeout(userTimeout);
  }

  get deadline(): number {
    const { sender, receiver } = this.parts;
    return Math.min(
      sender.recovery?.deadline ?? Infinity,
      receiver.ackAt,
      this.persist?.dueAt ?? Infinity,
      this.giveUpAt,
      this.keepAlive?.probeAt ?? Infinity,
      this.ackRepeat?.dueAt ?? Infinity,
      this.advisoryReset?.probeAt ?? Infinity,
    );
  }

  /** Whether the peer has been silent for too long. */
  hasExpired(now: number): boolean {
    this.updateKeepAlive();
    return now >= this.giveUpAt;
  }

  /** Keeps the connection from timing out before `time`. Retransmission goes on meanwhile. */
  waitUntil(time: number): void {
    this.graceEndsAt = time;
    this.ackRepeat?.waitUntil(time);
  }

  setUserTimeout(duration: number): void {
    this.userTimeout.setDuration(duration);
  }

  /** Repeats an ACK for as long as a session awaits an answer. */
  startAckRepeat(now: number): void {
    const { headers, sender } = this.parts;
    this.ackRepeat = new AckRepeatTimer(headers.sessions, sender.rtt.rto, now);
  }

  /** Starts to probe the peer, unless that is under way. Returns true if the probes so far have drawn only resets. */
  onAdvisoryReset(now: number): boolean {
    this.advisoryReset ??= new AdvisoryReset(this.parts.sender.rtt.rto, now);
    return this.advisoryReset.isConfirmed;
  }

  /** Call for each acceptable segment, after the sender has seen it. */
  onHeard(isProgress: boolean, windowWasClosed: boolean, now: number): void {
    const { sender } = this.parts;
    this.heardAt = now;
    this.keepAlive?.onHeard();
    this.advisoryReset = undefined;
    if (windowWasClosed && sender.sndWnd > 0) {
      this.persist = undefined;
      // The peer refused what timed out because its window was closed, so that need not wait for the next timeout.
      if (sender.recovery?.timeouts) sender.recovery.resendInFlight();
    }
    // A peer that answers with a closed window is alive, however long that lasts (RFC 9293 3.8.6.1).
    if (isProgress || sender.sndWnd === 0 || sender.sndUna === sender.sndNxt)
      this.userTimeout.onAnswer(isProgress);
  }

  /** Call after each turn's data. Returns true if data has just begun to wait with nothing in flight. */
  onOutput(now: number): boolean {
    const { sender } = this.parts;
    if (sender.sndUna < sender.sndNxt && sender.sndWnd > 0) this.userTimeout.awaitAnswer(now);
    if (this.user.released) this.userTimeout.onOrphaned(now);
    if (this.keepAlive || this.user.keepAlive.enable) this.updateKeepAlive();
    if (
      sender.sndUna < sender.sndNxt ||
      !sender.hasUnsent ||
      (sender.recovery?.paceAt ?? Infinity) < Infinity
    ) {
      this.persist = undefined;
      return false;
    }
    if (this.persist) return false;
    this.persist = new PersistTimer(sender.rtt.rto, now);
    return true;
  }

  /** Does what each timer that is due asks for. Returns a failure if the connection cannot go on. */
  run(now: number): Failure | undefined {
    const { sender, acks } = this.parts;
    if (this.ackRepeat?.fire(now)) acks.send(sender.sndUna, true);
    sender.freeIfIdle(now);
    const { recovery } = sender;
    if (sender.sndUna < sender.sndNxt) recovery?.recheck(sender.sndUna, sender.sndNxt, now);
    if (recovery && now >= recovery.probeAt) sender.sendLossProbe(recovery, now);
    else if (recovery && now >= recovery.rtoAt) {
      const failure = this.onRetransmissionTimeout(recovery, now);
      if (failure) return failure;
    }
    // A short segment goes now if the window has any room (RFC 9293 3.8.6.2.1). Otherwise the window is probed.
    if (this.persist && now >= this.persist.dueAt && sender.sendNew(1, true, now) === 0) {
      acks.probe();
      this.userTimeout.awaitAnswer(now);
      this.persist.onProbeSent(now);
    }
    for (const timer of [this.advisoryReset, this.keepAlive]) {
      if (!timer || now < timer.probeAt) continue;
      acks.probe();
      timer.onProbeSent(now);
    }
    return undefined;
  }

  private get giveUpAt(): number {
    const giveUpAt = Math.min(
      this.userTimeout.giveUpAt(this.parts.sender),
      this.keepAlive?.giveUpAt ?? Infinity,
      this.ackRepeat?.giveUpAt ?? Infinity,
    );
    return Math.max(giveUpAt, this.graceEndsAt ?? -Infinity);
  }

  private updateKeepAlive(): void {
    const { sender } = this.parts;
    const { keepAlive } = this.user;
    if (keepAlive.enable) this.keepAlive ??= new KeepAliveTimer();
    this.keepAlive?.update(keepAlive, sender.sndUna === sender.sndNxt && !sender.hasUnsent, this.heardAt);
  }

  /** Follows RFC 6298 5.4 to 5.6. A timeout behind a closed window is no sign of congestion, or of a black hole. */
  private onRetransmissionTimeout(recovery: Recovery, now: number): Failure | undefined {
    const { sender, acks } = this.parts;
    if (sender.sendBuffer.hasLostBytes) return LOST_BYTES;
    const isCongestion = sender.sndWnd > 0;
    this.userTimeout.awaitAnswer(now);
    const finding = isCongestion ? lookForBlackHole(sender, recovery, now) : undefined;
    if (typeof finding === 'object') return finding;
    if (finding === 'probe') acks.probe();
    recovery.onTimeout(sender.sndUna, sender.sndNxt, isCongestion, now);
    return undefined;
  }
}
