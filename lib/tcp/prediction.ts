// Tells C++ what to expect next on a connection.
import { FlowField, FlowMode } from '../engine/layout';
import type { Connection } from './connection';

/** The part of the record that never changes. */
export function describeOptions({ host, slot, emitter }: Connection): void {
  const { records } = host.flows;
  const row = slot * FlowField.Words;
  const { framing, sessions } = emitter;
  if (framing) records.set([framing.format, framing.codepoint], row + FlowField.Framing);
  for (const { expects } of sessions) {
    if (expects?.stamps) records.set(expects.stamps, row + FlowField.StampCodepoint);
    if (expects?.tag) records.set(expects.tag, row + FlowField.TagCodepoint);
  }
}

export function predict({ host, slot, emitter, receiver, sender, agreement, greeting }: Connection): void {
  const { timestamps, sessions } = emitter;
  const { records } = host.flows;
  const row = slot * FlowField.Words;
  let enabled = host.fastPath && greeting === undefined;
  for (const session of sessions) enabled &&= !session.isWatchful;
  records[row + FlowField.Mode] =
    (enabled && receiver.isContiguous ? FlowMode.Predict : 0) |
    (enabled && agreement.sack ? FlowMode.Merge : 0) |
    (timestamps ? FlowMode.Timestamps : 0) |
    (sender.finAcked ? 0 : FlowMode.OwesReset);
  records[row + FlowField.RcvNxt] = emitter.ackAt(receiver.rcvNxt);
  records[row + FlowField.RcvWnd] = receiver.hasFin ? 0 : Math.max(0, receiver.window.edge - receiver.rcvNxt);
  records[row + FlowField.SndUna] = emitter.seqAt(sender.sndUna);
  records[row + FlowField.SndNxt] = emitter.seqAt(sender.sndMax);
  records[row + FlowField.PeerWindow] = sender.peerWindow;
  records[row + FlowField.TsRecent] = timestamps?.tsRecent ?? 0;
}
