// How the core shows a segment to a connection's sessions.
import type { Segment } from '../../engine/segment';
import { Flag } from '../../packet/header';
import type { Rejection } from './rejection';
import type { Session } from './session';

const MALFORMED: Rejection = { reason: 'malformedOption' };
const BAD_DATA_OFFSET: Rejection = { reason: 'badDataOffset' };

/** Shows a segment to one session. This is the only place where the end of a header moves. */
export function showTo(session: Session, segment: Segment): Rejection | undefined {
  if (session.framing && !segment.has(Flag.Syn)) {
    const headerLength = session.framing.readHeaderLength(segment);
    if (typeof headerLength !== 'number') return headerLength;
    segment.extendHeader(headerLength);
  }
  return session.inspect?.(segment);
}

/**
 * Shows a segment to every session and then parses its options. Returns the reason to drop it, if there is one. The
 * scheme's session comes first, since it says where the options are. No other has a `framing`.
 */
export function inspect(sessions: readonly Session[], segment: Segment): Rejection | undefined {
  // C++ makes a run only of segments whose headers it has read in full, with no option that a session must see.
  if (segment.isRun) return undefined;
  for (const session of sessions) {
    const rejection = showTo(session, segment);
    if (rejection) return rejection;
  }
  // A Data Offset below 5 is malformed, unless a scheme has given it a meaning.
  if (segment.isUnclaimed) return BAD_DATA_OFFSET;
  return segment.readOptions() ? undefined : MALFORMED;
}

/** The first opinion that any session has on whether `syn` begins a later connection. */
export function isSuccessor(sessions: readonly Session[], syn: Segment): boolean | 'refuse' | undefined {
  return sessions.map((session) => session.isSuccessor?.(syn)).find((opinion) => opinion !== undefined);
}
