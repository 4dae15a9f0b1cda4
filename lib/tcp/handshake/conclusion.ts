// How a handshake ends: what the extensions make of its last segment, and the agreement that follows.
import type { Segment } from '../../engine/segment';
import { Flag, NO_BYTES } from '../../packet/header';
import type { Declined, Failure } from '../common/failure';
import type { SynTerms } from '../common/syn-terms';
import { Timestamps } from '../common/timestamps';
import type { Agreement, StreamStart } from '../connection/agreement';
import type { PendingSynAck } from '../connection/pending-syn-ack';
import { inspect, showTo } from '../extension/inspection';
import type { Extension, Negotiation, Outcome } from '../extension/negotiation';
import type { Rejection } from '../extension/rejection';
import type { Session } from '../extension/session';
import { type Negotiations, wasChosen } from './negotiations';
import type { SynSender } from './syn-sender';

/** What is kept of the peer's SYN or SYN/ACK. */
export interface PeerSyn {
  readonly irs: number;
  /** RCV.NXT after it. */
  readonly next: number;
  readonly terms: SynTerms;
  readonly tsVal: number;
  readonly window: number;
  /** Undefined behind a SYN cookie. */
  readonly options: string | undefined;
  /** As in `StreamStart`. */
  readonly header: number;
  readonly rawOptions: string | undefined;
  /** The data and FIN that it carried, as far as we acknowledge them. */
  readonly data: Buffer;
  readonly fin: boolean;
}

/** `limit` is the most data to take. Past it, the peer must send the rest and any FIN again. */
export function readSyn(syn: Segment, terms: SynTerms, limit: number): PeerSyn {
  const length = Math.min(syn.length, limit);
  const fin = limit > 0 && length === syn.length && syn.has(Flag.Fin);
  const options = syn.optionsText();
  return {
    irs: syn.seq,
    next: (syn.seq + 1 + length + (fin ? 1 : 0)) | 0,
    terms,
    tsVal: syn.tsVal,
    window: syn.window,
    options,
    header: syn.synHeader(),
    rawOptions: syn.hasOtherOptions ? syn.rawOptionsText() : options,
    data: length > 0 ? Buffer.from(syn.payload(0, length)) : NO_BYTES,
    fin,
  };
}

/** Makes up the SYN that a server without state has forgotten, from the ACK that returns its cookie. */
export function restoreSyn(
  ack: Segment,
  { mss, shift, sack }: Omit<SynTerms, 'timestamps'>,
  options: string | undefined,
): PeerSyn {
  const terms = { mss, shift, sack, timestamps: ack.hasTimestamps };
  return {
    irs: (ack.seq - 1) | 0,
    next: ack.seq,
    terms,
    tsVal: ack.tsVal,
    window: 0,
    options,
    header: 0,
    rawOptions: undefined,
    data: NO_BYTES,
    fin: false,
  };
}

/** What the extensions make of a segment that might end the handshake. */
export interface Conclusion {
  /** Those that have an outcome, the schemes first. */
  readonly outcomes: readonly (readonly [name: string, outcome: Outcome])[];
  readonly sessions: readonly Session[];
  readonly declined: Declined;
  readonly scheme: Extension | undefined;
  /** Set if the segment must be dropped, and then nothing else counts. */
  readonly rejection: Rejection | undefined;
  /** Set if the handshake must be reset. */
  readonly failure: Failure | undefined;
}

const NONE: readonly never[] = [];

/** The outcomes of the schemes, of which at most one is on. Beside that one, no other keeps a session. */
function concludeSchemes(schemes: readonly Negotiation[], segment: Segment): (Outcome | undefined)[] {
  const outcomes = schemes.map((negotiation) => negotiation.conclude(segment));
  const chosen = outcomes.findIndex((outcome) => outcome?.session && !outcome.declined);
  if (chosen < 0) return outcomes;
  const declined = wasChosen(schemes[chosen].extension);
  return outcomes.map((outcome, index) => {
    if (index < chosen) return { declined, ...outcome, session: undefined };
    // A later scheme may have had a part that is now left undone, such as options that were to follow the SYN.
    return index === chosen ? outcome : { declined, reset: outcome?.reset };
  });
}

/** Asks each extension how the handshake would end if `segment` proved to be its last. */
export function conclude({ list, declined }: Negotiations, segment: Segment): Conclusion {
  if (list.length > 0) return askExtensions(list, declined, segment);
  const rejection = inspect(NONE, segment);
  return { outcomes: NONE, sessions: NONE, declined, scheme: undefined, rejection, failure: undefined };
}

function askExtensions(list: readonly Negotiation[], known: Declined, segment: Segment): Conclusion {
  let declined = known;
  const outcomes: [string, Outcome][] = [];
  let sessions: readonly Session[] = NONE;
  let scheme: Extension | undefined;
  let failure: Failure | undefined;
  // The scheme says where the options are, so it reads the segment first.
  const schemes = list.filter(({ extension }) => extension.scheme);
  const ofSchemes = concludeSchemes(schemes, segment);
  for (const [index, negotiation] of [
    ...schemes,
    ...list.filter(({ extension }) => !extension.scheme),
  ].entries()) {
    const { extension } = negotiation;
    const outcome = extension.scheme ? ofSchemes[index] : negotiation.conclude(segment);
    if (!outcome) continue;
    const { session } = outcome;
    const rejection = outcome.drop ?? (session && showTo(session, segment));
    if (rejection) return { outcomes, sessions, declined, scheme, rejection, failure };
    outcomes.push([extension.name, outcome]);
    failure ??= outcome.reset;
    if (outcome.declined) declined = { ...declined, [extension.name]: outcome.declined };
    if (session) sessions = [...sessions, session];
    if (session && extension.scheme && !outcome.declined) scheme = extension;
  }
  return { outcomes, sessions, declined, scheme, rejection: inspect(NONE, segment), failure };
}

/** A handshake that has had its last segment, and has yet to become a connection. */
export interface HandshakeResult {
  readonly conclusion: Conclusion;
  readonly peer: PeerSyn;
  /** The handshake's round trip, or a negative number if it could not be timed. */
  readonly rtt: number;
  /** The position in our stream that the peer has acknowledged. It is negative if the SYN's framing was refused. */
  readonly acknowledged: number;
  readonly pendingSynAck?: PendingSynAck;
}

/** Most connections agree on the same terms as the one before, and can share its record of them. */
let lastPlain: Agreement | undefined;

export function agreementOf(syn: SynSender, result: HandshakeResult, declined: Declined): Agreement {
  const { conclusion, peer, acknowledged } = result;
  const { sessions, outcomes } = conclusion;
  const { terms, settings } = syn;
  const mss = Math.min(terms.mss, peer.terms.mss);
  const sndShift = terms.shift === undefined ? undefined : peer.terms.shift;
  const synCookie = peer.options === undefined;
  const earlyBytes = Math.max(0, acknowledged) + peer.data.length;
  const isPlain = outcomes.length === 0 && earlyBytes === 0 && !synCookie;
  if (
    isPlain &&
    lastPlain?.settings === settings &&
    lastPlain.declined === declined &&
    lastPlain.mss === mss &&
    lastPlain.linkMss === terms.mss &&
    lastPlain.sndShift === sndShift &&
    lastPlain.rcvShift === terms.shift &&
    lastPlain.sack === terms.sack
  )
    return lastPlain;
  const agreement = {
    settings,
    mss,
    linkMss: terms.mss,
    sndShift,
    rcvShift: terms.shift,
    sack: terms.sack,
    scheme: conclusion.scheme,
    sessions,
    sessionNames: namesOf(outcomes, ({ session }) => session),
    extensions: namesOf(outcomes, ({ declined }) => !declined),
    declined,
    synCookie,
    earlyBytes,
  };
  // Settings with extensions may hold the application's callbacks, which this must not keep alive.
  if (isPlain && settings.extensions.length === 0) lastPlain = agreement;
  return agreement;
}

function namesOf(outcomes: Conclusion['outcomes'], test: (outcome: Outcome) => unknown): readonly string[] {
  return outcomes.length === 0 ? NONE : outcomes.filter(([, outcome]) => test(outcome)).map(([name]) => name);
}

function isFinal({ conclusion: { outcomes } }: HandshakeResult): boolean {
  return outcomes.length > 0 && outcomes.some(([, outcome]) => outcome.isFinal);
}

/** The position in our stream that the connection takes as acknowledged. */
export function acknowledgedAtStart(syn: SynSender, result: HandshakeResult): number {
  return isFinal(result) ? syn.sent : Math.max(0, result.acknowledged);
}

export function streamStartOf(syn: SynSender, result: HandshakeResult, now: number): StreamStart {
  const { conclusion, peer, acknowledged, pendingSynAck } = result;
  const { tsOffset } = syn;
  return {
    iss: acknowledged < 0 ? syn.wireIss : syn.iss,
    irs: peer.irs,
    timestamps:
      conclusion.sessions
        .find((session) => session.makeTimestamps)
        ?.makeTimestamps?.(tsOffset, now, peer.tsVal) ??
      (syn.terms.timestamps ? new Timestamps(tsOffset, peer.tsVal, now) : undefined),
    ecn: syn.ecn,
    peerSynOptions: peer.options ?? '',
    pathMtu: syn.pathMtu,
    rcvWnd: syn.window,
    rtt: result.rtt,
    synTimedOut: syn.timeouts > 0,
    peer,
    acknowledged: acknowledgedAtStart(syn, result),
    // A peer that took none of a SYN's data has thrown it away, but it may hold what followed the SYN.
    sent: acknowledged > 0 || pendingSynAck || syn.hasSentFollowers ? syn.sent : 0,
    pendingSynAck,
    isFinal: isFinal(result),
  };
}
