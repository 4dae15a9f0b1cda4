// Signatures (RFC 2385 and RFC 5925) sit between TCP and IP: a segment is signed after everything else has written it,
// and verified before anything else reads it. This file is that place. The algorithms are in ../extensions.
import type { Path } from '../packet/address';
import { Flag, HEADER_BYTES } from '../packet/header';
import type { IcmpError } from '../packet/icmp';
import { OptionCursor, padOptions } from '../packet/options';

/** Signs and verifies the segments of one connection. A `segment` is all the bytes from the TCP header on. */
export interface Signer {
  /** The signature option, with zeros where `sign` will write. */
  readonly blankOption: Buffer;
  /** Fills in the option that is at `optionAt`. */
  sign(segment: Buffer, optionAt: number): void;
  /** Returns the reason if the segment must be dropped. */
  verify(segment: Buffer): string | undefined;
  ignores?(error: IcmpError): boolean;
}

/** What a `SegmentWriter` has been given between `begin` and `commit`. */
export interface Command {
  readonly path: Path;
  readonly seq: number;
  readonly ack: number;
  readonly flags: number;
  readonly window: number;
  /** In words. */
  readonly dataOffset: number;
  readonly lengthFieldAt: number;
  /** Everything between the fixed header and `payload`. */
  readonly options: Buffer;
  readonly payload: Buffer;
  readonly segmentSize: number;
}

/** Returns the command with a signature option, and where that is in the header. Resets are written without one. */
function withOption(command: Command, { blankOption }: Signer): [Command, optionAt: number] {
  const cursor = new OptionCursor(command.options.subarray(0, 4 * command.dataOffset - HEADER_BYTES));
  if (cursor.seek(blankOption[0])) return [command, HEADER_BYTES + cursor.at];
  const added = padOptions(blankOption);
  const options = Buffer.concat([added, command.options]);
  return [{ ...command, options, dataOffset: command.dataOffset + added.length / 4 }, HEADER_BYTES];
}

/** Cuts a command into segments as C++ would, and signs each. The checksums are left at zero. */
export function signedSegments(given: Command, signer: Signer): Buffer[] {
  const [command, optionAt] = withOption(given, signer);
  const { path, options, payload, lengthFieldAt } = command;
  const headerLength = HEADER_BYTES + options.length;
  const segments: Buffer[] = [];
  let at = 0;
  do {
    const end = Math.min(payload.length, at + command.segmentSize);
    const cleared = (end < payload.length ? Flag.Fin | Flag.Psh : 0) | (at > 0 ? Flag.Cwr : 0);
    const segment = Buffer.allocUnsafe(headerLength + end - at);
    segment.writeUInt16BE(path.localPort, 0);
    segment.writeUInt16BE(path.remotePort, 2);
    segment.writeInt32BE((command.seq + at) | 0, 4);
    segment.writeInt32BE(command.ack, 8);
    segment[12] = command.dataOffset << 4;
    segment[13] = command.flags & ~cleared;
    segment.writeUInt16BE(command.window & 0xffff, 14);
    segment.writeInt32BE(0, 16);
    options.copy(segment, HEADER_BYTES);
    payload.copy(segment, headerLength, at, end);
    if (lengthFieldAt > 0) segment.writeUInt16BE(segment.length, lengthFieldAt);
    signer.sign(segment, optionAt);
    segments.push(segment);
    at = end;
  } while (at < payload.length);
  return segments;
}
