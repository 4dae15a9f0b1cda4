// Echo and Echo Reply (draft-zimmermann-tcpm-echo-option-00 3). docs/echo.md has our readings.
//
// Either end may send a value in an Echo option, and the other returns it once in an Echo Reply.
import type { Segment } from '../engine/segment';
import { Flag, ORDINARY_OPTION_BYTES } from '../packet/header';
import {
  type Codepoint,
  encodeOption,
  MAX_OPTION_BYTES,
  type OptionCursor,
  prefixBytes,
} from '../packet/options';
import type {
  Extension,
  HandshakeContext,
  Negotiation,
  Outcome,
  Session,
  SynDraft,
  Tcb,
} from '../tcp/extension';
import type { Codepoints } from './codepoints';
import { hasToaLength, lastValue, notConfirmed } from './reading';

export interface EchoOptions {
  /** False keeps a server from asking, in its SYN/ACK, a client that did not. */
  ask?: boolean;
}

/** The latest Echo option of each socket, until it has been sent or a SYN/ACK has replied to it. */
const waiting = new WeakMap<object, Buffer>();

/** Queues an Echo option in place of any that is waiting. A SYN that has yet to leave carries it if there is room. */
export function queueEcho(application: object, option: Buffer): void {
  waiting.set(application, option);
}

/** Takes `option` off the queue. Returns false if it is not the one that is waiting. */
function dequeueEcho(application: object, option: Buffer): boolean {
  return waiting.get(application) === option && waiting.delete(application);
}

/**
 * Whether this other extension keeps the application's value out of the SYN. A SYN with a request cannot be tried again
 * without the value, and TCPCT's cookie takes all the room that is left.
 */
function needsEmptyEcho({ sendsEarly, name }: Extension): boolean {
  return sendsEarly === true || name === 'tcpct';
}

export class Echo implements Extension {
  readonly name = 'echo';
  readonly keeps = 'synOptions';
  readonly codepoints: readonly Codepoint[];
  readonly synBytes: number;
  readonly echo: Codepoint;
  readonly reply: Codepoint;

  constructor(
    { echo, echoReply }: Pick<Codepoints, 'echo' | 'echoReply'>,
    readonly asks: boolean,
    private readonly mayPutValueInSyn = true,
  ) {
    this.echo = echo;
    this.reply = echoReply;
    this.codepoints = [echo, echoReply];
    this.synBytes = prefixBytes(echo);
  }

  offer(context: HandshakeContext): Negotiation {
    const mayHaveValue = this.mayPutValueInSyn && !context.settings.extensions.some(needsEmptyEcho);
    return new EchoNegotiation(this, undefined, mayHaveValue ? context : undefined);
  }

  answer(syn: Segment): Negotiation {
    return new EchoNegotiation(this, lastValue(syn.options(), this.echo));
  }

  /** Returns the Echo Reply for `value`, or undefined if it would be longer than any option can be. */
  replyTo(value: Buffer): Buffer | undefined {
    return prefixBytes(this.reply) + value.length > MAX_OPTION_BYTES
      ? undefined
      : encodeOption(this.reply, value);
  }
}

class EchoNegotiation implements Negotiation {
  /** The application's option, if our SYN has it. */
  private sent: Buffer | undefined = undefined;
  private reservedBytes = 0;
  /** Our option in the latest draft. */
  private composed: Buffer | undefined = undefined;
  private isCrossed = false;

  /**
   * `offered` is the Echo value in the peer's SYN. `context` is given only if our SYN may carry the application's
   * value.
   */
  constructor(
    readonly extension: Echo,
    private offered: Buffer | undefined,
    private readonly context?: HandshakeContext,
  ) {}

  onCrossedSyn(syn: Segment): undefined {
    this.isCrossed = true;
    this.offered = lastValue(syn.options(), this.extension.echo);
  }

  compose(draft: SynDraft): void {
    const { extension, offered } = this;
    const option = (offered && extension.replyTo(offered)) ?? encodeOption(extension.echo);
    this.composed = option;
    // A SYN/ACK may offer Echo to a client that did not, if that leaves room for the other options.
    if (
      offered ||
      !draft.isAnswer ||
      (extension.asks && !draft.isStateless && draft.room >= 2 * option.length)
    )
      draft.options.push(option);
  }

  /** Settles the value in the option, now that it is known how much room the other extensions leave. */
  finish(draft: SynDraft): void {
    const place = draft.options.indexOf(this.composed as Buffer);
    if (draft.isAnswer) {
      // When the reply does not fit, a server goes without Echo, but a simultaneous open would fail. So it sends an
      // empty Echo, and the peer can ask again later.
      if (this.isCrossed && draft.room < draft.reservedBytes && this.offered?.length)
        draft.options[place] = encodeOption(this.extension.echo);
      return;
    }
    // Every copy of the SYN has the same value, since the reply does not say which it answers.
    if (draft.repeats === 0) this.sent = this.takeIfRoom(draft);
    if (this.sent) draft.options[place] = this.sent;
  }

  conclude(segment: Segment): Outcome {
    const { extension, sent } = this;
    const outcome = this.agree(segment);
    if (!sent || !segment.has(Flag.Syn) || !segment.has(Flag.Ack)) return outcome;
    if (!outcome.session && this.mayHaveLackedRoom(segment, sent))
      return {
        ...outcome,
        retry: new Echo({ echo: extension.echo, echoReply: extension.reply }, extension.asks, false),
      };
    const reply = lastValue(segment.options(), extension.reply);
    if (!reply || (reply.length === 0 && sent.length > extension.synBytes)) return outcome;
    const commit = (tcb: Tcb): undefined => {
      dequeueEcho(tcb.application, sent);
      tcb.emit('echoReply', reply);
    };
    return { ...outcome, commit };
  }

  private takeIfRoom(draft: SynDraft): Buffer | undefined {
    const option = this.context?.application && waiting.get(this.context.application);
    // A scheme that lengthens the SYN may yet frame it, or pad it to twice its size, so only half its capacity counts.
    const capacity = Math.max(ORDINARY_OPTION_BYTES, draft.capacity >> 1);
    const room = capacity - draft.usedBytes - draft.reservedBytes + this.extension.synBytes;
    this.reservedBytes = draft.reservedBytes;
    return option && option.length <= room ? option : undefined;
  }

  /**
   * Whether the value in our SYN may be why the server declined. A server that has Echo goes without it if the reply
   * does not fit in its SYN/ACK, or the value in its EchoCookie.
   */
  private mayHaveLackedRoom(synAck: Segment, sent: Buffer): boolean {
    const { extension, context } = this;
    const valueBytes = sent.length - extension.synBytes;
    const needed = synAck.options().gather().length + prefixBytes(extension.reply) + valueBytes;
    const hasCookie = context?.settings.extensions.some(({ cookie }) => cookie) === true;
    return valueBytes > 0 && (hasCookie || needed + this.reservedBytes > ORDINARY_OPTION_BYTES);
  }

  private agree(segment: Segment): Outcome {
    const { extension } = this;
    const isSynAck = segment.has(Flag.Syn) && segment.has(Flag.Ack);
    const asked = isSynAck ? lastValue(segment.options(), extension.echo) : undefined;
    // The Echo in our own SYN/ACK is empty, and so is the reply to it.
    const isAnswered = segment.options().seek(extension.reply, segment.has(Flag.Syn) ? undefined : 0);
    if (this.offered || asked || isAnswered) return { session: new EchoSession(extension, true, asked) };
    if (isSynAck) {
      // In a simultaneous open, the peer may have seen our Echo though we did not see its own, and will reply.
      const session = this.isCrossed ? new EchoSession(extension, false, undefined) : undefined;
      return { declined: notConfirmed('Echo'), session };
    }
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
  private tcb: Tcb | undefined = undefined;
  private isInData = false;
  private hasSentEmpty = false;

  constructor(
    private readonly extension: Echo,
    public isOn: boolean,
    owed: Buffer | undefined,
  ) {
    this.reply = owed && extension.replyTo(owed);
  }

  /** A reply and an Echo go in separate segments, since both might not fit in one. */
  get oneShotOptions(): Buffer | undefined {
    return this.reply ?? this.echo;
  }

  /** Until the peer has shown that it has Echo, an option that could be TOA still goes to the application. */
  claims(codepoint: Codepoint, valueLength: number): boolean {
    return this.extension.codepoints.includes(codepoint) && (this.isOn || !hasToaLength(valueLength));
  }

  start(tcb: Tcb): void {
    this.tcb = tcb;
  }

  onClose(): void {
    this.tcb = undefined;
    this.reply = undefined;
    this.echo = undefined;
  }

  /** Sends `option` in place of any Echo that has not left yet, provided that it is still the one in the queue. */
  send(option: Buffer): void {
    if (!this.tcb || !dequeueEcho(this.tcb.application, option)) return;
    this.echo = option;
    this.hasSentEmpty ||= option.length === this.extension.synBytes;
    this.tcb.wantOutput(true);
  }

  onOneShotSent(): void {
    if (this.reply) this.reply = undefined;
    else this.echo = undefined;
    if (this.echo) this.tcb?.wantOutput(true);
  }

  onAccepted(segment: Segment): void {
    this.isInData = segment.length > 0;
  }

  onOptions(options: OptionCursor): void {
    const { extension, isInData } = this;
    const tcb = this.tcb as Tcb;
    this.isInData = false;
    let isReplySeen = false;
    while (options.next()) {
      if (options.codepoint === extension.reply && !isReplySeen) {
        isReplySeen = true;
        // An empty reply answers the Echo of our SYN/ACK, unless the application has sent one like it.
        if (this.isOn && (options.valueLength > 0 || this.hasSentEmpty))
          tcb.emit('echoReply', Buffer.from(options.value));
      } else if (options.codepoint === extension.echo) {
        // The Echo that arrived last is the one answered, whatever its sequence number.
        const reply = extension.replyTo(options.value);
        this.reply = reply && reply.length <= tcb.optionRoom(false) ? reply : undefined;
        if (!this.reply) tcb.host.counters.drop('echoTooLarge');
        if (!isInData) tcb.wantOutput(true);
      } else continue;
      this.isOn ||= !hasToaLength(options.valueLength);
    }
  }
}
