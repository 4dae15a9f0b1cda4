// The cookie exchange from an active open (4.1, 4.3, 4.5 and 6.1).
import type { Segment } from '../../engine/segment';
import { Flag, NO_BYTES } from '../../packet/header';
import { codepointAt, encodeOption, Kind, prefixBytes } from '../../packet/options';
import {
  encodeTerms,
  FAILURE_LIFETIME,
  type HandshakeContext,
  type Negotiation,
  type Outcome,
  type SynDraft,
} from '../../tcp/extension';
import { has, notConfirmed, notOffered } from '../reading';
import type { Tcpct } from '.';
import { MIN_COOKIE_BYTES, NO_PAIR } from './formats';
import { type InitiatorTcb, InitiatorTcbs } from './retention';
import { TcpctSession } from './session';
import type { SynOptions } from './update';

/** A SYN with data must fit this, since the peer's MSS is not yet known (6.1). */
const DEFAULT_MSS = 536;

/** The name under which a path that loses requests or replies in SYNs is remembered. TCPCT itself stays on there. */
const SYN_DATA = 'tcpct.synDataLimit';

/**
 * Returns the request for the SYN, which by 6.1 goes whole or not at all. It stays out if the socket has segment
 * options, which could keep it from being sent again in one piece.
 */
function wholeRequest(draft: SynDraft, limit: number): Buffer {
  const request = draft.pending();
  const fits = request.length <= Math.min(limit, draft.segmentLimit - draft.optionBytes);
  return fits && draft.isAll(request.length) && !draft.hasSegmentOptions ? request : NO_BYTES;
}

export class Initiator implements Negotiation {
  readonly tsOffset: number;
  rank: number | undefined = undefined;
  /** What Rapid Restart kept of the last connection to this port. */
  private readonly retained: InitiatorTcb | undefined;
  private cookie: Buffer | undefined;
  private synOptions: SynOptions = [NO_BYTES, NO_BYTES];
  private application = NO_BYTES;
  private placeholder = NO_BYTES;
  private request = NO_BYTES;
  private isRequestLeftOut = false;
  private firstTsVal = 0;
  /** Set if a simultaneous open has made us the responder, or has shown that the peer has no TCPCT. */
  private crossed: { theirs: Buffer; ours: Buffer } | string | undefined = undefined;

  constructor(
    readonly extension: Tcpct,
    private readonly context: HandshakeContext,
  ) {
    const { host, path } = context;
    const { rapidRestart, cookieless } = extension.options;
    this.retained = rapidRestart
      ? host.peers
          .find(path)
          ?.note(InitiatorTcbs)
          .take(({ port }) => port === path.remotePort)
      : undefined;
    this.cookie = cookieless ? NO_BYTES : this.retained?.cookie;
    // The timestamp offset is random for each connection (section 3), or one more than the last (Rapid Restart 3.2).
    this.tsOffset = this.retained ? (this.retained.tsOffset + 1) | 0 : host.secrets.random() | 0;
  }

  /** By 4.5, the end with the lesser port, or else address, or else cookie, becomes the responder. */
  onCrossedSyn(syn: Segment): string | undefined {
    const { formats } = this.extension;
    const { host, path } = this.context;
    const found = formats.readCookie(syn);
    if (found && 'reason' in found) return found.reason;
    if (
      !found ||
      !this.cookie ||
      !syn.hasTimestamps ||
      found.cookie.equals(this.cookie) !== (found.cookie.length === 0)
    ) {
      this.crossed = notOffered('a cookie of its own');
      return undefined;
    }
    const byAddress = path.local
      .map((word, index) => (word >>> 0) - (path.remote[index] >>> 0))
      .find(Boolean);
    if ((path.localPort - path.remotePort || byAddress || this.cookie.compare(found.cookie)) > 0)
      return 'tcpctCrossedSyn';
    const ours =
      found.cookie.length > 0
        ? formats.disambiguate(host.secrets.randomBytes(found.cookie.length), found.cookie)
        : NO_BYTES;
    this.crossed = { theirs: found.cookie, ours };
    this.rank = found.place;
    return undefined;
  }

  /** Adds a placeholder, which keeps the cookie's place among the schemes and the least room that it needs. */
  compose(draft: SynDraft): void {
    const { formats, options } = this.extension;
    this.placeholder = encodeOption(formats.cookie, Buffer.alloc(options.cookieless ? 0 : MIN_COOKIE_BYTES));
    draft.options.push(this.placeholder);
  }

  /** The cookie takes what room the others have left. */
  finish(draft: SynDraft): void {
    const { formats, options } = this.extension;
    const { crossed } = this;
    const place = draft.options.indexOf(this.placeholder);
    draft.options.splice(place, 1);
    if (crossed) {
      if (typeof crossed === 'object') draft.options.push(encodeOption(formats.cookie, crossed.ours));
      return;
    }
    const room = (draft.room - prefixBytes(formats.cookie)) & ~1;
    if (draft.repeats === 0) {
      this.firstTsVal = draft.tsVal;
      if (this.cookie && this.cookie.length > room) this.cookie = undefined;
      if (room >= MIN_COOKIE_BYTES)
        this.cookie ??= formats.disambiguate(
          this.context.host.secrets.randomBytes(Math.min(room, options.cookieSize)),
        );
    }
    if (!this.cookie) return;
    const { mss, sack, shift } = draft;
    const repeated = draft.options.filter((option) => !this.isOfAnotherScheme(option));
    this.application = draft.application;
    this.synOptions = [
      encodeTerms({ mss, sack, shift: undefined }),
      Buffer.concat([...repeated, encodeTerms({ mss: undefined, sack: false, shift }), draft.application]),
    ];
    draft.options.splice(place, 0, encodeOption(formats.cookie, this.cookie));
    draft.padding = Kind.End;
    if (this.retained) draft.tsEcr = this.retained.tsRecent;
    draft.segmentLimit = Math.min(DEFAULT_MSS, draft.linkMss);
    const { host, path } = this.context;
    if (draft.repeats === 0 && options.synDataLimit > 0 && !host.peers.failureOf(path, SYN_DATA, host.now))
      this.request = wholeRequest(draft, options.synDataLimit);
    // After two timeouts the SYN goes without the request, in case that is why nothing answers.
    this.isRequestLeftOut = draft.timeouts > 1;
    if (!this.isRequestLeftOut) draft.data = this.request;
    draft.isRequest = draft.data.length > 0;
  }

  conclude(segment: Segment): Outcome {
    const { extension, crossed, cookie } = this;
    if (typeof crossed === 'string') return { declined: crossed };
    if (crossed) return this.concludeAsResponder(segment, Buffer.concat([crossed.theirs, crossed.ours]));
    if (!cookie) return { declined: 'the SYN had no room for a cookie' };
    const found =
      segment.has(Flag.Syn) && segment.has(Flag.Ack) ? extension.formats.readCookie(segment) : undefined;
    if (found && 'reason' in found) return { drop: found };
    if (found?.cookie.length !== cookie.length || !has(segment, Kind.Timestamps, 8))
      return { declined: notConfirmed('the cookie') };
    if (cookie.length > 0 && found.cookie.equals(cookie)) {
      const commit = (): undefined => void this.context.host.counters.drop('tcpctReflected');
      return { declined: "the peer's SYN/ACK only reflects our cookie", commit };
    }
    // By 4.3, the SYN/ACK must echo a timestamp that we could have sent.
    const age = (Math.floor(this.context.host.now) + this.tsOffset - this.firstTsVal) | 0;
    if (segment.readOptions() && (segment.tsEcr - this.firstTsVal) >>> 0 > age)
      return { drop: { reason: 'tcpctBadEcho' } };
    const session = new TcpctSession(extension, Buffer.concat([cookie, found.cookie]), true, this.synOptions);
    session.synApplication = this.application;
    const isFinal = cookie.length > 0 && segment.has(Flag.Fin);
    const hasReply = segment.length > 0;
    return { session, isFinal, commit: () => this.learnOfPath(isFinal, hasReply) };
  }

  /** Some paths drop a SYN with data, and Linux's connection tracking drops the SYN/ACK with FIN that answers it. */
  private learnOfPath(isFinal: boolean, hasReply: boolean): undefined {
    const { host, path } = this.context;
    if (this.request.length === 0) return;
    // The start of a longer reply has no FIN, and so does not show that the path takes a whole one.
    if (isFinal) host.peers.noteSuccess(path, SYN_DATA);
    else if (this.isRequestLeftOut && !hasReply)
      host.peers.noteLosses(path, SYN_DATA, 2, 'a SYN with data got no answer', host.now + FAILURE_LIFETIME);
  }

  /**
   * Ends a simultaneous open in which we are the responder (4.5). Only the cookie pair shows that the peer has TCPCT
   * on, and so will not read our extension areas as data.
   */
  private concludeAsResponder(segment: Segment, pair: Buffer): Outcome {
    const { extension } = this;
    const isSyn = segment.has(Flag.Syn);
    // A peer that has become the initiator sends no SYN/ACK, and has the pair in its reset.
    if (isSyn && segment.has(Flag.Ack)) return { declined: notConfirmed('the cookie') };
    const header = isSyn || pair.length === 0 ? undefined : extension.formats.readHeader(segment);
    if (header && !('reason' in header) && !header.pair)
      return segment.has(Flag.Rst) ? { declined: notConfirmed('the cookie') } : { drop: NO_PAIR };
    return { session: new TcpctSession(extension, pair, false) };
  }

  private isOfAnotherScheme(option: Buffer): boolean {
    const codepoint = codepointAt(option, 0);
    return this.context.settings.extensions.some(
      ({ scheme, codepoints }) => scheme && codepoints.includes(codepoint),
    );
  }
}
