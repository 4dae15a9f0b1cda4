// ZOMBI for a single frame, without the addon. native/wire/zombi.h describes it. It works in place, from the marker on.

export function zombiEncode(frame: Buffer): void {
  let next = Math.ceil(frame.length / 2);
  for (let place = (frame.length >> 1) - 1; place > 1; place--) {
    if (frame.readUInt16BE(2 * place) !== 0) continue;
    frame.writeUInt16BE(next - place, 2 * place);
    next = place;
  }
  frame.writeUInt16BE(((next - 1) << 1) | (frame[3] & 1), 2);
}
