// The message authentication code from which extensions make their cookies.
import type { Services } from '../tcp/extension';

/** Keeps the extensions' uses of the stack's cookie key apart. */
export const enum KeyUse {
  EchoCookie,
  EchoCookieIsn,
  FastOpen,
  TcpctIsn,
  TcpctClock,
}

export const MAC_KEY_BYTES = 16;

/** Returns `length` bytes of SipHash over `words` and then `bytes`. A shorter result is the start of a longer one. */
export function mac(
  { engine }: Services,
  key: Buffer,
  words: readonly number[],
  bytes: Buffer,
  length: number,
): Buffer {
  const message = Buffer.allocUnsafe(1 + 4 * words.length + bytes.length);
  for (let index = 0; index < words.length; index++) message.writeInt32BE(words[index] | 0, 1 + 4 * index);
  message.set(bytes, 1 + 4 * words.length);
  const result = Buffer.allocUnsafe(length);
  engine.native.sign(key, message, result);
  return result;
}
