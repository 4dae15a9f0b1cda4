// ECN for a server that keeps no state. A SYN cookie has no bit to spare, so the SYN/ACK records that it agreed by its
// TSval, which is then a MAC of the cookie, and which the final ACK echoes. The cookie itself keeps its format and its
// strength. A whole MAC is needed, and not one bit, because the TSval of a server without ECN may be anything.
import type { Segment } from '../../engine/segment';
import type { Path } from '../../packet/address';
import type { Secrets } from '../common/secrets';
import type { SynDraft } from '../extension/syn-draft';
import type { SynSender } from './syn-sender';

/** Makes `draft` an ECN-setup SYN/ACK, if `syn` asks for one and the final ACK will be able to say so. */
export function agreeToEcnInCookie(
  secrets: Secrets,
  path: Path,
  syn: Segment,
  sender: SynSender,
  draft: SynDraft,
): void {
  // The final ACK may reach a server of a release without ECN, which would ignore the marks that RFC 3168 6.1.1 binds
  // it to echo. Only the application can say that there is none.
  if (secrets.sharedCookieEpoch !== undefined && !sender.settings.ecn) return;
  const isClockTaken = sender.negotiations.list.some(({ tsOffset }) => tsOffset !== undefined);
  if (!draft.timestamps || isClockTaken) return;
  sender.onPeerFlags(syn.flags);
  if (sender.ecn) draft.tsVal = secrets.ecnTimestamp(path, sender.iss);
}

/** Whether the cookie that `ack` returns went in an ECN-setup SYN/ACK. */
export function returnsEcnCookie(secrets: Secrets, path: Path, ack: Segment): boolean {
  return ack.hasTimestamps && ack.tsEcr === secrets.ecnTimestamp(path, (ack.ack - 1) | 0);
}
