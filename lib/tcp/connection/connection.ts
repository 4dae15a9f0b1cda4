import type { Segment } from '../../engine/segment';
import type { Path } from '../../packet/address';
import { Flag, ORDINARY_OPTION_BYTES } from '../../packet/header';
import type { IcmpError } from '../../packet/icmp';
import type { Extension } from '../extension/negotiation';
import { fitOptionsToPath } from '../extension/option-room';
import { deferredTooLarge } from '../extension/syn-terms';
import { Flow, type State } from '../flows/flow';
import type { Agreement, Start } from '../handshake/conclusion';
import type { Host } from '../host/host';
import { FramedReceiver } from '../receive/framed-receiver';
import { ReceiveWindow } from '../receive/receive-window';
import { Receiver } from '../receive/receiver';
import { Recovery } from '../recovery/recovery';
import { RttEstimator } from '../recovery/rtt';
import { acknowledge, sendAck, sendChallenge, sendWhatIsDue } from '../send/ack-sender';
import { FramedSender } from '../send/framed-sender';
import { HeaderWriter } from '../send/header-writer';
import { PathMss } from '../send/path-mss';
import { Sender } from '../send/sender';
import { admit } from './acceptance';
import { AckRepeatTimer } from './ack-repeat-timer';
import { AdvisoryReset } from './advisory-reset';
import type { Endpoint } from './endpoint';
import type { PendingSynAck } from './pending-syn-ack';
import { describeOptions, predict } from './prediction';
import type { ScaleGuard } from './scale-guard';
import type { Failure } from './settings';
import { TimeWait, TWO_MSL } from './time-wait';
import { handleTimeouts } from './timers';
import { Watchdog } from './user-timeout';

/** A bare FIN keeps the process alive through this many timeouts. */
const FIN_HOLD_TIMEOUTS = 4;

/** The synchronized states of RFC 9293, up to TIME-WAIT. */
export class Connection extends Flow {
  state: State = 'ESTABLISHED';
  readonly headers: HeaderWriter;
  readonly receiver: Receiver;
  readonly sender: Sender;
  /** Set while the connection is half-synchronized. */
  pendingSynAck: PendingSynAck | undefined = undefined;
  reminder: AckRepeatTimer | undefined = undefined;
  scaleGuard: ScaleGuard | undefined = undefined;
  advisoryReset: AdvisoryReset | undefined = undefined;
  readonly watchdog: Watchdog;
  /** The latest ICMP error, reported in place of a timeout (RFC 9293 3.9.2.2). */
  softError: string | undefined = undefined;
  /** Why the options of the latest segment got it dropped, if they did. It may explain a timeout. */
  rejection: string | undefined = undefined;
  peerIsSynchronized = false;
  private holdsProcess = false;
  isAckWanted = false;

  constructor(
    host: Host,
    path: Path,
    readonly agreement: Agreement,
    readonly endpoint: Endpoint,
  ) {
    super(host, path);
    const { settings, mss } = agreement;
    const isFramed = agreement.sessions.at(0)?.codec !== undefined;
    this.headers = new HeaderWriter(
      host,
      path,
      agreement.iss,
      agreement.irs,
      agreement.timestamps,
      agreement.sessions,
    );

    const { receiveBufferBytes } = host.limits;
    const window = new ReceiveWindow(
      endpoint.receiveBuffer,
      agreement.rcvWnd,
      agreement.rcvShift ?? 0,
      mss,
      receiveBufferBytes,
    );
    this.receiver = new (isFramed ? FramedReceiver : Receiver)(this.headers, endpoint, window, mss);

    const rtt = new RttEstimator(agreement.synTimedOut);
    if (agreement.rtt >= 0 && !agreement.synTimedOut) rtt.add(agreement.rtt, 1, host.now);
    const congestion = new settings.congestionControl();
    // RFC 5681 3.1.
    if (agreement.synTimedOut) congestion.restart(1);
    const recovery = new Recovery(this.headers, congestion, rtt, agreement.sack);
    const pathMss = new PathMss(mss, path.remote, host.headerBytes(path));
    if (agreement.pathMtu !== undefined) pathMss.onTooBig(agreement.pathMtu, host.now);
    this.sender = new (isFramed ? FramedSender : Sender)(
      this.headers,
      endpoint,
      this.receiver,
      recovery,
      pathMss,
      agreement.sndShift ?? 0,
    );
    this.watchdog = new Watchdog(endpoint, this.sender, settings.userTimeout, host.now);
  }

  /** The extension that carries options past 40 bytes, if any does. */
  get scheme(): Extension | undefined {
    const session = this.headers.sessions.at(0);
    return session?.framing || session?.codec?.carriesOptions ? session.extension : undefined;
  }

  /** Takes over from the handshake. `ack` is the segment that completed it, unless that had a SYN. */
  start(start: Start, ack?: Segment): void {
    const { peer, pendingSynAck, isFinal } = start;
    const { sender, receiver, endpoint, host } = this;
    const { sessions } = this.headers;
    this.pendingSynAck = pendingSynAck;
    endpoint.host = host;
    sender.open(this, start);
    this.advanceState();
    for (const session of sessions) session.start?.(this);
    const room = this.optionRoomAt(this.agreement.mss);
    const tooLarge = room < 0 ? deferredTooLarge(-room) : endpoint.attach(this, room);
    if (tooLarge) {
      this.abort(tooLarge);
      return;
    }
    const crowding = sessions.findLast(({ standing }) => standing);
    if (crowding && !this.headers.canSendStanding(this.agreement.mss)) {
      this.abandon(crowding.extension, 'its option does not fit in a header');
      return;
    }
    receiver.open(this, peer.data, peer.fin);
    if (isFinal) {
      this.close(
        sender.owesData
          ? { code: 'ECONNRESET', detail: 'the peer answered and closed before it had all that was written.' }
          : { code: 'EPIPE' },
        TWO_MSL,
      );
      return;
    }
    if (sessions.length > 0) describeOptions(this);
    if (sessions.some(({ awaitsAnswer }) => awaitsAnswer))
      this.reminder = new AckRepeatTimer(sessions, sender.recovery.rtt.rto, host.now);
    if (ack) this.process(ack);
    else {
      receiver.ackAt = host.now;
      this.moveOn();
    }
  }

  onSegment(segment: Segment): void {
    if (segment.predicted || admit(this, segment)) this.process(segment);
  }

  /** RFC 5927 4.1: only an error that quotes data in flight is believed. */
  onIcmp({ code, seq, mtu }: IcmpError): void {
    const { sender, host } = this;
    const position = this.headers.sentPosition(seq, sender.sndUna);
    // Long options can make a bare ACK too big, and that has the sequence number after the data.
    const last = code === 'EMSGSIZE' && this.scheme ? sender.sndMax : sender.sndMax - 1;
    if (position < sender.sndUna - (this.pendingSynAck ? 1 : 0) || position > last) {
      host.drop('icmpIgnored');
    } else if (code === 'EMSGSIZE') {
      if (sender.pathMss.onTooBig(mtu, host.now)) {
        sender.recovery.resendInFlight();
        this.pendingSynAck?.hurry(host.now);
      }
      this.wantOutput();
    } else if (code === 'ECONNREFUSED' && this.path.udpPort !== 0) {
      // No stack is there any more to send a reset.
      this.onReset();
    } else {
      // ECONNREFUSED would say that nothing had been delivered, and invite the application to send it all again.
      this.softError = code === 'ECONNREFUSED' ? 'ECONNRESET' : code;
    }
  }

  onTimer(): void {
    handleTimeouts(this);
  }

  wantOutput(): void {
    this.host.scheduler.wantOutput(this);
  }

  output(): void {
    const { sender, receiver, watchdog, host, headers, pendingSynAck, endpoint } = this;
    const { now } = host;
    headers.typeOfService = endpoint.typeOfService;
    if (sender.pathMss.hasChanged && !fitOptionsToPath(this, now)) return;
    pendingSynAck?.output(this, now);
    if (pendingSynAck?.hasBeenSent !== false) sendWhatIsDue(this, now);
    this.advanceState();

    const finPending =
      endpoint.sendBuffer.ended && !sender.finAcked && sender.recovery.timeouts < FIN_HOLD_TIMEOUTS;
    this.holdProcess(sender.owesData || finPending);
    const deadline = Math.min(
      sender.recovery.deadline,
      sender.paceAt,
      receiver.ackAt,
      watchdog.deadline,
      this.reminder?.dueAt ?? Infinity,
      this.advisoryReset?.probeAt ?? Infinity,
    );
    host.scheduler.timers.fireBy(
      this,
      pendingSynAck
        ? Math.min(pendingSynAck.dueAt, pendingSynAck.hasBeenSent ? receiver.ackAt : Infinity)
        : deadline,
    );
    predict(this);
  }

  /** The bytes of application options that one segment can hold. */
  optionRoomAt(mss: number): number {
    const { fixedBytes, sessions, framing } = this.headers;
    const room =
      framing?.optionRoom?.(mss, fixedBytes) ??
      this.scheme?.scheme?.optionRoom(mss, fixedBytes) ??
      ORDINARY_OPTION_BYTES - fixedBytes;
    return sessions.reduce((left, { reservedBytes = 0 }) => left - reservedBytes, room);
  }

  /** The same for a segment without data. */
  get ackRoom(): number {
    return this.ackRoomAt(this.sender.pathMss.mss);
  }

  ackRoomAt(mss: number): number {
    return this.scheme?.scheme?.ackRoom?.(mss, this.headers.fixedBytes) ?? this.optionRoomAt(mss);
  }

  /** For a session that has heard of the peer's MSS after the handshake. */
  revisePeerMss(mss: number): void {
    this.sender.pathMss.agree(Math.min(mss, this.agreement.linkMss));
  }

  /** For a session that has agreed on SACK after the handshake. */
  permitSack(): void {
    this.agreement.sack = true;
    this.sender.recovery.permitSack();
  }

  /** For a session that has agreed on window scaling after the handshake. */
  scaleWindows(sndShift: number, rcvShift: number): void {
    this.agreement.sndShift = sndShift;
    this.agreement.rcvShift = rcvShift;
    this.sender.shift = sndShift;
    this.receiver.window.scale(rcvShift, this.host.limits.receiveBufferBytes);
  }

  /** For a session that has changed what `optionRoomAt` says. Returns a failure if waiting options need more. */
  reviseOptionRoom(): Failure | undefined {
    return this.endpoint.limitOptions(this.optionRoomAt(this.sender.pathMss.known), this.agreement.declined);
  }

  /** For a session: has an ACK sent by the end of the turn. */
  wantAck(): void {
    this.isAckWanted = true;
    this.wantOutput();
  }

  challenge(): void {
    if (this.headers.mayChallenge()) sendChallenge(this);
  }

  /** For an unacceptable segment that may itself be a challenge. */
  challengeSparingly(): void {
    if (this.headers.mayChallenge(this.sender.recovery.rtt.srtt)) sendChallenge(this);
  }

  /** For an advisory reset within the window. `isExact` says that it is at RCV.NXT. */
  onAdvisoryReset(isExact: boolean): void {
    if (isExact && this.advisoryReset?.isBelieved) {
      this.onReset();
      return;
    }
    this.advisoryReset ??= new AdvisoryReset(this.sender.recovery.rtt.rto, this.host.now);
    this.wantOutput();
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
    this.endpoint.retryWithout(extension, why, this.sender.sndMax === 0 && this.receiver.rcvNxt === 0);
  }

  override supersede(): void {
    this.finish(this.sender.finSent && this.receiver.hasFin ? undefined : { code: 'ECONNRESET' });
  }

  shutDown(orderly = false): void {
    const { sendBuffer, receiveBuffer } = this.endpoint;
    if (orderly && receiveBuffer.length === 0) sendBuffer.ended = true;
    this.pendingSynAck?.hurry(this.host.now);
    this.pendingSynAck?.output(this, this.host.now);
    this.sender.output(this.host.now);
    // A peer that has all our data and our FIN may still be reading them.
    if (this.sender.finSent && !this.sender.owesData) this.finish();
    else this.abort();
  }

  /** Steps 5 to 8 of RFC 9293 3.10.7.4, for a segment that was predicted or admitted. */
  private process(segment: Segment): void {
    const { headers, receiver, sender, endpoint } = this;
    const { now } = this.host;
    const seq = headers.receivedPosition(segment.seq, receiver.rcvNxt);
    const ack = segment.has(Flag.Ack) ? headers.sentPosition(segment.ack, sender.sndUna) : -1;
    const textAt = segment.has(Flag.Syn) ? seq + 1 : seq;
    segment.claimants = headers.sessions;
    headers.timestamps?.note(segment, seq, receiver, now);
    if (!segment.predicted) {
      for (const session of headers.sessions) {
        session.onAccepted?.(segment);
        if (session.onOptions && !segment.isRun && !segment.has(Flag.Syn))
          session.onOptions(segment.options());
      }
      this.scaleGuard?.onAccepted(segment);
      if (this.pendingSynAck && segment.has(Flag.Ack)) this.endGreeting();
      if (segment.has(Flag.Syn)) receiver.ackAt = now;
    }

    const progress = ack > sender.sndUna;
    const windowWasClosed = sender.sndWnd === 0;
    if (ack >= sender.sndUna) sender.onAck(segment, seq, ack);
    if (windowWasClosed && sender.sndWnd > 0) {
      this.watchdog.persistAt = Infinity;
      if (sender.recovery.timeouts > 0) sender.recovery.resendInFlight();
    }
    if (progress) this.softError = undefined;
    this.rejection = undefined;
    this.advisoryReset = undefined;
    this.peerIsSynchronized ||= !segment.has(Flag.Syn);
    this.watchdog.onHeard(progress, now);

    // RFC 9293 3.6.1: nobody will read this.
    if (
      endpoint.released &&
      !(receiver instanceof FramedReceiver) &&
      segment.length > 0 &&
      textAt + segment.length > receiver.rcvNxt
    ) {
      this.abort();
      return;
    }
    if (segment.length > 0 && headers.timestamps)
      receiver.window.noteEcho(headers.timestamps.elapsed(segment, now));
    if (receiver.receive(segment, textAt)) acknowledge(this);
    this.moveOn();
  }

  private moveOn(): void {
    if (this.slot >= 0) this.advanceState();
    if (this.slot < 0) return;
    this.wantOutput();
    predict(this);
  }

  private endGreeting(): void {
    this.pendingSynAck?.onEnd?.();
    this.pendingSynAck = undefined;
  }

  private advanceState(): void {
    const { finSent, finAcked } = this.sender;
    const { hasFin } = this.receiver;
    if (this.state === 'ESTABLISHED' && finSent) this.state = 'FIN-WAIT-1';
    else if (this.state === 'ESTABLISHED' && hasFin) this.state = 'CLOSE-WAIT';
    else if (this.state === 'CLOSE-WAIT' && finSent) this.state = 'LAST-ACK';

    if (finAcked && hasFin) {
      if (this.receiver.ackAt !== Infinity) sendAck(this);
      this.close(undefined, this.state === 'LAST-ACK' ? 0 : TWO_MSL);
    } else if (this.state === 'FIN-WAIT-1' && (finAcked || hasFin)) {
      this.state = finAcked ? 'FIN-WAIT-2' : 'CLOSING';
    }
  }

  /** Ends in TIME-WAIT, unless that is to last no time. */
  private close(failure: Failure | undefined, usualWait: number): void {
    const { host, headers } = this;
    const wait = headers.sessions.reduce(
      (usual, session) => session.timeWait?.(usual, this) ?? usual,
      usualWait,
    );
    if (wait > 0 && host.timeWaits >= host.limits.timeWait) host.drop('timeWaitFull');
    else if (wait > 0 && !host.ports.isInTheWay(this.path.localPort))
      new TimeWait(headers, this.sender.sndNxt, this.receiver.rcvNxt, wait).resume(this);
    this.finish(failure);
  }

  private sendReset(): void {
    this.headers.sendEmpty(this.sender.sndMax, this.receiver.rcvNxt, Flag.Rst | Flag.Ack, 0);
    this.host.scheduler.wantFlush();
  }

  /** The kernel would finish a connection after its process had gone. We can only stay. */
  private holdProcess(hold: boolean): void {
    this.holdsProcess = this.host.hold(this.holdsProcess, hold);
  }

  private leave(): void {
    for (const session of this.headers.sessions) session.onClose?.(this);
    this.state = 'CLOSED';
    this.endGreeting();
    this.sender.discard();
    this.holdProcess(false);
    const { path, headers, sender } = this;
    this.host.ports.listenerAt(path.local, path.localPort)?.onClosed(path, {
      iss: this.agreement.iss,
      sndUna: headers.seqAt(sender.sndUna),
      sndMax: headers.seqAt(sender.sndMax),
    });
    this.host.flows.remove(this);
  }

  private finish(failure?: Failure): void {
    this.leave();
    this.endpoint.onClosed(failure);
  }
}
