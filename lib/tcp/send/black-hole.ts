// What repeated timeouts say about a path that drops large packets and sends no ICMP (RFC 4821 7.7).
import { ORDINARY_OPTION_BYTES } from '../../packet/header';
import type { Connection } from '../connection/connection';
import type { Failure } from '../connection/settings';
import { sendProbe } from './ack-sender';

/** Timeouts in a row before a segment is suspected of being too big. */
const BLACK_HOLE_TIMEOUTS = 2;
/** How often a segment must be lost while the probe beside it is answered. Random loss all but never does that. */
const LOSSES_TO_CONVICT = 10;

/** Call when the retransmission timer has expired. Returns a failure if the path cannot carry the options. */
export function lookForBlackHole(connection: Connection, now: number): Failure | undefined {
  const { sender } = connection;
  const { recovery, pathMss } = sender;
  const head = recovery.scoreboard.spans.lowest;
  if (!head || recovery.timeouts < BLACK_HOLE_TIMEOUTS) return undefined;
  const { optionBytes, payload } = sender.firstSegmentOf(head);
  const wasProbed = optionBytes + payload > pathMss.mss;
  const hasShrunk = pathMss.onBlackHole(optionBytes, payload, payload > recovery.longestDelivered, now);
  if (optionBytes + Math.min(payload, pathMss.payloadBeside(optionBytes)) <= pathMss.mss) {
    // A host that has forgotten the connection may drop a long header as malformed, but it resets a probe.
    if (optionBytes > ORDINARY_OPTION_BYTES) sendProbe(connection);
    return undefined;
  }

  // The options keep the segment longer than we guess the path takes. A short probe tells that from an outage.
  if (wasProbed && recovery.hasDuplicateSinceTimeout) {
    // The peer answers at once, so the loss is not congestion, and there is no need to wait longer each time.
    recovery.rtt.endBackOff();
    if (!hasShrunk && ++recovery.lossesBesideProbes >= LOSSES_TO_CONVICT) {
      const detail = `the path carries short segments, but none with ${optionBytes} bytes of options, and sends no ICMP. Bind the options to different bytes, or make them shorter.`;
      return { code: 'ERR_OPTION_TOO_LARGE', detail };
    }
  }
  sendProbe(connection);
  return undefined;
}
