// This file finds the TCP segments in an IP packet: straight after the IP header, or in a datagram of the UDP link.
import { formatAddress } from '../packet/address';
import { HEADER_BYTES } from '../packet/header';
import { addressAt, checksum } from '../packet/packet';

const TCP = 6;
const UDP = 17;
const FRAGMENT = 44;
/** The IPv6 extension headers for hop-by-hop options, routing and destination options. */
const SKIPPED_HEADERS = [0, 43, 60];
const UDP_BYTES = 8;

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
}

/** Reads the IP headers. `length` is the packet's length on the wire, which may be more than was captured. */
function readIp(packet: Buffer, length: number): (Carried & { protocol: number }) | undefined {
  const version = packet[0] >> 4;
  if (packet.length < (version === 4 ? 20 : 40) || (version !== 4 && version !== 6)) return undefined;
  let [protocol, at, fragment] =
    version === 4 ? [packet[9], 4 * (packet[0] & 15), packet.readUInt16BE(6) & 0x3fff] : [packet[6], 40, 0];
  while (
    version === 6 &&
    at + 8 <= packet.length &&
    (protocol === FRAGMENT || SKIPPED_HEADERS.includes(protocol))
  ) {
    if (protocol === FRAGMENT) fragment = (packet.readUInt16BE(at + 2) >> 3) | ((packet[at + 3] & 1) << 13);
    [protocol, at] = [packet[at], at + (protocol === FRAGMENT ? 8 : 8 * (packet[at + 1] + 1))];
  }
  // The length field may be zero in a packet that segmentation offload has yet to split.
  const declared = packet.readUInt16BE(version === 4 ? 2 : 4);
  const end = declared === 0 ? length : declared + (version === 4 ? 0 : 40);
  if (fragment & 0x1fff || at < 20 || end < at) return undefined;
  return {
    protocol,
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

/** `isLink` says whether a UDP port is known to be the link's. It decides for datagrams that no checksum identifies. */
export function findSegments(packet: Buffer, length: number, isLink: (port: number) => boolean): Carried[] {
  const ip = readIp(packet, length);
  if (ip?.protocol === TCP) return [ip];
  if (ip?.protocol !== UDP || ip.bytes.length < UDP_BYTES) return [];
  const udpPorts = [ip.bytes.readUInt16BE(0), ip.bytes.readUInt16BE(2)] as const;
  const [bytes, total] = [ip.bytes.subarray(UDP_BYTES), ip.length - UDP_BYTES];
  const size = segmentSize(bytes) ?? (udpPorts.some(isLink) ? total : 0);
  return Array.from({ length: size && Math.ceil(bytes.length / size) }, (_, index) => ({
    ...ip,
    udpPorts,
    bytes: bytes.subarray(index * size, (index + 1) * size),
    length: Math.min(size, total - index * size),
  }));
}
