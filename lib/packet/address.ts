import { isIP, SocketAddress } from 'node:net';
import { formatZone, parseZone } from './zones';

/** Four signed words, most significant first. IPv4 addresses are mapped (::ffff:a.b.c.d). */
export type Address = readonly [number, number, number, number];

/** An address, with the interface index that a link-local one needs. */
export interface ScopedAddress {
  readonly address: Address;
  readonly scope: number;
}

/** The two ends of a flow. */
export interface Path {
  readonly local: Address;
  readonly remote: Address;
  readonly localPort: number;
  readonly remotePort: number;
  /** The peer's UDP port on the UDP link, else zero. */
  readonly udpPort: number;
  readonly scope: number;
}

/** Copies `path` with another local end. Object spread would give paths many shapes in V8, and slow every reader. */
export function withLocal(path: Path, local: Address, localPort: number, remotePort = path.remotePort): Path {
  return { local, remote: path.remote, localPort, remotePort, udpPort: path.udpPort, scope: path.scope };
}

export const ANY_V4: Address = [0, 0, 0xffff, 0];
export const ANY_V6: Address = [0, 0, 0, 0];

export function isV4(address: Address): boolean {
  return address[2] === 0xffff && address[1] === 0 && address[0] === 0;
}

export function sameAddress(a: Address, b: Address): boolean {
  return a[3] === b[3] && a[2] === b[2] && a[1] === b[1] && a[0] === b[0];
}

export function anyAddressLike(address: Address): Address {
  return isV4(address) ? ANY_V4 : ANY_V6;
}

export function isUnspecified(address: Address): boolean {
  return sameAddress(address, anyAddressLike(address));
}

export function isMulticast(address: Address): boolean {
  return isV4(address) ? address[3] >>> 28 === 0xe : address[0] >>> 24 === 0xff;
}

/** Whether something bound to `bound` receives what is sent to `address`. */
export function covers(bound: Address, address: Address): boolean {
  return sameAddress(bound, address) || sameAddress(bound, anyAddressLike(address));
}

export function isLinkLocal(address: Address): boolean {
  return address[0] >>> 22 === 0xfe80 >> 6;
}

/** As `covers`, but a link-local address on another link is another address. */
export function coversScoped(bound: ScopedAddress, address: Address, scope: number): boolean {
  return covers(bound.address, address) && (bound.scope === 0 || bound.scope === scope);
}

export function ipHeaderBytes(address: Address): number {
  return isV4(address) ? 20 : 40;
}

function parseV4(text: string): number {
  return text.split('.').reduce((word, part) => (word << 8) | Number(part), 0);
}

function parseGroups(text: string): number[] {
  if (text === '') return [];
  return text.split(':').flatMap((group) => {
    if (!group.includes('.')) return [Number.parseInt(group, 16)];
    const word = parseV4(group);
    return [word >>> 16, word & 0xffff];
  });
}

export function parseAddress(text: string): ScopedAddress | undefined {
  const family = isIP(text);
  if (family === 0) return undefined;
  if (family === 4) return { address: [0, 0, 0xffff, parseV4(text)], scope: 0 };
  const [literal, zone] = text.split('%');
  const [head, tail = []] = literal.split('::').map(parseGroups);
  const groups = [...head, ...new Array<number>(8 - head.length - tail.length).fill(0), ...tail];
  const word = (index: number): number => (groups[2 * index] << 16) | groups[2 * index + 1];
  const address: Address = [word(0), word(1), word(2), word(3)];
  // The kernel reports a scope only for link-local addresses, and flow keys must match.
  return { address, scope: zone !== undefined && isLinkLocal(address) ? parseZone(zone) : 0 };
}

/** As in Node, a link-local address is followed by the zone of its `scope`. */
export function formatAddress(address: Address, scope = 0): string {
  const last = address[3];
  if (isV4(address)) return `${last >>> 24}.${(last >>> 16) & 255}.${(last >>> 8) & 255}.${last & 255}`;
  const groups = address.map((word) => `${(word >>> 16).toString(16)}:${(word & 0xffff).toString(16)}`);
  const text = new SocketAddress({ address: groups.join(':'), family: 'ipv6' }).address;
  return scope !== 0 && isLinkLocal(address) ? `${text}%${formatZone(scope)}` : text;
}
