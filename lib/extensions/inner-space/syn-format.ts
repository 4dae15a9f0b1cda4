// The data of a SYN-U or SYN/ACK-U: figure 3a, and its mirror image in figure 9a.
import type { Segment } from '../../engine/segment';
import { OptionCursor } from '../../packet/options';
import type { Codepoints } from '../codepoints';

export const SYN_INSPACE_BYTES = 12;
const LEN = 2;

type Magic = Pick<Codepoints, 'magicA' | 'magicB'>;

/** Marks a segment as upgraded. `rawBytes` of data follow a SYN of C.3 before the first frame. */
export class UpgradedSyn {
  constructor(readonly rawBytes: number) {}
}

/** `options` are whole words, and all Suffix options. With `payloadFirst`, the layout is that of C.3. */
export function wrapSyn(
  { magicA, magicB }: Magic,
  options: Buffer,
  payload: Buffer,
  payloadFirst: boolean,
): Buffer {
  const inSpace = Buffer.alloc(SYN_INSPACE_BYTES);
  inSpace.writeUInt32BE(magicA, 0);
  inSpace.writeUInt16BE(SYN_INSPACE_BYTES + options.length + payload.length, 4);
  inSpace.writeUInt16BE(options.length | LEN, 6);
  inSpace.writeUInt16BE(magicB, 8);
  return Buffer.concat(payloadFirst ? [payload, options, inSpace] : [inSpace, options, payload]);
}

/** Returns the Inner Options in the data of a SYN, or undefined unless the data passes every test of 2.3.2.1. */
export function readSynData(
  { magicA, magicB }: Magic,
  data: Buffer,
  payloadFirst: boolean,
): Buffer | undefined {
  const at = payloadFirst ? data.length - SYN_INSPACE_BYTES : 0;
  if (
    data.length < SYN_INSPACE_BYTES ||
    data.readUInt32BE(at) !== magicA ||
    data.readUInt16BE(at + 8) !== magicB
  )
    return undefined;
  const word = data.readUInt16BE(at + 6);
  const length = word & ~3;
  const soo = data.readUInt16BE(at + 10) & ~3;
  if (
    (word & 3) !== LEN ||
    data.readUInt16BE(at + 4) !== data.length ||
    SYN_INSPACE_BYTES + length > data.length ||
    soo > length
  )
    return undefined;
  const start = payloadFirst ? at - length : SYN_INSPACE_BYTES;
  return data.subarray(start, start + length);
}

/** If the segment is upgraded, makes it read as an ordinary one with all its options in the header. */
export function unwrapSyn(magic: Magic, syn: Segment, mayHavePayloadFirst: boolean): void {
  const data = syn.payload(0, syn.length);
  const usualArea = readSynData(magic, data, false);
  const area = usualArea ?? (mayHavePayloadFirst ? readSynData(magic, data, true) : undefined);
  if (!area) return;
  const soo = data.readUInt16BE((usualArea ? SYN_INSPACE_BYTES : data.length) - 2) & ~3;
  const cursors = [
    syn.options(),
    new OptionCursor(area.subarray(0, soo)),
    new OptionCursor(area.subarray(soo)),
  ];
  const options = Buffer.concat(cursors.map((cursor) => cursor.gather()));
  if (cursors.some(({ malformed }) => malformed)) return;
  const framing = SYN_INSPACE_BYTES + area.length;
  syn.unframe(usualArea ? framing : 0, usualArea ? 0 : framing);
  syn.setOptions(options);
  syn.wrapping = new UpgradedSyn(usualArea ? 0 : data.length);
}
