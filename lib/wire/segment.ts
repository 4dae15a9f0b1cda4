// This file reads one segment's header, including the part that a scheme puts past Data Offset.
import { EXTENDED_OPTION_BYTES } from '../extensions/extended-segments';
import { readSynData, SYN_INSPACE_BYTES } from '../extensions/inner-space/syn-format';
import type { OptionSpace } from '../extensions/settings';
import { STAMPS_64_BYTES } from '../extensions/tcpct/formats';
import { Flag, HEADER_BYTES, NO_BYTES } from '../packet/header';
import type { Carried } from './carrier';
import type { Cookies, DecodedOption, OptionReader } from './options';

export interface DecodedSegment {
  source: string;
  destination: string;
  sourcePort: number;
  destinationPort: number;
  /** The UDP source and destination ports, on the UDP link. */
  udpPorts?: readonly [number, number];
  /** The tunnels and the like that it came in, from the outside in. The addresses are the innermost ones. */
  encapsulation?: readonly string[];
  seq: number;
  ack: number;
  /** `seq` and `ack` counted from each end's SYN, or from the first segment seen. */
  relativeSeq: number;
  relativeAck: number;
  /** The edges of the SACK blocks, counted as `relativeAck` is. */
  relativeSack?: [left: number, right: number][];
  /** FIN is 1, SYN 2, RST 4, PSH 8, ACK 16, URG 32, ECE 64, CWR 128 and AE 256. The reserved bits are above those. */
  flags: number;
  window: number;
  /** The scheme by which the segment was read. */
  optionSpace: OptionSpace | null;
  /** The length of the header in bytes, with any extension area. */
  headerLength: number;
  options: DecodedOption[];
  /** TCPCT's two cookies. */
  cookiePair?: Buffer;
  /** The application's bytes. In Inner Space, those of the frames that this segment completes. */
  payload: Buffer;
  /** The bytes after the header on the wire, which all take sequence numbers. */
  length: number;
  /** The bytes of the segment that were not captured. */
  missing: number;
  /** True on the first segment of a connection whose handshake was not seen. */
  isMidConnection: boolean;
  /** Remarks for people on what was agreed, and on anything that is wrong. */
  notes: string[];
}

const named = ({ options }: DecodedSegment, name: string, ...lengths: number[]): Buffer | undefined =>
  options.find((option) => option.name === name && lengths.includes(option.data.length))?.data;

/**
 * Reads a segment in steps. The constructor reads the ordinary header, and the caller, which knows what was negotiated,
 * decides whether to `follow` the scheme that the segment claims.
 */
export class SegmentReader {
  readonly segment: DecodedSegment;
  /**
   * The bytes between the SYN and the first frame, if the SYN has the layout of the Inner Space draft's appendix C.3.
   */
  unframedBytes = 0;
  private readonly dataOffset: number;

  /** `carried` has at least the fixed header. */
  constructor(
    private readonly carried: Carried,
    private readonly reader: OptionReader,
    private readonly cookies: Cookies,
  ) {
    const { bytes, source, destination, udpPorts, encapsulation } = carried;
    this.dataOffset = bytes[12] >> 4;
    this.segment = {
      source,
      destination,
      sourcePort: bytes.readUInt16BE(0),
      destinationPort: bytes.readUInt16BE(2),
      ...(udpPorts && { udpPorts }),
      ...(encapsulation.length > 0 && { encapsulation }),
      seq: bytes.readUInt32BE(4),
      ack: bytes.readUInt32BE(8),
      relativeSeq: 0,
      relativeAck: 0,
      flags: bytes.readUInt16BE(12) & 0xfff,
      window: bytes.readUInt16BE(14),
      optionSpace: null,
      headerLength: HEADER_BYTES,
      options: [],
      payload: bytes.subarray(HEADER_BYTES),
      length: carried.length - HEADER_BYTES,
      missing: carried.length - bytes.length,
      isMidConnection: false,
      notes: carried.isFragment ? ['it is the first IP fragment, and fragments are not joined'] : [],
    };
    if (this.dataOffset >= 5) this.extend(4 * this.dataOffset, 'header');
  }

  /** The scheme that the segment says it uses. If it seems to use several, the `agreed` one counts. */
  claim(agreed?: OptionSpace | null): OptionSpace | undefined {
    const { segment } = this;
    if (this.dataOffset < 5) return 'extended-segments';
    if (segment.flags & Flag.Syn) return this.synArea() && 'inner-space';
    const claims: (OptionSpace | undefined)[] = [
      named(segment, 'lo', 2) && 'long-options',
      (named(segment, 'tcpctCookie', 2) ?? named(segment, 'tcpctTimestamps', 1)) && 'tcpct',
      // EDO is last, because the TCP Option Address (TOA) of some load balancers can look like its option.
      named(segment, 'edo', 2, 4) && 'edo',
    ];
    return claims.find((claim) => claim === agreed) ?? claims.find(Boolean);
  }

  /** The schemes that a SYN offers, or a SYN/ACK confirms. */
  get offers(): OptionSpace[] {
    const { options, optionSpace } = this.segment;
    const OFFERS: Record<string, OptionSpace> = {
      edo: 'edo',
      lo: 'long-options',
      tcpctCookie: 'tcpct',
      inSpaceU: 'inner-space',
    };
    // What looks like an EDO Extension option in a SYN is not an offer.
    const offering = options.filter(({ name, data }) => name !== 'edo' || data.length === 0);
    return [optionSpace, ...offering.map(({ name }) => OFFERS[name ?? ''])].filter(
      (scheme): scheme is OptionSpace => Boolean(scheme),
    );
  }

  /** Reads the rest of the header by the scheme that `claim` returned. */
  follow(scheme: OptionSpace): void {
    const { segment, carried } = this;
    segment.optionSpace = scheme;
    if (scheme === 'inner-space') this.readUpgradedSyn();
    else if (scheme === 'tcpct') this.readCookies();
    else if (scheme === 'extended-segments')
      this.extend(HEADER_BYTES + (EXTENDED_OPTION_BYTES.at(this.dataOffset) ?? segment.length), 'extension');
    else {
      const fields = (scheme === 'edo' ? named(segment, 'edo', 2, 4) : named(segment, 'lo', 2)) as Buffer;
      this.extend(4 * fields.readUInt16BE(), 'extension');
      if (fields.length === 4 && fields.readUInt16BE(2) !== carried.length)
        segment.notes.push(
          `Segment_Length is not its length of ${carried.length}, so an offload or a device has joined or cut it`,
        );
    }
  }

  /** Marks the options that an SLO option counts as deferred from the SYN. */
  markDeferred(): void {
    let left = 0;
    for (const option of this.segment.options) {
      if (left > 0) option.place = 'deferred';
      left =
        option.name === 'slo' && option.data.length === 2
          ? option.data.readUInt16BE()
          : left - option.raw.length;
    }
  }

  /**
   * Moves the end of the header, and reads the options that it gains. The first `fixedBytes` are not options, and are
   * returned.
   */
  private extend(headerLength: number, place: DecodedOption['place'], fixedBytes = 0): Buffer {
    const { segment, carried } = this;
    if (headerLength < segment.headerLength + fixedBytes || headerLength > carried.length) {
      segment.notes.push(`a header of ${headerLength} bytes is impossible in a segment of ${carried.length}`);
      segment.payload = NO_BYTES;
      return NO_BYTES;
    }
    const area = carried.bytes.subarray(segment.headerLength, headerLength);
    const isWhole = this.reader.read(area.subarray(fixedBytes), place, segment.options, this.cookies);
    if (carried.bytes.length < headerLength) segment.notes.push('the capture ends inside its options');
    else if (!isWhole) segment.notes.push('an option has an impossible length');
    segment.headerLength = headerLength;
    segment.payload = carried.bytes.subarray(headerLength);
    segment.length = carried.length - headerLength;
    return area.subarray(0, fixedBytes);
  }

  private readCookies(): void {
    const { segment } = this;
    const pair = named(segment, 'tcpctCookie', 2);
    const [extend] = pair ?? (named(segment, 'tcpctTimestamps', 1) as Buffer);
    const fixed = this.extend(
      segment.headerLength + 4 * extend,
      'extension',
      pair ? 4 * (pair[1] & 15) : STAMPS_64_BYTES,
    );
    if (!pair && fixed.length === STAMPS_64_BYTES)
      segment.notes.push(`64-bit timestamps ${fixed.readBigUInt64BE(0)} echo ${fixed.readBigUInt64BE(8)}`);
    const cookiePair = pair ? fixed : named(segment, 'tcpctCookie', 16, 20, 24, 28, 32);
    if (cookiePair) segment.cookiePair = cookiePair;
  }

  /** Returns the inner options of an Inner Space SYN, or undefined for any other SYN. */
  private synArea(): [area: Buffer, payloadFirst: boolean] | undefined {
    const { payload, length, flags } = this.segment;
    // Zeros stand in for what was not captured. They end the options.
    const data = Buffer.concat([payload], Math.min(length, 0xffff));
    const areaFirst = readSynData(this.reader.codepoints, data, false);
    const area =
      areaFirst ?? (flags & Flag.Ack ? undefined : readSynData(this.reader.codepoints, data, true));
    return (
      area && [
        areaFirst ? payload.subarray(SYN_INSPACE_BYTES, SYN_INSPACE_BYTES + area.length) : area,
        !areaFirst,
      ]
    );
  }

  private readUpgradedSyn(): void {
    const { segment, reader } = this;
    const { payload, options } = segment;
    const [area, payloadFirst] = this.synArea() as [Buffer, boolean];
    const soo =
      payload.readUInt16BE(
        (payloadFirst ? payload.length : Math.min(payload.length, SYN_INSPACE_BYTES)) - 2,
      ) & ~3;
    if (
      !reader.read(area.subarray(0, soo), 'prefix', options) ||
      !reader.read(area.subarray(soo), 'suffix', options)
    )
      segment.notes.push('an inner option has an impossible length, or was not all captured');
    const framing = SYN_INSPACE_BYTES + area.length;
    segment.payload = payloadFirst ? payload.subarray(0, -framing) : payload.subarray(framing);
    this.unframedBytes = payloadFirst ? payload.length : 0;
  }
}
