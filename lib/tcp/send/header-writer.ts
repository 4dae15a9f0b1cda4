import type { Path } from '../../packet/address';
import { alignToWord, Flag, NO_BYTES, ORDINARY_OPTION_BYTES } from '../../packet/header';
import type { Timestamps } from '../common/timestamps';
import type { Framing, HeaderOptions, Session } from '../extension/session';
import type { Host } from '../host/host';
import { ChallengeBudget } from './challenge-budget';

/** The header being written. One is written at a time, so this is shared. */
class Header implements HeaderOptions {
  flags = 0;
  hasData = false;
  now = 0;
  extended = false;
  fixedBytes = 0;
  variableBytes = 0;
  standing = NO_BYTES;
  first = NO_BYTES;
  second = NO_BYTES;
  headers: HeaderWriter | undefined = undefined;

  writeStanding(): void {
    this.headers?.host.engine.writer.bytes(this.standing);
  }

  writeFixed(): void {
    const { host, timestamps, sessions } = this.headers as HeaderWriter;
    timestamps?.write(host.engine.writer, host.now);
    for (const session of sessions) session.writeFixed?.(host.engine.writer, host.now);
  }

  writeVariable(): void {
    const { writer } = (this.headers as HeaderWriter).host.engine;
    writer.bytes(this.first);
    writer.bytes(this.second);
  }

  writeOrdinary(): void {
    this.writeStanding();
    this.headers?.host.engine.writer.pad(this.fixedBytes + this.first.length + this.second.length);
    this.writeFixed();
    this.writeVariable();
  }
}

const header = new Header();

/**
 * Writes the headers of a synchronized connection.
 *
 * The rest of the connection counts in positions, which never wrap: the first data byte is at 0, the SYN
 * at -1, and the FIN just after the last byte. They become sequence numbers only here.
 */
export class HeaderWriter {
  typeOfService = 0;
  readonly framing: Framing | undefined;
  /** The options that every header has. */
  readonly fixedBytes: number;
  private challenges: ChallengeBudget | undefined = undefined;

  constructor(
    readonly host: Host,
    readonly path: Path,
    private readonly iss: number,
    private readonly irs: number,
    readonly timestamps: Timestamps | undefined,
    readonly sessions: readonly Session[],
  ) {
    this.framing = sessions.at(0)?.framing;
    this.fixedBytes = sessions.reduce(
      (sum, { writeFixed, extension }) => sum + (writeFixed ? (extension.fixedBytes ?? 0) : 0),
      timestamps?.bytes ?? 0,
    );
  }

  seqAt(sentPosition: number): number {
    return (this.iss + 1 + sentPosition) | 0;
  }

  ackAt(receivedPosition: number): number {
    return (this.irs + 1 + receivedPosition) | 0;
  }

  /** The position in our stream, closest to `near`, that `seq` stands for. */
  sentPosition(seq: number, near: number): number {
    return near + ((seq - this.seqAt(near)) | 0);
  }

  receivedPosition(seq: number, near: number): number {
    return near + ((seq - this.ackAt(near)) | 0);
  }

  /** The extensions' options that every header has for now. */
  get standing(): Buffer {
    let all = NO_BYTES;
    for (const { standing } of this.sessions)
      if (standing) all = all.length === 0 ? standing : Buffer.concat([all, standing]);
    return all;
  }

  /** False if no header can hold `standing`. */
  canSendStanding(mss: number): boolean {
    return (
      this.ordinaryRoom >= 0 || (this.framing?.extendsStanding === true && this.optionBytes(0, true) <= mss)
    );
  }

  /** The bytes that a header has for the caller's options without being extended. */
  get ordinaryRoom(): number {
    return (
      (this.framing?.ordinaryRoom(this.fixedBytes) ?? ORDINARY_OPTION_BYTES - this.fixedBytes) -
      this.standing.length
    );
  }

  /** The length of all the options in a header with `ownBytes` of the caller's. */
  optionBytes(ownBytes: number, extended: boolean): number {
    const variableBytes = ownBytes + this.standing.length;
    return (
      this.framing?.optionBytes(this.fixedBytes, variableBytes, extended) ??
      alignToWord(this.fixedBytes + variableBytes)
    );
  }

  /** Starts a command. If `extended`, then `first` and `second` go in an extension area. */
  begin(
    seq: number,
    ack: number,
    flags: number,
    window: number,
    first: Buffer,
    second: Buffer,
    extended: boolean,
    hasData: boolean,
  ): void {
    const { host, timestamps, sessions } = this;
    const { writer } = host.engine;
    if (sessions.length === 0) {
      writer.begin(this.path, this.seqAt(seq), this.ackAt(ack), flags, window, this.typeOfService);
      writer.pad(this.fixedBytes + first.length + second.length);
      timestamps?.write(writer, host.now);
      writer.bytes(first);
      writer.bytes(second);
      return;
    }
    const withheld = sessions[0].withholdsAcks;
    writer.begin(
      this.path,
      this.seqAt(seq),
      this.ackAt(withheld ? 0 : ack),
      flags,
      window,
      this.typeOfService,
    );
    header.headers = this;
    header.flags = flags;
    header.hasData = hasData;
    header.now = host.now;
    header.extended = extended;
    header.standing = flags & Flag.Rst ? NO_BYTES : this.standing;
    header.first = first;
    header.second = second;
    header.fixedBytes = this.fixedBytes;
    header.variableBytes = header.standing.length + first.length + second.length;
    if (this.framing) this.framing.write(writer, header);
    else header.writeOrdinary();
    header.headers = undefined;
  }

  sendEmpty(
    seq: number,
    ack: number,
    flags: number,
    window: number,
    first = NO_BYTES,
    second = NO_BYTES,
  ): void {
    const extended = (flags & Flag.Rst) === 0 && first.length + second.length > this.ordinaryRoom;
    this.begin(seq, ack, flags, window, first, second, extended, false);
    this.host.engine.writer.commit();
  }

  /** Give `rtt` if the segment to be answered may itself be a challenge. */
  mayChallenge(rtt?: number): boolean {
    this.challenges ??= new ChallengeBudget();
    return rtt === undefined
      ? this.challenges.take(this.host)
      : this.challenges.takeSparingly(this.host, rtt);
  }
}
