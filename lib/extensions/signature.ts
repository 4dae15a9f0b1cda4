// What the MD5 Signature option (md5.ts) and TCP-AO (tcp-ao.ts) share. Neither is negotiated: a connection that has a
// key signs all that it sends, and drops all that is not signed. docs/signatures.md is the manual.
import { isUint8Array } from 'node:util/types';
import type { Segment } from '../engine/segment';
import type { SegmentWriter } from '../engine/segment-writer';
import type { Signer } from '../engine/signer';
import { type Address, formatAddress, isV4, type Path } from '../packet/address';
import { CHECKSUM_AT, HEADER_BYTES } from '../packet/header';
import type { IcmpError } from '../packet/icmp';
import { type Codepoint, OptionCursor } from '../packet/options';
import type { Extension, HandshakeContext, Negotiation, Session, Tcb } from '../tcp/extension';
import { codedError } from '../util/errors';

export const MD5_KIND = 19;
export const TCP_AO_KIND = 29;
const TCP_PROTOCOL = 6;

/** On a server, a setting may be a function of the peer's address. A peer that it gives nothing for is not signed. */
export type ByPeer<Setting> = Setting | ((remoteAddress: string) => Setting | undefined | null);

/** An error about a setting that holds a secret. Unlike other errors, it does not show the value. */
export function secretError(name: string, expected: string, code = 'ERR_INVALID_ARG_VALUE'): Error {
  return codedError(code, `"${name}" must be ${expected}.`, TypeError);
}

/** Returns a copy of the bytes of a secret. */
export function parseSecret(name: string, secret: unknown): Buffer {
  if (typeof secret !== 'string' && !isUint8Array(secret))
    throw secretError(name, 'a string, a Buffer or a Uint8Array', 'ERR_INVALID_ARG_TYPE');
  if (secret.length === 0) throw secretError(name, 'at least one byte long');
  // Buffer.from would put it in Node's shared pool, where any small buffer's `buffer` would show it.
  const copy = Buffer.alloc(Buffer.byteLength(secret));
  if (typeof secret === 'string') copy.write(secret);
  else copy.set(secret);
  return copy;
}

function bytesOf(address: Address): Buffer {
  const bytes = Buffer.alloc(16);
  for (const [index, word] of address.entries()) bytes.writeInt32BE(word, 4 * index);
  return isV4(address) ? bytes.subarray(12) : bytes;
}

/** The pseudo-header of the segments that go one way on a path. */
export class PseudoHeader {
  /** The source address and then the destination address. */
  readonly addresses: Buffer;
  private readonly bytes: Buffer;
  private readonly isV4: boolean;

  constructor({ local, remote, udpPort }: Path, direction: 'sent' | 'received') {
    const ends = direction === 'sent' ? [local, remote] : [remote, local];
    // The checksum of the UDP link has zeros for the addresses, which NAT may change. So does the signature.
    this.addresses = udpPort === 0 ? Buffer.concat(ends.map(bytesOf)) : Buffer.alloc(32);
    this.isV4 = this.addresses.length === 8;
    const rest = this.isV4 ? [0, TCP_PROTOCOL, 0, 0] : [0, 0, 0, 0, 0, 0, 0, TCP_PROTOCOL];
    this.bytes = Buffer.concat([this.addresses, Buffer.from(rest)]);
  }

  /** The result lasts until the next call. */
  of(segment: Buffer): Buffer {
    if (this.isV4) this.bytes.writeUInt16BE(segment.length & 0xffff, 10);
    else this.bytes.writeUInt32BE(segment.length, 32);
    return this.bytes;
  }
}

/** The length of the header by its Data Offset. */
export const headerLengthOf = (segment: Buffer): number => 4 * (segment[12] >> 4);

/** Returns a copy of the first `length` bytes of a header, with a checksum of zero. */
export function headerToSign(segment: Buffer, length: number): Buffer {
  const header = Buffer.allocUnsafe(length);
  segment.copy(header, 0, 0, length);
  header.writeUInt16BE(0, CHECKSUM_AT);
  return header;
}

/** A signer is also the connection's session, which makes room for the option in every header. */
export abstract class SigningSession implements Signer, Session {
  readonly needsEverySegment = true;
  readonly fixedBytes: number;

  /** Set once the handshake has ended. */
  protected isSynchronized = false;

  constructor(
    readonly blankOption: Buffer,
    protected readonly path: Path,
  ) {
    this.fixedBytes = blankOption.length;
  }

  abstract sign(segment: Buffer, optionAt: number): void;
  abstract verify(segment: Buffer): string | undefined;

  start(_tcb: Tcb): void {
    this.isSynchronized = true;
  }

  /** On the UDP link, a Port Unreachable would otherwise count as a reset, which anybody could forge. */
  ignores({ code }: IcmpError): boolean {
    return this.isSynchronized && code === 'ECONNREFUSED';
  }

  /**
   * A handshake may have begun with a replay of an old SYN. With TCP-AO, the real peer could not verify a challenge from
   * that, and so could never reset it. The latest SYN therefore wins.
   */
  isSuccessor(): true | undefined {
    return this.isSynchronized ? undefined : true;
  }

  claims(codepoint: Codepoint): boolean {
    return codepoint === this.blankOption[0];
  }

  writeFixed(writer: SegmentWriter): void {
    writer.bytes(this.blankOption);
  }

  /** Returns the offset of the segment's signature option, or the reason to drop the segment (RFC 5925 2.2). */
  protected findOption(segment: Buffer): number | string {
    const { blankOption, path } = this;
    // Without addresses, only the ports tell the two directions apart, and an echo of our own segment would pass.
    if (path.udpPort !== 0 && path.localPort === path.remotePort) return 'badAddress';
    const headerLength = headerLengthOf(segment);
    const cursor = new OptionCursor(segment).reset(segment, HEADER_BYTES, headerLength, headerLength);
    let optionAt: number | undefined;
    while (cursor.next()) {
      if (cursor.codepoint !== MD5_KIND && cursor.codepoint !== TCP_AO_KIND) continue;
      if (
        optionAt !== undefined ||
        cursor.codepoint !== blankOption[0] ||
        cursor.length !== blankOption.length
      )
        return 'badSignature';
      optionAt = cursor.at;
    }
    return cursor.malformed ? 'malformedOption' : (optionAt ?? 'noSignature');
  }
}

export interface SignatureKind<Keys> {
  /** The name of the setting. */
  readonly name: string;
  readonly blankOption: Buffer;
  /** Checks the setting for one peer. */
  parse(setting: unknown): Keys;
  createSigner(path: Path, keys: Keys): SigningSession;
}

/** The extension that gives each connection its signer. */
export class Signature<Keys> implements Extension {
  readonly name: string;
  readonly keeps = 'nothing';
  /** Both are reserved, since a segment that has both options is dropped. */
  readonly codepoints = [MD5_KIND, TCP_AO_KIND];
  readonly synBytes: number;
  readonly #keysFor: (path: Path) => Keys | undefined;

  /** Only a server has `report`, which is told of errors in the application's function. */
  constructor(
    private readonly kind: SignatureKind<Keys>,
    setting: unknown,
    private readonly report: ((error: unknown) => void) | undefined,
  ) {
    this.name = kind.name;
    this.synBytes = kind.blankOption.length;
    if (typeof setting !== 'function') {
      const keys = kind.parse(setting);
      this.#keysFor = () => keys;
      return;
    }
    if (!report) throw secretError(kind.name, 'given directly on a client. Only a server takes a function');
    this.#keysFor = ({ remote, scope }) => {
      const forPeer: unknown = setting(formatAddress(remote, scope)) ?? undefined;
      return forPeer === undefined ? undefined : kind.parse(forPeer);
    };
  }

  offer(context: HandshakeContext): Negotiation | undefined {
    const { host, path } = context;
    host.engine.writer.signWith(path, this.kind.createSigner(path, this.#keysFor(path) as Keys));
    return this.resume(context);
  }

  authenticate(segment: Segment, { host, path }: HandshakeContext): string | undefined {
    const { writer } = host.engine;
    let keys: Keys | undefined;
    try {
      keys = this.#keysFor(path);
      if (keys !== undefined && writer.signerOf(path))
        throw secretError('md5Key', 'without a key for a peer that "tcpAo" has keys for (RFC 5925 8)');
    } catch (error) {
      this.report?.(error);
      return 'keyLookupFailed';
    }
    if (keys === undefined) return undefined;
    const signer = this.kind.createSigner(path, keys);
    writer.signWith(path, signer);
    return signer.verify(segment.wireBytes());
  }

  answer(_syn: Segment, context: HandshakeContext): Negotiation | undefined {
    return this.resume(context);
  }

  /** A SYN cookie need record nothing, since the signer is made again for the final ACK. */
  resume({ host, path }: HandshakeContext): Negotiation | undefined {
    const session = host.engine.writer.signerOf(path);
    if (!(session instanceof SigningSession) || session.blankOption !== this.kind.blankOption)
      return undefined;
    return {
      extension: this,
      compose: (draft) => void draft.options.push(session.blankOption),
      conclude: () => ({ session }),
    };
  }
}
