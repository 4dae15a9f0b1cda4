import type { Path } from '../../packet/address';
import type { Failure } from '../common/failure';
import type { Revision, Tcb } from '../extension/tcb';
import type { FlowServices } from '../flows/flow';
import type { ConnectionTimers } from '../timers/connection-timers';
import type { Connection } from './connection';
import type { Endpoint } from './endpoint';
import type { Parts } from './parts';

/** Gives extensions their view of a connection, and passes what they ask for to the part that owns it. */
export class ExtensionTcb implements Tcb {
  readonly host: FlowServices;
  readonly path: Path;
  readonly sequence: Tcb['sequence'];
  readonly send: Tcb['send'];
  readonly receive: Tcb['receive'];
  readonly rtt: Tcb['rtt'];

  constructor(
    private readonly connection: Connection,
    private readonly parts: Parts,
    private readonly timers: ConnectionTimers,
    readonly application: Endpoint,
  ) {
    this.host = connection.host;
    this.path = connection.path;
    this.sequence = parts.headers.sequence;
    this.send = parts.sender;
    this.receive = parts.receiver;
    this.rtt = parts.sender.rtt;
  }

  get terms(): Tcb['terms'] {
    return this.connection.agreement;
  }

  get timestamps(): Tcb['timestamps'] {
    return this.connection.timestamps;
  }

  get peerSynOptions(): string {
    return this.connection.peerSynOptions;
  }

  get mss(): number {
    return this.parts.sender.pathMss.mss;
  }

  get cwnd(): number {
    return this.parts.sender.congestion.cwnd;
  }

  get isHalfSynchronized(): boolean {
    return this.connection.isHalfSynchronized;
  }

  optionRoom(hasData: boolean): number {
    return this.parts.headers.optionRoom(this.mss, hasData);
  }

  reviseOptionRoom(): Failure | undefined {
    const { headers, sender } = this.parts;
    return this.application.limitOptions(
      headers.optionRoom(sender.pathMss.known),
      this.connection.agreement.declined,
    );
  }

  revise(revision: Revision): void {
    this.connection.revise(revision);
  }

  guardHiddenScale(culprit?: string, firstWindow?: number): void {
    this.connection.guardHiddenScale(culprit, firstWindow);
  }

  adoptSent(bytes: number, cwnd: number): void {
    const { sender } = this.parts;
    sender.congestion.cwnd = cwnd;
    sender.adopt(bytes);
  }

  wantOutput(withAck: boolean): void {
    if (withAck) this.parts.acks.wantAck();
    this.connection.wantOutput();
  }

  restartAnswerTimer(): void {
    this.timers.startAckRepeat(this.host.scheduler.readClock());
  }

  emit(event: string, value: unknown): void {
    this.application.queueEvent(event, value);
  }
}
