import { createHmac } from 'node:crypto';

/** Keeps the extensions' uses of the stack's cookie key apart. */
export const enum KeyUse {
  EchoCookie,
  EchoCookieIsn,
  FastOpen,
  TcpctIsn,
  TcpctClock,
}

/** HMAC-SHA-256 over 32-bit words, and then bytes. */
export function mac(key: Buffer, words: readonly number[], bytes: Buffer): Buffer {
  const head = Buffer.allocUnsafe(4 * words.length);
  for (let index = 0; index < words.length; index++) head.writeInt32BE(words[index] | 0, 4 * index);
  return createHmac('sha256', key).update(head).update(bytes).digest();
}
