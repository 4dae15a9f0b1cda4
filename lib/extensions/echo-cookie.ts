// The EchoCookie option (draft-briscoe-tcpm-echo-cookie-00). docs/echo.md has our readings.
//
// Our cookie holds: MSS (2 bytes); window shift, SACK and scheme (1); the SYN's other options; a MAC (4).
// The ISN is a second MAC, of 32 bits.
import { timingSafeEqual } from 'node:crypto';
import type { Segment } from '../engine/segment';
import { Flag, NO_BYTES, ORDINARY_OPTION_BYTES } from '../packet/header';
import {
  type Codepoint,
  encodeOption,
  isCoreCodepoint,
  MAX_OPTION_BYTES,
  OptionCursor,
  prefixBytes,
} from '../packet/options';
import type { Connection } from '../tcp/connection/connection';
import type {
  Decision,
  Extension,
  HandshakeContext,
  HandshakeCookie,
  Negotiation,
  Outcome,
  Refusal,
  RestoredHandshake,
} from '../tcp/extension/negotiation';
import type { Session } from '../tcp/extension/session';
import type { SynDraft } from '../tcp/extension/syn-draft';
import { encodeTerms, type SynTerms } from '../tcp/extension/syn-terms';
import { epochAt, liveEpochs } from '../tcp/handshake/syn-cookie';
import { KeyUse, mac } from './mac';
import { has, lastValue } from './reading';

const TERMS_BYTES = 3;
const MAC_BYTES = 4;
const NO_SHIFT = 15;
const BAD_COOKIE: Refusal = { reason: 'badEchoCookie' };

export class EchoCookie implements Extension, Negotiation, HandshakeCookie {
  readonly name = 'echoCookie';
  readonly remembers = 'options';
  readonly extension = this;
  readonly vault = this;
  readonly codepoints: readonly Codepoint[];
  readonly synBytes: number;
  private key: Buffer | undefined = undefined;

  /** Unless `isExplicit`, it is only for a SYN whose scheme implies it. */
  constructor(
    readonly codepoint: Codepoint,
    private readonly isExplicit: boolean,
  ) {
    this.codepoints = [codepoint];
    this.synBytes = isExplicit ? prefixBytes(codepoint) : 0;
  }

  offer(): Negotiation {
    return this;
  }

  /** A server has no use for it until it is under pressure. */
  answer(): Decision {
    return undefined;
  }

  compose(draft: SynDraft): void {
    if (!this.isExplicit || draft.isAnswer) return;
    draft.options.push(encodeOption(this.codepoint));
    // The SYN/ACK may be no longer than the SYN, so the padding is the cookie's room.
    draft.minOptionBytes = ORDINARY_OPTION_BYTES;
  }

  conclude(segment: Segment): Outcome {
    const isInData = segment.wrapping !== undefined;
    const cookie =
      segment.has(Flag.Syn) && (this.isExplicit || isInData)
        ? lastValue(segment.options(), this.codepoint)
        : undefined;
    return cookie?.length
      ? { session: new Returning(this, encodeOption(this.codepoint, cookie), isInData) }
      : {};
  }

  seal(syn: Segment, call: HandshakeContext, terms: SynTerms, scheme: number): Negotiation | undefined {
    const { codepoint } = this;
    if (!syn.wrapping && !(this.isExplicit && has(syn, codepoint, 0))) return undefined;
    const others = syn
      .options()
      .gather(
        (option) =>
          !isCoreCodepoint(option.codepoint) && (option.codepoint !== codepoint || option.valueLength > 0),
      );
    const flags = ((terms.shift ?? NO_SHIFT) << 4) | (terms.sack ? 8 : 0) | scheme;
    const content = Buffer.concat([Buffer.from([terms.mss >> 8, terms.mss, flags]), others]);
    if (prefixBytes(codepoint) + content.length + MAC_BYTES > MAX_OPTION_BYTES) return undefined;
    const epoch = epochAt(call.host.secrets, call.host.now);
    const iss = issFor(call, syn.seq, epoch);
    const option = encodeOption(
      codepoint,
      Buffer.concat([content, this.sign(call, syn.seq, iss, epoch, content)]),
    );
    return {
      extension: this,
      sealed: { iss, maxLength: syn.wireLength },
      compose: (draft) => void draft.options.push(option),
      conclude: () => ({}),
    };
  }

  open(
    ack: Segment,
    call: HandshakeContext,
    reveal: () => Buffer | undefined,
  ): RestoredHandshake | Refusal | undefined {
    const { host, path } = call;
    const [irs, iss] = [(ack.seq - 1) | 0, (ack.ack - 1) | 0];
    const epoch = liveEpochs(host.secrets, host.now).find((live) => issFor(call, irs, live) === iss);
    const outer = this.cookiesIn(ack.options());
    if (epoch === undefined) return outer.length > 0 ? BAD_COOKIE : undefined;
    const cookies = [...outer, ...this.cookiesIn(new OptionCursor(reveal() ?? NO_BYTES))];
    const cookie = cookies.find((each) =>
      timingSafeEqual(
        each.subarray(-MAC_BYTES),
        this.sign(call, irs, iss, epoch, each.subarray(0, -MAC_BYTES)),
      ),
    );
    // If the path strips the cookie, the client should not wait in vain.
    if (!cookie)
      return cookies.length > 0 ? BAD_COOKIE : { ...BAD_COOKIE, reset: () => host.reset(ack, path) };
    const content = cookie.subarray(0, -MAC_BYTES);
    const flags = content[2];
    const terms = {
      mss: content.readUInt16BE(),
      shift: flags >> 4 === NO_SHIFT ? undefined : flags >> 4,
      sack: (flags & 8) !== 0,
      timestamps: false,
    };
    return {
      synOptions: Buffer.concat([encodeTerms(terms), content.subarray(TERMS_BYTES)]),
      terms,
      scheme: flags & 7,
      negotiation: {
        extension: this,
        compose: () => {},
        conclude: () => ({ session: new Confirming(this, cookie.length) }),
      },
    };
  }

  /** Copies of the values that are long enough to be a cookie of ours. */
  private cookiesIn(options: OptionCursor): Buffer[] {
    const cookies: Buffer[] = [];
    while (options.seek(this.codepoint))
      if (options.valueLength >= TERMS_BYTES + MAC_BYTES) cookies.push(Buffer.from(options.value));
    return cookies;
  }

  private sign(
    { host, path }: HandshakeContext,
    irs: number,
    iss: number,
    epoch: number,
    content: Buffer,
  ): Buffer {
    this.key ??= host.secrets.sharedKey(KeyUse.EchoCookie);
    return mac(
      host,
      this.key,
      [...path.remote, path.remotePort, path.localPort, irs, iss, epoch],
      content,
      MAC_BYTES,
    );
  }
}

function issFor({ host, path }: HandshakeContext, irs: number, epoch: number): number {
  return host.secrets.forExtension(KeyUse.EchoCookieIsn, path, irs, epoch);
}

/** The client's side: the cookie goes back the way it came, until the server shows that it has a connection. */
class Returning implements Session {
  standing: Buffer | undefined;
  news: Buffer | undefined;
  readonly isNewsVital = true;

  constructor(
    readonly extension: EchoCookie,
    option: Buffer,
    isInData: boolean,
  ) {
    this.standing = isInData ? undefined : option;
    this.news = isInData ? option : undefined;
  }

  get needsEverySegment(): boolean {
    return this.standing !== undefined;
  }

  get awaitsAnswer(): 'should' | undefined {
    return this.standing && 'should';
  }

  onOneShotSent(): void {
    this.news = undefined;
  }

  onAccepted(): void {
    this.standing = undefined;
  }
}

/** The server's side: each copy of the cookie gets an ACK, which lets the client stop. */
class Confirming implements Session {
  private connection: Connection | undefined = undefined;

  constructor(
    readonly extension: EchoCookie,
    private readonly cookieLength: number,
  ) {}

  claims(codepoint: Codepoint, valueLength: number): boolean {
    return codepoint === this.extension.codepoint && valueLength === this.cookieLength;
  }

  start(connection: Connection): void {
    this.connection = connection;
  }

  onClose(): void {
    this.connection = undefined;
  }

  onOptions(options: OptionCursor): void {
    if (options.seek(this.extension.codepoint, this.cookieLength)) this.connection?.wantAck();
  }
}
