// AES-CMAC (RFC 4493), which Node's own crypto module lacks. This file is loaded only for a TCP-AO key that needs it.
import { cmac } from '@noble/ciphers/aes.js';

export function aesCmac(key: Uint8Array, parts: readonly Uint8Array[]): Uint8Array {
  const mac = cmac.create(key);
  for (const part of parts) mac.update(part);
  return mac.digest();
}
