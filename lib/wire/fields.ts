// This file is the exact inverse of `encodeSegment`. Unlike the decoder it interprets nothing, and so it loses nothing.
import { CHECKSUM_AT, HEADER_BYTES } from '../packet/header';
import { Kind } from '../packet/options';
import { findSegments } from './carrier';
import { encodeSegment, MAX_SEGMENT_BYTES, type SegmentFields } from './encoder';
import { asBuffer, type OptionFields } from './options';

/** Splits options, with their padding. What follows End of Option List, or an impossible length, stays in one piece. */
function splitOptions(bytes: Buffer): OptionFields[] {
  const options: OptionFields[] = [];
  for (let at = 0; at < bytes.length; ) {
    const [kind, length = 0] = bytes.subarray(at);
    if (kind === Kind.End) return [...options, { kind, data: bytes.subarray(at + 1) }];
    if (kind !== Kind.Nop && (length < 2 || at + length > bytes.length))
      return [...options, { raw: bytes.subarray(at) }];
    options.push(kind === Kind.Nop ? { kind } : { kind, data: bytes.subarray(at + 2, at + length) });
    at += kind === Kind.Nop ? 1 : length;
  }
  return options;
}

/**
 * Returns the fields from which `encodeSegment` builds the same TCP segment, byte for byte. Returns undefined unless
 * the IP packet holds a whole segment.
 */
export function decodeFields(packet: Uint8Array): SegmentFields | undefined {
  const whole = asBuffer('packet', packet);
  const found = findSegments('IP', whole, whole.length, () => false);
  if (typeof found === 'string') return undefined;
  const [{ source, destination, bytes, length, isFragment }] = found;
  if (bytes.length < length || length > MAX_SEGMENT_BYTES || isFragment) return undefined;
  const dataOffset = bytes[12] >> 4;
  const isSound = dataOffset >= 5 && 4 * dataOffset <= length;
  const headerLength = isSound ? 4 * dataOffset : HEADER_BYTES;
  const fields = {
    source,
    destination,
    sourcePort: bytes.readUInt16BE(0),
    destinationPort: bytes.readUInt16BE(2),
    seq: bytes.readUInt32BE(4),
    ack: bytes.readUInt32BE(8),
    ...(!isSound && { dataOffset }),
    flags: bytes.readUInt16BE(12) & 0xfff,
    window: bytes.readUInt16BE(14),
    urgentPointer: bytes.readUInt16BE(18),
    options: splitOptions(bytes.subarray(HEADER_BYTES, headerLength)),
    payload: bytes.subarray(headerLength),
  };
  // A right checksum is left out, so that it follows any change to the fields. Offload leaves many unfinished.
  const checksum = bytes.readUInt16BE(CHECKSUM_AT);
  const isOneFamily = source.includes(':') === destination.includes(':');
  if (!isOneFamily) return undefined;
  return encodeSegment(fields).subarray(-length).equals(bytes) ? fields : { ...fields, checksum };
}
