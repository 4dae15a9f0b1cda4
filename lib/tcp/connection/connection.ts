// This folder is a connection from the end of its handshake to the end of TIME-WAIT. Start with `Connection`, the
// state machine. It checks each segment (acceptance.ts), hands it to the sending and receiving halves (parts.ts), and
// runs the timers (../timers). endpoint.ts is the side that a socket sees, and extension-tcb.ts the one that
// extensions see.
import type { Segment } from '../../engine/segment';
import { IPSEC_POLICY, type SendError } from '../../engine/send-error';
import type { Path } from '../../packet/address';
import { Flag } from '../../packet/header';
import type { IcmpError } from '../../packet/icmp';
import { type Failure, hostFailure } from '../common/failure';
import { TWO_MSL } from '../common/timing';
import { inspect } from '../extension/inspection';
import type { Revision, Tcb } from '../extension/tcb';
import { Flow, type FlowServices, type State } from '../flows/flow';
import { ConnectionTimers } from '../timers/connection-timers';
import { Action, checkOrdinary, checkRejected, checkReset, checkSyn, type Verdict } from './acceptance';
import type { Agreement, StreamStart } from './agreement';
import type { Endpoint } from './endpoint';
import { ExtensionTcb } from './extension-tcb';
import { buildParts, frameStreams, type Parts } from './parts';
import type { PendingSynAck } from './pending-syn-ack';
import { describeOptions, predict, suspendPrediction } from './prediction';
import { ScaleGuard } from './scale-guard';
import { type ConnectionStatus, statusOf } from './status';
import { TimeWait } from './time-wait';

/** A FIN without data keeps the process alive through this many timeouts. */
const FIN_HOLD_TIMEOUTS = 4;

const ANSWERED_EARLY: Failure = {
  code: 'ECONNRESET',
  detail: 'the peer answered and closed before it had all that was written.',
};

/** The synchronized states of RFC 9293, up to TIME-WAIT. */
export class Connection extends Flow {
  /** As `Tcb.peerSynOptions`. */
  peerSynOptions: string;
  private currentState: State = 'ESTABLISHED';
  private readonly parts: Parts;
  private readonly timers: ConnectionTimers;
  /** Set until our SYN is acknowledged, on a connection that started from the peer's SYN alone. */
  private pendingSynAck: PendingSynAck | undefined = undefined;
  private scaleGuard: ScaleGuard | undefined = undefined;
  private extensionTcb: Tcb | undefined = undefined;
  /** The latest ICMP error, which is reported in place of a timeout (RFC 9293 3.9.2.2). */
  private softError: string | undefined = undefined;
  /** Why an extension dropped the latest segment, if one did. It may explain a timeout. */
  private lastRejection: string | undefined = undefined;
  private holdsProcess = false;

  constructor(
    host: FlowServices,
    path: Path,
    public agreement: Agreement,
    start: StreamStart,
    readonly endpoint: Endpoint,
  ) {
    super(host, path);
    this.parts = buildParts(host, path, agreement, start, endpoint);
    this.peerSynOptions = start.peerSynOptions;
    this.timers = new ConnectionTimers(this.parts, endpoint, agreement.settings.userTimeout, host.now);
  }

  get state(): State {
    return this.currentState;
  }

  get timestamps(): Tcb['timestamps'] {
    return this.parts.headers.timestamps;
  }

  get isHalfSynchronized(): boolean {
    return this.pendingSynAck !== undefined;
  }

  /** The connection as its extensions see it. */
  get tcb(): Tcb {
    this.extensionTcb ??= new ExtensionTcb(this, this.parts, this.timers, this.endpoint);
    return this.extensionTcb;
  }

  /** The name of the scheme that carries options past 40 bytes, if one does. */
  get optionSpace(): string | undefined {
    return this.parts.sender.carriesLongOptions ? this.agreement.scheme?.name : undefined;
  }

  /** Whether a scheme cuts the stream into frames. */
  get isFramed(): boolean {
    return this.parts.headers.sessions.at(0)?.frameStream !== undefined;
  }

  status(): ConnectionStatus {
    return statusOf(this.parts);
  }

  // Opening.

  /** Takes over from the handshake. `finalAck` is the segment that completed it, unless that had a SYN. */
  start(start: StreamStart, finalAck?: Segment): void {
    const { peer, pendingSynAck, acknowledged } = start;
    const { parts, host, isFramed } = this;
    const { headers, sender, receiver } = parts;
    const { sessions } = headers;
    if (isFramed) frameStreams(parts, this.tcb, this.endpoint, start, host.link);
    // Data that our SYN carried and the peer did not acknowledge counts as unsent if it must now go in frames.
    const sent = isFramed ? acknowledged : start.sent;
    sender.open(acknowledged, sent, peer.window);
    this.pendingSynAck = pendingSynAck;
    if (pendingSynAck) {
      parts.acks.holdBack(true);
      sender.adopt(sent);
    }
    this.advanceState();
    for (const session of sessions) session.start?.(this.tcb);
    if (!this.attach(start)) return;
    receiver.open(peer.data, peer.fin);
    if (start.isFinal) {
      this.close(sender.owesData ? ANSWERED_EARLY : { code: 'EPIPE' }, TWO_MSL);
      return;
    }
    if (sessions.length > 0) describeOptions(host.flows.records, this.slot, sessions);
    if (sessions.some(({ awaitsAnswer }) => awaitsAnswer)) this.timers.startAckRepeat(host.now);
    if (finalAck) this.process(finalAck);
    else {
      receiver.acknowledgeBy(host.now);
      this.afterInput();
    }
  }

  /** Records that an extension is off after all. */
  decline(name: string, why: string): void {
    this.agreement = { ...this.agreement, declined: { ...this.agreement.declined, [name]: why } };
  }

  /** Changes terms that an extension has agreed with the peer since the handshake. */
  revise({ peerMss, userTimeout, peerSynOptions, ...terms }: Revision): void {
    const { sender, receiver } = this.parts;
    this.agreement = { ...this.agreement, ...terms };
    this.peerSynOptions = peerSynOptions ?? this.peerSynOptions;
    if (peerMss !== undefined) sender.pathMss.agree(Math.min(peerMss, this.agreement.linkMss));
    if (userTimeout !== undefined) this.timers.setUserTimeout(userTimeout);
    if (terms.sndShift !== undefined) sender.setShift(terms.sndShift);
    if (terms.rcvShift !== undefined)
      receiver.window.scale(terms.rcvShift, this.host.limits.receiveBufferBytes);
    if (terms.sack) {
      receiver.permitSack();
      sender.recovery?.permitSack();
    }
  }

  /** As `Tcb.guardHiddenScale`. */
  guardHiddenScale(culprit?: string, firstWindow?: number): void {
    if (this.scaleGuard || (this.parts.sender.shift === 0 && !this.agreement.rcvShift)) return;
    const onTracked = (why: string): void => this.endpoint.noteFailure(culprit, why);
    this.scaleGuard = new ScaleGuard(this.parts, this.endpoint.sendBuffer, onTracked, firstWindow);
  }

  /** Gives the connection to the endpoint. Returns false if its options do not fit, and it has ended instead. */
  private attach({ peer }: StreamStart): boolean {
    const { headers } = this.parts;
    const { mss, sessionNames } = this.agreement;
    const tooLarge = this.endpoint.attach(this, headers.optionRoom(mss), peer);
    const repeater = headers.sessionThatCannotRepeat(mss);
    if (tooLarge) this.abort(tooLarge);
    else if (repeater >= 0) this.abandon(sessionNames[repeater], 'its option does not fit in a header');
    return this.slot >= 0;
  }

  // Input.

  onSegment(segment: Segment): void {
    // Header prediction in C++ has already made the checks of `admit` on a predicted segment.
    if (segment.predicted || this.admit(segment)) this.process(segment);
  }

  /** Only an error that quotes a segment in flight is believed (RFC 5927 4.1). */
  onIcmp({ code, seq, mtu }: IcmpError): void {
    const { host, pendingSynAck } = this;
    const { headers, sender } = this.parts;
    const position = headers.sequence.sentPosition(seq, sender.sndUna);
    // Long options can make a bare ACK too big, and that has the sequence number after the data.
    const last = code === 'EMSGSIZE' && sender.carriesLongOptions ? sender.sndMax : sender.sndMax - 1;
    if (position < sender.sndUna - (pendingSynAck ? 1 : 0) || position > last) {
      host.counters.drop('icmpIgnored');
    } else if (code === 'EMSGSIZE') {
      this.onPacketTooBig(mtu, false);
    } else if (code === 'ECONNREFUSED' && this.path.udpPort !== 0) {
      // On the UDP link, no stack is there any more to send a reset.
      this.onReset();
    } else {
      // ECONNREFUSED would say that nothing had been delivered, and invite the application to send it all again.
      this.softError = code === 'ECONNREFUSED' ? 'ECONNRESET' : code;
    }
  }

  /** As in Linux, a connection outlives the loss of its route or address, which may come back. */
  override onSendError({ code, mtu }: SendError): void {
    if (code === 'EMSGSIZE') this.onPacketTooBig(mtu, true);
    else if (code === IPSEC_POLICY) this.finish(hostFailure(code));
    else this.softError = code;
  }

  override onPathRestored(): void {
    this.parts.sender.recovery?.resendInFlight();
    this.parts.receiver.acknowledgeBy(this.host.now);
    this.pendingSynAck?.hurry(this.host.now);
    this.wantOutput();
  }

  private onPacketTooBig(mtu: number, isLocal: boolean): void {
    if (this.parts.sender.onPacketTooBig(mtu, this.host.now, isLocal))
      this.pendingSynAck?.hurry(this.host.now);
    this.wantOutput();
  }

  /** Returns true if the segment's ACK, text and FIN are to be processed. Otherwise it has been dealt with. */
  private admit(segment: Segment): boolean {
    const { parts, host, pendingSynAck } = this;
    const rejection = inspect(parts.headers.sessions, segment);
    let verdict: Verdict;
    if (rejection) verdict = checkRejected(parts, segment, rejection);
    else if (segment.has(Flag.Rst)) verdict = checkReset(parts, segment, pendingSynAck !== undefined);
    else if (segment.has(Flag.Syn)) verdict = checkSyn(parts, segment, this.currentState, pendingSynAck);
    else verdict = checkOrdinary(parts, segment, pendingSynAck?.isTransaction === true, this.scaleGuard);

    if (verdict.action === Action.Process) return true;
    if (verdict.reason) host.counters.drop(verdict.reason);
    if (verdict.reason && rejection) this.lastRejection = verdict.reason;
    this.actOn(verdict, segment);
    return false;
  }

  private actOn({ action, why = '' }: Verdict, segment: Segment): void {
    const { host } = this;
    switch (action) {
      case Action.Reset:
        this.onReset();
        break;
      case Action.DoubtReset:
      case Action.DoubtExactReset:
        if (this.timers.onAdvisoryReset(host.now) && action === Action.DoubtExactReset) this.onReset();
        else this.wantOutput();
        break;
      case Action.Abandon:
        this.abandon(this.agreement.sessionNames[0], why);
        break;
      case Action.Supersede:
        this.supersede();
        host.redispatch(segment);
        break;
      case Action.Pass:
        host.redispatch(segment);
        break;
      case Action.Answer:
        this.wantOutput();
        break;
      default:
    }
  }

  /** Steps 5 to 8 of RFC 9293 3.10.7.4, for a segment that was predicted or admitted. */
  private process(segment: Segment): void {
    const { headers, receiver, sender, acks } = this.parts;
    const { sequence, timestamps } = headers;
    const { now } = this.host;
    const hasSyn = (segment.flags & Flag.Syn) !== 0;
    const seq = sequence.receivedPosition(segment.seq, receiver.rcvNxt);
    const ack = segment.flags & Flag.Ack ? sequence.sentPosition(segment.ack, sender.sndUna) : -1;
    // The options that these sessions claim are left out of those that the application gets.
    segment.claimants = headers.sessions;
    timestamps?.note(segment, seq, receiver, now);
    if (!segment.predicted) this.onUnpredicted(segment);
    headers.ecn?.onSegment(segment, seq, ack, this.parts, now);

    const isProgress = ack > sender.sndUna;
    const windowWasClosed = sender.sndWnd === 0;
    const echoAge = timestamps ? timestamps.elapsed(segment, now) : -1;
    if (ack >= sender.sndUna) sender.onAck(segment, seq, ack, echoAge, now);
    this.timers.onHeard(isProgress, windowWasClosed, now);
    if (isProgress) this.softError = undefined;
    this.lastRejection = undefined;
    if (!acks.peerIsSynchronized && !hasSyn) acks.onPeerSynchronized();

    if (segment.length > 0 && echoAge >= 0) receiver.window.noteEcho(echoAge);
    // An immediate ACK is written now, since `output` would send only one for the whole batch.
    if (receiver.receive(segment, hasSyn ? seq + 1 : seq)) acks.acknowledge();
    this.afterInput();
  }

  private onUnpredicted(segment: Segment): void {
    const hasSyn = segment.has(Flag.Syn);
    for (const session of this.parts.headers.sessions) {
      session.onAccepted?.(segment);
      if (!segment.isRun && !hasSyn) session.onOptions?.(segment.options());
    }
    this.scaleGuard?.onAccepted(segment);
    if (this.pendingSynAck && segment.has(Flag.Ack)) this.endPendingSynAck();
    if (hasSyn) this.parts.receiver.acknowledgeBy(this.host.now);
  }

  private afterInput(): void {
    if (this.slot >= 0) this.advanceState();
    if (this.slot < 0) return;
    const { host } = this;
    host.scheduler.wantOutput(this);
    // As a rule, `output` writes the next prediction before C++ reads another batch.
    if (host.link.send)
      predict(host.flows.records, this.slot, this.parts, host.fastPath && !this.pendingSynAck);
    else suspendPrediction(host.flows.records, this.slot);
  }

  // Output and time.

  wantOutput(): void {
    this.host.scheduler.wantOutput(this);
  }

  /** Sends a segment that draws an ACK, but does not wait for it. */
  probe(): void {
    this.parts.acks.probe();
  }

  /** Sends all that is due, sets the timer, and tells C++ what to expect next. */
  output(): void {
    const { parts, timers, host, pendingSynAck, endpoint } = this;
    const { headers, sender, receiver, acks } = parts;
    const { now } = host;
    if (headers.typeOfService !== endpoint.typeOfService) headers.setTypeOfService(endpoint.typeOfService);
    const tooLarge =
      sender.pathMss.hasChanged && endpoint.fitOptionsToPath(parts, this.agreement.declined, now);
    if (tooLarge) {
      this.abort(tooLarge);
      return;
    }
    pendingSynAck?.output(parts, endpoint.sendBuffer, now);
    // A server that started early may delay its SYN/ACK to carry the application's reply, and nothing may overtake it.
    const isWaitingForReply = pendingSynAck?.hasBeenSent === false;
    if (!isWaitingForReply) {
      acks.beforeData(now);
      sender.output(now);
      this.scaleGuard?.output();
      receiver.window.tune(now, sender.rtt.minRtt);
      acks.afterData(now, timers.onOutput(now));
    }
    this.advanceState();

    // The kernel would finish a connection after its process had gone. We can only keep the process alive.
    const owesFin =
      endpoint.sendBuffer.ended && !sender.finAcked && (sender.recovery?.timeouts ?? 0) < FIN_HOLD_TIMEOUTS;
    const owes = owesFin || sender.owesData;
    if (owes !== this.holdsProcess) this.holdsProcess = host.hold(this.holdsProcess, owes);
    const deadline = pendingSynAck
      ? Math.min(pendingSynAck.dueAt, isWaitingForReply ? Infinity : receiver.ackAt)
      : timers.deadline;
    if (deadline < this.due) host.scheduler.timers.fireBy(this, deadline);
    predict(host.flows.records, this.slot, parts, host.fastPath && !pendingSynAck);
  }

  /** Sends what has been written without waiting for the end of the turn, if the windows allow. */
  flush(): void {
    const { host } = this;
    if (this.slot < 0 || !this.parts.sender.hasUnsent || host.inBatch) return;
    host.scheduler.readClock();
    this.output();
    host.engine.writer.transmit();
  }

  /** The written bytes that the connection could use now, less those that it holds as frames. See `Endpoint.write`. */
  sendBufferTarget(): number {
    return this.parts.sender.bufferTarget;
  }

  onTimer(): void {
    const { timers, pendingSynAck, host } = this;
    const { now } = host;
    if (timers.hasExpired(now) || now >= (pendingSynAck?.giveUpAt ?? Infinity)) {
      const graceEndsAt = host.scheduler.graceFor(this);
      if (graceEndsAt <= now) {
        const detail =
          this.lastRejection &&
          `segments were dropped as ${this.lastRejection}, so a device on the path may be altering them.`;
        this.abort({ code: this.softError ?? 'ETIMEDOUT', detail });
        return;
      }
      timers.waitUntil(graceEndsAt);
      pendingSynAck?.waitUntil(graceEndsAt);
    }
    this.wantOutput();
    // Until the peer has our SYN/ACK, nothing else is worth sending again.
    const failure = pendingSynAck ? undefined : timers.run(now);
    if (failure) this.abort(failure);
  }

  // Closing.

  /** The ABORT call (RFC 9293 3.10.5). */
  abort(failure?: Failure): void {
    if (this.slot < 0) return;
    this.sendReset();
    this.finish(failure);
  }

  override supersede(): void {
    const { sender, receiver } = this.parts;
    this.finish(sender.finSent && receiver.hasFin ? undefined : { code: 'ECONNRESET' });
  }

  shutDown(orderly = false): void {
    const { sendBuffer, receiveBuffer } = this.endpoint;
    const { sender } = this.parts;
    const { now } = this.host;
    if (orderly && receiveBuffer.length === 0) sendBuffer.close();
    this.pendingSynAck?.hurry(now);
    this.pendingSynAck?.output(this.parts, sendBuffer, now);
    sender.output(now);
    // A peer that has all our data and our FIN may still be reading them, and a reset would take them away.
    if (sender.finSent && !sender.owesData) this.finish();
    else this.abort();
  }

  /** Follows the state diagram of RFC 9293 3.3.2, from what has become of the two FINs. */
  private advanceState(): void {
    const { sender, receiver, acks } = this.parts;
    const { hasFin } = receiver;
    if (!hasFin && !sender.sendBuffer.ended) return;
    const { finSent, finAcked } = sender;
    let state = this.currentState;
    if (state === 'ESTABLISHED' && finSent) state = 'FIN-WAIT-1';
    else if (state === 'ESTABLISHED' && hasFin) state = 'CLOSE-WAIT';
    else if (state === 'CLOSE-WAIT' && finSent) state = 'LAST-ACK';
    if (state === 'FIN-WAIT-1' && (finAcked || hasFin)) state = finAcked ? 'FIN-WAIT-2' : 'CLOSING';
    this.currentState = state;
    if (!finAcked || !hasFin) return;
    if (receiver.ackAt !== Infinity) acks.send();
    this.close(undefined, state === 'LAST-ACK' ? 0 : TWO_MSL);
  }

  /** Ends in TIME-WAIT, unless that is to last no time. */
  private close(failure: Failure | undefined, usualWait: number): void {
    const { host } = this;
    const { headers, sender, receiver } = this.parts;
    const wait = headers.sessions.reduce(
      (usual, session) => session.timeWait?.(usual, this.tcb) ?? usual,
      usualWait,
    );
    if (wait > 0 && host.flows.timeWaits >= host.limits.timeWait) host.counters.drop('timeWaitFull');
    else if (wait > 0) new TimeWait(host, headers, sender.sndNxt, receiver.rcvNxt, wait).replace(this);
    this.finish(failure);
  }

  private onReset(): void {
    // As in Linux, a reset after the peer's FIN is an error only for a writer.
    this.finish({ code: this.parts.receiver.hasFin ? 'EPIPE' : 'ECONNRESET' });
  }

  /** Ends a connection whose path cannot carry an extension. If it was unused, another may take its place. */
  private abandon(extensionName: string, why: string): void {
    const { sender, receiver } = this.parts;
    this.sendReset();
    this.leave();
    this.endpoint.retryWithout(extensionName, why, sender.sndMax === 0 && receiver.rcvNxt === 0);
  }

  private sendReset(): void {
    const { headers, sender, receiver } = this.parts;
    headers.sendWithoutData(sender.sndMax, receiver.rcvNxt, Flag.Rst | Flag.Ack, 0);
    this.host.scheduler.wantFlush();
  }

  private endPendingSynAck(): void {
    this.pendingSynAck?.onEnd?.();
    this.pendingSynAck = undefined;
    this.parts.acks.holdBack(false);
  }

  private finish(failure?: Failure): void {
    this.leave();
    this.endpoint.onClosed(failure);
  }

  private leave(): void {
    const { host, path } = this;
    const { headers, sender } = this.parts;
    for (const session of headers.sessions) session.onClose?.(this.tcb);
    this.currentState = 'CLOSED';
    this.endPendingSynAck();
    sender.discardFrames();
    this.holdsProcess = host.hold(this.holdsProcess, false);
    host.ports.listenerAt(path)?.onConnectionClosed(path, {
      iss: headers.sequence.iss,
      sndUna: headers.sequence.seqAt(sender.sndUna),
      sndMax: headers.sequence.seqAt(sender.sndMax),
    });
    host.flows.remove(this);
  }
}
