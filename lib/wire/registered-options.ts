// This file puts in words the options that widetcp has no codepoint setting for: those of IANA's "TCP Option Kind
// Numbers" and "Experiment Identifiers", and those that other software sends without having registered them.
import { MD5_KIND, TCP_AO_KIND } from '../extensions/signature';
import { formatAddress, isV4 } from '../packet/address';
import { clientIn } from '../packet/client-address';
import { experimental, Kind } from '../packet/options';
import { type Describer, either, flag, hex, number, opaque, words } from './describers';
import { describeMptcp } from './mptcp';

export function sackText(edges: readonly number[]): string {
  return `SACK${edges.map((edge, index) => `${index % 2 ? '-' : ' '}${edge}`).join('')}`;
}

/** Counters of 24 bits, for the bytes that arrived with each ECN codepoint. Later ones may be left out (RFC 9768). */
const accurateEcn =
  (...counters: string[]): Describer =>
  (value) => {
    if (value.length % 3 !== 0 || value.length > 9) return undefined;
    const present = counters.slice(0, value.length / 3);
    return [
      'AccECN',
      ...present.map((name, index) => `${name} bytes ${value.readUIntBE(3 * index, 3)}`),
    ].join(', ');
  };
const ACCURATE_ECN_0 = accurateEcn('ECT(0)', 'CE', 'ECT(1)');
const ACCURATE_ECN_1 = accurateEcn('ECT(1)', 'CE', 'ECT(0)');

/** RFC 4782 4.2. The rate doubles with each step from 80 kbit/s. */
const quickStart: Describer = (value) => {
  const rate = value[0] & 15;
  return value.length === 6
    ? `Quick-Start Response, ${rate && 40 * 2 ** rate} kbit/s, TTL difference ${value[1]}`
    : undefined;
};

const traceContext: Describer = (value) =>
  value.length === 24 || value.length === 25
    ? `trace context, trace ${hex(value.subarray(0, 16))}, span ${hex(value.subarray(16, 24))}, flags ${value.at(24) ?? 1}`
    : undefined;

/** A 32-bit ExID has its second half at the start of the value. */
const longExid =
  (secondHalf: string, label: string): Describer =>
  (value) =>
    hex(value.subarray(0, 2)) === secondHalf ? opaque(label)(value.subarray(2)) : undefined;

/** The client that a TCP Option Address would name, if `option` has the form of one. */
export function toaText(option: Buffer): string | undefined {
  const client = clientIn(option, 'toa');
  if (!client) return undefined;
  const address = formatAddress(client.address);
  return `${isV4(client.address) ? address : `[${address}]`}:${client.port}`;
}

const hostId: Describer = (value, option) => {
  const client = clientIn(option, 'host-id');
  return `HOST_ID ${client ? formatAddress(client.address) : hex(value)}`;
};

/** The name and the describer for each codepoint. */
export const REGISTERED = new Map<number, readonly [name: string, Describer]>([
  [Kind.Mss, ['mss', number('MSS', 2)]],
  [Kind.WindowScale, ['windowScale', number('window scale', 1)]],
  [Kind.SackPermitted, ['sackPermitted', flag('SACK permitted')]],
  [Kind.Sack, ['sack', (value) => (value.length % 8 === 0 ? sackText(words(value)) : undefined)]],
  [
    Kind.Timestamps,
    ['timestamps', (value) => (value.length === 8 ? `timestamps ${words(value).join(' echo ')}` : undefined)],
  ],
  [9, ['partialOrderPermitted', flag('Partial Order Connection permitted')]],
  [10, ['partialOrderProfile', opaque('Partial Order Service Profile')]],
  [14, ['alternateChecksumRequest', number('Alternate Checksum Request, algorithm', 1)]],
  [15, ['alternateChecksumData', opaque('Alternate Checksum Data')]],
  [16, ['skeeter', opaque('Skeeter')]],
  [17, ['bubba', opaque('Bubba')]],
  [18, ['trailerChecksum', opaque('Trailer Checksum')]],
  [MD5_KIND, ['md5', (value) => (value.length === 16 ? `MD5 signature ${hex(value)}` : undefined)]],
  [20, ['scpsCapabilities', opaque('SCPS Capabilities')]],
  [21, ['snack', opaque('Selective Negative Acknowledgement')]],
  [22, ['recordBoundary', opaque('Record Boundary')]],
  [23, ['corruptionExperienced', opaque('Corruption Experienced')]],
  [24, ['snap', opaque('SNAP')]],
  [25, ['traceContext', traceContext]],
  [26, ['compressionFilter', opaque('Compression Filter')]],
  [27, ['quickStart', quickStart]],
  [
    TCP_AO_KIND,
    [
      'tcpAo',
      (value) =>
        value.length >= 2
          ? `TCP-AO, KeyID ${value[0]}, RNextKeyID ${value[1]}, MAC ${hex(value.subarray(2))}`
          : undefined,
    ],
  ],
  [30, ['mptcp', describeMptcp]],
  [69, ['tcpEno', opaque('Encryption Negotiation (TCP-ENO)')]],
  [172, ['accEcn', ACCURATE_ECN_0]],
  [174, ['accEcn', ACCURATE_ECN_1]],
  [200, ['toa', (_value, option) => toaText(option)?.replace(/^/, 'TOA, client ')]],
  [experimental(0x00ac), ['ackRateRequest', opaque('ACK Rate Request')]],
  [experimental(0x00bd), ['traceroute', opaque('Bidirectional Traceroute')]],
  [experimental(0x0348), ['hostId', hostId]],
  [experimental(0x0a0d), ['asCompensation', opaque('Autonomous System Compensation')]],
  [experimental(0x0ca0), ['capability', opaque('Capability')]],
  [experimental(0x454e), ['tcpEno', opaque('Encryption Negotiation (TCP-ENO)')]],
  [experimental(0x6f7d), ['scone', opaque('SCONE')]],
  [experimental(0x75ec), ['timestampInterval', longExid('ffee', 'Timestamp Interval')]],
  [experimental(0xacc0), ['accEcn', ACCURATE_ECN_0]],
  [experimental(0xacc1), ['accEcn', ACCURATE_ECN_1]],
  [experimental(0xacce), ['accEcn', ACCURATE_ECN_0]],
  [experimental(0xe2d4), ['smcR', longExid('c3d9', 'Shared Memory Communications')]],
  [
    experimental(0xf989),
    [
      'fastOpen',
      either(flag('experimental Fast Open cookie request'), opaque('experimental Fast Open cookie')),
    ],
  ],
  [experimental(0xf990), ['lowLatency', opaque('Low Latency')]],
]);
