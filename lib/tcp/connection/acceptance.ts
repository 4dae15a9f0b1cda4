// The checks that an unpredicted segment must pass in a synchronized state: PAWS (RFC 7323 5.3), then
// steps 1 to 5 of RFC 9293 3.10.7.4 with the mitigations of RFC 5961.
import type { Segment } from '../../engine/segment';
import { Flag } from '../../packet/header';
import { inspect, isSuccessor } from '../extension/session';
import { sendAck } from '../send/ack-sender';
import type { Connection } from './connection';

const PASSED_ON = '';

/** Returns true if the segment's ACK, text and FIN are to be processed. Otherwise it has been dealt with. */
export function admit(connection: Connection, segment: Segment): boolean {
  const reason = objection(connection, segment);
  if (reason === PASSED_ON) connection.host.readAgain(segment);
  else if (reason) connection.host.drop(reason);
  return reason === undefined && connection.slot >= 0;
}

function objection(connection: Connection, segment: Segment): string | undefined {
  const { headers, receiver, sender, host } = connection;
  const seq = headers.receivedPosition(segment.seq, receiver.rcvNxt);
  const ack = headers.sentPosition(segment.ack, sender.sndUna);
  const ackIsAcceptable = ack <= sender.sndMax && ack >= Math.max(0, sender.sndUna - sender.maxSndWnd);

  const rejection = inspect(connection.agreement.sessions, segment);
  if (rejection?.isStray) return PASSED_ON;
  if (rejection) {
    connection.rejection = rejection.reason;
    // Only a segment that an off-path sender could not have made may end the connection.
    const genuine = segment.has(Flag.Rst)
      ? seq === receiver.rcvNxt
      : segment.has(Flag.Ack) && ackIsAcceptable && receiver.isAcceptable(seq, segment.sequenceLength);
    if (rejection.broken && genuine) connection.abandon(rejection.broken.extension, rejection.broken.why);
    if (rejection.isAdvisory && (genuine || receiver.isAcceptable(seq, 0)))
      connection.onAdvisoryReset(genuine);
    return rejection.reason;
  }

  if (segment.has(Flag.Rst)) {
    // Until we have acknowledged its SYN's data, the peer cannot know how much of it we took.
    const isExact =
      seq === receiver.rcvNxt ||
      (receiver.hasFin && seq === receiver.rcvNxt - 1) ||
      (seq === 0 && (connection.pendingSynAck || headers.sessions.at(0)?.withholdsAcks));
    if (isExact) connection.onReset();
    else if (receiver.isAcceptable(seq, 0)) connection.challenge();
    return connection.slot >= 0 ? 'badReset' : undefined;
  }
  if (segment.has(Flag.Syn)) return objectionToSyn(connection, segment, seq === -1, ackIsAcceptable);
  if (!ackIsAcceptable && connection.scaleGuard?.intercept(segment)) return 'scaleProbe';

  if (headers.timestamps?.isMissing(segment)) return 'noTimestamps';
  const old = headers.timestamps?.isOld(segment, host.now) ?? false;
  // As in Linux, the ACK in a repeat of the latest segment counts. In CLOSING, it may be the only ACK of our FIN.
  const isLatest = segment.sequenceLength > 0 && seq + segment.sequenceLength === receiver.rcvNxt;
  if (isLatest && !old && segment.has(Flag.Ack) && ackIsAcceptable && ack > sender.sndUna) {
    receiver.noteDuplicate(seq, receiver.rcvNxt);
    receiver.ackAt = host.now;
    return undefined;
  }
  if (old || !receiver.isAcceptable(seq, segment.sequenceLength)) {
    const reason = old ? 'paws' : 'outOfWindow';
    const isProbe = !old && seq === receiver.rcvNxt - 1 && ackIsAcceptable;
    if (segment.sequenceLength === 0) {
      if (isProbe) connection.challenge();
      else connection.challengeSparingly();
      return reason;
    }
    // A retransmission always gets its ACK: an ACK draws no data, so this cannot loop.
    receiver.noteDuplicate(seq, seq + segment.sequenceLength);
    if (connection.scheme && seq < receiver.rcvNxt) sender.pathMss.onAckLost(host.now);
    sendAck(connection);
    return reason;
  }
  if (!segment.has(Flag.Ack)) return connection.pendingSynAck?.terms.isPersistent ? undefined : 'noAck';
  if (ackIsAcceptable) return undefined;
  if (segment.sequenceLength === 0) connection.challengeSparingly();
  else connection.challenge();
  return 'badAck';
}

function objectionToSyn(
  connection: Connection,
  syn: Segment,
  isRepeat: boolean,
  ackIsAcceptable: boolean,
): string | undefined {
  const { pendingSynAck, state, headers, host } = connection;
  if (pendingSynAck && isRepeat) {
    // Both ends have opened, and both have started early.
    if (syn.has(Flag.Ack)) return ackIsAcceptable ? undefined : 'badAck';
    if (pendingSynAck.hasBeenSent && headers.mayChallenge()) pendingSynAck.hurry(host.now);
    connection.wantOutput();
    return 'duplicateSyn';
  }
  const isClosing = (state === 'LAST-ACK' || state === 'CLOSING') && !syn.has(Flag.Ack);
  const verdict = isClosing ? isSuccessor(headers.sessions, syn) : undefined;
  if (verdict === undefined) return challenge(connection, isRepeat ? 'duplicateSyn' : 'unexpectedSyn');
  if (verdict === false) return 'duplicateSyn';
  connection.supersede();
  return PASSED_ON;
}

function challenge(connection: Connection, reason: string): string {
  connection.challenge();
  return reason;
}
