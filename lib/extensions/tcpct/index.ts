// TCP Cookie Transactions. Sections in this folder are those of draft-simpson-tcpct-00, unless they name
// Rapid Restart; docs/tcpct.md has our readings.
//
// The SYN and the SYN/ACK each carry a cookie. The final ACK returns the pair and repeats the SYN's options, so the
// server keeps nothing until then. Start with initiator.ts and responder.ts, the two ends of that exchange. session.ts
// is the connection after it, and formats.ts reads the options.
import { isUint8Array } from 'node:util/types';
import type { Segment } from '../../engine/segment';
import { formatAddress } from '../../packet/address';
import { Flag, NO_BYTES, ORDINARY_OPTION_BYTES } from '../../packet/header';
import { type Codepoint, encodeOption, Kind, prefixBytes, TIMESTAMPS_BYTES } from '../../packet/options';
import {
  type Decision,
  type Extension,
  type HandshakeContext,
  type Rejection,
  roomWithin,
  type Scheme,
} from '../../tcp/extension';
import { invalidType } from '../../util/errors';
import type { Codepoints } from '../codepoints';
import { has, notOffered } from '../reading';
import { Formats, MAX_EXTEND_BYTES, MIN_COOKIE_BYTES } from './formats';
import { Initiator } from './initiator';
import { Responder } from './responder';
import { TcpctSession } from './session';

export interface TcpctOptions {
  /** TCP_COOKIE_DESIRED: 8 to 16 and even, or 0 to send none. It shrinks to fit the SYN. Default 16. */
  cookieSize?: number;
  /** TCP_COOKIE_IN_ALWAYS: a server drops in silence any SYN without a cookie. */
  requireCookie?: boolean;
  /** False is TCP_COOKIE_OUT_NEVER. */
  sendCookie?: boolean;
  /** Sends, or accepts, the Cookie-less option. */
  cookieless?: boolean;
  /** TCP_EXTEND_TIMESTAMP. */
  timestamps64?: boolean;
  /** TCP_SYN_DATA_LIMIT: the longest request, up to 496 bytes, that goes in the SYN. Default 0. */
  synDataLimit?: number;
  /** TCP_SYN_ACK_DATA_LIMIT: the most of a reply that goes in the SYN/ACK. Default: 1220 with `respond`. */
  synAckDataLimit?: number;
  /** TCPCT_RETAIN. */
  rapidRestart?: boolean;
  /** Answers a request in a SYN, with no socket. It may run twice, and must give the same reply. Undefined declines. */
  respond?(
    request: Buffer,
    peer: { remoteAddress: string; remotePort: number },
  ): Uint8Array | string | undefined;
}

type TcpctSettings = Required<Omit<TcpctOptions, 'respond'>> & Pick<TcpctOptions, 'respond'>;

/** Section 8.3 rules out T/TCP. The others have no place in the options that the final ACK repeats. */
const EXCLUDED = ['ttcp', 'fastOpen', 'aggregate', 'rfc1072Echo', 'echoCookie'];

/** The most bytes that TCPCT itself puts in an extension area: 64-bit timestamps, a cookie pair and a SACK block. */
const MOST_OWN_BYTES = 64;
/** The MD5 Signature and Authentication options, beside which a cookie is ignored (8.4 and 8.5). */
const AUTHENTICATION_KINDS = [19, 29];

export class Tcpct implements Extension {
  readonly name = 'tcpct';
  readonly keeps = 'state';
  readonly formats: Formats;
  readonly codepoints: readonly Codepoint[];
  readonly synBytes: number;
  readonly sendsEarly: boolean;
  readonly cookie = new Responder(this);
  readonly scheme: Scheme = {
    excludes: EXCLUDED,
    optionRoom: (mss) =>
      Math.min(
        MAX_EXTEND_BYTES - MOST_OWN_BYTES,
        roomWithin(mss - ORDINARY_OPTION_BYTES - MOST_OWN_BYTES, TIMESTAMPS_BYTES),
      ),
  };

  /** `report` is told of any error that `respond` throws. */
  constructor(
    codepoints: Codepoints,
    readonly options: TcpctSettings,
    private readonly report: (error: unknown) => void,
  ) {
    this.formats = Formats.of(codepoints);
    this.codepoints = [codepoints.tcpctCookie, codepoints.tcpctTimestamps];
    this.synBytes = prefixBytes(codepoints.tcpctCookie) + (options.cookieless ? 0 : MIN_COOKIE_BYTES);
    this.sendsEarly = options.synDataLimit > 0;
  }

  offer(context: HandshakeContext): Decision {
    const { sendCookie, cookieSize, cookieless } = this.options;
    return sendCookie && (cookieSize > 0 || cookieless)
      ? new Initiator(this, context)
      : 'its settings send no cookie';
  }

  screen(syn: Segment): Rejection | undefined {
    const found = this.formats.readCookie(syn);
    if (!found) return this.options.requireCookie ? { reason: 'tcpctNoCookie' } : undefined;
    if ('reason' in found) return found;
    // By 6.1, a SYN that has FIN and no data is dropped.
    return syn.has(Flag.Fin) && syn.length === 0 ? { reason: 'tcpctBareFin' } : undefined;
  }

  answer(syn: Segment, context: HandshakeContext): Decision {
    const found = this.formats.readCookie(syn);
    if (!found || 'reason' in found || !has(syn, Kind.Timestamps, 8))
      return notOffered('a cookie with timestamps');
    if (!this.options.sendCookie) return 'its settings send no cookie';
    if (found.cookie.length > 0) {
      const isAuthenticated = AUTHENTICATION_KINDS.some((kind) => syn.options().seek(kind));
      return isAuthenticated
        ? "the peer's SYN has an authentication option"
        : this.cookie.answer(syn, context, found.cookie, found.place);
    }
    if (!this.options.cookieless) return 'the peer sent the Cookie-less option, and tcpct.cookieless is off';
    return {
      extension: this,
      rank: found.place,
      opening: 'afterFinalAck',
      compose: (draft) => void draft.options.push(encodeOption(this.formats.cookie)),
      conclude: () => ({ session: new TcpctSession(this, NO_BYTES, false) }),
    };
  }

  /** Returns the application's reply to a request in a SYN, if it has one. */
  respond(request: Buffer, { host, path }: HandshakeContext): Buffer | undefined {
    try {
      const reply: unknown = this.options.respond?.(request, {
        remoteAddress: formatAddress(path.remote, path.scope),
        remotePort: path.remotePort,
      });
      if (reply === undefined || reply === null) return undefined;
      if (typeof reply === 'string') return Buffer.from(reply);
      if (isUint8Array(reply)) return Buffer.from(reply);
      throw invalidType(
        'the result of tcpct.respond',
        'a Buffer, a string or undefined, given at once',
        reply,
      );
    } catch (error) {
      host.counters.drop('synCallbackFailed');
      this.report(error);
      return undefined;
    }
  }
}
