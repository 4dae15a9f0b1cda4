// Echo and Echo Reply (draft-zimmermann-tcpm-echo-option-00 3). docs/echo.md has our readings.
import type { Segment } from '../engine/segment';
import type { Connection } from '../tcp/connection';
import type { Extension, Negotiation, Outcome } from '../tcp/extension';
import type { Session } from '../tcp/session';
import type { SynDraft } from '../tcp/syn-draft';
import { Flag } from '../wire/header';
import {
  type Codepoint,
  encodeOption,
  MAX_OPTION_BYTES,
  type OptionCursor,
  prefixBytes,
} from '../wire/options';
import type { Codepoints } from './codepoints';
import { hasToaLength, lastValue, notConfirmed } from './reading';

export interface EchoOptions {
  /** False keeps a server from asking, in its SYN/ACK, a client that did not. */
  ask?: boolean;
}

export class Echo implements Extension {
  readonly name = 'echo';
  readonly remembers = 'options';
  readonly codepoints: readonly Codepoint[];
  readonly synBytes: number;
  readonly echo: Codepoint;
  readonly reply: Codepoint;

  constructor(
    { echo, echoReply }: Codepoints,
    readonly asks: boolean,
  ) {
    this.echo = echo;
    this.reply = echoReply;
    this.codepoints = [echo, echoReply];
    this.synBytes = prefixBytes(echo);
  }

  offer(): Negotiation {
    return new EchoNegotiation(this, undefined);
  }

  answer(syn: Segment): Negotiation {
    return new EchoNegotiation(this, lastValue(syn.options(), this.echo));
  }

  /** Undefined if the reply would be longer than any option can be. */
  replyTo(value: Buffer): Buffer | undefined {
    return prefixBytes(this.reply) + value.length > MAX_OPTION_BYTES
      ? undefined
      : encodeOption(this.reply, value);
  }
}

class EchoNegotiation implements Negotiation {
  /** `offered` is the value in the peer's SYN. */
  constructor(
    readonly extension: Echo,
    private offered: Buffer | undefined,
  ) {}

  onCrossedSyn(syn: Segment): undefined {
    this.offered = lastValue(syn.options(), this.extension.echo);
    return undefined;
  }

  compose(draft: SynDraft): void {
    const { extension, offered } = this;
    const option = (offered && extension.replyTo(offered)) ?? encodeOption(extension.echo);
    // A SYN/ACK may ask too, where that costs nothing else its place.
    if (
      offered ||
      !draft.isAnswer ||
      (extension.asks && !draft.isStateless && draft.room >= 2 * option.length)
    )
      draft.options.push(option);
  }

  conclude(segment: Segment): Outcome {
    const { extension } = this;
    const asked =
      segment.has(Flag.Syn) && segment.has(Flag.Ack)
        ? lastValue(segment.options(), extension.echo)
        : undefined;
    // The Echo in our own SYN/ACK is empty, and so is the reply to it.
    const isAnswered = segment.options().seek(extension.reply, segment.has(Flag.Syn) ? undefined : 0);
    if (this.offered || asked || isAnswered) return { session: new EchoSession(extension, true, asked) };
    if (segment.has(Flag.Syn) && segment.has(Flag.Ack)) return { declined: notConfirmed('Echo') };
    // The ACK that had the reply may have been lost, and the peer may yet use Echo.
    return {
      declined: 'neither the SYN nor the final ACK had an Echo option',
      session: new EchoSession(extension, false, undefined),
    };
  }
}

export class EchoSession implements Session {
  private reply: Buffer | undefined;
  private echo: Buffer | undefined = undefined;
  private connection: Connection | undefined = undefined;
  private isInData = false;
  private hasSentEmpty = false;

  constructor(
    readonly extension: Echo,
    public isOn: boolean,
    owed: Buffer | undefined,
  ) {
    this.reply = owed && extension.replyTo(owed);
  }

  /** One at a time, as both might not fit. */
  get news(): Buffer | undefined {
    return this.reply ?? this.echo;
  }

  /** Until the peer has shown that it has Echo, the application also gets what could be TOA. */
  claims(codepoint: Codepoint, valueLength: number): boolean {
    return this.extension.codepoints.includes(codepoint) && (this.isOn || !hasToaLength(valueLength));
  }

  start(connection: Connection): void {
    this.connection = connection;
  }

  onClose(): void {
    this.connection = undefined;
    this.reply = undefined;
    this.echo = undefined;
  }

  /** Replaces an Echo that has not left yet. */
  send(option: Buffer): void {
    this.echo = option;
    this.hasSentEmpty ||= option.length === this.extension.synBytes;
    this.connection?.wantAck();
  }

  onNewsSent(): void {
    if (this.reply) this.reply = undefined;
    else this.echo = undefined;
    if (this.echo) this.connection?.wantAck();
  }

  onAccepted(segment: Segment): void {
    this.isInData = segment.length > 0;
  }

  onOptions(options: OptionCursor): void {
    const { extension, isInData } = this;
    const connection = this.connection as Connection;
    this.isInData = false;
    let isReplySeen = false;
    while (options.next()) {
      if (options.codepoint === extension.reply && !isReplySeen) {
        isReplySeen = true;
        // An empty reply answers the Echo of our SYN/ACK, unless the application has sent one like it.
        if (this.isOn && (options.valueLength > 0 || this.hasSentEmpty))
          connection.endpoint.signal('echoReply', Buffer.from(options.value));
      } else if (options.codepoint === extension.echo) {
        // The most recent wins, whatever its sequence number.
        const reply = extension.replyTo(options.value);
        if (reply && reply.length <= connection.ackRoom) this.reply = reply;
        else connection.host.drop('echoTooLarge');
        if (!isInData) connection.wantAck();
      } else continue;
      this.isOn ||= !hasToaLength(options.valueLength);
    }
  }
}
