// Tells C++ what to expect next on a connection.
import { FlowField, FlowMode } from '../../engine/layout';
import type { Connection } from './connection';

/** The part of the record that never changes. */
export function describeOptions({ host, slot, headers }: Connection): void {
  const { records } = host.flows;
  const row = slot * FlowField.Words;
  const { framing, sessions } = headers;
  if (framing) records.set([framing.format, framing.codepoint], row + FlowField.Framing);
  for (const { expects } of sessions) {
    if (expects?.stamps) records.set(expects.stamps, row + FlowField.StampCodepoint);
    if (expects?.tag) records.set(expects.tag, row + FlowField.TagCodepoint);
  }
}

export function predict({
  host,
  slot,
  headers,
  receiver,
  sender,
  agreement,
  pendingSynAck,
}: Connection): void {
  const { timestamps, sessions } = headers;
  const { records } = host.flows;
  const row = slot * FlowField.Words;
  let enabled = host.fastPath && pendingSynAck === undefined;
  for (const session of sessions) enabled &&= !session.needsEverySegment;
  records[row + FlowField.Mode] =
    (enabled && receiver.isContiguous ? FlowMode.Predict : 0) |
    (enabled && agreement.sack ? FlowMode.Merge : 0) |
    (timestamps ? FlowMode.Timestamps : 0) |
    (sender.finAcked ? 0 : FlowMode.OwesReset);
  records[row + FlowField.RcvNxt] = headers.ackAt(receiver.rcvNxt);
  records[row + FlowField.RcvWnd] = receiver.hasFin ? 0 : Math.max(0, receiver.window.edge - receiver.rcvNxt);
  records[row + FlowField.SndUna] = headers.seqAt(sender.sndUna);
  records[row + FlowField.SndNxt] = headers.seqAt(sender.sndMax);
  records[row + FlowField.PeerWindow] = sender.peerWindow;
  records[row + FlowField.TsRecent] = timestamps?.tsRecent ?? 0;
}
