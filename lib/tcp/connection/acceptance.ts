// The checks that an unpredicted segment must pass in a synchronized state: PAWS (RFC 7323 5.3), then steps 1 to 5
// of RFC 9293 3.10.7.4, with the mitigations of RFC 5961. They send any ACK that a bad segment calls for, and leave
// every change of state to the connection.
import type { Segment } from '../../engine/segment';
import { Flag } from '../../packet/header';
import { isSuccessor } from '../extension/inspection';
import type { Rejection } from '../extension/rejection';
import type { State } from '../flows/flow';
import type { Parts } from './parts';
import type { PendingSynAck } from './pending-syn-ack';
import type { ScaleGuard } from './scale-guard';

/** What the connection must do with the segment. */
export const enum Action {
  /** Go on to its ACK, text and FIN. */
  Process,
  Drop,
  /** The peer has reset the connection. */
  Reset,
  /** It is a reset in the window that an extension could not verify. */
  DoubtReset,
  /** It is such a reset, and its sequence number is exactly RCV.NXT. */
  DoubtExactReset,
  /** It shows that a device on the path breaks the scheme that carries options past 40 bytes. */
  Abandon,
  /** It begins another connection, which the listener must hear of. With `Supersede`, this one is over. */
  Pass,
  Supersede,
  /** The peer has repeated its SYN, or scale-guard.ts has something to send. Either calls for output. */
  Answer,
}

export interface Verdict {
  readonly action: Action;
  /** If set, the segment is counted as dropped. */
  readonly reason?: string;
  /** For `Abandon`: how the path breaks the scheme. */
  readonly why?: string;
}

const PROCESS: Verdict = { action: Action.Process };

function drop(reason: string): Verdict {
  return { action: Action.Drop, reason };
}

function seqOf({ headers, receiver }: Parts, segment: Segment): number {
  return headers.sequence.receivedPosition(segment.seq, receiver.rcvNxt);
}

/** RFC 5961 5.2: an ACK may be neither of what was never sent, nor more than a window old. */
function isAckAcceptable({ headers, sender }: Parts, segment: Segment): boolean {
  const ack = headers.sequence.sentPosition(segment.ack, sender.sndUna);
  return ack <= sender.sndMax && ack >= Math.max(0, sender.sndUna - sender.maxSndWnd);
}

/** For a segment that an extension has rejected. */
export function checkRejected(parts: Parts, segment: Segment, { reason, action }: Rejection): Verdict {
  if (action === 'pass') return { action: Action.Pass };
  const { receiver } = parts;
  const seq = seqOf(parts, segment);
  // Only a segment that an off-path sender could not have made may end the connection.
  const isGenuine = segment.has(Flag.Rst)
    ? seq === receiver.rcvNxt
    : segment.has(Flag.Ack) &&
      isAckAcceptable(parts, segment) &&
      receiver.isAcceptable(seq, segment.sequenceLength);
  if (isGenuine && typeof action === 'object' && 'abandon' in action)
    return { action: Action.Abandon, reason, why: action.abandon };
  if (action !== 'probe' || !(isGenuine || receiver.isAcceptable(seq, 0))) return drop(reason);
  return { action: isGenuine ? Action.DoubtExactReset : Action.DoubtReset, reason };
}

/** Step 2, by RFC 5961 3.2: a reset counts only at RCV.NXT, and elsewhere in the window draws a challenge. */
export function checkReset(parts: Parts, segment: Segment, isHalfSynchronized: boolean): Verdict {
  const { receiver, headers, acks } = parts;
  const seq = seqOf(parts, segment);
  // Until we have acknowledged the data or FIN that it sent, the peer cannot know how much of it we took.
  const isExact =
    seq === receiver.rcvNxt ||
    (receiver.hasFin && seq === receiver.rcvNxt - 1) ||
    (seq === 0 && (isHalfSynchronized || headers.sessions.at(0)?.withholdsAcks));
  if (isExact) return { action: Action.Reset };
  if (receiver.isAcceptable(seq, 0)) acks.challenge();
  return drop('badReset');
}

/** Step 4, by RFC 5961 4.2: a SYN draws a challenge, unless an extension or a half-open handshake explains it. */
export function checkSyn(
  parts: Parts,
  syn: Segment,
  state: State,
  pendingSynAck: PendingSynAck | undefined,
): Verdict {
  const { headers, acks } = parts;
  const isRepeat = seqOf(parts, syn) === -1;
  if (pendingSynAck && isRepeat) {
    headers.ecn?.setup.onPeerSyn(syn.flags);
    // Both ends have opened at once, and both have started early.
    if (syn.has(Flag.Ack)) return isAckAcceptable(parts, syn) ? PROCESS : drop('badAck');
    if (pendingSynAck.hasBeenSent && acks.mayChallenge()) pendingSynAck.hurry(headers.host.now);
    return { action: Action.Answer, reason: 'duplicateSyn' };
  }
  const isClosing = (state === 'LAST-ACK' || state === 'CLOSING') && !syn.has(Flag.Ack);
  const isNewer = isClosing ? isSuccessor(headers.sessions, syn) : undefined;
  if (isNewer) return { action: Action.Supersede };
  if (isNewer === undefined) acks.challenge();
  return drop(isRepeat || isNewer === false ? 'duplicateSyn' : 'unexpectedSyn');
}

/**
 * Applies PAWS, the sequence number check (step 1) and the ACK check (step 5) to a segment with neither RST nor SYN.
 * `mayLackAck` is for a peer that may send data before it has our SYN/ACK, and so has nothing to acknowledge.
 */
export function checkOrdinary(
  parts: Parts,
  segment: Segment,
  mayLackAck: boolean,
  guard: ScaleGuard | undefined,
): Verdict {
  const { headers, receiver, sender, acks } = parts;
  const { timestamps } = headers;
  const { now } = headers.host;
  const { sequenceLength } = segment;
  const seq = seqOf(parts, segment);
  const hasGoodAck = isAckAcceptable(parts, segment);
  if (!hasGoodAck && guard?.intercept(segment)) return { action: Action.Answer, reason: 'scaleProbe' };
  if (timestamps?.isMissing(segment)) return drop('noTimestamps');

  const isOld = timestamps?.isOld(segment, now) ?? false;
  if (!isOld && receiver.isAcceptable(seq, sequenceLength)) {
    if (!segment.has(Flag.Ack)) return mayLackAck ? PROCESS : drop('noAck');
    if (hasGoodAck) return PROCESS;
    acks.challenge(sequenceLength === 0);
    return drop('badAck');
  }

  const reason = isOld ? 'paws' : 'outOfWindow';
  if (sequenceLength === 0) {
    const isProbe = !isOld && seq === receiver.rcvNxt - 1 && hasGoodAck;
    acks.challenge(!isProbe);
    return drop(reason);
  }
  receiver.noteDuplicate(seq, seq + sequenceLength);
  // As in Linux, the ACK in a repeat of the latest segment counts. In CLOSING, it may be the only ACK of our FIN.
  const isLatest = !isOld && seq + sequenceLength === receiver.rcvNxt && segment.has(Flag.Ack) && hasGoodAck;
  if (isLatest && headers.sequence.sentPosition(segment.ack, sender.sndUna) > sender.sndUna) {
    receiver.acknowledgeBy(now);
    return PROCESS;
  }
  if (sender.carriesLongOptions && seq < receiver.rcvNxt) sender.pathMss.onAckLost(now);
  // A retransmission always gets its ACK. An ACK draws no data, so this cannot loop.
  acks.send();
  return drop(reason);
}
