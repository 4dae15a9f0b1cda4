// The stateless side of the cookie exchange (3.6.2, 4.2, 4.4), with accelerated open (6) and Rapid Restart.
//
// The ISN is a keyed mask over two numbers that a partial reply must get back: the length of the request, and
// how much of the reply left at once. The cookie covers the ISN, and also those bytes of the reply.
import { timingSafeEqual } from 'node:crypto';
import type { Segment } from '../../engine/segment';
import { Flag, NO_BYTES, ORDINARY_OPTION_BYTES } from '../../packet/header';
import { encodeOption, Kind } from '../../packet/options';
import {
  type HandshakeContext,
  type HandshakeCookie,
  type Negotiation,
  peerTerms,
  type Rejection,
  type RestoredHandshake,
  type Services,
  type SynDraft,
} from '../../tcp/extension';
import { KeyUse, mac } from '../mac';
import type { Tcpct } from '.';
import { takeOutOwnOptions } from './formats';
import { ResponderTcbs, vestigialWindow } from './retention';
import { COOKIE_LIFETIME, RollingSecret, UsedCookies } from './secrets';
import { TcpctSession } from './session';

/** The low bits of the unmasked ISN hold the request's length, and the rest the bytes of the reply that have left. */
const REQUEST_BITS = 9;
const REPLY_CHECK_BYTES = 4;
const MIN_USED_COOKIES = 1024;
/**
 * The longest header that repeats a SYN's options. After a partial reply, the request must come back in one segment
 * beside it.
 */
const LONGEST_REPEATING_HEADER = 104;

/** What a responder's cookie is made from, beside the path. */
interface Exchange {
  readonly initiator: Buffer;
  readonly irs: number;
  readonly tsVal: number;
}

/** The answer to one SYN. */
interface Plan {
  readonly iss: number;
  compose(draft: SynDraft): void;
  finish(draft: SynDraft): void;
}

export class Responder implements HandshakeCookie {
  private state: { secret: RollingSecret; used: UsedCookies } | undefined = undefined;

  constructor(private readonly extension: Tcpct) {}

  answer(syn: Segment, context: HandshakeContext, initiator: Buffer, rank: number): Negotiation {
    const tsOffset = clockOffset(context, initiator, syn.seq);
    const exchange = { initiator, irs: syn.seq, tsVal: (Math.floor(context.host.now) + tsOffset) | 0 };
    // The application is asked for a reply only if this scheme is the one chosen.
    let plan: Plan | undefined;
    const planned = (): Plan => {
      plan ??= this.plan(syn, context, exchange);
      return plan;
    };
    return {
      extension: this.extension,
      rank,
      tsOffset,
      get iss(): number {
        return planned().iss;
      },
      compose: (draft) => planned().compose(draft),
      finish: (draft) => planned().finish(draft),
      conclude: () => undefined,
    };
  }

  decode(ack: Segment, context: HandshakeContext): RestoredHandshake | Rejection | undefined {
    const header = this.extension.formats.readHeader(ack);
    if ('reason' in header) return header;
    const { pair, synOptions } = header;
    if (!pair) return undefined;
    const { host } = context;
    const data = ack.payload(header.areaBytes, ack.length);
    takeOutOwnOptions(ack, header);
    if (!ack.readOptions() || !ack.hasTimestamps) return { reason: 'noTimestamps' };
    if (!synOptions) return this.refuse(ack, context, pair, 'noConnection');
    // By 6.3, the ACK that returns the cookie is dropped if it has FIN and no data.
    if (ack.has(Flag.Fin) && data.length === 0) return { reason: 'tcpctBareFin' };

    const [initiator, cookie] = [pair.subarray(0, pair.length / 2), pair.subarray(pair.length / 2)];
    const exchange = { initiator, irs: (ack.seq - 1) | 0, tsVal: ack.tsEcr };
    const iss = (ack.ack - 1) | 0;
    const tsOffset = clockOffset(context, initiator, exchange.irs);
    const age = (Math.floor(host.now) + tsOffset - ack.tsEcr) >>> 0;
    const numbers = (iss ^ issMask(context, exchange)) >>> 0;
    const [requestLength, sent] = [numbers & ((1 << REQUEST_BITS) - 1), numbers >>> REQUEST_BITS];
    const checked = cookie.length - (sent > 0 ? REPLY_CHECK_BYTES : 0);
    const { secret: secrets, used } = this.stateOn(host);
    const matches = (secret: Buffer, length: number, reply: Buffer): boolean =>
      timingSafeEqual(
        this.cookieFor(secret, context, exchange, iss, reply).subarray(0, length),
        cookie.subarray(0, length),
      );
    const secret =
      age <= COOKIE_LIFETIME
        ? secrets.verifying(host.now, (each) => matches(each, checked, NO_BYTES))
        : undefined;
    if (!secret) return { reason: 'tcpctBadCookie' };
    if (used.has(cookie, Math.floor(host.now) - age))
      return this.refuse(ack, context, pair, 'tcpctReplayedCookie');
    // A bare ACK may come before the request does, but a request that comes in pieces never will be whole.
    if (requestLength > data.length)
      return data.length > 0
        ? this.refuse(ack, context, pair, 'tcpctRequestCut')
        : { reason: 'tcpctRequestCut' };
    // The same request must give the same reply (6.4), or the stream would begin with one reply and end with another.
    const reply = sent > 0 ? this.extension.respond(data.subarray(0, requestLength), context) : undefined;
    if (sent > 0 && !(reply && matches(secret, cookie.length, reply.subarray(0, sent))))
      return this.refuse(ack, context, pair, 'tcpctReplyChanged');

    const session = new TcpctSession(this.extension, Buffer.from(pair), false, undefined, sent);
    const commit = (): undefined => void used.add(cookie, host.now);
    return {
      synOptions,
      negotiation: {
        extension: this.extension,
        tsOffset,
        conclude: () => ({ session, commit }),
      },
      reply: reply && { bytes: reply, requestLength },
    };
  }

  private plan(syn: Segment, context: HandshakeContext, usual: Exchange): Plan {
    const { host, path } = context;
    const { formats, options } = this.extension;
    const mss = Math.min(peerTerms(syn, path.remote).mss, context.linkMss);
    const room = Math.min(options.synAckDataLimit, mss - ORDINARY_OPTION_BYTES, syn.window);
    const mayRespond = syn.length > 0 && syn.length < 1 << REQUEST_BITS && room > 0;
    let reply = mayRespond
      ? this.extension.respond(Buffer.from(syn.payload(0, syn.length)), context)
      : undefined;
    const isWhole = reply !== undefined && reply.length <= room;
    if (!isWhole && syn.length + LONGEST_REPEATING_HEADER > mss) reply = undefined;
    const tcb =
      reply && !isWhole && options.rapidRestart
        ? this.restart(syn, context, usual.initiator, room)
        : undefined;
    // A copy of the SYN gets no burst, and another ISN. The burst has an older timestamp, so that PAWS rejects it if
    // the peer takes that other answer.
    const exchange = tcb ? { ...usual, tsVal: (usual.tsVal - 1) | 0 } : usual;
    const early =
      reply?.subarray(
        0,
        Math.max(room, Math.min(tcb?.window ?? 0, syn.window, host.limits.sendBufferBytes)),
      ) ?? NO_BYTES;
    const isPartial = !isWhole && early.length > 0;

    const iss = issMask(context, exchange) ^ (isPartial ? (early.length << REQUEST_BITS) | syn.length : 0);
    const cookie = this.cookieFor(
      this.stateOn(host).secret.generating(host.now),
      context,
      exchange,
      iss,
      isPartial ? early : NO_BYTES,
    );
    const requestLength = syn.length;
    return {
      iss,
      compose: (draft) => {
        draft.options.push(encodeOption(formats.cookie, cookie));
        draft.tsVal = exchange.tsVal;
        draft.padding = Kind.End;
      },
      finish: (draft) => {
        draft.data = early;
        draft.segmentLimit = room + draft.optionBytes;
        // By Rapid Restart 3.3, what the SYN/ACK has no room for follows it at once.
        draft.followers = { options: NO_BYTES, segmentLimit: Math.min(mss, tcb?.mss ?? mss) };
        draft.fin = isWhole;
        draft.acknowledgedData = isWhole ? requestLength : 0;
      },
    };
  }

  /**
   * Finds the retained TCB that this SYN names, and returns what it allows us to send (Rapid Restart 3.3). A TCB serves
   * once, so a repeated SYN brings no second burst.
   */
  private restart(
    syn: Segment,
    { host, path }: HandshakeContext,
    initiator: Buffer,
    room: number,
  ): { window: number; mss: number } | undefined {
    const tcbs = host.peers.find(path)?.note(ResponderTcbs);
    tcbs?.prune((tcb) => vestigialWindow(tcb, host.now) > room + tcb.mss);
    const tcb = tcbs?.take(
      ({ cookie, tsVal }) =>
        tsVal === syn.tsEcr && cookie.length === initiator.length && timingSafeEqual(cookie, initiator),
    );
    return tcb && { window: vestigialWindow(tcb, host.now), mss: tcb.mss };
  }

  private cookieFor(
    secret: Buffer,
    { host, path }: HandshakeContext,
    { initiator, irs, tsVal }: Exchange,
    iss: number,
    reply: Buffer,
  ): Buffer {
    const words = [...path.local, ...path.remote, path.localPort, path.remotePort, iss + 1, irs + 1, tsVal];
    const cookie = this.extension.formats.disambiguate(
      mac(host, secret, words, initiator, initiator.length),
      initiator,
    );
    if (reply.length > 0)
      mac(host, secret, [0, ...words], reply, REPLY_CHECK_BYTES).copy(
        cookie,
        cookie.length - REPLY_CHECK_BYTES,
      );
    return cookie;
  }

  private stateOn(host: Services): NonNullable<Responder['state']> {
    this.state ??= {
      secret: new RollingSecret(host.secrets, host.now),
      used: new UsedCookies(Math.max(MIN_USED_COOKIES, host.limits.timeWait)),
    };
    return this.state;
  }

  /** Rejects the ACK with a reset that has the cookie pair, since by section 7 the peer heeds no other. */
  private refuse(
    { ack, tsEcr, tsVal }: Segment,
    { host, path }: HandshakeContext,
    pair: Buffer,
    reason: string,
  ): Rejection {
    const reset = (): void => {
      const { writer } = host.engine;
      writer.begin(path, ack, 0, Flag.Rst, 0);
      writer.timestamps(tsEcr, tsVal);
      this.extension.formats.writePairMarker(writer, pair.length, pair.length);
      writer.pad();
      writer.endOrdinaryHeader();
      writer.bytes(pair);
      writer.commit();
    };
    return { reason, action: { answer: reset } };
  }
}

/**
 * By section 3, each connection has a timestamp clock of its own. The offset is derived, so that nothing need be kept.
 */
function clockOffset({ host, path }: HandshakeContext, initiator: Buffer, irs: number): number {
  return host.secrets.forExtension(KeyUse.TcpctClock, path, initiator.readInt32BE(), irs);
}

function issMask({ host, path }: HandshakeContext, { irs, tsVal }: Exchange): number {
  return host.secrets.forExtension(KeyUse.TcpctIsn, path, tsVal, irs);
}
