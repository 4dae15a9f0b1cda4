// This file finds where the IP packet begins, in each kind of frame that a capture may have.
const IP_TYPES = [0x0800, 0x86dd];
const VLAN_TYPES = [0x8100, 0x88a8, 0x9100];

/** Returns the offset of the IP packet, or undefined if the frame carries another protocol. */
type Finder = (frame: Buffer) => number | undefined;

/** Makes a finder for a header that has an EtherType at `typeAt`, and that VLAN tags may follow. */
const typed =
  (typeAt: number, headerBytes: number): Finder =>
  (frame) => {
    let [at, end] = [typeAt, headerBytes];
    while (end <= frame.length && VLAN_TYPES.includes(frame.readUInt16BE(at))) [at, end] = [end + 2, end + 4];
    return end <= frame.length && IP_TYPES.includes(frame.readUInt16BE(at)) ? end : undefined;
  };

/** The finders by LINKTYPE_ number, for loopback, Ethernet, raw IP, and Linux cooked v1 and v2. */
export const LINK_LAYERS = new Map<number, Finder>([
  ...[0, 108].map((type): [number, Finder] => [type, () => 4]),
  [1, typed(12, 14)],
  ...[12, 14, 101, 228, 229].map((type): [number, Finder] => [type, () => 0]),
  [113, typed(14, 16)],
  [276, typed(0, 20)],
]);
