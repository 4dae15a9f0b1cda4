// The interface that extensions are written against, and the only part of the core that an extension imports.
//
// An extension takes part in a connection in three stages, and each has a file. In negotiation.ts, an `Extension`
// starts a `Negotiation` for one handshake. That may leave a `Session` (session.ts), which acts through the
// connection's `Tcb` (tcb.ts). A scheme, which lifts the 40-byte limit on options, also needs either framing.ts or
// stream-codec.ts. lib/extensions/user-timeout.ts is the shortest whole example.
export { type Failure, synTooLarge } from '../common/failure';
export { ANY_PORT, earlySegmentLimit, FAILURE_LIFETIME } from '../common/peer-cache';
export { resetSender } from '../common/reset';
export type { Secrets } from '../common/secrets';
export type { Services } from '../common/services';
export {
  defaultMss,
  encodeTerms,
  MAX_SHIFT,
  MIN_MSS,
  ourTerms,
  peerTerms,
  type SynTerms,
} from '../common/syn-terms';
export { Timestamps } from '../common/timestamps';
export { DEFAULT_USER_TIMEOUT, INITIAL_RTO, TWO_MSL } from '../common/timing';
export { detach, PIECE_OVERHEAD } from '../stream/receive-buffer';
export type { SendBuffer } from '../stream/send-buffer';
export type { Framing, HeaderOptions, SentBurst } from './framing';
export type {
  Decision,
  Extension,
  HandshakeContext,
  HandshakeCookie,
  HandshakeEvent,
  Negotiation,
  Opening,
  Outcome,
  OwnSyn,
  RestoredHandshake,
  Scheme,
  SynFailure,
} from './negotiation';
export { RESERVED_PAYLOAD, roomWithin } from './option-room';
export type { Rejection } from './rejection';
export type { Session } from './session';
export type { SendBudget, StreamDecoder, StreamEncoder, StreamEnds } from './stream-codec';
export type { SynDraft } from './syn-draft';
export type { Tcb } from './tcb';
