// TCP Fast Open. Sections are those of RFC 7413; docs/transactions.md has our readings.
//
// One handshake fetches a cookie. A later SYN that returns it shows that the client's address is genuine, so the
// server may deliver that SYN's data at once.
import { timingSafeEqual } from 'node:crypto';
import type { Segment } from '../engine/segment';
import { withLocal } from '../packet/address';
import { Flag, NO_BYTES } from '../packet/header';
import { type Codepoint, encodeOption, prefixBytes } from '../packet/options';
import {
  type Decision,
  type Extension,
  earlySegmentLimit,
  type HandshakeContext,
  type Negotiation,
  type Outcome,
  type SynDraft,
  type Tcb,
} from '../tcp/extension';
import { KeyUse } from './mac';
import { lastValue, notConfirmed, notOffered } from './reading';

export interface FastOpenOptions {
  /** A server: milliseconds between changes of cookie. One works until the second change. Default: an hour. */
  rotation?: number;
}

const COOKIE_BYTES = 8;
/** How long Fast Open stays off for a path that did not take data in a SYN (4.1.3.1). */
const NEGATIVE_LIFETIME = 300_000;
const NO_ANSWER = 'its SYN got no answer';

/** The cookie that a server has given us, as the peer cache keeps it. */
class CookieNote {
  cookie: Buffer | undefined = undefined;
}

export class FastOpen implements Extension {
  readonly name = 'fastOpen';
  readonly keeps = 'nothing';
  readonly sendsEarly = true;
  readonly codepoints: readonly Codepoint[];
  /** The option reserves no room, since a cookie that does not fit is left out (4.2.2). */
  readonly synBytes = 0;

  constructor(
    readonly codepoint: Codepoint,
    private readonly rotation: number,
  ) {
    this.codepoints = [codepoint];
  }

  offer(context: HandshakeContext): Negotiation {
    return new ClientNegotiation(this, context);
  }

  answer(syn: Segment, context: HandshakeContext): Decision {
    const cookie = this.read(syn);
    if (!cookie) return notOffered('Fast Open');
    const epoch = Math.floor(context.host.secrets.sharedTime(context.host.now) / this.rotation);
    const current = cookieFor(context, epoch);
    const isCurrent = cookie.length === COOKIE_BYTES && timingSafeEqual(cookie, current);
    const isValid =
      isCurrent || (cookie.length === COOKIE_BYTES && timingSafeEqual(cookie, cookieFor(context, epoch - 1)));
    const option = encodeOption(this.codepoint, current);
    const declined = isValid
      ? undefined
      : cookie.length === 0
        ? 'the peer only asked for a cookie'
        : "the peer's cookie was not valid";
    return {
      extension: this,
      opening: isValid && syn.has(Flag.Syn) && syn.length > 0 ? 'atOnce' : undefined,
      // By 4.2.1, a repeated SYN/ACK goes without the option, which may be why the first was lost.
      finish: (draft) => {
        if (!isCurrent && draft.repeats === 0 && draft.room >= option.length) draft.options.push(option);
      },
      conclude: (segment) => ({
        declined: declined ?? (segment.has(Flag.Syn) ? undefined : 'the handshake ran in full'),
      }),
    };
  }

  /** Returns the cookie, which is empty in a request for one. By 4.1.1, an option of an invalid length is ignored. */
  read(syn: Segment): Buffer | undefined {
    const cookie = lastValue(syn.options(), this.codepoint);
    if (!cookie) return undefined;
    const { length } = cookie;
    return length === 0 || (length >= 4 && length <= 16 && length % 2 === 0) ? cookie : undefined;
  }
}

/** By 4.1.2, the cookie is a MAC of the two addresses. It leaves out the ports, so that it serves later connections. */
function cookieFor({ host, path }: HandshakeContext, epoch: number): Buffer {
  const hosts = withLocal(path, path.local, 0, 0);
  const cookie = Buffer.allocUnsafe(COOKIE_BYTES);
  for (let at = 0; at < COOKIE_BYTES; at += 4)
    cookie.writeInt32BE(host.secrets.forExtension(KeyUse.FastOpen, hosts, epoch, at), at);
  return cookie;
}

class ClientNegotiation implements Negotiation {
  private hadRoom = true;
  private sentCookie = false;
  private sentData = false;
  private timedOut = false;
  private wasRepeated = false;

  constructor(
    readonly extension: FastOpen,
    private readonly context: HandshakeContext,
  ) {}

  /** The cookie takes what room the others have left. */
  finish(draft: SynDraft): void {
    const { host, path } = this.context;
    // By 4.2.2, a repeated SYN has neither the option nor data.
    this.timedOut ||= draft.timeouts > 0 && !this.wasRepeated && !draft.isAnswer;
    this.wasRepeated = draft.repeats > 0;
    if (draft.repeats > 0) return;
    const cookie = host.peers.find(path)?.note(CookieNote).cookie ?? NO_BYTES;
    this.hadRoom = draft.room >= prefixBytes(this.extension.codepoint) + cookie.length;
    if (!this.hadRoom) return;
    draft.options.push(encodeOption(this.extension.codepoint, cookie));
    if (cookie.length === 0) return;
    draft.data = draft.pending();
    draft.isRequest = true;
    draft.segmentLimit = earlySegmentLimit(host.peers, path, draft.linkMss);
    this.sentCookie = true;
    this.sentData = draft.data.length > 0;
  }

  conclude(segment: Segment): Outcome {
    const cookie = segment.has(Flag.Syn) ? this.extension.read(segment) : undefined;
    return {
      commit: (tcb, acknowledged) => this.learn(tcb, cookie?.length ? cookie : undefined, acknowledged > 0),
    };
  }

  /**
   * Caches the cookie, the MSS and any failure (4.1.3). Returns why this connection went without Fast Open, if it did.
   */
  private learn({ mss }: Tcb, cookie: Buffer | undefined, isAccepted: boolean): string | undefined {
    const { host, path } = this.context;
    const peer = host.peers.obtain(path);
    const note = peer.note(CookieNote);
    const isFresh = cookie !== undefined && !note.cookie?.equals(cookie);
    peer.mss = mss;
    // The cookie gets memory of its own, since a pooled buffer would keep its whole slab alive.
    if (isFresh) note.cookie = Buffer.from(new Uint8Array(cookie).buffer);
    const { name } = this.extension;
    const until = host.now + NEGATIVE_LIFETIME;
    if (isAccepted) {
      host.peers.noteSuccess(path, name);
      return undefined;
    }
    if (!this.hadRoom) return 'the SYN had no room for its option';
    if (isFresh) return 'this handshake fetched a cookie for the next';
    if (this.timedOut) {
      host.peers.noteLosses(path, name, 1, NO_ANSWER, until);
      return NO_ANSWER;
    }
    if (this.wasRepeated) return 'the SYN had to be sent again without it';
    if (!this.sentData)
      return this.sentCookie ? 'nothing had been written for the SYN' : notConfirmed('Fast Open');
    const why = 'the peer did not take the data in the SYN';
    host.peers.noteFailure(path, name, why, until);
    return why;
  }
}
