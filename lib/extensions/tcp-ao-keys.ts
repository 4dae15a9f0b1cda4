// The Master Key Tuples of TCP-AO (RFC 5925 3.1), and their algorithms (RFC 5926).
import { createHmac } from 'node:crypto';
import { checkBoolean, checkChoice, checkInteger } from '../util/validate';
import { parseSecret, secretError } from './signature';

export type TcpAoAlgorithm = 'hmac-sha-1-96' | 'aes-128-cmac-96';

export interface TcpAoKey {
  /** The KeyID in the segments that we sign with this key, from 0 to 255. It is the peer's `recvId`. */
  sendId: number;
  /** The KeyID in the segments that the peer signs with it. */
  recvId: number;
  secret: string | Uint8Array;
  algorithm: TcpAoAlgorithm;
  /** False leaves the other options unsigned. Both ends must agree. */
  includeOptions?: boolean;
}

export interface TcpAoOptions {
  /** The first key signs the SYN, and is the one that the peer is asked to use. */
  keys: readonly TcpAoKey[];
  /** Acts on ICMP errors after the handshake, though nothing signs them (RFC 5925 7.8). */
  acceptIcmp?: boolean;
}

type Mac = (key: Uint8Array, parts: readonly Uint8Array[]) => Uint8Array;

export const MAC_BYTES = 12;
const AES_KEY_BYTES = 16;
/** The counter and the label that begin the input of both KDFs (RFC 5926 3.1.1). */
const KDF_PREFIX = Buffer.from('\x01TCP-AO', 'latin1');

const hmacSha1: Mac = (key, parts) => {
  const hmac = createHmac('sha1', key);
  for (const part of parts) hmac.update(part);
  return hmac.digest();
};

const loadAesCmac = (): typeof import('./aes-cmac') => require('../extensions/aes-cmac');

/** Checks that `value` is an object with no other fields than `names`, without showing what it holds. */
function checkFields(name: string, value: unknown, names: readonly string[]): void {
  const expected = `an object with the fields ${names.join(', ')}`;
  if (typeof value !== 'object' || value === null || Array.isArray(value) || ArrayBuffer.isView(value))
    throw secretError(name, expected, 'ERR_INVALID_ARG_TYPE');
  const unknown = Object.keys(value).find((key) => !names.includes(key));
  if (unknown !== undefined) throw secretError(name, `${expected}. It has "${unknown}"`);
}

export class MasterKey {
  readonly sendId: number;
  readonly recvId: number;
  readonly algorithm: TcpAoAlgorithm;
  readonly includeOptions: boolean;
  readonly #secret: Uint8Array;
  readonly #mac: Mac;

  constructor(name: string, key: TcpAoKey) {
    checkFields(name, key, ['sendId', 'recvId', 'secret', 'algorithm', 'includeOptions']);
    this.sendId = checkInteger(`${name}.sendId`, key.sendId, 0, 255);
    this.recvId = checkInteger(`${name}.recvId`, key.recvId, 0, 255);
    this.algorithm = checkChoice(`${name}.algorithm`, key.algorithm, ['hmac-sha-1-96', 'aes-128-cmac-96']);
    this.includeOptions = checkBoolean(`${name}.includeOptions`, key.includeOptions ?? true);
    const secret = parseSecret(`${name}.secret`, key.secret);
    const isAes = this.algorithm === 'aes-128-cmac-96';
    this.#mac = isAes ? loadAesCmac().aesCmac : hmacSha1;
    // RFC 5926 3.1.1.2 makes an AES key of a secret that has any other length.
    this.#secret =
      isAes && secret.length !== AES_KEY_BYTES ? this.#mac(Buffer.alloc(AES_KEY_BYTES), [secret]) : secret;
  }

  /** Whether `other` is another key under one of the same IDs. */
  conflictsWith(other: MasterKey): boolean {
    if (other.sendId !== this.sendId && other.recvId !== this.recvId) return false;
    const fields = ['sendId', 'recvId', 'algorithm', 'includeOptions'] as const;
    return (
      fields.some((name) => other[name] !== this[name]) || Buffer.compare(other.#secret, this.#secret) !== 0
    );
  }

  /** The KDF. One round gives all the bits that either algorithm needs (RFC 5926 3.1.1). */
  deriveTrafficKey(context: Buffer): Uint8Array {
    const outputBits = this.algorithm === 'aes-128-cmac-96' ? 128 : 160;
    return this.#mac(this.#secret, [KDF_PREFIX, context, Uint8Array.of(0, outputBits)]);
  }

  macOf(trafficKey: Uint8Array, message: readonly Uint8Array[]): Uint8Array {
    return this.#mac(trafficKey, message).subarray(0, MAC_BYTES);
  }
}

/** `usesEdo` says that the connection may have extension areas. */
export function parseKeys(name: string, keys: readonly TcpAoKey[], usesEdo: boolean): MasterKey[] {
  if (!Array.isArray(keys) || keys.length === 0) throw secretError(name, 'an array of at least one key');
  const parsed = Array.from(keys, (key, index) => new MasterKey(`${name}[${index}]`, key));
  for (const id of ['sendId', 'recvId'] as const)
    if (new Set(parsed.map((key) => key[id])).size < parsed.length)
      throw secretError(name, `keys that each have a ${id} of their own (RFC 5925 3.1)`);
  if (usesEdo && parsed.some(({ includeOptions }) => !includeOptions))
    throw secretError(
      name,
      "without includeOptions: false beside optionSpace 'edo', since the option that says where the data begins must be signed",
    );
  return parsed;
}

export interface TcpAoSettings {
  readonly keys: readonly MasterKey[];
  readonly acceptIcmp: boolean;
  readonly usesEdo: boolean;
}

export function parseTcpAo(setting: unknown, usesEdo: boolean): TcpAoSettings {
  checkFields('tcpAo', setting, ['keys', 'acceptIcmp']);
  const { keys, acceptIcmp = false } = setting as TcpAoOptions;
  return {
    keys: parseKeys('tcpAo.keys', keys, usesEdo),
    acceptIcmp: checkBoolean('tcpAo.acceptIcmp', acceptIcmp),
    usesEdo,
  };
}
