import { ORDINARY_OPTION_BYTES } from '../../packet/header';
import { TIMESTAMPS_BYTES } from '../../packet/options';
import type { Connection } from '../connection/connection';
import type { Extension } from './negotiation';

/** Extended options leave this much of a segment for data, so that the stream keeps moving. */
export const RESERVED_PAYLOAD = 128;

/** The most option bytes that one segment could have for the application, whichever extensions are agreed. */
export function optionRoom(mss: number, timestamps: boolean, extensions: readonly Extension[]): number {
  const fixedBytes = timestamps ? TIMESTAMPS_BYTES : 0;
  return extensions.reduce(
    (room, { scheme }) => Math.max(room, scheme?.optionRoom(mss, fixedBytes) ?? 0),
    ORDINARY_OPTION_BYTES - fixedBytes,
  );
}

/** For a scheme: the room that is left when `free` bytes of a segment are not its own. Whole words. */
export function roomWithin(free: number, fixedBytes: number): number {
  // However small the MSS, a word of data must fit.
  return Math.min(
    Math.max(ORDINARY_OPTION_BYTES - fixedBytes, (free - RESERVED_PAYLOAD) & ~3),
    (free - 4) & ~3,
  );
}

/** Returns false if options that were accepted can no longer be sent, and the connection has ended. */
export function fitOptionsToPath(connection: Connection, now: number): boolean {
  const { endpoint, sender } = connection;
  const { pathMss, recovery } = sender;
  // ACKs with segment options test the larger size as data does.
  const isSending = sender.hasUnsent || endpoint.sendBuffer.segmentOptions.length > 0;
  if (isSending && recovery.timeouts === 0 && pathMss.age(now)) recovery.longestDelivered = 0;
  const tooLarge = connection.reviseOptionRoom();
  if (!tooLarge) return true;
  const needed = endpoint.sendBuffer.optionBytesNeeded(connection.optionRoomAt(pathMss.known));
  if (connection.headers.optionBytes(needed, true) < pathMss.known) return true;
  connection.abort(tooLarge);
  return false;
}
