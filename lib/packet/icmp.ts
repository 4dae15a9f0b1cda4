// What an ICMP or ICMPv6 error means for the connection that it quotes (RFC 9293 3.9.2.2).

export interface IcmpError {
  /** Node's code for it, as Linux would report it. `EMSGSIZE` is "packet too big". */
  readonly code: string;
  /** The sequence number of the quoted segment. */
  readonly seq: number;
  readonly mtu: number;
}

const V4_UNREACHABLE = [
  'ENETUNREACH',
  'EHOSTUNREACH',
  'ENOPROTOOPT',
  'ECONNREFUSED',
  'EMSGSIZE',
  'EOPNOTSUPP',
  'ENETUNREACH',
  'EHOSTDOWN',
  'EHOSTUNREACH',
  'ENETUNREACH',
  'EHOSTUNREACH',
  'ENETUNREACH',
];
const V6_UNREACHABLE = [
  'ENETUNREACH',
  'EACCES',
  'EHOSTUNREACH',
  'EHOSTUNREACH',
  'ECONNREFUSED',
  'EACCES',
  'EACCES',
];

/** Returns the error code for one of the ICMP types that the parser in C++ passes on. */
export function icmpErrorCode(v4: boolean, type: number, code: number): string {
  if (type === (v4 ? 3 : 1)) return (v4 ? V4_UNREACHABLE : V6_UNREACHABLE)[code] ?? 'EHOSTUNREACH';
  if (type === (v4 ? 11 : 3)) return 'EHOSTUNREACH';
  return !v4 && type === 2 ? 'EMSGSIZE' : 'EPROTO';
}
