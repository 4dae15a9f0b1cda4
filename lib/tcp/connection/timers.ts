// What a connection does when its one timer fires.
import { sendProbe, sendShortAck } from '../send/ack-sender';
import { lookForBlackHole } from '../send/black-hole';
import type { Connection } from './connection';

export function handleTimeouts(connection: Connection): void {
  const { sender, watchdog, pendingSynAck, reminder } = connection;
  const { recovery } = sender;
  const { now } = connection.host;
  if (givesUp(connection, now)) {
    const detail =
      connection.rejection &&
      `segments were dropped as ${connection.rejection}, so a device on the path may be altering them.`;
    connection.abort({ code: connection.softError ?? 'ETIMEDOUT', detail });
    return;
  }
  connection.wantOutput();
  // Until the peer has our SYN/ACK, nothing else is worth sending again.
  if (pendingSynAck) return;
  if (reminder?.isDue(now)) sendShortAck(connection, sender.sndUna);
  recovery.recheck(sender.sndUna, sender.sndNxt, now);
  if (now >= recovery.probeAt) sender.sendLossProbe(now);
  else if (now >= recovery.rtoAt && !onRetransmissionTimeout(connection, now)) return;
  // RFC 9293 3.8.6.2.1, rule 4, or else 3.8.6.1.
  if (now >= watchdog.persistAt && sender.sendNew(1, true) === 0) {
    sendProbe(connection);
    watchdog.onPersistProbe(now);
  }
  if (connection.advisoryReset && now >= connection.advisoryReset.probeAt) {
    sendProbe(connection);
    connection.advisoryReset.onProbeSent(now);
  }
  if (now >= watchdog.keepAliveAt) {
    sendProbe(connection);
    watchdog.onKeepAliveProbe(now);
  }
}

/** Whether the peer has been silent for too long. During a grace, retransmission goes on. */
function givesUp(connection: Connection, now: number): boolean {
  const { watchdog, pendingSynAck, reminder } = connection;
  if (now < Math.min(watchdog.giveUpAt, pendingSynAck?.giveUpAt ?? Infinity, reminder?.giveUpAt ?? Infinity))
    return false;
  const until = connection.host.scheduler.graceFor(connection);
  if (until <= now) return true;
  watchdog.waitUntil(until);
  reminder?.waitUntil(until);
  if (pendingSynAck) pendingSynAck.giveUpAt = Math.max(pendingSynAck.giveUpAt, until);
  return false;
}

/** Returns false if the connection has ended. */
function onRetransmissionTimeout(connection: Connection, now: number): boolean {
  const { sender } = connection;
  const congested = sender.sndWnd > 0;
  connection.watchdog.awaitAnswer(now);
  for (const session of connection.headers.sessions) session.onTimeout?.(connection);
  const failure = congested ? lookForBlackHole(connection, now) : undefined;
  if (failure) connection.abort(failure);
  else sender.recovery.onTimeout(sender.sndUna, sender.sndNxt, congested, now);
  return !failure;
}
