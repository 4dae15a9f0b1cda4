// This file reads the headers that may stand before an IP packet: those of Ethernet, of PPP and of tunnels.
//
// A reader may look past the end of its bytes, where it finds zeros. Its caller then sees that the header was cut.

/** The name of what follows a header, and its offset. A name that has no reader is the reason to skip the packet. */
export type Step = readonly [next: string, at: number];
export type HeaderReader = (bytes: Buffer) => Step;

export const short = (bytes: Buffer, at: number): number => (bytes[at] << 8) | bytes[at + 1];
const hex = (value: number): string => `0x${value.toString(16).padStart(4, '0')}`;

const ETHER_TYPES = new Map([
  [0x0800, 'IP'],
  [0x0806, 'ARP'],
  [0x22eb, 'ERSPAN'],
  [0x6558, 'Ethernet'],
  [0x8100, 'VLAN'],
  [0x86dd, 'IP'],
  [0x880b, 'PPP'],
  [0x8847, 'MPLS'],
  [0x8848, 'MPLS'],
  [0x8863, 'PPPoE'],
  [0x8864, 'PPPoE'],
  [0x88a8, 'VLAN'],
  [0x88be, 'ERSPAN'],
  [0x88cc, 'LLDP'],
  [0x9100, 'VLAN'],
]);

const byEtherType = (type: number, at: number): Step => [
  ETHER_TYPES.get(type) ?? `EtherType ${hex(type)}`,
  at,
];

/** In IEEE 802.3, a value below 0x600 is a length, and an LLC header follows. */
export const afterLengthOrType = (value: number, at: number): Step =>
  value < 0x600 ? ['LLC', at] : byEtherType(value, at);

/** IEEE 802.2, and SNAP (RFC 1042). Only two of SNAP's organization codes say that an EtherType follows. */
function llc(bytes: Buffer): Step {
  if (bytes[0] === 6 && bytes[1] === 6) return ['IP', 3];
  const hasEtherType = short(bytes, 0) === 0xaaaa && short(bytes, 3) === 0 && [0, 0xf8].includes(bytes[5]);
  return hasEtherType ? byEtherType(short(bytes, 6), 8) : ['LLC without IP', 3];
}

/** RFC 1661. The address and control bytes may be left out, and so may the first byte of the protocol. */
function ppp(bytes: Buffer): Step {
  const at = bytes[1] === 3 && (bytes[0] === 0xff || bytes[0] < 2) ? 2 : 0;
  const [protocol, end] = bytes[at] & 1 ? [bytes[at], at + 1] : [short(bytes, at), at + 2];
  if (protocol === 0x21 || protocol === 0x57) return ['IP', end];
  return [protocol === 0x281 || protocol === 0x283 ? 'MPLS' : `PPP protocol ${hex(protocol)}`, end];
}

/** RFC 3032. Nothing says what follows the last label, so its first four bits must (RFC 4385). */
function mpls(bytes: Buffer): Step {
  let at = 4;
  while (at < bytes.length && (bytes[at - 2] & 1) === 0) at += 4;
  const nibble = bytes[at] >> 4;
  if (nibble === 4 || nibble === 6) return ['IP', at];
  // An Ethernet pseudowire may leave out its control word, and then a known EtherType shows where the frame begins.
  if (nibble === 0 && ETHER_TYPES.has(short(bytes, at + 16))) return ['Ethernet', at + 4];
  return [ETHER_TYPES.has(short(bytes, at + 12)) ? 'Ethernet' : 'MPLS without IP', at];
}

/** RFC 2784 and RFC 2890, and the version of RFC 2637. */
function gre(bytes: Buffer): Step {
  const [flags, type] = [short(bytes, 0), short(bytes, 2)];
  if (flags & 0x4000) return ['GRE with source routing', 0];
  const hasSequenceNumber = (flags & 0x1000) !== 0;
  const hasAcknowledgment = (flags & 0x87) === 0x81;
  const at =
    4 + 4 * [flags & 0x8000, flags & 0x2000, hasSequenceNumber, hasAcknowledgment].filter(Boolean).length;
  // ERSPAN's type I has no header of its own, and differs from type II by having no sequence number.
  if (type === 0x88be && !hasSequenceNumber) return ['Ethernet', at];
  return byEtherType(type, at);
}

/** Type II has 8 bytes. Type III has 12 and may add 8, and its frame type may say that IP follows. */
function erspan(bytes: Buffer): Step {
  if (bytes[0] >> 4 !== 2) return ['Ethernet', 8];
  return [((bytes[10] >> 2) & 31) === 2 ? 'IP' : 'Ethernet', bytes[11] & 1 ? 20 : 12];
}

/** RFC 7348. With the P flag of its generic extension, the fourth byte names the next protocol. */
function vxlan(bytes: Buffer): Step {
  if ((bytes[0] & 4) === 0) return ['Ethernet', 8];
  return [['IP', 'IP', 'Ethernet'][bytes[3] - 1] ?? 'VXLAN without IP', 8];
}

/** 3GPP TS 29.281. Each extension header gives its length in words, and ends with the type of the next. */
function gtp(bytes: Buffer): Step {
  if (bytes[0] >> 5 !== 1 || bytes[1] !== 0xff) return ['GTP signalling', 0];
  let at = bytes[0] & 7 ? 12 : 8;
  while (bytes[0] & 4 && bytes[at - 1] && bytes[at]) at += 4 * bytes[at];
  return ['IP', at];
}

export const HEADERS = new Map<string, HeaderReader>([
  ['Ethernet', (bytes) => afterLengthOrType(short(bytes, 12), 14)],
  ['VLAN', (bytes) => afterLengthOrType(short(bytes, 2), 4)],
  ['LLC', llc],
  ['PPPoE', (bytes) => [bytes[1] === 0 ? 'PPP' : 'PPPoE discovery', 6]],
  ['PPP', ppp],
  ['MPLS', mpls],
  ['GRE', gre],
  ['ERSPAN', erspan],
  ['VXLAN', vxlan],
  // RFC 8926 3.4.
  ['Geneve', (bytes) => byEtherType(short(bytes, 2), 8 + 4 * (bytes[0] & 63))],
  ['GTP-U', gtp],
]);

const IP_PROTOCOLS: Record<number, string> = {
  1: 'ICMP',
  2: 'IGMP',
  4: 'IP',
  6: 'TCP',
  17: 'UDP',
  41: 'IP',
  47: 'GRE',
  50: 'ESP, which is encrypted',
  58: 'ICMP',
  137: 'MPLS',
  143: 'Ethernet',
};

export const ipProtocolName = (protocol: number): string =>
  IP_PROTOCOLS[protocol] ?? `IP protocol ${protocol}`;

/** The tunnels by their UDP destination port. 8472 is Linux's default for VXLAN. */
export const UDP_TUNNELS: Record<number, string | undefined> = {
  1701: 'L2TP',
  2152: 'GTP-U',
  4754: 'GRE',
  4789: 'VXLAN',
  4790: 'VXLAN',
  6081: 'Geneve',
  6635: 'MPLS',
  8472: 'VXLAN',
};
