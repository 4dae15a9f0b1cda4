// The TCP User Timeout option. Sections are those of RFC 5482, and docs/user-timeout.md says how we interpret it.
//
// Each end tells the other how long it lets sent data go unacknowledged, so that both can outlast the same outage.
// The option is advice and not a negotiation, so it is sent whether or not the peer has sent one.
// The timer itself is the core's (tcp/timers/user-timeout.ts). This extension only changes its length.
import type { Segment } from '../engine/segment';
import { Flag } from '../packet/header';
import { type Codepoint, encodeOption, type OptionCursor } from '../packet/options';
import {
  DEFAULT_USER_TIMEOUT,
  type Extension,
  type Negotiation,
  type Session,
  type Tcb,
} from '../tcp/extension';

/** By 3.3, the value is a granularity bit, which is set for minutes, and a count of 15 bits. */
const VALUE_BYTES = 2;
const IN_MINUTES = 0x8000;
const MAX_COUNT = 0x7fff;
const SECOND = 1000;
const MINUTE = 60_000;

/** U_LIMIT of 3.1, which bounds how long a peer can make us keep a dead connection. */
const UPPER_LIMIT = 24 * 60 * MINUTE;

/** Rounds up, since a timeout that is too short does more harm than one that is too long. */
function encodeValue(milliseconds: number): number[] {
  const seconds = Math.ceil(milliseconds / SECOND);
  const value =
    seconds <= MAX_COUNT ? seconds : IN_MINUTES | Math.min(MAX_COUNT, Math.ceil(milliseconds / MINUTE));
  return [value >> 8, value];
}

export class UserTimeoutOption implements Extension {
  readonly name = 'userTimeoutOption';
  /** The peer repeats the option after its SYN, so a server can answer with a SYN cookie and forget it. */
  readonly keeps = 'nothing';
  readonly codepoints: readonly Codepoint[];
  readonly synBytes: number;
  /** The option with ADV_UTO, our own timeout. */
  readonly option: Buffer;
  /** CHANGEABLE of section 3: the peer may not change a timeout that the application has set. */
  readonly isChangeable: boolean;

  constructor(
    readonly codepoint: Codepoint,
    userTimeout: number | undefined,
  ) {
    this.codepoints = [codepoint];
    this.option = encodeOption(codepoint, encodeValue(userTimeout ?? DEFAULT_USER_TIMEOUT));
    this.synBytes = this.option.length;
    this.isChangeable = userTimeout === undefined;
  }

  offer(): Negotiation {
    return this.negotiate(undefined);
  }

  answer(syn: Segment): Negotiation {
    return this.negotiate(this.read(syn.options()));
  }

  /** A SYN cookie has lost the value in the SYN, but the peer repeats it in its first segment without SYN. */
  resume(): Negotiation {
    return this.negotiate(undefined);
  }

  /** The last timeout among `options`, in milliseconds. A count of zero is reserved, and is ignored (3.4). */
  read(options: OptionCursor): number | undefined {
    let milliseconds: number | undefined;
    while (options.seek(this.codepoint, VALUE_BYTES)) {
      const value = options.value.readUInt16BE();
      milliseconds = (value & MAX_COUNT) * (value & IN_MINUTES ? MINUTE : SECOND) || milliseconds;
    }
    return milliseconds;
  }

  /** `inSyn` is the timeout in the SYN that we answer. */
  private negotiate(inSyn: number | undefined): Negotiation {
    return {
      extension: this,
      compose: (draft) => void draft.options.push(this.option),
      conclude: (segment) => {
        // An active open ends with the peer's SYN/ACK. A passive one ends with an ACK, which `onOptions` will read.
        const remote = segment.has(Flag.Syn) ? this.read(segment.options()) : inSyn;
        return { session: new UserTimeoutSession(this, remote) };
      },
    };
  }
}

class UserTimeoutSession implements Session {
  /** Section 3 repeats the option in the first segment without SYN. */
  oneShotOptions: Buffer | undefined;
  private tcb: Tcb | undefined = undefined;

  /** `remote` is REMOTE_UTO, the latest timeout that the peer has advertised. */
  constructor(
    private readonly extension: UserTimeoutOption,
    private remote: number | undefined,
  ) {
    this.oneShotOptions = extension.option;
  }

  claims(codepoint: Codepoint, valueLength: number): boolean {
    return codepoint === this.extension.codepoint && valueLength === VALUE_BYTES;
  }

  start(tcb: Tcb): void {
    this.tcb = tcb;
    if (this.remote !== undefined) this.adopt(this.remote);
  }

  onClose(): void {
    this.tcb = undefined;
  }

  onOneShotSent(): void {
    this.oneShotOptions = undefined;
  }

  onOptions(options: OptionCursor): void {
    const remote = this.extension.read(options);
    if (remote !== undefined && remote !== this.remote) this.adopt(remote);
  }

  /**
   * Section 3.1 sets USER_TIMEOUT to min(U_LIMIT, max(ADV_UTO, REMOTE_UTO, L_LIMIT)). While the timeout is changeable,
   * ADV_UTO is our default. That is above the 100 s that the RFC wants for L_LIMIT, so L_LIMIT drops out.
   */
  private adopt(remote: number): void {
    this.remote = remote;
    this.tcb?.emit('peerUserTimeout', remote);
    if (this.extension.isChangeable)
      this.tcb?.revise({ userTimeout: Math.min(UPPER_LIMIT, Math.max(DEFAULT_USER_TIMEOUT, remote)) });
  }
}
