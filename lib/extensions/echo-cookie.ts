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
import {
  type Decision,
  type Extension,
  encodeTerms,
  type HandshakeContext,
  type HandshakeCookie,
  type Negotiation,
  type Outcome,
  type Rejection,
  type RestoredHandshake,
  resetSender,
  type Session,
  type SynDraft,
  type SynTerms,
  type Tcb,
} from '../tcp/extension';
import { KeyUse, mac } from './mac';
import { has, lastValue } from './reading';

const TERMS_BYTES = 3;
const MAC_BYTES = 4;
const NO_SHIFT = 15;
const BAD_COOKIE: Rejection = { reason: 'badEchoCookie' };

export class EchoCookie implements Extension, Negotiation, HandshakeCookie {
  readonly name = 'echoCookie';
  readonly keeps = 'synOptions';
  readonly extension = this;
  readonly cookie = this;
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

  conclude(segment: Segment): Outcome | undefined {
    const isInData = segment.wrapping !== undefined;
    const cookie =
      segment.has(Flag.Syn) && (this.isExplicit || isInData)
        ? lastValue(segment.options(), this.codepoint)
        : undefined;
    return cookie?.length
      ? { session: new CookieReturner(encodeOption(this.codepoint, cookie), isInData) }
      : undefined;
  }

  encode(syn: Segment, context: HandshakeContext, terms: SynTerms, scheme: number): Negotiation | undefined {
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
    const epoch = context.host.secrets.epochAt(context.host.now);
    const iss = issFor(context, syn.seq, epoch);
    const option = encodeOption(
      codepoint,
      Buffer.concat([content, this.sign(context, syn.seq, iss, epoch, content)]),
    );
    // A SYN/ACK that was longer than the SYN would amplify a flood.
    const synLength = syn.wireLength;
    return {
      extension: this,
      iss,
      compose: (draft) => {
        draft.options.push(option);
        draft.maxLength = synLength;
      },
      conclude: () => undefined,
    };
  }

  decode(
    ack: Segment,
    context: HandshakeContext,
    reveal: () => Buffer | undefined,
  ): RestoredHandshake | Rejection | undefined {
    const { host, path } = context;
    const [irs, iss] = [(ack.seq - 1) | 0, (ack.ack - 1) | 0];
    const epoch = host.secrets.liveEpochs(host.now).find((live) => issFor(context, irs, live) === iss);
    const outer = this.cookiesIn(ack.options());
    if (epoch === undefined) return outer.length > 0 ? BAD_COOKIE : undefined;
    const cookies = [...outer, ...this.cookiesIn(new OptionCursor(reveal() ?? NO_BYTES))];
    const cookie = cookies.find((each) =>
      timingSafeEqual(
        each.subarray(-MAC_BYTES),
        this.sign(context, irs, iss, epoch, each.subarray(0, -MAC_BYTES)),
      ),
    );
    // If the path strips the cookie, the client should not wait in vain.
    if (!cookie)
      return cookies.length > 0
        ? BAD_COOKIE
        : { ...BAD_COOKIE, action: { answer: () => resetSender(host.engine.writer, ack, path) } };
    const content = cookie.subarray(0, -MAC_BYTES);
    const flags = content[2];
    const terms = {
      mss: content.readUInt16BE(),
      shift: flags >> 4 === NO_SHIFT ? undefined : flags >> 4,
      sack: (flags & 8) !== 0,
    };
    return {
      synOptions: Buffer.concat([encodeTerms(terms), content.subarray(TERMS_BYTES)]),
      scheme: flags & 7,
      negotiation: {
        extension: this,
        conclude: () => ({ session: new CookieConfirmer(this, cookie.length) }),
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
class CookieReturner implements Session {
  repeatedOptions: Buffer | undefined;
  oneShotOptions: Buffer | undefined;

  constructor(option: Buffer, isInData: boolean) {
    this.repeatedOptions = isInData ? undefined : option;
    this.oneShotOptions = isInData ? option : undefined;
  }

  get needsEverySegment(): boolean {
    return this.repeatedOptions !== undefined;
  }

  get awaitsAnswer(): 'should' | undefined {
    return (this.repeatedOptions ?? this.oneShotOptions) && 'should';
  }

  onOneShotSent(): void {
    this.oneShotOptions = undefined;
  }

  onAccepted(): void {
    this.repeatedOptions = undefined;
  }
}

/** The server's side: each copy of the cookie gets an ACK, which lets the client stop. */
class CookieConfirmer implements Session {
  private tcb: Tcb | undefined = undefined;

  constructor(
    readonly extension: EchoCookie,
    private readonly cookieLength: number,
  ) {}

  claims(codepoint: Codepoint, valueLength: number): boolean {
    return codepoint === this.extension.codepoint && valueLength === this.cookieLength;
  }

  start(tcb: Tcb): void {
    this.tcb = tcb;
  }

  onClose(): void {
    this.tcb = undefined;
  }

  onOptions(options: OptionCursor): void {
    if (options.seek(this.extension.codepoint, this.cookieLength)) this.tcb?.wantOutput(true);
  }
}
