// Segments without data, and when they are due: ACKs, with as many SACK blocks and options as fit, and probes.
import { alignToWord, Flag, NO_BYTES } from '../../packet/header';
import type { Connection } from '../connection/connection';
import type { Session } from '../extension/session';
import { shortenSackOption } from '../receive/receiver';

function hasNews(sessions: readonly Session[]): boolean {
  for (const session of sessions) if (session.news) return true;
  return false;
}

/** Takes as much of the sessions' news as fits. */
function takeNews(sessions: readonly Session[], fits: (options: Buffer) => boolean): Buffer {
  let taken = NO_BYTES;
  for (const session of sessions) {
    if (!session.news) continue;
    const more = Buffer.concat([taken, session.news]);
    if (!fits(more)) continue;
    taken = more;
    session.onOneShotSent?.();
  }
  return taken;
}

export function sendAck(connection: Connection, seq = connection.sender.sndMax, isShort = false): void {
  const { headers, receiver, sender, agreement } = connection;
  const { sessions } = headers;
  if (
    sessions.length === 0 &&
    !connection.pendingSynAck &&
    !receiver.hasSackBlocks &&
    sender.sendBuffer.segmentOptions.length === 0
  ) {
    headers.sendEmpty(seq, receiver.rcvNxt, Flag.Ack, receiver.acknowledge());
    return;
  }
  // A SYN/ACK that is being held back will say all that this would.
  if (connection.pendingSynAck?.hasBeenSent === false) return;
  const mss = isShort ? sender.pathMss.safeMss : sender.pathMss.ackMss(headers.host.now);
  if (seq === sender.sndMax && sender.sendAside(connection, mss)) return;
  const { ordinaryRoom } = headers;
  const longest = headers.framing?.ready ? Math.max(connection.ackRoomAt(mss), ordinaryRoom) : ordinaryRoom;
  // To a device that merges segments, an extension area is data that follows what we last sent.
  const fits = (bytes: number): boolean =>
    bytes <= ordinaryRoom || (bytes <= longest && sender.safeLength(seq, 0, alignToWord(bytes)) >= 0);
  const news =
    sessions.length > 0 && seq >= sender.sndUna ? takeNews(sessions, ({ length }) => fits(length)) : NO_BYTES;
  const { segmentOptions } = sender.sendBuffer;
  let sack = agreement.sack ? receiver.takeSackOption(longest - news.length) : NO_BYTES;
  if (sack.length > 0 && !fits(news.length + sack.length))
    sack = shortenSackOption(sack, ordinaryRoom - news.length);
  const first = news.length > 0 ? Buffer.concat([news, sack]) : sack;
  const second =
    segmentOptions.length > 0 && fits(first.length + segmentOptions.length) ? segmentOptions : NO_BYTES;
  headers.sendEmpty(seq, receiver.rcvNxt, Flag.Ack, receiver.acknowledge(), first, second);
}

/** For a probe or its answer, which must get through even where long options make other ACKs too big. */
export function sendShortAck(connection: Connection, seq = connection.sender.sndMax): void {
  sendAck(connection, seq, true);
}

/** Whether some news would go if an ACK were sent now. */
function canSendNews({ headers, sender }: Connection): boolean {
  return headers.sessions.some(
    ({ news }) =>
      news &&
      (news.length <= headers.ordinaryRoom ||
        sender.carriesAsides ||
        (headers.framing?.ready && sender.safeLength(sender.sndMax, 0, alignToWord(news.length)) >= 0)),
  );
}

/** An old sequence number draws an ACK. A peer that lost the handshake's last ACK needs that first. */
export function sendProbe(connection: Connection): void {
  if (!connection.peerIsSynchronized) sendShortAck(connection);
  sendChallenge(connection, connection.sender.sndUna - 1);
}

/** An ACK that asks whether the peer still has the connection (RFC 5961 3.2). */
export function sendChallenge(connection: Connection, seq?: number): void {
  for (const session of connection.headers.sessions) session.beforeProbe?.();
  sendShortAck(connection, seq);
}

export function acknowledge(connection: Connection): void {
  if (connection.headers.sessions.at(0)?.withholdsAcks && connection.sender.sndMax > 0)
    connection.receiver.ackAt = Infinity;
  else sendAck(connection);
}

/** Data first, and then an ACK if none of that has served as one. */
export function sendWhatIsDue(connection: Connection, now: number): void {
  const { sender, receiver, watchdog, headers } = connection;
  const { sessions } = headers;
  if (connection.isAckWanted) receiver.ackAt = now;
  connection.isAckWanted = false;
  // News must be in the next segment, whatever that is.
  if (
    hasNews(sessions) &&
    (sender.hasUnsent || sender.recovery.scoreboard.lost > 0) &&
    canSendNews(connection)
  )
    sendAck(connection);
  sender.output(now);
  connection.scaleGuard?.output();
  receiver.window.tune(now, sender.recovery.rtt.minRtt);
  const isStuck = watchdog.review(now);
  const isAckDue =
    now >= receiver.ackAt || (!receiver.hasFin && receiver.window.deservesUpdate(receiver.rcvNxt));
  // An idle peer would never show that the framing works, so it is asked.
  if (
    headers.framing?.ready === false &&
    (isStuck || (isAckDue && hasNews(sessions) && !canSendNews(connection)))
  )
    sendProbe(connection);
  else if (isAckDue || (receiver.ackAt === Infinity && hasNews(sessions) && canSendNews(connection)))
    acknowledge(connection);
}
