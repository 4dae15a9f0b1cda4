// An upgraded connection, and the ModeSwitch option that ends it (appendix B).

import { ORDINARY_OPTION_BYTES } from '../../packet/header';
import { type Codepoint, encodeOption, type OptionCursor } from '../../packet/options';
import type { Connection } from '../../tcp/connection/connection';
import type { Failure } from '../../tcp/connection/settings';
import type { SendBudget, Session, StreamCodec } from '../../tcp/extension/session';
import type { SendBuffer } from '../../tcp/stream/send-buffer';
import type { InnerSpace } from '.';
import { Deframer } from './deframer';
import { Framer } from './framer';

const enum Mode {
  Request = 1,
  InnerSpace = 2,
}

export class InnerSpaceSession implements Session, StreamCodec {
  readonly codec = this;
  private connection!: Connection;
  private framer!: Framer;
  private deframer!: Deframer;
  /** Whether we have asked for, or agreed to, the end of Inner Space. */
  private isLeaving = false;

  /** The bytes that follow each end's SYN unframed, by C.3. */
  constructor(
    readonly extension: InnerSpace,
    private readonly rawSent: number,
    private readonly rawReceived: number,
  ) {}

  get carriesOptions(): boolean {
    return this.framer.isFraming;
  }

  get hasPending(): boolean {
    return this.framer.hasPending;
  }

  get objectionToEnd(): Failure | undefined {
    return this.deframer.objectionToEnd;
  }

  get freeBytes(): number {
    return this.deframer.freeBytes;
  }

  get ackElicitingBytes(): number {
    return this.deframer.ackElicitingBytes;
  }

  /** Once the switch is under way, the application may send only what will fit after it. */
  get reservedBytes(): number {
    const { headers, sender } = this.connection;
    if (!this.isLeaving || !this.carriesOptions) return 0;
    return (
      this.extension.scheme.optionRoom(sender.pathMss.known, headers.fixedBytes) -
      (ORDINARY_OPTION_BYTES - headers.fixedBytes)
    );
  }

  claims(codepoint: Codepoint, valueLength: number): boolean {
    return codepoint === this.extension.numbers.modeSwitch && valueLength === 1;
  }

  open(connection: Connection, wire: SendBuffer, sent: number, received: number): void {
    this.connection = connection;
    this.framer = new Framer(
      connection.host.engine,
      connection.endpoint.sendBuffer,
      wire,
      sent,
      sent + this.rawSent,
    );
    this.deframer = new Deframer(connection, received + this.rawReceived);
  }

  seal(budget: SendBudget): void {
    this.framer.seal(budget);
    if (!this.framer.isFraming && this.isLeaving) this.onSwitched();
  }

  sealAside(options: Buffer): boolean {
    return this.framer.sealAside(options);
  }

  take(bytes: Buffer, position: number, options: Buffer | undefined): number | Failure {
    return this.deframer.take(bytes, position, options);
  }

  scanAhead(bytes: Buffer, position: number): boolean {
    return this.deframer.scanAhead(bytes, position);
  }

  /** Asks the peer to leave Inner Space. Fails if options are waiting that need it. */
  leave(): Failure | undefined {
    if (this.isLeaving || !this.carriesOptions) return undefined;
    const tooLarge = this.beginLeaving();
    if (!tooLarge) this.send(Mode.Request, false);
    return tooLarge;
  }

  onInnerOptions(options: OptionCursor): void {
    if (!options.seek(this.extension.numbers.modeSwitch, 1)) return;
    const flags = options.bytes[options.valueAt];
    if (flags & Mode.InnerSpace) this.onRefusal(flags);
    else if (flags & Mode.Request) this.onRequest();
    else {
      this.deframer.stopFraming();
      if (this.carriesOptions) this.onRequest();
      else this.onSwitched();
    }
  }

  private onRequest(): void {
    if (!this.carriesOptions) return;
    if (this.isLeaving || !this.beginLeaving()) this.send(0, true);
    else this.send(Mode.InnerSpace, false);
  }

  /** A counter-request is answered, and a plain refusal is not. */
  private onRefusal(flags: number): void {
    if (flags & Mode.Request) this.send(Mode.InnerSpace, false);
    if (!this.isLeaving || !this.carriesOptions || this.framer.isEnding) return;
    this.stay();
    this.connection.endpoint.signal('modeSwitch', { innerSpace: true });
  }

  private beginLeaving(): Failure | undefined {
    this.isLeaving = true;
    this.deframer.mayScanAhead = false;
    const tooLarge = this.connection.reviseOptionRoom();
    if (tooLarge) this.stay();
    return tooLarge;
  }

  private stay(): void {
    this.isLeaving = false;
    this.deframer.mayScanAhead = true;
    this.connection.reviseOptionRoom();
  }

  private onSwitched(): void {
    if (this.deframer.isFraming || !this.isLeaving) return;
    this.isLeaving = false;
    this.connection.endpoint.signal('modeSwitch', { innerSpace: false });
  }

  private send(flags: number, isLast: boolean): void {
    this.framer.addControl(encodeOption(this.extension.numbers.modeSwitch, [flags]), isLast);
    this.connection.wantOutput();
  }
}
