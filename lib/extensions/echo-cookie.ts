// The EchoCookie option (draft-briscoe-tcpm-echo-cookie-00). docs/echo.md has our readings.
//
// A server under pressure puts what it needs of the SYN in an option of its SYN/ACK, and the client sends that back.
// Our cookie holds the MSS (2 bytes), then the window shift, SACK and the scheme (1 byte), then the SYN's other
// options, and last a MAC (4 bytes). The ISN is a second MAC, of 32 bits.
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

  /**
   * `isExplicit` says that the application asked for EchoCookie. Otherwise it serves only an Inner Space SYN, which
   * implies support for it.
   */
  constructor(
    private readonly codepoint: Codepoint,
    private readonly isExplicit: boolean,
  ) {
    this.codepoints = [codepoint];
    this.synBytes = isExplicit ? prefixBytes(codepoint) : 0;
  }

  offer(): Negotiation {
    return this;
  }

  /** A server uses EchoCookie only under pressure, and the listener then calls `encode`. */
  answer(): Decision {
    return undefined;
  }

  compose(draft: SynDraft): void {
    if (!this.isExplicit || draft.isAnswer) return;
    draft.options.push(encodeOption(this.codepoint));
    // The SYN/ACK may be no longer than the SYN, so padding the SYN makes room for the cookie.
    draft.minOptionBytes = ORDINARY_OPTION_BYTES;
  }

  conclude(segment: Segment): Outcome | undefined {
    const isInData = segment.wrapping !== undefined;
    const cookie =
      segment.has(Flag.Syn) && (this.isExplicit || isInData)
        ? lastValue(segment.options(), this.codepoint)
        : undefined;
    return cookie?.length
      ? { session: new EchoCookieClientSession(encodeOption(this.codepoint, cookie), isInData) }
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
    // An ACK with our ISN and no cookie suggests that the path strips it. A reset saves the client from waiting in
    // vain.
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
        conclude: () => ({ session: new EchoCookieServerSession(this.codepoint, cookie.length) }),
      },
    };
  }

  /** Returns copies of the EchoCookie values that are long enough to be ours. */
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

/**
 * Returns the cookie the way it came, in the header or inside the data, until the server shows that it has a
 * connection.
 */
class EchoCookieClientSession implements Session {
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

/** Answers each copy of the cookie with an ACK, which lets the client stop sending it. */
class EchoCookieServerSession implements Session {
  private tcb: Tcb | undefined = undefined;

  constructor(
    private readonly codepoint: Codepoint,
    private readonly cookieLength: number,
  ) {}

  claims(codepoint: Codepoint, valueLength: number): boolean {
    return codepoint === this.codepoint && valueLength === this.cookieLength;
  }

  start(tcb: Tcb): void {
    this.tcb = tcb;
  }

  onClose(): void {
    this.tcb = undefined;
  }

  onOptions(options: OptionCursor): void {
    if (options.seek(this.codepoint, this.cookieLength)) this.tcb?.wantOutput(true);
  }
}
