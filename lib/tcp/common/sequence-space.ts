/**
 * Converts between sequence numbers and positions. Inside a connection, a place in a stream is a position, which
 * never wraps: the first data byte is at 0, the SYN at -1, and the FIN just after the last byte.
 */
export class SequenceSpace {
  constructor(
    readonly iss: number,
    private readonly irs: number,
  ) {}

  /** The sequence number of a position in our stream. */
  seqAt(sentPosition: number): number {
    return (this.iss + 1 + sentPosition) | 0;
  }

  /** The sequence number of a position in the peer's stream. */
  ackAt(receivedPosition: number): number {
    return (this.irs + 1 + receivedPosition) | 0;
  }

  /** The position in our stream, closest to `near`, that `seq` stands for. */
  sentPosition(seq: number, near: number): number {
    return near + ((seq - this.iss - 1 - near) | 0);
  }

  /** The position in the peer's stream, closest to `near`, that `seq` stands for. */
  receivedPosition(seq: number, near: number): number {
    return near + ((seq - this.irs - 1 - near) | 0);
  }
}
