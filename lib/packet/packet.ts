// IP and TCP as a device on the path sees them: options end at Data Offset, and the rest is payload.
import { invalidValue } from '../util/errors';
import { type Address, formatAddress, ipHeaderBytes, isV4, parseAddress } from './address';
import { alignToWord, EcnField, HEADER_BYTES, NO_BYTES, ORDINARY_OPTION_BYTES } from './header';

export interface TcpPacket {
  source: string;
  destination: string;
  sourcePort: number;
  destinationPort: number;
  seq: number;
  ack: number;
  /** FIN is 1, SYN 2, RST 4, PSH 8, ACK 16, ECE 64 and CWR 128. */
  flags: number;
  window: number;
  options: Buffer;
  payload: Buffer;
  /** Set if Data Offset is 0 to 4. The options of such an extended segment are in `payload`. */
  dataOffset?: number;
  /** The IP header's ECN field, unless it is Not-ECT: 1 is ECT(1), 2 is ECT(0) and 3 is CE. */
  ecn?: number;
}

const enum Protocol {
  Icmp = 1,
  Tcp = 6,
  IcmpV6 = 58,
}

export function checksum(bytes: Buffer, initial = 0): number {
  let sum = initial;
  for (let at = 0; at < bytes.length; at += 2) sum += (bytes[at] << 8) | (bytes[at + 1] ?? 0);
  while (sum > 0xffff) sum = (sum % 0x10000) + Math.floor(sum / 0x10000);
  return sum ^ 0xffff;
}

export function addressOf(name: string, text: string): Address {
  const parsed = typeof text === 'string' ? parseAddress(text) : undefined;
  if (!parsed) throw invalidValue(name, 'an IP address', text);
  return parsed.address;
}

function isV4Packet(packet: Buffer): boolean {
  return packet[0] >> 4 === 4;
}

export function addressAt(packet: Buffer, v4At: number, v6At: number): Address {
  if (isV4Packet(packet)) return [0, 0, 0xffff, packet.readInt32BE(v4At)];
  const word = (index: number): number => packet.readInt32BE(v6At + 4 * index);
  return [word(0), word(1), word(2), word(3)];
}

export function ecnFieldOf(packet: Buffer): EcnField {
  return (isV4Packet(packet) ? packet[1] : packet[1] >> 4) & EcnField.Ce;
}

/** Changes the ECN field of an IP packet in place, and returns the packet. */
export function setEcnField(packet: Buffer, field: EcnField): Buffer {
  const shift = isV4Packet(packet) ? 0 : 4;
  packet[1] = (packet[1] & ~(EcnField.Ce << shift)) | ((field & EcnField.Ce) << shift);
  if (!isV4Packet(packet)) return packet;
  packet.writeUInt16BE(0, 10);
  packet.writeUInt16BE(checksum(packet.subarray(0, (packet[0] & 15) * 4)), 10);
  return packet;
}

export function destinationOf(packet: Buffer): Address {
  return addressAt(packet, 16, 24);
}

function wrap(
  source: Address,
  destination: Address,
  protocol: Protocol,
  body: Buffer,
  checksumAt: number,
): Buffer {
  const v4 = isV4(source);
  const headerBytes = ipHeaderBytes(source);
  const packet = Buffer.concat([Buffer.alloc(headerBytes), body]);
  const words = v4 ? [source[3], destination[3]] : [...source, ...destination];
  const addressesAt = headerBytes - 4 * words.length;
  for (const [index, word] of words.entries()) packet.writeInt32BE(word, addressesAt + 4 * index);
  if (v4) {
    packet.set([0x45, 0, packet.length >> 8, packet.length, 0, 0, 0x40, 0, 64, protocol]);
    packet.writeUInt16BE(checksum(packet.subarray(0, headerBytes)), 10);
  } else {
    packet.set([0x60, 0, 0, 0, body.length >> 8, body.length, protocol, 64]);
  }
  const sum =
    protocol === Protocol.Icmp
      ? checksum(body)
      : checksum(packet.subarray(addressesAt), protocol + body.length);
  packet.writeUInt16BE(sum, headerBytes + checksumAt);
  return packet;
}

/** Builds an IP packet with correct checksums. Options are padded with zeros to a whole word. */
export function encodePacket(
  fields: Omit<TcpPacket, 'options' | 'payload'> & Partial<TcpPacket> & { urgentPointer?: number },
): Buffer {
  const { options = NO_BYTES, payload = NO_BYTES } = fields;
  if (options.length > ORDINARY_OPTION_BYTES) {
    throw invalidValue(
      'options',
      'at most 40 bytes. An extension area goes at the front of the payload',
      options,
    );
  }
  const header = Buffer.alloc(HEADER_BYTES + alignToWord(options.length));
  header.writeUInt16BE(fields.sourcePort, 0);
  header.writeUInt16BE(fields.destinationPort, 2);
  header.writeUInt32BE(fields.seq >>> 0, 4);
  header.writeUInt32BE(fields.ack >>> 0, 8);
  header[12] = ((fields.dataOffset ?? header.length / 4) << 4) | ((fields.flags >> 8) & 15);
  header[13] = fields.flags;
  header.writeUInt16BE(fields.window, 14);
  header.writeUInt16BE(fields.urgentPointer ?? 0, 18);
  header.set(options, HEADER_BYTES);
  const segment = Buffer.concat([header, payload]);
  const packet = wrap(
    addressOf('source', fields.source),
    addressOf('destination', fields.destination),
    Protocol.Tcp,
    segment,
    16,
  );
  return fields.ecn ? setEcnField(packet, fields.ecn) : packet;
}

/** Returns undefined unless `packet` is IPv4 or IPv6 with a whole TCP header. Checksums are not checked. */
export function decodePacket(packet: Buffer): TcpPacket | undefined {
  const v4 = isV4Packet(packet);
  const tcp = packet.subarray(v4 ? (packet[0] & 15) * 4 : 40);
  const words = tcp[12] >> 4;
  const dataOffset = Math.max(HEADER_BYTES, 4 * words);
  if (packet[v4 ? 9 : 6] !== Protocol.Tcp || dataOffset > tcp.length) return undefined;
  return {
    source: formatAddress(addressAt(packet, 12, 8)),
    destination: formatAddress(destinationOf(packet)),
    sourcePort: tcp.readUInt16BE(0),
    destinationPort: tcp.readUInt16BE(2),
    seq: tcp.readUInt32BE(4),
    ack: tcp.readUInt32BE(8),
    flags: tcp[13],
    window: tcp.readUInt16BE(14),
    options: tcp.subarray(HEADER_BYTES, dataOffset),
    payload: tcp.subarray(dataOffset),
    ...(4 * words < HEADER_BYTES && { dataOffset: words }),
    ...(ecnFieldOf(packet) !== EcnField.NotEct && { ecn: ecnFieldOf(packet) }),
  };
}

/** The ICMP or ICMPv6 error that a router would send back about `packet`. */
export function encodeIcmpError(packet: Buffer, type: number, code: number, mtu = 0): Buffer {
  const quote = packet.subarray(0, isV4Packet(packet) ? 28 : 48);
  const message = Buffer.concat([Buffer.from([type, code, 0, 0, 0, 0, mtu >> 8, mtu]), quote]);
  const protocol = isV4Packet(packet) ? Protocol.Icmp : Protocol.IcmpV6;
  return wrap(destinationOf(packet), addressAt(packet, 12, 8), protocol, message, 2);
}

export function encodeTooBig(packet: Buffer, mtu: number): Buffer {
  return isV4Packet(packet) ? encodeIcmpError(packet, 3, 4, mtu) : encodeIcmpError(packet, 2, 0, mtu);
}
