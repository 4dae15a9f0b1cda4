import type { SegmentWriter } from '../../engine/segment-writer';
import type { Path } from '../../packet/address';
import { alignToWord, Flag, NO_BYTES, ORDINARY_OPTION_BYTES } from '../../packet/header';
import type { SequenceSpace } from '../common/sequence-space';
import type { Services } from '../common/services';
import type { Timestamps } from '../common/timestamps';
import type { Framing, HeaderOptions } from '../extension/framing';
import type { Scheme } from '../extension/negotiation';
import type { Session } from '../extension/session';
import type { Ecn } from './ecn';

type SendServices = Pick<Services, 'now' | 'engine' | 'limits' | 'counters'>;

/** The options of the header being written. One header is written at a time, so all connections share this. */
class CurrentOptions implements HeaderOptions {
  flags = 0;
  purpose: HeaderOptions['purpose'] = 'data';
  extended = false;
  fixedBytes = 0;
  repeated = NO_BYTES;
  own = NO_BYTES;
  headers: HeaderWriter | undefined = undefined;

  writeFixed(): void {
    const { host, timestamps, sessions } = this.headers as HeaderWriter;
    timestamps?.write(host.engine.writer, host.now);
    for (let index = 0; index < sessions.length; index++)
      sessions[index].writeFixed?.(host.engine.writer, host.now);
  }

  writeOrdinary(): void {
    const { writer } = (this.headers as HeaderWriter).host.engine;
    writer.bytes(this.repeated);
    writer.pad(this.fixedBytes + this.own.length);
    this.writeFixed();
    writer.bytes(this.own);
  }
}

const current = new CurrentOptions();

export function joinOptions(first: Buffer, second: Buffer): Buffer {
  if (first.length === 0) return second;
  return second.length === 0 ? first : Buffer.concat([first, second]);
}

/** Writes every header of a synchronized connection, and knows how much room each has for options. */
export class HeaderWriter {
  readonly framing: Framing | undefined;
  /** The bytes of options that every header has. */
  readonly fixedBytes: number;
  typeOfService = 0;
  ecn: Ecn | undefined = undefined;

  /** If there is a scheme, its session is the first. */
  constructor(
    readonly host: SendServices,
    readonly path: Path,
    readonly sequence: SequenceSpace,
    readonly timestamps: Timestamps | undefined,
    readonly sessions: readonly Session[],
    readonly scheme: Scheme | undefined,
  ) {
    this.framing = sessions.at(0)?.framing;
    this.fixedBytes = sessions.reduce((sum, { fixedBytes = 0 }) => sum + fixedBytes, timestamps?.bytes ?? 0);
  }

  setTypeOfService(typeOfService: number): void {
    this.typeOfService = typeOfService;
  }

  useEcn(ecn: Ecn): void {
    this.ecn = ecn;
  }

  /** The bytes of application options that one segment of `mss` bytes can hold. */
  optionRoom(mss: number, hasData = true): number {
    const { fixedBytes } = this;
    let room = this.scheme?.optionRoom(mss, fixedBytes) ?? ORDINARY_OPTION_BYTES - fixedBytes;
    for (const session of this.sessions)
      room = session.adjustOptionRoom?.(room, mss, fixedBytes, hasData) ?? room;
    return room;
  }

  /** The bytes that a header has for the caller's options without an extension area. */
  get ordinaryRoom(): number {
    const room = this.framing?.ordinaryRoom(this.fixedBytes) ?? ORDINARY_OPTION_BYTES - this.fixedBytes;
    return room - this.repeatedOptions.length;
  }

  /** The length of all the options in a header that has `ownBytes` of the caller's. */
  optionBytes(ownBytes: number, extended: boolean): number {
    const variableBytes = ownBytes + this.repeatedOptions.length;
    return (
      this.framing?.optionBytes(this.fixedBytes, variableBytes, extended) ??
      alignToWord(this.fixedBytes + variableBytes)
    );
  }

  /** If no header can hold the options that the sessions want repeated, the index of the last that wants any, or -1. */
  sessionThatCannotRepeat(mss: number): number {
    const fits =
      this.sessions.length === 0 ||
      this.ordinaryRoom >= 0 ||
      (this.framing?.extendsRepeatedOptions === true && this.optionBytes(0, true) <= mss);
    return fits ? -1 : this.sessions.findLastIndex(({ repeatedOptions }) => repeatedOptions);
  }

  /**
   * Writes a header, to which the caller adds any data before it commits. `seq` and `ack` are positions. If
   * `extended`, then `options` go in an extension area.
   */
  begin(
    seq: number,
    ack: number,
    flags: number,
    window: number,
    options: Buffer,
    extended: boolean,
    purpose: HeaderOptions['purpose'],
  ): SegmentWriter {
    const { host, sequence, sessions } = this;
    const { writer } = host.engine;
    const acknowledged = sessions.length > 0 && sessions[0].withholdsAcks ? 0 : ack;
    writer.begin(
      this.path,
      sequence.seqAt(seq),
      sequence.ackAt(acknowledged),
      this.ecn?.isEchoing && !(flags & Flag.Rst) ? flags | Flag.Ece : flags,
      window,
      this.typeOfService,
    );
    if (sessions.length === 0) {
      writer.pad(this.fixedBytes + options.length);
      this.timestamps?.write(writer, host.now);
      if (options.length > 0) writer.bytes(options);
      return writer;
    }
    current.headers = this;
    current.flags = flags;
    current.purpose = purpose;
    current.extended = extended;
    current.fixedBytes = this.fixedBytes;
    current.repeated = flags & Flag.Rst ? NO_BYTES : this.repeatedOptions;
    current.own = options;
    if (this.framing) this.framing.write(writer, current);
    else current.writeOrdinary();
    current.headers = undefined;
    return writer;
  }

  sendWithoutData(
    seq: number,
    ack: number,
    flags: number,
    window: number,
    options = NO_BYTES,
    isProbe = false,
  ): void {
    const extended = (flags & Flag.Rst) === 0 && options.length > this.ordinaryRoom;
    this.begin(seq, ack, flags, window, options, extended, isProbe ? 'probe' : 'ack').commit();
  }

  private get repeatedOptions(): Buffer {
    const { sessions } = this;
    let all = NO_BYTES;
    for (let index = 0; index < sessions.length; index++) {
      const { repeatedOptions } = sessions[index];
      if (repeatedOptions) all = joinOptions(all, repeatedOptions);
    }
    return all;
  }
}
