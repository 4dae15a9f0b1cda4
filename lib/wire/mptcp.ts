// This file puts the options of Multipath TCP in words (RFC 8684 3).
import { formatAddress } from '../packet/address';
import { addressIn } from '../packet/client-address';
import { hex } from './describers';

/** A field's label, its length in bytes, and how to show it. An option may end before its later fields. */
type Field = readonly [label: string, bytes: number, show?: (value: Buffer) => string];

const decimal = (value: Buffer): string => BigInt(`0x${hex(value)}`).toString();
const address = (value: Buffer): string => formatAddress(addressIn(value) ?? [0, 0, 0, 0]);

const RESET_REASONS = [
  'unspecified',
  'an MPTCP error',
  'lack of resources',
  'administratively prohibited',
  'too much outstanding data',
  'unacceptable performance',
  'middlebox interference',
];

/** What the first two bytes say, and the fields after them. The first byte has the subtype and four bits of flags. */
type Subtype = (
  first: number,
  second: number,
  length: number,
) => [facts: (string | false | 0)[], fields: Field[]];

const SUBTYPES: Subtype[] = [
  (first) => [
    ['MP_CAPABLE', `version ${first & 15}`],
    [
      ["sender's key", 8, hex],
      ["receiver's key", 8, hex],
      ['data-level length', 2],
      ['checksum', 2, hex],
    ],
  ],
  // The three segments of the handshake each have their own form.
  (first, second, length) =>
    length === 22
      ? [['MP_JOIN'], [['HMAC', 20, hex]]]
      : [
          ['MP_JOIN', first & 1 ? 'backup' : 0, `address ID ${second}`],
          [length === 10 ? ['token', 4] : ['HMAC', 8, hex], ['nonce', 4]],
        ],
  (_first, flags) => {
    const ack: Field[] = flags & 1 ? [['data ACK', flags & 2 ? 8 : 4]] : [];
    const mapping: Field[] = [
      ['data sequence number', flags & 8 ? 8 : 4],
      ['subflow sequence number', 4],
      ['data-level length', 2],
      ['checksum', 2, hex],
    ];
    return [
      ['DSS', flags & 16 ? 'DATA_FIN' : 0],
      [...ack, ...(flags & 4 ? mapping : [])],
    ];
  },
  (first, second, length) => {
    const port: Field[] = length % 4 === 0 ? [['port', 2]] : [];
    // Version 0 of the protocol had the IP version in these bits, and 4 and 6 are both even.
    return [
      ['ADD_ADDR', first & 1 ? 'echo' : 0, `address ID ${second}`],
      [['address', length >= 18 ? 16 : 4, address], ...port, ['HMAC', 8, hex]],
    ];
  },
  (_first, second, length) => [
    ['REMOVE_ADDR', `address ID ${second}`],
    Array.from({ length }, (): Field => ['address ID', 1]),
  ],
  (first) => [['MP_PRIO', first & 1 ? 'backup' : 'not backup'], []],
  () => [['MP_FAIL'], [['data sequence number', 8]]],
  () => [['MP_FASTCLOSE'], [["receiver's key", 8, hex]]],
  (first, reason) => [
    ['MP_TCPRST', first & 1 ? 'transient' : 0, RESET_REASONS[reason] ?? `reason ${reason}`],
    [],
  ],
];

export function describeMptcp(value: Buffer): string | undefined {
  if (value.length === 0) return undefined;
  const [first, second = 0] = value;
  const [facts, fields] = SUBTYPES.at(first >> 4)?.(first, second, value.length) ?? [
    [`subtype ${first >> 4}`],
    [],
  ];
  let at = 2;
  for (const [label, bytes, show = decimal] of fields) {
    if (at + bytes > value.length) break;
    facts.push(`${label} ${show(value.subarray(at, at + bytes))}`);
    at += bytes;
  }
  if (at < value.length) facts.push(`and ${hex(value.subarray(at))}`);
  return `MPTCP ${facts.filter(Boolean).join(', ')}`;
}
