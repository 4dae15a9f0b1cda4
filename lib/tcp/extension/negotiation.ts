// The interface between the core and the extensions, up to the end of the handshake. session.ts has the
// rest, and docs/architecture.md walks through both.
import type { Segment } from '../../engine/segment';
import type { Path } from '../../packet/address';
import type { Codepoint } from '../../packet/options';
import type { Connection } from '../connection/connection';
import type { Endpoint } from '../connection/endpoint';
import type { Failure, Settings } from '../connection/settings';
import type { Host } from '../host/host';
import type { Rejection, Session } from './session';
import type { SynDraft } from './syn-draft';
import type { SynTerms } from './syn-terms';

/** The connection that an extension is being asked about. */
export interface HandshakeContext {
  readonly host: Host;
  readonly path: Path;
  readonly settings: Settings;
  /** The largest segment that our own link takes. */
  readonly linkMss: number;
  /** Set for an active open. */
  readonly endpoint?: Endpoint;
}

/** An extension's reply: its part in the handshake, why it is off, or nothing if it has no part to play. */
export type Decision = Negotiation | string | undefined;

/** An extension as one `connect` or one server configured it. What it knows of peers is in `host.peers`. */
export interface Extension {
  /** Its name in `info()`. */
  readonly name: string;
  /** Applications may not send these beside it. */
  readonly codepoints: readonly Codepoint[];
  /** The least that it adds to a SYN's options. */
  readonly synBytes: number;
  /** What it adds to every later header. */
  readonly fixedBytes?: number;
  /** Set if it lifts the 40-byte limit. A connection has at most one of these. */
  readonly scheme?: Scheme;
  /** Whether a server may act on data in its SYN before the handshake ends. */
  readonly sendsEarly?: boolean;
  /** What a server must keep between its SYN/ACK and the ACK: nothing, the SYN's options, or more. */
  readonly remembers: 'nothing' | 'options' | 'state';
  readonly vault?: HandshakeCookie;

  /** Begins one attempt at an active open. `leads` says that the SYN is this scheme's own. */
  offer(call: HandshakeContext, leads: boolean): Decision;
  /** Brings out what a SYN or SYN/ACK has in a form of the extension's own, before anything reads it. */
  unwrap?(syn: Segment): Rejection | undefined;
  /** Says whether a server must have nothing to do with this SYN. */
  screen?(syn: Segment, call: HandshakeContext): Rejection | undefined;
  answer(syn: Segment, call: HandshakeContext): Decision;
}

export interface Scheme {
  /** The bytes of application options that one segment can hold. */
  optionRoom(mss: number, fixedBytes: number): number;
  /** If a segment without data can hold more. */
  ackRoom?(mss: number, fixedBytes: number): number;
  /** Set if it lengthens SYNs: the most bytes of application options that they can ever have. */
  readonly synRoom?: number;
  readonly ownSyn?: OwnSyn;
  /** Picks up, from the ACK alone, a handshake in which a server without state chose this scheme. */
  resume?(call: HandshakeContext): Negotiation;
  /** Options that such an ACK has in its data. */
  reveal?(ack: Segment, call: HandshakeContext): Buffer | undefined;
}

/** How a SYN that led came to nothing. */
export type SynFailure = 'reset' | 'unreachable' | 'timeout' | 'declined';

/** For a scheme whose SYN another peer cannot take, so that falling back needs a second handshake. */
export interface OwnSyn {
  /** Whether to send an ordinary SYN from another port at the same time. */
  races(call: HandshakeContext): boolean;
  /** Whether it may lead from any place in the list. Otherwise it goes first, or when all else has failed. */
  readonly isCheap: boolean;
  /** False gives the scheme up rather than wait for it. */
  readonly isPatient: boolean;
  /** Milliseconds between the reset that ends it and the next SYN. */
  readonly pause: number;
  /** May return a variant to try next. `rivalWasReset` is about the ordinary SYN of a race. */
  onSetback?(call: HandshakeContext, setback: SynFailure, rivalWasReset: boolean): Extension | undefined;
}

/** An extension's part in one handshake. */
export interface Negotiation {
  readonly extension: Extension;
  /** For a scheme that the peer's SYN offers: its place among that SYN's options. The first is chosen. */
  readonly rank?: number;
  /** Set if this handshake needs more than `Extension.remembers` says. */
  readonly needsState?: boolean;
  /** Set if the connection cannot start before the final ACK. */
  readonly needsFinalAck?: boolean;
  /** For a scheme on a server: the extensions, by name, that cannot join it. */
  readonly excludes?: readonly string[];
  /** Set on a server if the peer's SYN is known to be genuine, so that the connection starts at once. */
  readonly early?: EarlyTerms;
  /** Whether data in a SYN that is not is acknowledged, and kept until the handshake ends. */
  readonly keepsData?: boolean;
  /** Set on a server that is to keep nothing, and hear of the ACK through its `HandshakeCookie`. */
  readonly sealed?: Sealed;
  /** In place of the stack's own timestamp offset, and of the initial RTO. */
  readonly tsOffset?: number;
  readonly rto?: number;
  /** Whether a segment that acknowledges something else is dropped, not reset. */
  forgives?(segment: Segment): boolean;

  /** Adds its part to our SYN or SYN/ACK, each time that is sent. */
  compose(draft: SynDraft): void;
  /** Runs after every `compose`, to rearrange or measure what is there. Schemes come last. */
  finish?(draft: SynDraft): void;
  /** For the peer's SYN in a simultaneous open. A string is the reason to drop it. */
  onCrossedSyn?(syn: Segment): string | undefined;
  /** The peer's terms, with those that the extension carried in a form of its own. */
  amendTerms?(terms: SynTerms, syn: Segment): SynTerms;
  /**
   * A host without a connection has reset our stream up to `position`. It may be a device on the path that objects
   * to the SYN's form. 'retry' has the SYN composed and sent again, and 'ignore' goes on waiting.
   */
  onRefusal?(position: number): 'retry' | 'ignore' | undefined;
  /** Our SYN/ACK has had no proper answer. Returns true if it will now be different, and should go again. */
  relent?(): boolean;
  /** The outcome if `segment` completes the handshake. It may not, so this changes nothing. */
  conclude(segment: Segment): Outcome;
}

export interface EarlyTerms {
  /** How long the SYN/ACK may wait for the application's reply. */
  readonly delay: number;
  /** Whether a repeated SYN/ACK has data too, and whether the peer may send more before it has one. */
  readonly isPersistent: boolean;
}

export interface Outcome {
  /** Stays with the connection. Without one, the extension costs the connection nothing more. */
  readonly session?: Session;
  /** Why the extension is off, if it is. */
  readonly declined?: string;
  /** Drops the segment. */
  readonly rejection?: Rejection;
  /** Resets the handshake, if the segment is otherwise acceptable. */
  readonly failure?: Failure;
  /** For a SYN/ACK: has the active open start again, with this in place of the extension. */
  readonly variant?: Extension;
  /** Has the segment count as a setback for `relent`. */
  readonly disappoints?: boolean;
  /** The peer's SYN/ACK is the whole conversation, and the peer has already forgotten it. */
  readonly isFinal?: boolean;
  /** Says that the extension is on though it has no session. */
  readonly isOn?: boolean;
  /** Runs if the handshake does end this way, with the bytes of our SYN's data that were taken. May decline. */
  commit?(connection: Connection, acknowledged: number): string | undefined;
}

/** A way for a server to put a handshake's state in its SYN/ACK, and get it back from the ACK. */
export interface HandshakeCookie {
  /** For a server under pressure. `scheme` is one more than the chosen scheme's index, or zero. */
  seal?(syn: Segment, call: HandshakeContext, terms: SynTerms, scheme: number): Negotiation | undefined;
  /** `reveal` asks the schemes for options in the ACK's data. */
  open(
    ack: Segment,
    call: HandshakeContext,
    reveal: () => Buffer | undefined,
  ): RestoredHandshake | Refusal | undefined;
}

/** Why an ACK that seems to be for a vault is dropped. It is overruled if the ACK returns a valid SYN cookie. */
export interface Refusal {
  readonly reason: string;
  /** Tells the peer. */
  reset?(): void;
}

export interface Sealed {
  readonly iss: number;
  /** The longest that the SYN/ACK may be. */
  readonly maxLength?: number;
  /** The bytes of the SYN's data to acknowledge. */
  readonly acknowledges?: number;
  /** Runs after the SYN/ACK has been queued. */
  follow?(draft: SynDraft): void;
}

export interface RestoredHandshake {
  /** The options of the peer's SYN. The other extensions answer them again. */
  readonly synOptions: Buffer;
  /** If they are not all among those. */
  readonly terms?: SynTerms;
  readonly scheme?: number;
  readonly negotiation: Negotiation;
  /** Takes the connection in place of the application. */
  serve?(endpoint: Endpoint): void;
}

/** For each extension that was asked for and is off, the reason. */
export type Declined = Readonly<Record<string, string>>;
export const NONE_DECLINED: Declined = {};

/** The negotiations of one handshake, and the extensions that are already off. */
export interface Stances {
  readonly negotiations: readonly Negotiation[];
  readonly declined: Declined;
}

export const NO_STANCES: Stances = { negotiations: [], declined: NONE_DECLINED };

export function consult(
  extensions: readonly Extension[],
  ask: (extension: Extension) => Decision,
  known = NONE_DECLINED,
): Stances {
  if (extensions.length === 0 && known === NONE_DECLINED) return NO_STANCES;
  const negotiations: Negotiation[] = [];
  let declined = known;
  for (const extension of extensions) {
    const stance = ask(extension);
    if (typeof stance === 'string') declined = { ...declined, [extension.name]: stance };
    else if (stance) negotiations.push(stance);
  }
  return { negotiations, declined };
}

/** Turns off the negotiations that `objection` gives a reason against. */
export function narrow(
  { negotiations, declined }: Stances,
  objection: (negotiation: Negotiation) => string | undefined,
): Stances {
  const byExtension = new Map(negotiations.map((negotiation) => [negotiation.extension, negotiation]));
  const ask = (extension: Extension): Decision => {
    const negotiation = byExtension.get(extension) as Negotiation;
    return objection(negotiation) ?? negotiation;
  };
  return consult([...byExtension.keys()], ask, declined);
}

/** Schemes come last in a list of extensions, and what they bring out may be for the others. */
export function unwrap(extensions: readonly Extension[], syn: Segment): Rejection | undefined {
  for (let index = extensions.length - 1; index >= 0; index--) {
    const rejection = extensions[index].unwrap?.(syn);
    if (rejection) return rejection;
  }
  return undefined;
}

export function lacksRequiredSpace(settings: Settings, declined: Declined): Failure | undefined {
  if (!settings.requireOptionSpace) return undefined;
  const schemes = settings.extensions.filter(({ scheme }) => scheme);
  if (schemes.some(({ name }) => declined[name] === undefined)) return undefined;
  const reasons = schemes.map(({ name }) => `${name}: ${declined[name]}`).join('; ');
  return {
    code: 'ERR_OPTION_SPACE_UNAVAILABLE',
    detail: `${reasons}. Turn the scheme on at the peer, or leave out requireOptionSpace to fall back to plain TCP.`,
  };
}
