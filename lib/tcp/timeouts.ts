// What a connection does when its one timer fires.
import { sendAck, sendProbe } from './acknowledging';
import type { Connection } from './connection';

/** Timeouts in a row before full segments are suspected of being too big. */
const BLACK_HOLE_TIMEOUTS = 2;

export function handleTimeouts(connection: Connection): void {
  const { sender, watchdog, greeting, reminder } = connection;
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
  if (greeting) return;
  if (reminder?.isDue(now)) sendAck(connection, sender.sndUna);
  recovery.recheck(sender.sndUna, sender.sndNxt, now);
  if (now >= recovery.probeAt) sender.sendLossProbe(now);
  else if (now >= recovery.rtoAt) onRetransmissionTimeout(connection, now);
  // RFC 9293 3.8.6.2.1, rule 4, or else 3.8.6.1.
  if (now >= watchdog.persistAt && sender.sendNew(1, true) === 0) {
    sendProbe(connection);
    watchdog.onPersistProbe(now);
  }
  if (now >= watchdog.keepAliveAt) {
    sendProbe(connection);
    watchdog.onKeepAliveProbe(now);
  }
}

/** Whether the peer has been silent for too long. During a grace, retransmission goes on. */
function givesUp(connection: Connection, now: number): boolean {
  const { watchdog, greeting, reminder } = connection;
  if (now < Math.min(watchdog.giveUpAt, greeting?.giveUpAt ?? Infinity, reminder?.giveUpAt ?? Infinity))
    return false;
  const until = connection.host.scheduler.graceFor(connection);
  if (until <= now) return true;
  watchdog.waitUntil(until);
  reminder?.waitUntil(until);
  if (greeting) greeting.giveUpAt = Math.max(greeting.giveUpAt, until);
  return false;
}

function onRetransmissionTimeout(connection: Connection, now: number): void {
  const { sender } = connection;
  const { recovery, pathMss } = sender;
  const congested = sender.sndWnd > 0;
  const head = recovery.scoreboard.spans.lowest;
  connection.watchdog.awaitAnswer(now);
  if (
    congested &&
    recovery.timeouts >= BLACK_HOLE_TIMEOUTS &&
    head &&
    2 * (head.end - head.start) > head.segmentSize
  ) {
    pathMss.onBlackHole(now);
  }
  recovery.onTimeout(sender.sndUna, sender.sndNxt, congested, now);
}
