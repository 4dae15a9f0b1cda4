// An upgraded connection, and the ModeSwitch option that ends it (appendix B).

import { ORDINARY_OPTION_BYTES } from '../../packet/header';
import { type Codepoint, encodeOption, type OptionCursor } from '../../packet/options';
import type { Failure, Session, StreamEnds, Tcb } from '../../tcp/extension';
import { Deframer } from './deframer';
import { Framer } from './framer';

const enum Mode {
  Request = 1,
  InnerSpace = 2,
}

export class InnerSpaceSession implements Session {
  private tcb!: Tcb;
  private framer!: Framer;
  private deframer!: Deframer;
  /** Whether we have asked for, or agreed to, the end of Inner Space. */
  private isLeaving = false;

  /** `rawSent` and `rawReceived` count the bytes that follow each end's SYN unframed (C.3). */
  constructor(
    private readonly modeSwitch: Codepoint,
    private readonly rawSent: number,
    private readonly rawReceived: number,
  ) {}

  /** Once the switch is under way, the application may send only what will fit after it. */
  adjustOptionRoom(room: number, _mss: number, fixedBytes: number): number {
    return this.isLeaving || !this.framer.isFraming ? ORDINARY_OPTION_BYTES - fixedBytes : room;
  }

  claims(codepoint: Codepoint, valueLength: number): boolean {
    return codepoint === this.modeSwitch && valueLength === 1;
  }

  frameStream(tcb: Tcb, ends: StreamEnds): { encoder: Framer; decoder: Deframer } {
    this.tcb = tcb;
    this.framer = new Framer(tcb.host.engine, ends, this.rawSent, () => this.onSwitched());
    this.deframer = new Deframer(tcb.host, ends, this.rawReceived, (options) => this.onInnerOptions(options));
    return { encoder: this.framer, decoder: this.deframer };
  }

  /** Asks the peer to leave Inner Space. Fails if options are waiting that need it. */
  leave(): Failure | undefined {
    if (this.isLeaving || !this.framer.isFraming) return undefined;
    const tooLarge = this.beginLeaving();
    if (!tooLarge) this.send(Mode.Request, false);
    return tooLarge;
  }

  private onInnerOptions(options: OptionCursor): void {
    if (!options.seek(this.modeSwitch, 1)) return;
    const flags = options.bytes[options.valueAt];
    if (flags & Mode.InnerSpace) this.onRefusal(flags);
    else if (flags & Mode.Request) this.onRequest();
    else {
      this.deframer.stopFraming();
      if (this.framer.isFraming) this.onRequest();
      else this.onSwitched();
    }
  }

  private onRequest(): void {
    if (!this.framer.isFraming) return;
    if (this.isLeaving || !this.beginLeaving()) this.send(0, true);
    else this.send(Mode.InnerSpace, false);
  }

  /** A counter-request is answered, and a plain refusal is not. */
  private onRefusal(flags: number): void {
    if (flags & Mode.Request) this.send(Mode.InnerSpace, false);
    if (!this.isLeaving || !this.framer.isFraming || this.framer.isEnding) return;
    this.stay();
    this.tcb.emit('modeSwitch', { innerSpace: true });
  }

  private beginLeaving(): Failure | undefined {
    this.isLeaving = true;
    this.deframer.mayScanAhead = false;
    const tooLarge = this.tcb.reviseOptionRoom();
    if (tooLarge) this.stay();
    return tooLarge;
  }

  private stay(): void {
    this.isLeaving = false;
    this.deframer.mayScanAhead = true;
    this.tcb.reviseOptionRoom();
  }

  private onSwitched(): void {
    if (this.deframer.isFraming || !this.isLeaving) return;
    this.isLeaving = false;
    this.tcb.emit('modeSwitch', { innerSpace: false });
  }

  private send(flags: number, isLast: boolean): void {
    this.framer.addControl(encodeOption(this.modeSwitch, [flags]), isLast);
    this.tcb.wantOutput(false);
  }
}
