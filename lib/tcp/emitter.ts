import type { Path } from '../wire/address';
import { alignToWord, Flag, NO_BYTES, ORDINARY_OPTION_BYTES } from '../wire/header';
import { TIMESTAMPS_BYTES } from '../wire/options';
import { ChallengeBudget } from './challenge-budget';
import type { Framing } from './extension';
import type { Host } from './host';
import type { Timestamps } from './timestamps';

/** Extended options leave this much of a segment for data, as the EDO draft's section 9 advises. */
export const RESERVED_PAYLOAD = 128;

/** The option bytes that one segment has for the application, with the best of `schemes`. */
export function optionRoom(
  mss: number,
  timestamps: boolean,
  schemes: readonly { framingBytes?: number }[],
): number {
  const fixed = timestamps ? TIMESTAMPS_BYTES : 0;
  return schemes.reduce((room, { framingBytes }) => {
    if (framingBytes === undefined) return room;
    const beyondFraming = mss - alignToWord(fixed) - framingBytes;
    // However small the MSS, a word of data must fit.
    return Math.min(Math.max(room, (beyondFraming - RESERVED_PAYLOAD) & ~3), (beyondFraming - 4) & ~3);
  }, ORDINARY_OPTION_BYTES - fixed);
}

/**
 * Writes the headers of a synchronized connection.
 *
 * The rest of the connection counts in positions, which never wrap: the first data byte is at 0, the SYN
 * at -1, and the FIN just after the last byte. They become sequence numbers only here.
 */
export class Emitter {
  typeOfService = 0;
  private challenges: ChallengeBudget | undefined = undefined;

  constructor(
    readonly host: Host,
    readonly path: Path,
    private readonly iss: number,
    private readonly irs: number,
    readonly timestamps: Timestamps | undefined,
    readonly framing: Framing | undefined,
  ) {}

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

  /** The bytes that Data Offset can cover, beyond the options that every segment has. */
  get ordinaryRoom(): number {
    return ORDINARY_OPTION_BYTES - this.fixedBytes - (this.framing?.bytes ?? 0);
  }

  /** The length of all the options in a header with `variableBytes` of its own. */
  optionBytes(variableBytes: number, extended: boolean): number {
    const padded = extended
      ? alignToWord(this.fixedBytes) + alignToWord(variableBytes)
      : alignToWord(this.fixedBytes + variableBytes);
    return padded + (this.framing?.bytes ?? 0);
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
  ): void {
    const { host, timestamps } = this;
    const { writer } = host.engine;
    const variableBytes = first.length + second.length;
    writer.begin(this.path, this.seqAt(seq), this.ackAt(ack), flags, window, this.typeOfService);
    writer.pad(this.fixedBytes + (extended ? 0 : variableBytes));
    if (timestamps) writer.timestamps(timestamps.tsVal(host.now), timestamps.tsRecent);
    if (extended) this.framing?.write(writer, alignToWord(variableBytes));
    writer.bytes(first);
    writer.bytes(second);
    if (extended) writer.pad();
    // A reset may find a peer that has forgotten the framing, so it has none.
    else if ((flags & Flag.Rst) === 0) this.framing?.write(writer, 0);
  }

  sendEmpty(
    seq: number,
    ack: number,
    flags: number,
    window: number,
    first = NO_BYTES,
    second = NO_BYTES,
  ): void {
    this.begin(seq, ack, flags, window, first, second, first.length + second.length > this.ordinaryRoom);
    this.host.engine.writer.commit();
  }

  mayChallenge(): boolean {
    this.challenges ??= new ChallengeBudget();
    return this.challenges.take(this.host);
  }

  private get fixedBytes(): number {
    return this.timestamps ? TIMESTAMPS_BYTES : 0;
  }
}
