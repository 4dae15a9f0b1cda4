// This is Inner Space's ZOMBI encoding for a single frame, so that `widetcp/wire` does not need the addon. It works in
// place, on a frame from its marker on. native/wire/zombi.h describes the encoding.

export function zombiEncode(frame: Buffer): void {
  let next = Math.ceil(frame.length / 2);
  for (let place = (frame.length >> 1) - 1; place > 1; place--) {
    if (frame.readUInt16BE(2 * place) !== 0) continue;
    frame.writeUInt16BE(next - place, 2 * place);
    next = place;
  }
  frame.writeUInt16BE(((next - 1) << 1) | (frame[3] & 1), 2);
}
