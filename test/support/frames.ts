// Inner Space's formats, written from the draft's prose and sharing nothing with the product.
import { hex, word16, word32 } from './peer';

const NONE = Buffer.alloc(0);

/** Appendix A: from the ZOMBI field on, each zero short becomes the offset to the next, or to just past the end. */
export function zombi(plain, p = 0) {
  const bytes = Buffer.from(plain);
  let next = Math.ceil(bytes.length / 2);
  for (let place = (bytes.length >> 1) - 1; place > 1; place--) {
    if (bytes.readUInt16BE(2 * place) !== 0) continue;
    bytes.writeUInt16BE(next - place, 2 * place);
    next = place;
  }
  bytes.writeUInt16BE(((next - 1) << 1) | p, 2);
  return bytes;
}

/** Figures 2, 3b and 3c, for a frame that begins `at` bytes into the stream. Options are whole words. */
export function frame(at, data = '', { prefix = NONE, suffix = NONE, len } = {}) {
  const pad = Buffer.alloc((4 - (at % 4)) % 4, 1);
  const isLong = len === 2 || (prefix.length > 0 && suffix.length > 0);
  const body = Buffer.concat([prefix, suffix, Buffer.from(data)]);
  const sds = pad.length + (isLong ? 12 : 8) + body.length;
  const inOo = (prefix.length + suffix.length) | (len ?? (isLong ? 2 : 1));
  const inSpace = hex(
    `0000 0000 ${word16(sds)} ${word16(inOo)} ${isLong ? `0000 ${word16(prefix.length)}` : ''}`,
  );
  return Buffer.concat([pad, zombi(Buffer.concat([inSpace, body]), !isLong && prefix.length > 0 ? 1 : 0)]);
}

/** Figure 8, with the last paragraphs of appendix A: the same encoding in words of four bytes. */
export function jumboFrame(at, data = '', { prefix = NONE, suffix = NONE, len } = {}) {
  const pad = Buffer.alloc((4 - (at % 4)) % 4, 1);
  const words = len ?? 2 + Math.sign(prefix.length) + Math.sign(suffix.length);
  const body = Buffer.concat([prefix, suffix, Buffer.from(data)]);
  const sds = pad.length + 4 * (words + 1) + body.length;
  const inOo = prefix.length + suffix.length + (words === 3 && prefix.length > 0 ? 1 : 0);
  const inSpace = [0, 0, sds, inOo, prefix.length].slice(0, words + 1);
  const bytes = Buffer.concat([hex(inSpace.map(word32).join('')), body]);
  let next = Math.ceil(bytes.length / 4);
  for (let place = (bytes.length >> 2) - 1; place > 1; place--) {
    if (bytes.readUInt32BE(4 * place) !== 0) continue;
    bytes.writeUInt32BE(next - place, 4 * place);
    next = place;
  }
  bytes.writeUInt32BE(4 * (next - 1) + (words % 4), 4);
  return Buffer.concat([pad, bytes]);
}

/** Figure 3a, or with `payloadFirst` figure 9a. */
export function synData({ prefix = NONE, suffix = NONE, data = '', payloadFirst = false } = {}) {
  const options = Buffer.concat([prefix, suffix]);
  const inSpace = hex(
    `f7a1c3e9 ${word16(12 + options.length + data.length)} ${word16(options.length | 2)} 9d5b ${word16(prefix.length)}`,
  );
  const parts = [inSpace, options, Buffer.from(data)];
  return Buffer.concat(payloadFirst ? parts.reverse() : parts);
}
