// What a handshake hands to a connection.
import type { Segment } from '../../engine/segment';
import { Flag, NO_BYTES } from '../../packet/header';
import { Timestamps } from '../common/timestamps';
import type { PendingSynAck } from '../connection/pending-syn-ack';
import type { Failure, Settings } from '../connection/settings';
import type { Declined, Extension, Negotiation, Outcome, Stances } from '../extension/negotiation';
import { inspect, type Rejection, type Session, showTo } from '../extension/session';
import type { SynTerms } from '../extension/syn-terms';
import type { SynSender } from './syn-sender';

/** All that a handshake settles. A connection can be built from this alone. */
export interface Agreement {
  readonly settings: Settings;
  readonly iss: number;
  readonly irs: number;
  readonly mss: number;
  readonly linkMss: number;
  /** Set if an ICMP message has already said how much the path takes. */
  readonly pathMtu: number | undefined;
  /** Undefined without window scaling. An extension may bring these two, and `sack`, after the handshake. */
  sndShift: number | undefined;
  rcvShift: number | undefined;
  /** The window that our SYN offered. */
  readonly rcvWnd: number;
  sack: boolean;
  readonly timestamps: Timestamps | undefined;
  /** The scheme's comes first. */
  readonly sessions: readonly Session[];
  /** The extensions that were agreed, or that `declined` has a reason for. */
  readonly extensions: readonly string[];
  declined: Declined;
  readonly synCookie: boolean;
  /** In Latin-1. An extension may add to it later. */
  peerSynOptions: string;
  /** Negative if the handshake could not be timed. */
  readonly rtt: number;
  readonly synTimedOut: boolean;
  /** The bytes of data that the SYN and the SYN/ACK delivered, in both directions together. */
  readonly earlyBytes: number;
}

/** What is kept of the peer's SYN or SYN/ACK. */
export interface PeerSyn {
  readonly irs: number;
  readonly terms: SynTerms;
  readonly tsVal: number;
  readonly window: number;
  /** Undefined behind a SYN cookie. */
  readonly options: string | undefined;
  /** What it carried, if that has been acknowledged. */
  readonly data: Buffer;
  readonly fin: boolean;
}

/** The most data that is kept for a handshake that may never end. */
const MAX_KEPT_BYTES = 4096;

/** `limit` is the most data to take. Past it, the peer must send the rest and any FIN again. */
export function readSyn(syn: Segment, terms: SynTerms, limit: number): PeerSyn {
  const length = Math.min(syn.length, limit);
  return {
    irs: syn.seq,
    terms,
    tsVal: syn.tsVal,
    window: syn.window,
    options: syn.optionsText(),
    data: length > 0 ? Buffer.from(syn.payload(0, length)) : NO_BYTES,
    fin: limit > 0 && length === syn.length && syn.has(Flag.Fin),
  };
}

export function dataLimitOf(negotiations: readonly Negotiation[]): number {
  return negotiations.some(({ keepsData }) => keepsData) ? MAX_KEPT_BYTES : 0;
}

/** What the extensions make of a segment that might end the handshake. */
export interface Verdict {
  readonly outcomes: readonly Outcome[];
  /** The name of each outcome's extension. */
  readonly names: readonly string[];
  readonly sessions: readonly Session[];
  readonly declined: Declined;
  readonly scheme: Extension | undefined;
  readonly rejection: Rejection | undefined;
  readonly failure: Failure | undefined;
}

const NONE: readonly never[] = [];

/** The outcomes of the schemes, of which at most one is on. Beside that one, no other keeps a session. */
function concludeSchemes(schemes: readonly Negotiation[], segment: Segment): Outcome[] {
  const outcomes: Outcome[] = [];
  for (const negotiation of schemes) {
    const outcome = negotiation.conclude(segment);
    if (outcome.session && !outcome.declined) {
      const declined = `'${negotiation.extension.name}' was chosen`;
      // Another may have had a part that is now left undone, such as options that were to follow the SYN.
      return schemes.map((other, index) =>
        other === negotiation
          ? outcome
          : {
              declined,
              ...(outcomes.at(index) ?? { failure: other.conclude(segment).failure }),
              session: undefined,
            },
      );
    }
    outcomes.push(outcome);
  }
  return outcomes;
}

export function judge({ negotiations, declined: known }: Stances, segment: Segment): Verdict {
  let declined = known;
  const outcomes: Outcome[] = [];
  const names: string[] = [];
  // The connection keeps this one.
  let sessions: readonly Session[] = NONE;
  let scheme: Extension | undefined;
  if (negotiations.length > 0) {
    // The scheme says where the options are, so it reads the segment first.
    const schemes = negotiations.filter(({ extension }) => extension.scheme);
    const concluded = concludeSchemes(schemes, segment);
    for (const negotiation of [...schemes, ...negotiations.filter(({ extension }) => !extension.scheme)]) {
      const { extension } = negotiation;
      const outcome = concluded.at(outcomes.length) ?? negotiation.conclude(segment);
      const { session } = outcome;
      const rejection = outcome.rejection ?? (session && showTo(session, segment));
      if (rejection) return { outcomes, names, sessions, declined, scheme, rejection, failure: undefined };
      outcomes.push(outcome);
      names.push(extension.name);
      if (outcome.declined) declined = { ...declined, [extension.name]: outcome.declined };
      if (session) sessions = [...sessions, session];
      if (session && extension.scheme && !outcome.declined) scheme = extension;
    }
  }
  const failure = outcomes.find((outcome) => outcome.failure)?.failure;
  return { outcomes, names, sessions, declined, scheme, rejection: inspect(NONE, segment), failure };
}

/** Where the two streams stand when the handshake hands over. */
export interface Start {
  readonly peer: PeerSyn;
  /** Positions in our stream. */
  readonly acknowledged: number;
  readonly sent: number;
  /** Set if our SYN has yet to be acknowledged. */
  readonly pendingSynAck: PendingSynAck | undefined;
  /** As in `Outcome`. */
  readonly isFinal: boolean;
}

/** A connection in all but name. */
export interface Answer {
  readonly verdict: Verdict;
  readonly agreement: Agreement;
  readonly start: Start;
}

const NO_NAMES: readonly string[] = [];

/** `acknowledged` is a position in our stream, and `rtt` negative if unknown. */
export function settle(
  syn: SynSender,
  peer: PeerSyn,
  verdict: Verdict,
  rtt: number,
  acknowledged: number,
  pendingSynAck?: PendingSynAck,
): Answer {
  const { terms, opening, tsOffset } = syn;
  const { now } = syn.host;
  const { sessions, declined, outcomes, names } = verdict;
  const isFinal = outcomes.some((outcome) => outcome.isFinal);
  const agreement: Agreement = {
    settings: opening.settings,
    iss: acknowledged < 0 ? syn.wireIss : opening.iss,
    irs: peer.irs,
    mss: Math.min(terms.mss, peer.terms.mss),
    linkMss: terms.mss,
    pathMtu: syn.pathMtu,
    sndShift: terms.shift === undefined ? undefined : peer.terms.shift,
    rcvShift: terms.shift,
    rcvWnd: syn.window,
    sack: terms.sack,
    timestamps:
      sessions.find((session) => session.makeTimestamps)?.makeTimestamps?.(tsOffset, now, peer.tsVal) ??
      (terms.timestamps ? new Timestamps(tsOffset, peer.tsVal, now) : undefined),
    sessions,
    declined,
    extensions:
      names.length === 0
        ? NO_NAMES
        : names.filter((_, index) => outcomes[index].session || outcomes[index].isOn),
    synCookie: peer.options === undefined,
    peerSynOptions: peer.options ?? '',
    rtt,
    synTimedOut: syn.timeouts > 0,
    earlyBytes: Math.max(0, acknowledged) + peer.data.length,
  };
  const start: Start = {
    peer,
    acknowledged: isFinal ? syn.sent : Math.max(0, acknowledged),
    // A peer that took none of the data has thrown it all away.
    sent: acknowledged > 0 || pendingSynAck ? syn.sent : 0,
    pendingSynAck,
    isFinal,
  };
  return { verdict, agreement, start };
}

/** RCV.NXT after the peer's SYN. */
export function nextOf({ irs, data, fin }: PeerSyn): number {
  return (irs + 1 + data.length + (fin ? 1 : 0)) | 0;
}
