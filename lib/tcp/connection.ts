import { FlowField, FlowMode, FramingFormat } from '../engine/layout';
import type { Segment } from '../engine/segment';
import type { Path } from '../wire/address';
import { alignToWord, Flag, NO_BYTES } from '../wire/header';
import type { IcmpError } from '../wire/icmp';
import { admit } from './admission';
import { Emitter, optionRoom, RESERVED_PAYLOAD } from './emitter';
import type { Endpoint } from './endpoint';
import type { Declined, Extension, Session } from './extension';
import { Flow, type State } from './flow';
import type { Host } from './host';
import { PathMss } from './path-mss';
import { ReceiveWindow } from './receive-window';
import { Receiver, shortenSackOption } from './receiver';
import { Recovery } from './recovery/recovery';
import { RttEstimator } from './recovery/rtt';
import { Sender } from './sender';
import type { Failure, Settings } from './settings';
import { TimeWait } from './time-wait';
import type { Timestamps } from './timestamps';
import { Watchdog } from './watchdog';

/** Timeouts in a row before full segments are suspected of being too big. */
const BLACK_HOLE_TIMEOUTS = 2;
/** A bare FIN keeps the process alive through this many timeouts. */
const FIN_HOLD_TIMEOUTS = 4;

/** All that a handshake settles. A connection can be built from this alone. */
export interface Agreement {
  readonly settings: Settings;
  readonly iss: number;
  readonly irs: number;
  readonly mss: number;
  /** Undefined without window scaling. */
  readonly sndShift: number | undefined;
  readonly rcvShift: number | undefined;
  /** The window that our SYN offered. */
  readonly rcvWnd: number;
  readonly sack: boolean;
  readonly timestamps: Timestamps | undefined;
  readonly sessions: readonly Session[];
  readonly declined: Declined;
  /** In Latin-1. Undefined behind a SYN cookie. */
  readonly peerSynOptions: string | undefined;
  /** Negative if the handshake could not be timed. */
  readonly rtt: number;
  readonly synTimedOut: boolean;
}

/** The synchronized states of RFC 9293, up to TIME-WAIT. */
export class Connection extends Flow {
  state: State = 'ESTABLISHED';
  readonly emitter: Emitter;
  readonly receiver: Receiver;
  readonly sender: Sender;
  /** The extension that frames segments, if any. */
  readonly scheme: Extension | undefined;
  private readonly watchdog: Watchdog;
  /** The latest ICMP error, reported in place of a timeout (RFC 9293 3.9.2.2). */
  private softError: string | undefined = undefined;
  /** Why the options of the latest segment got it dropped, if they did. It may explain a timeout. */
  rejection: string | undefined = undefined;
  private peerIsSynchronized = false;
  private holdsProcess = false;

  constructor(
    host: Host,
    path: Path,
    readonly agreement: Agreement,
    private readonly endpoint: Endpoint,
  ) {
    super(host, path);
    const { settings, mss } = agreement;
    const framed = agreement.sessions.find(({ framing }) => framing);
    this.scheme = framed?.extension;
    this.emitter = new Emitter(
      host,
      path,
      agreement.iss,
      agreement.irs,
      agreement.timestamps,
      framed?.framing,
    );

    const { receiveBufferBytes } = host.limits;
    const window = new ReceiveWindow(
      endpoint.inbox,
      agreement.rcvWnd,
      agreement.rcvShift ?? 0,
      mss,
      receiveBufferBytes,
    );
    this.receiver = new Receiver(this.emitter, endpoint, window, mss);

    const rtt = new RttEstimator(agreement.synTimedOut);
    if (agreement.rtt >= 0 && !agreement.synTimedOut) rtt.add(agreement.rtt, 1, host.now);
    const congestion = new settings.congestionControl();
    // RFC 5681 3.1.
    if (agreement.synTimedOut) congestion.restart(1);
    const recovery = new Recovery(this.emitter, congestion, rtt, agreement.sack);
    const pathMss = new PathMss(mss, path.remote, host.headerBytes(path));
    this.sender = new Sender(
      this.emitter,
      endpoint,
      this.receiver,
      recovery,
      pathMss,
      agreement.sndShift ?? 0,
    );
    this.watchdog = new Watchdog(endpoint, this.sender, settings.userTimeout, host.now);
  }

  /** Takes over from the handshake, with the segment that completed it. */
  start(segment: Segment): void {
    if (segment.has(Flag.Syn)) this.receiver.ackAt = this.host.now;
    const tooLarge = this.endpoint.attach(this, this.optionRoomAt(this.agreement.mss));
    if (tooLarge) this.abort(tooLarge);
    else this.process(segment);
  }

  onSegment(segment: Segment): void {
    if (segment.predicted || admit(this, segment)) this.process(segment);
  }

  /** RFC 5927 4.1: only an error that quotes data in flight is believed. */
  onIcmp({ code, seq, mtu }: IcmpError): void {
    const { sender, host } = this;
    const position = this.emitter.sentPosition(seq, sender.sndUna);
    if (position < sender.sndUna || position >= sender.sndNxt) {
      host.drop('icmpIgnored');
    } else if (code === 'EMSGSIZE') {
      if (sender.pathMss.onTooBig(mtu, host.now)) sender.recovery.resendInFlight();
      this.wantOutput();
    } else if (code === 'ECONNREFUSED' && this.path.udpPort !== 0) {
      // No stack is there any more to send a reset.
      this.onReset();
    } else {
      this.softError = code;
    }
  }

  onTimer(): void {
    const { sender, watchdog } = this;
    const { recovery } = sender;
    const { now } = this.host;
    if (now >= watchdog.giveUpAt) {
      const detail =
        this.rejection &&
        `segments were dropped as ${this.rejection}, so a device on the path may be altering them.`;
      this.abort({ code: this.softError ?? 'ETIMEDOUT', detail });
      return;
    }
    recovery.recheck(sender.sndUna, sender.sndNxt, now);
    if (now >= recovery.probeAt) sender.sendLossProbe(now);
    else if (now >= recovery.rtoAt) this.onRetransmissionTimeout(now);
    // RFC 9293 3.8.6.2.1, rule 4, or else 3.8.6.1.
    if (now >= watchdog.persistAt && sender.sendNew(1, true) === 0) {
      this.sendProbe();
      watchdog.onPersistProbe(now);
    }
    if (now >= watchdog.keepAliveAt) {
      this.sendProbe();
      watchdog.onKeepAliveProbe(now);
    }
    this.wantOutput();
  }

  wantOutput(): void {
    this.host.scheduler.wantOutput(this);
  }

  output(): void {
    const { sender, receiver, watchdog, host } = this;
    const { now } = host;
    this.emitter.typeOfService = this.endpoint.typeOfService;
    if (sender.pathMss.hasChanged && !this.fitOptionsToPath(now)) return;
    sender.output(now);
    if (sender.finSent && this.state === 'ESTABLISHED') this.state = 'FIN-WAIT-1';
    else if (sender.finSent && this.state === 'CLOSE-WAIT') this.state = 'LAST-ACK';

    receiver.window.tune(now, sender.recovery.rtt.minRtt);
    // An idle peer would never show that the framing works, so it is asked.
    if (watchdog.review(now) && this.emitter.framing?.ready === false) this.sendProbe();
    else if (now >= receiver.ackAt || (!receiver.hasFin && receiver.window.deservesUpdate(receiver.rcvNxt)))
      this.sendAck();

    const finPending =
      this.endpoint.outbox.ended && !sender.finAcked && sender.recovery.timeouts < FIN_HOLD_TIMEOUTS;
    this.holdProcess(this.endpoint.outbox.length > 0 || finPending);
    host.scheduler.timers.fireBy(
      this,
      Math.min(sender.recovery.deadline, sender.paceAt, receiver.ackAt, watchdog.deadline),
    );
    this.predict();
  }

  sendAck(seq = this.sender.sndNxt): void {
    const { emitter, receiver } = this;
    const { segmentOptions } = this.endpoint.outbox;
    const { ordinaryRoom } = emitter;
    let room = emitter.framing?.ready
      ? Math.max(this.optionRoomAt(this.sender.pathMss.mss), ordinaryRoom)
      : ordinaryRoom;
    let sack = this.agreement.sack ? receiver.takeSackOption(room) : NO_BYTES;
    const wanted = sack.length + (sack.length + segmentOptions.length <= room ? segmentOptions.length : 0);
    // To a device that merges segments, an extension area is data that follows what we last sent.
    if (wanted > ordinaryRoom && this.sender.safeLength(seq, 0, alignToWord(wanted)) < 0) {
      room = ordinaryRoom;
      sack = shortenSackOption(sack, room);
    }
    const options = sack.length + segmentOptions.length <= room ? segmentOptions : NO_BYTES;
    emitter.sendEmpty(seq, receiver.rcvNxt, Flag.Ack, receiver.acknowledge(), sack, options);
  }

  challenge(): void {
    if (this.emitter.mayChallenge()) this.sendAck();
  }

  onReset(): void {
    // As in Linux, a reset after the peer's FIN is an error only for a writer.
    this.finish({ code: this.receiver.hasFin ? 'EPIPE' : 'ECONNRESET' });
  }

  /** The ABORT call (RFC 9293 3.10.5). */
  abort(failure?: Failure): void {
    if (this.slot < 0) return;
    this.sendReset();
    this.finish(failure);
  }

  /** Ends a connection whose path cannot carry `extension`. */
  abandon(extension: Extension, why: string): void {
    this.sendReset();
    this.leave();
    this.endpoint.retryWithout(extension, why, this.sender.sndNxt === 0 && this.receiver.rcvNxt === 0);
  }

  shutDown(orderly = false): void {
    const { outbox, inbox } = this.endpoint;
    if (orderly && inbox.length === 0) outbox.ended = true;
    this.sender.output(this.host.now);
    // A peer that has all our data and our FIN may still be reading them.
    if (this.sender.finSent && outbox.length === 0) this.finish();
    else this.abort();
  }

  private optionRoomAt(mss: number): number {
    return optionRoom(mss, this.emitter.timestamps !== undefined, this.scheme ? [this.scheme] : []);
  }

  /** Steps 5 to 8 of RFC 9293 3.10.7.4, for a segment that was predicted or admitted. */
  private process(segment: Segment): void {
    const { emitter, receiver, sender, endpoint } = this;
    const { now } = this.host;
    const seq = emitter.receivedPosition(segment.seq, receiver.rcvNxt);
    const ack = emitter.sentPosition(segment.ack, sender.sndUna);
    const textAt = segment.has(Flag.Syn) ? seq + 1 : seq;
    if (!segment.predicted) for (const session of this.agreement.sessions) session.onAccepted?.(segment);
    // RFC 7323 4.3.
    if (seq <= receiver.lastAckSent) emitter.timestamps?.record(segment, now);

    const progress = ack > sender.sndUna;
    const windowWasClosed = sender.sndWnd === 0;
    if (ack >= sender.sndUna) sender.onAck(segment, seq, ack);
    if (windowWasClosed && sender.sndWnd > 0) {
      this.watchdog.persistAt = Infinity;
      if (sender.recovery.timeouts > 0) sender.recovery.resendInFlight();
    }
    if (progress) this.softError = undefined;
    this.rejection = undefined;
    this.peerIsSynchronized ||= !segment.has(Flag.Syn);
    this.watchdog.onHeard(progress, now);

    // RFC 9293 3.6.1: nobody will read this.
    if (endpoint.released && segment.length > 0 && textAt + segment.length > receiver.rcvNxt) {
      this.abort();
      return;
    }
    if (segment.length > 0 && emitter.timestamps)
      receiver.window.noteEcho(emitter.timestamps.elapsed(segment, now));
    if (receiver.receive(segment, textAt)) this.sendAck();
    this.advanceState();
    if (this.slot < 0) return;
    this.wantOutput();
    this.predict();
  }

  private advanceState(): void {
    const { finAcked } = this.sender;
    const { hasFin } = this.receiver;
    if (this.state === 'ESTABLISHED') {
      if (hasFin) this.state = this.sender.finSent ? 'CLOSING' : 'CLOSE-WAIT';
    } else if (this.state === 'LAST-ACK') {
      if (finAcked) this.finish();
    } else if (finAcked && hasFin) {
      this.enterTimeWait();
    } else if (this.state === 'FIN-WAIT-1' && (finAcked || hasFin)) {
      this.state = finAcked ? 'FIN-WAIT-2' : 'CLOSING';
    }
  }

  private enterTimeWait(): void {
    const { host, receiver } = this;
    if (receiver.ackAt !== Infinity) this.sendAck();
    if (host.timeWaits >= host.limits.timeWait) {
      host.drop('timeWaitFull');
    } else if (!host.ports.isInTheWay(this.path.localPort)) {
      new TimeWait(this.emitter, this.agreement.sessions, this.sender.sndNxt, receiver.rcvNxt).resume(this);
    }
    this.finish();
  }

  private onRetransmissionTimeout(now: number): void {
    const { sender } = this;
    const { recovery, pathMss } = sender;
    const congested = sender.sndWnd > 0;
    const head = recovery.scoreboard.spans.lowest;
    this.watchdog.awaitAnswer(now);
    if (
      congested &&
      recovery.timeouts >= BLACK_HOLE_TIMEOUTS &&
      head &&
      2 * (head.end - head.start) > head.segmentSize
    ) {
      pathMss.onBlackHole(now);
    }
    recovery.onTimeout(sender.sndUna, sender.sndNxt, congested, now);
  }

  /** Returns false if options that were accepted can no longer be sent, and the connection has ended. */
  private fitOptionsToPath(now: number): boolean {
    const { endpoint, sender } = this;
    const { pathMss } = sender;
    if (sender.hasUnsent && sender.recovery.timeouts === 0) pathMss.age(now);
    const tooLarge = endpoint.limitOptions(this.optionRoomAt(pathMss.known), this.agreement.declined);
    const needed = this.emitter.optionBytes(
      endpoint.outbox.optionBytesNeeded(this.optionRoomAt(pathMss.mss)),
      true,
    );
    pathMss.guessAtLeast(needed + RESERVED_PAYLOAD);
    if (!tooLarge || needed < pathMss.mss) return true;
    this.abort(tooLarge);
    return false;
  }

  /** An old sequence number draws an ACK. A peer that lost the handshake's last ACK needs that first. */
  private sendProbe(): void {
    if (!this.peerIsSynchronized) this.sendAck();
    this.sendAck(this.sender.sndUna - 1);
  }

  private sendReset(): void {
    this.emitter.sendEmpty(this.sender.sndNxt, this.receiver.rcvNxt, Flag.Rst | Flag.Ack, 0);
    this.host.scheduler.wantFlush();
  }

  /** Tells C++ what to expect next. */
  private predict(): void {
    const { emitter, receiver, sender, host } = this;
    const { framing, timestamps } = emitter;
    const { records } = host.flows;
    const row = this.slot * FlowField.Words;
    const enabled = host.fastPath && framing?.ready !== false;
    records[row + FlowField.Mode] =
      (enabled && receiver.isContiguous ? FlowMode.Predict : 0) |
      (enabled && this.agreement.sack ? FlowMode.Merge : 0) |
      (timestamps ? FlowMode.Timestamps : 0) |
      (sender.finAcked ? 0 : FlowMode.OwesReset);
    records[row + FlowField.RcvNxt] = emitter.ackAt(receiver.rcvNxt);
    records[row + FlowField.RcvWnd] = receiver.hasFin ? 0 : receiver.window.edge - receiver.rcvNxt;
    records[row + FlowField.SndUna] = emitter.seqAt(sender.sndUna);
    records[row + FlowField.SndNxt] = emitter.seqAt(sender.sndNxt);
    records[row + FlowField.PeerWindow] = sender.peerWindow;
    records[row + FlowField.TsRecent] = timestamps?.tsRecent ?? 0;
    records[row + FlowField.Framing] = framing?.format ?? FramingFormat.DataOffset;
    records[row + FlowField.FramingCodepoint] = framing?.codepoint ?? 0;
  }

  /** The kernel would finish a connection after its process had gone. We can only stay. */
  private holdProcess(hold: boolean): void {
    this.holdsProcess = this.host.hold(this.holdsProcess, hold);
  }

  private leave(): void {
    this.state = 'CLOSED';
    this.holdProcess(false);
    this.host.flows.remove(this);
  }

  private finish(failure?: Failure): void {
    this.leave();
    this.endpoint.onClosed(failure);
  }
}
