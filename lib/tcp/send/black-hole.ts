// A black hole is a path that drops large packets and sends no ICMP message about it (RFC 4821 7.7).
import { ORDINARY_OPTION_BYTES } from '../../packet/header';
import type { Failure } from '../common/failure';
import type { Recovery } from '../recovery/recovery';
import type { Sender } from './sender';

/** After this many timeouts in a row, a segment is suspected of being too big. */
const BLACK_HOLE_TIMEOUTS = 2;
/** How often a segment must be lost while the probe beside it is answered. Random loss all but never does that. */
const LOSSES_AS_PROOF = 10;

/**
 * Call when the retransmission timer has expired, to have the segments made shorter if need be. Returns 'probe' if a
 * short probe should go beside the retransmission, or a failure if the path cannot carry the options.
 */
export function lookForBlackHole(
  sender: Sender,
  recovery: Recovery,
  now: number,
): 'probe' | Failure | undefined {
  const { pathMss } = sender;
  const head = recovery.scoreboard.spans.lowest;
  if (!head || recovery.timeouts < BLACK_HOLE_TIMEOUTS) return undefined;
  const { optionBytes, payload } = sender.firstSegmentOf(head);
  const wasProbed = optionBytes + payload > pathMss.mss;
  const hasShrunk = pathMss.onBlackHole(optionBytes, payload, payload > recovery.longestDelivered, now);
  const isPeerAlive = wasProbed && recovery.hasDuplicateSinceTimeout;
  if (isPeerAlive) pathMss.shrinkLeastPayload(payload);
  const fitsGuess = optionBytes + Math.min(payload, pathMss.payloadBeside(optionBytes)) <= pathMss.mss;
  // A host that has forgotten the connection may drop a long header as malformed, but it resets a probe.
  if (fitsGuess) return optionBytes > ORDINARY_OPTION_BYTES ? 'probe' : undefined;

  // The options make the segment longer than the path is thought to take. If a short probe is answered while the
  // segment is lost, the cause is its size and not an outage.
  if (!isPeerAlive || recovery.onLossBesideProbe(!hasShrunk) < LOSSES_AS_PROOF || hasShrunk) return 'probe';
  const detail = `the path carries short segments, but none with ${optionBytes} bytes of options, and sends no ICMP. Bind the options to different bytes, or make them shorter.`;
  return { code: 'ERR_OPTION_TOO_LARGE', detail };
}
