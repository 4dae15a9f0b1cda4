// ZOMBI for single frames, without the addon. native/wire/zombi.h describes it. Both work in place, from the marker on.

export function zombiEncode(frame: Buffer): void {
  let next = Math.ceil(frame.length / 2);
  for (let place = (frame.length >> 1) - 1; place > 1; place--) {
    if (frame.readUInt16BE(2 * place) !== 0) continue;
    frame.writeUInt16BE(next - place, 2 * place);
    next = place;
  }
  frame.writeUInt16BE(((next - 1) << 1) | (frame[3] & 1), 2);
}

/** Returns false if the chain is broken. `length` is the frame's, of which `frame` may be only the start. */
export function zombiDecode(frame: Buffer, length: number): boolean {
  let distance = frame.readUInt16BE(2) >> 1;
  let place = 1 + distance;
  for (; distance !== 0 && place < frame.length >> 1; place += distance) {
    distance = frame.readUInt16BE(2 * place);
    frame.writeUInt16BE(0, 2 * place);
  }
  const end = Math.ceil(length / 2);
  return distance !== 0 && (frame.length < length ? place <= end : place === end);
}
