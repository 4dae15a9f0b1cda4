// This file reads the first header of a captured frame, by the LINKTYPE_ numbers of tcpdump.org's registry.
import { alignToWord } from '../packet/header';
import { afterLengthOrType, type HeaderReader, type Step, short } from './encapsulation';

const littleShort = (bytes: Buffer, at: number): number => bytes[at] | (bytes[at + 1] << 8);
const littleWord = (bytes: Buffer, at: number): number =>
  littleShort(bytes, at) + 0x10000 * littleShort(bytes, at + 2);

export const linkName = (linkType: number): string => `link type ${linkType}`;

const fixed =
  (next: string, at: number): HeaderReader =>
  () => [next, at];

/** Linux's cooked headers have an EtherType, or a small number for a frame that has none. */
function cooked(protocol: number, at: number): Step {
  return protocol < 0x600 && protocol !== 4
    ? [`Linux protocol ${protocol}`, at]
    : afterLengthOrType(protocol, at);
}

/** The packet is in the attribute of type 9. The attributes are in the byte order of the host that wrote them. */
function nflog(frame: Buffer): Step {
  const read = frame[6] === 0 ? short : littleShort;
  for (let at = 4; at + 4 <= frame.length; at += Math.max(4, alignToWord(read(frame, at))))
    if (read(frame, at + 2) === 9) return ['IP', at + 4];
  return ['NFLOG without a packet', 0];
}

/** A data frame of IEEE 802.11. With `isPadded`, the driver has filled its header up to a whole word. */
function wifi(frame: Buffer, isPadded = false): Step {
  const [control, flags] = frame;
  const isData = (control & 0x4c) === 0x08;
  if (!isData) return ['802.11 without data', 0];
  if (flags & 0x40) return ['encrypted 802.11', 0];
  const qosAt = (flags & 3) === 3 ? 30 : 24;
  const hasQos = (control & 0x80) !== 0;
  if (hasQos && frame[qosAt] & 0x80) return ['802.11 A-MSDU', 0];
  const length = qosAt + (hasQos ? (flags & 0x80 ? 6 : 2) : 0);
  return ['LLC', isPadded ? alignToWord(length) : length];
}

/** Only the Flags field matters here. It follows the words that say which fields are present, and an 8-byte timer. */
function radiotap(frame: Buffer): Step {
  let at = 8;
  while (frame[at - 1] & 0x80) at += 4;
  if (frame[4] & 1) at = 8 * Math.ceil(at / 8) + 8;
  const isPadded = (frame[4] & 2) !== 0 && (frame[at] & 0x20) !== 0;
  const length = littleShort(frame, 2);
  const [next, more] = wifi(frame.subarray(length), isPadded);
  return [next, length + more];
}

/** macOS wraps each frame, with its own link type, when it captures on several interfaces. */
const pktap: HeaderReader = (frame) => [linkName(littleWord(frame, 8)), littleWord(frame, 0)];
const ciscoHdlc: HeaderReader = (frame) => afterLengthOrType(short(frame, 2), 4);

const BY_NUMBER: [linkTypes: number[], HeaderReader][] = [
  // The loopback of BSD and macOS, whose header is an address family.
  [[0, 108], fixed('IP', 4)],
  [[1], fixed('Ethernet', 0)],
  [[6], (frame) => ['LLC', 14 + (frame[8] & 0x80 ? frame[14] & 31 : 0)]], // Token Ring
  [[8], fixed('IP', 16)], // SLIP
  [[9, 166], fixed('PPP', 0)],
  [[10], fixed('LLC', 13)], // FDDI
  [[12, 14, 101, 228, 229], fixed('IP', 0)],
  [[50], (frame) => (frame[0] === 0xff ? ['PPP', 0] : ciscoHdlc(frame))],
  [[51], fixed('PPPoE', 0)],
  [[100], fixed('LLC', 0)], // ATM
  [[104], ciscoHdlc],
  [[105], (frame) => wifi(frame)],
  [[109], fixed('IP', 12)], // BSD's IPsec interface
  [[113], (frame) => cooked(short(frame, 14), 16)],
  [[117], (frame) => ['IP', alignToWord(frame[0])]], // The log of BSD's pf
  [[119], (frame) => [linkName(105), littleWord(frame, 4)]], // Prism
  [[127], radiotap],
  [[149, 258], pktap],
  [[163], (frame) => [linkName(105), short(frame, 6)]], // AVS
  [[192], (frame) => [linkName(littleWord(frame, 4)), littleShort(frame, 2)]], // PPI
  [[204], fixed('PPP', 1)],
  [[239], nflog],
  [[276], (frame) => cooked(short(frame, 0), 20)],
];

export const LINK_LAYERS = new Map(
  BY_NUMBER.flatMap(([linkTypes, reader]) =>
    linkTypes.map((linkType) => [linkName(linkType), reader] as const),
  ),
);
