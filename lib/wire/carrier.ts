// This file finds the TCP segments in a frame or an IP packet. It goes from header to header, through any tunnels, until
// it comes to TCP or to a datagram of the UDP link.
import { formatAddress } from '../packet/address';
import { HEADER_BYTES } from '../packet/header';
import { addressAt, checksum } from '../packet/packet';
import { HEADERS, ipProtocolName, UDP_TUNNELS } from './encapsulation';
import { LINK_LAYERS } from './link-layers';

const TCP = 6;
const FRAGMENT = 44;
const AUTHENTICATION_HEADER = 51;
/** The IPv6 extension headers for hop-by-hop options, routing and destination options. */
const SKIPPED_HEADERS = [0, 43, 60];
const UDP_BYTES = 8;
/** The most headers that are read before TCP. A tunnel over Ethernet takes four. */
const MAX_DEPTH = 24;
const CUT = 'cut short in its headers';
/** These say nothing about the way that a segment came. */
const UNREMARKABLE = /^(Ethernet|VLAN|LLC|link type)/;

export interface Carried {
  readonly source: string;
  readonly destination: string;
  /** The source and destination ports, on the UDP link. */
  readonly udpPorts?: readonly [number, number];
  /** As much of the segment as was captured, and its length on the wire. */
  readonly bytes: Buffer;
  readonly length: number;
  /** Set on the first fragment of several. */
  readonly isFragment: boolean;
  /** The tunnels and the like that it came in, from the outside in. */
  readonly encapsulation: readonly string[];
}

interface IpPacket extends Omit<Carried, 'encapsulation'> {
  readonly protocol: number;
  readonly isAuthenticated: boolean;
}

/**
 * Reads the IP headers, or returns why it cannot. `length` is the packet's length on the wire, which may be more than
 * was captured.
 */
function readIp(packet: Buffer, length: number): IpPacket | string {
  const version = packet[0] >> 4;
  if (version !== 4 && version !== 6) return 'not IPv4 or IPv6';
  if (packet.length < (version === 4 ? 20 : 40)) return CUT;
  let [protocol, at, fragment] =
    version === 4 ? [packet[9], 4 * (packet[0] & 15), packet.readUInt16BE(6) & 0x3fff] : [packet[6], 40, 0];
  if (at < 20) return 'a bad IP header';
  let isAuthenticated = false;
  const isExtensionHeader = (): boolean =>
    protocol === AUTHENTICATION_HEADER ||
    (version === 6 && (protocol === FRAGMENT || SKIPPED_HEADERS.includes(protocol)));
  while ((fragment & 0x1fff) === 0 && isExtensionHeader()) {
    if (at + 8 > packet.length) return CUT;
    if (protocol === FRAGMENT) fragment = (packet.readUInt16BE(at + 2) >> 3) | ((packet[at + 3] & 1) << 13);
    isAuthenticated ||= protocol === AUTHENTICATION_HEADER;
    // AH counts its length in units of four bytes (RFC 4302 2.2), and the others in units of eight.
    const more = protocol === FRAGMENT ? 0 : (protocol === AUTHENTICATION_HEADER ? 4 : 8) * packet[at + 1];
    [protocol, at] = [packet[at], at + 8 + more];
  }
  if (fragment & 0x1fff) return 'a later IP fragment';
  // The length field may be zero in a packet that segmentation offload has yet to split.
  const declared = packet.readUInt16BE(version === 4 ? 2 : 4);
  const end = declared === 0 ? length : declared + (version === 4 ? 0 : 40);
  if (end < at) return 'a bad IP header';
  return {
    protocol,
    isAuthenticated,
    source: formatAddress(addressAt(packet, 12, 8)),
    destination: formatAddress(addressAt(packet, 16, 24)),
    bytes: packet.subarray(at, end),
    length: end - at,
    isFragment: fragment !== 0,
  };
}

/** Whether `bytes` have a valid checksum for the UDP link, whose pseudo-header has zero for both addresses. */
function isSegment(bytes: Buffer): boolean {
  return (
    bytes.length >= HEADER_BYTES && bytes.readUInt32BE() !== 0 && checksum(bytes, TCP + bytes.length) === 0
  );
}

/**
 * Finds the size of the segments in a datagram by their checksums. With UDP offload, one captured datagram holds
 * several of equal size, and the last may be shorter.
 */
function segmentSize(bytes: Buffer): number | undefined {
  if (isSegment(bytes)) return bytes.length;
  for (let size = 1, sum = TCP; size + HEADER_BYTES <= bytes.length; size++) {
    sum += size % 2 ? bytes[size - 1] << 8 : bytes[size - 1];
    if (size >= HEADER_BYTES && (sum + size) % 0xffff === 0 && isSegment(bytes.subarray(size, 2 * size)))
      return size;
  }
  return undefined;
}

/** Returns the segments of a datagram of the UDP link, and none for any other datagram. */
function segmentsOfLink(udp: Carried, isLink: IsLink): Carried[] {
  const udpPorts = [udp.bytes.readUInt16BE(0), udp.bytes.readUInt16BE(2)] as const;
  const [bytes, total] = [udp.bytes.subarray(UDP_BYTES), udp.length - UDP_BYTES];
  const size = segmentSize(bytes) ?? (udpPorts.some(isLink) ? total : 0);
  return Array.from({ length: size && Math.ceil(bytes.length / size) }, (_, index) => ({
    ...udp,
    udpPorts,
    bytes: bytes.subarray(index * size, (index + 1) * size),
    length: Math.min(size, total - index * size),
  })).filter((segment) => segment.bytes.length >= HEADER_BYTES);
}

/** Says whether a UDP port is known to be the link's. It decides for datagrams that no checksum identifies. */
type IsLink = (port: number) => boolean;

/** One search of one frame. Its methods return at least one segment, or the reason why there is none. */
class Search {
  private readonly encapsulation: string[] = [];
  private depth = 0;
  private isFragment = false;

  constructor(private readonly isLink: IsLink) {}

  /** `name` says what `bytes` begin with. */
  read(name: string, bytes: Buffer, length: number): Carried[] | string {
    const reader = HEADERS.get(name) ?? LINK_LAYERS.get(name);
    if (!reader && name !== 'IP') return name;
    if (bytes.length === 0) return CUT;
    if (++this.depth > MAX_DEPTH) return `more than ${MAX_DEPTH} headers deep`;
    if (!reader) return this.readIp(bytes, length);
    if (!UNREMARKABLE.test(name)) this.encapsulation.push(name);
    const [next, at] = reader(bytes);
    return at > bytes.length ? CUT : this.read(next, bytes.subarray(at), length - at);
  }

  private readIp(packet: Buffer, length: number): Carried[] | string {
    const ip = readIp(packet, length);
    if (typeof ip === 'string') return ip;
    if (ip.isAuthenticated) this.encapsulation.push('AH');
    this.isFragment ||= ip.isFragment;
    const carried = { ...ip, isFragment: this.isFragment, encapsulation: [...this.encapsulation] };
    const name = ipProtocolName(ip.protocol);
    if (name === 'TCP') return ip.bytes.length < HEADER_BYTES ? CUT : [carried];
    if (name === 'UDP') return ip.bytes.length < UDP_BYTES ? CUT : this.readUdp(carried);
    if (name === 'IP') this.encapsulation.push('IP in IP');
    return this.read(name, ip.bytes, ip.length);
  }

  private readUdp(udp: Carried): Carried[] | string {
    const port = udp.bytes.readUInt16BE(2);
    const tunnel = this.isLink(port) ? undefined : UDP_TUNNELS[port];
    const inner = tunnel ? this.read(tunnel, udp.bytes.subarray(UDP_BYTES), udp.length - UDP_BYTES) : 'UDP';
    if (typeof inner !== 'string') return inner;
    const segments = segmentsOfLink(udp, this.isLink);
    return segments.length > 0 ? segments : inner;
  }
}

/** Returns at least one segment, or the reason why there is none. `first` is 'IP', or the name of a link type. */
export function findSegments(
  first: string,
  bytes: Buffer,
  length: number,
  isLink: IsLink,
): Carried[] | string {
  return new Search(isLink).read(first, bytes, length);
}
