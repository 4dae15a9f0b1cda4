// The checks that an unpredicted segment must pass in a synchronized state: PAWS (RFC 7323 5.3), then
// steps 1 to 5 of RFC 9293 3.10.7.4 with the mitigations of RFC 5961.
import type { Segment } from '../engine/segment';
import { Flag } from '../wire/header';
import type { Connection } from './connection';
import { inspect } from './extension';

/** Returns true if the segment's ACK, text and FIN are to be processed. Otherwise it has been dealt with. */
export function admit(connection: Connection, segment: Segment): boolean {
  const reason = objection(connection, segment);
  if (reason) connection.host.drop(reason);
  return reason === undefined && connection.slot >= 0;
}

function objection(connection: Connection, segment: Segment): string | undefined {
  const { emitter, receiver, sender, host } = connection;
  const seq = emitter.receivedPosition(segment.seq, receiver.rcvNxt);
  const ack = emitter.sentPosition(segment.ack, sender.sndUna);
  const ackIsAcceptable = ack <= sender.sndNxt && ack >= Math.max(0, sender.sndUna - sender.maxSndWnd);

  const rejection = inspect(connection.agreement.sessions, segment);
  if (rejection) {
    connection.rejection = rejection.reason;
    // Only a segment that an off-path sender could not have made may end the connection.
    const genuine =
      segment.has(Flag.Ack) && ackIsAcceptable && receiver.isAcceptable(seq, segment.sequenceLength);
    if (rejection.broken && genuine) connection.abandon(rejection.broken.extension, rejection.broken.why);
    return rejection.reason;
  }

  if (segment.has(Flag.Rst)) {
    if (seq === receiver.rcvNxt || (receiver.hasFin && seq === receiver.rcvNxt - 1)) connection.onReset();
    else if (receiver.isAcceptable(seq, 0)) connection.challenge();
    return connection.slot >= 0 ? 'badReset' : undefined;
  }
  if (segment.has(Flag.Syn)) return challenge(connection, seq === -1 ? 'duplicateSyn' : 'unexpectedSyn');

  if (emitter.timestamps && !segment.hasTimestamps) return 'noTimestamps';
  const old = emitter.timestamps?.isOld(segment, host.now) ?? false;
  if (old || !receiver.isAcceptable(seq, segment.sequenceLength)) {
    const reason = old ? 'paws' : 'outOfWindow';
    if (segment.sequenceLength === 0) return challenge(connection, reason);
    // A retransmission always gets its ACK: an ACK draws no data, so this cannot loop.
    receiver.noteDuplicate(seq, seq + segment.sequenceLength);
    connection.sendAck();
    return reason;
  }
  if (!segment.has(Flag.Ack)) return 'noAck';
  return ackIsAcceptable ? undefined : challenge(connection, 'badAck');
}

function challenge(connection: Connection, reason: string): string {
  connection.challenge();
  return reason;
}
