// The TCP Authentication Option. Sections are those of RFC 5925.
import { timingSafeEqual } from 'node:crypto';
import type { Segment } from '../engine/segment';
import { isV4, type Path } from '../packet/address';
import { Flag, HEADER_BYTES } from '../packet/header';
import type { IcmpError } from '../packet/icmp';
import { encodeOption } from '../packet/options';
import type { Tcb } from '../tcp/extension';
import {
  headerLengthOf,
  headerToSign,
  PseudoHeader,
  type SignatureKind,
  SigningSession,
  secretError,
  TCP_AO_KIND,
} from './signature';
import {
  MAC_BYTES,
  type MasterKey,
  parseKeys,
  parseTcpAo,
  type TcpAoKey,
  type TcpAoSettings,
} from './tcp-ao-keys';

/** What `info()` shows of a connection's keys (7.1). */
export interface TcpAoInfo {
  /** The KeyID that we sign with, and the one that we ask the peer to sign with. */
  keyId: number;
  nextKeyId: number;
  /** The same two fields of the latest segment from the peer. */
  peerKeyId: number;
  peerNextKeyId: number;
  keys: Required<Omit<TcpAoKey, 'secret'>>[];
}

// The offsets of the option's fields (2.2).
const KEY_ID_AT = 2;
const NEXT_KEY_ID_AT = 3;
const MAC_AT = 4;
const BLANK_OPTION = encodeOption(TCP_AO_KIND, Buffer.alloc(2 + MAC_BYTES));

const seqOf = (segment: Buffer): number => segment.readUInt32BE(4);
/** The ISN that a segment acknowledges, if it acknowledges nothing but a SYN. */
const acknowledgedIsn = (segment: Buffer): number => (segment.readUInt32BE(8) - 1) >>> 0;
const synAndAck = (segment: Buffer): number => segment[13] & (Flag.Syn | Flag.Ack);

/** One direction of a connection, with what its MACs depend on. */
class Direction {
  /** The sender's ISN, once it is known. */
  isn: number | undefined = undefined;
  /** The furthest sequence number so far, counted past 2^32. Its high half is the SNE (6.2). */
  private furthest = 0;
  private readonly pseudoHeader: PseudoHeader;
  #latest: { key: MasterKey; sourceIsn: number; destinationIsn: number; trafficKey: Uint8Array } | undefined;

  constructor(path: Path, direction: 'sent' | 'received') {
    this.pseudoHeader = new PseudoHeader(path, direction);
  }

  begin(isn: number): void {
    this.isn = isn >>> 0;
    this.furthest = this.isn;
  }

  /** Call only for a segment that is known to be genuine. */
  advance(segment: Buffer): void {
    if ((segment[13] & Flag.Syn) === 0) this.furthest = Math.max(this.furthest, this.extend(seqOf(segment)));
  }

  /** The MAC of 5.1. `otherIsn` is that of the opposite direction. */
  macOf(segment: Buffer, optionAt: number, key: MasterKey, otherIsn: number): Uint8Array {
    const seq = seqOf(segment);
    // A reset that refuses a SYN comes from an end that has no ISN. As in Linux, its sequence number stands in.
    const isn = segment[13] & Flag.Syn ? undefined : this.isn;
    const sne = Buffer.allocUnsafe(4);
    sne.writeInt32BE(isn === undefined ? 0 : Math.floor(this.extend(seq) / 2 ** 32) | 0);
    // All that follows Data Offset is signed as data, so an EDO extension area is always covered.
    const headerLength = headerLengthOf(segment);
    const header = headerToSign(segment, headerLength);
    const optionEnd = optionAt + BLANK_OPTION.length;
    header.fill(0, optionAt + MAC_AT, optionEnd);
    const signedHeader = key.includeOptions
      ? [header]
      : [header.subarray(0, HEADER_BYTES), header.subarray(optionAt, optionEnd)];
    const destinationIsn = synAndAck(segment) === Flag.Syn ? 0 : otherIsn;
    return key.macOf(this.trafficKey(segment, key, isn ?? seq, destinationIsn), [
      sne,
      this.pseudoHeader.of(segment),
      ...signedHeader,
      segment.subarray(headerLength),
    ]);
  }

  /** Returns the number nearest to `furthest` whose low 32 bits are `seq`. */
  private extend(seq: number): number {
    return this.furthest + ((seq - this.furthest) | 0);
  }

  /** The context of 5.2 is the addresses, the ports and the ISNs, each with the source first. */
  private trafficKey(segment: Buffer, key: MasterKey, sourceIsn: number, destinationIsn: number): Uint8Array {
    const latest = this.#latest;
    if (latest?.key === key && latest.sourceIsn === sourceIsn && latest.destinationIsn === destinationIsn)
      return latest.trafficKey;
    const isns = Buffer.allocUnsafe(8);
    isns.writeUInt32BE(sourceIsn, 0);
    isns.writeUInt32BE(destinationIsn, 4);
    const context = Buffer.concat([this.pseudoHeader.addresses, segment.subarray(0, 4), isns]);
    this.#latest = { key, sourceIsn, destinationIsn, trafficKey: key.deriveTrafficKey(context) };
    return this.#latest.trafficKey;
  }
}

/** The KeyID and RNextKeyID that the peer sent last. A replay of an older segment must not bring old ones back. */
class PeerKeyIds {
  keyId = 0;
  nextKeyId = 0;
  private readonly seen = new Set<number>();
  /** The furthest end, acknowledgment and timestamp of the peer's segments. */
  private furthest: readonly number[] | undefined = undefined;

  set(ids: number): void {
    this.keyId = ids >> 8;
    this.nextKeyId = ids & 0xff;
    this.seen.add(ids);
  }

  /** TCP accepts a copy of an old bare ACK. So IDs that have been seen count only on a segment that is shown to be new. */
  onAccepted(segment: Segment, ids: number): void {
    const values = [segment.seq + segment.sequenceLength, segment.ack, segment.tsVal];
    const furthest = this.furthest ?? values;
    const isBeyond = (value: number, index: number): boolean => ((value - furthest[index]) | 0) > 0;
    if (values.some(isBeyond) || !this.seen.has(ids)) this.set(ids);
    this.furthest = values.map((value, index) => (isBeyond(value, index) ? value : furthest[index]));
  }
}

export class TcpAoSigner extends SigningSession {
  /** The first is the RFC's rnext_key. */
  private keys: readonly MasterKey[];
  private currentKey: MasterKey;
  /** The KeyID and RNextKeyID of the segment that was last verified, as one number. */
  private verifiedIds = 0;
  private readonly peer = new PeerKeyIds();
  private readonly sent: Direction;
  private readonly received: Direction;

  constructor(
    path: Path,
    private readonly settings: TcpAoSettings,
  ) {
    super(BLANK_OPTION, path);
    this.keys = settings.keys;
    this.currentKey = settings.keys[0];
    this.sent = new Direction(path, 'sent');
    this.received = new Direction(path, 'received');
  }

  /** The handshake has settled the ISNs, and no SYN can change them now. */
  override start(tcb: Tcb): void {
    const { sequence } = tcb;
    super.start(tcb);
    this.sent.begin(sequence.iss);
    this.received.begin(sequence.ackAt(0) - 1);
  }

  /** 7.4. */
  sign(segment: Buffer, optionAt: number): void {
    const { sent, received, currentKey } = this;
    if (segment[13] & Flag.Syn && !this.isSynchronized) {
      sent.begin(seqOf(segment));
      if (segment[13] & Flag.Ack) received.begin(acknowledgedIsn(segment));
    }
    segment[optionAt + KEY_ID_AT] = currentKey.sendId;
    segment[optionAt + NEXT_KEY_ID_AT] = this.keys[0].recvId;
    segment.set(sent.macOf(segment, optionAt, currentKey, received.isn ?? 0), optionAt + MAC_AT);
    sent.advance(segment);
  }

  /** 7.5. */
  verify(segment: Buffer): string | undefined {
    const { sent, received } = this;
    const optionAt = this.findOption(segment);
    if (typeof optionAt === 'string') return optionAt;
    const key = this.keys.find(({ recvId }) => recvId === segment[optionAt + KEY_ID_AT]);
    if (!key) return 'unknownKeyId';
    const isSyn = (segment[13] & Flag.Syn) !== 0;
    // A listener makes a signer for each segment. If that is an ACK, it can only be good as the one that returns a SYN
    // cookie, and then it shows both ISNs.
    const isFirst = sent.isn === undefined && received.isn === undefined;
    if (isFirst && !isSyn) {
      sent.begin(acknowledgedIsn(segment));
      received.begin(seqOf(segment) - 1);
    }
    const given = segment.subarray(optionAt + MAC_AT, optionAt + BLANK_OPTION.length);
    if (!timingSafeEqual(given, received.macOf(segment, optionAt, key, sent.isn ?? 0))) return 'badSignature';

    this.verifiedIds = segment.readUInt16BE(optionAt + KEY_ID_AT);
    if (isSyn && received.isn === undefined) received.begin(seqOf(segment));
    received.advance(segment);
    // The peer is known to have this key, and may lack the first of ours.
    if (isFirst) this.currentKey = key;
    if (!this.isSynchronized) {
      this.peer.set(this.verifiedIds);
      this.followPeer();
    }
    return undefined;
  }

  onAccepted(segment: Segment): void {
    this.peer.onAccepted(segment, this.verifiedIds);
    this.followPeer();
  }

  /** Of the errors that do more than explain a timeout, 7.8 leaves only IPv6's Packet Too Big. */
  override ignores({ code }: IcmpError): boolean {
    if (!this.isSynchronized || this.settings.acceptIcmp) return false;
    return code !== 'EMSGSIZE' || isV4(this.path.remote);
  }

  /** Replaces the keys. We go on signing with the same KeyID, if it is among them, until the peer asks for another. */
  setKeys(keys: readonly TcpAoKey[]): void {
    const parsed = parseKeys('keys', keys, this.settings.usesEdo);
    const changed = parsed.findIndex((key) => this.keys.some((old) => key.conflictsWith(old)));
    if (changed >= 0)
      throw secretError(
        `keys[${changed}]`,
        'the same as the key that has its sendId or recvId now, since a key cannot change (RFC 5925 3.1). Give a new key new IDs',
      );
    this.keys = parsed;
    this.currentKey = this.keys.find(({ sendId }) => sendId === this.currentKey.sendId) ?? this.keys[0];
    this.followPeer();
  }

  info(): { tcpAo: TcpAoInfo } {
    const { keys } = this;
    const { keyId: peerKeyId, nextKeyId: peerNextKeyId } = this.peer;
    const ids = { keyId: this.currentKey.sendId, nextKeyId: keys[0].recvId, peerKeyId, peerNextKeyId };
    const shown = keys.map(({ sendId, recvId, algorithm, includeOptions }) => ({
      sendId,
      recvId,
      algorithm,
      includeOptions,
    }));
    return { tcpAo: { ...ids, keys: shown } };
  }

  /** Changes to the key that the peer asks for, if we have it (7.5, step 2e). */
  private followPeer(): void {
    this.currentKey = this.keys.find(({ sendId }) => sendId === this.peer.nextKeyId) ?? this.currentKey;
  }
}

export function tcpAoKind(usesEdo: boolean): SignatureKind<TcpAoSettings> {
  return {
    name: 'tcpAo',
    blankOption: BLANK_OPTION,
    parse: (setting) => parseTcpAo(setting, usesEdo),
    createSigner: (path, settings) => new TcpAoSigner(path, settings),
  };
}
