// Tells C++ what to expect next on a connection, by writing the connection's row of the shared flow records.
import { FlowField, FlowMode } from '../../engine/layout';
import type { Session } from '../extension/session';
import type { Parts } from './parts';

/** Writes the part of the record that never changes. */
export function describeOptions(records: Int32Array, slot: number, sessions: readonly Session[]): void {
  const row = slot * FlowField.Words;
  for (const { framing, expects } of sessions) {
    if (framing) records.set(framing.format, row + FlowField.Framing);
    if (expects?.stamps) records.set(expects.stamps, row + FlowField.StampCodepoint);
    if (expects?.tag) records.set(expects.tag, row + FlowField.TagCodepoint);
  }
}

/** Keeps C++ from trusting the record until the next `predict`. */
export function suspendPrediction(records: Int32Array, slot: number): void {
  records[slot * FlowField.Words + FlowField.Mode] &= ~(FlowMode.Predict | FlowMode.Merge);
}

/** Writes the rest. Unless `mayPredict`, C++ uses the record only to reset the peer if the process is killed. */
export function predict(
  records: Int32Array,
  slot: number,
  { headers, receiver, sender }: Parts,
  mayPredict: boolean,
): void {
  const { timestamps, sessions, sequence } = headers;
  const row = slot * FlowField.Words;
  let enabled = mayPredict;
  for (let index = 0; index < sessions.length; index++) enabled &&= !sessions[index].needsEverySegment;
  records[row + FlowField.Mode] =
    (enabled && receiver.isContiguous ? FlowMode.Predict : 0) |
    (enabled && receiver.isSackPermitted ? FlowMode.Merge : 0) |
    (timestamps ? FlowMode.Timestamps : 0) |
    (sender.sendBuffer.ended && sender.finAcked ? 0 : FlowMode.OwesReset);
  records[row + FlowField.RcvNxt] = sequence.ackAt(receiver.rcvNxt);
  records[row + FlowField.RcvWnd] = receiver.hasFin ? 0 : Math.max(0, receiver.window.edge - receiver.rcvNxt);
  records[row + FlowField.SndUna] = sequence.seqAt(sender.sndUna);
  records[row + FlowField.SndNxt] = sequence.seqAt(sender.sndMax);
  records[row + FlowField.PeerWindow] = sender.peerWindow;
  records[row + FlowField.TsRecent] = timestamps?.tsRecent ?? 0;
}
