import { type Address, ANY_V6, type Path, sameAddress } from '../packet/address';
import { PathField } from './layout';

function readAddress(words: Int32Array, at: number): Address {
  return [words[at], words[at + 1], words[at + 2], words[at + 3]];
}

function writeAddress(words: Int32Array, at: number, address: Address): void {
  words[at] = address[0];
  words[at + 1] = address[1];
  words[at + 2] = address[2];
  words[at + 3] = address[3];
}

/** Most flows have the same local address, and can share one copy of it. */
let lastLocal = ANY_V6;

export function readLocal(words: Int32Array, row: number): Address {
  const local = readAddress(words, row + PathField.Local);
  if (!sameAddress(local, lastLocal)) lastLocal = local;
  return lastLocal;
}

export function readPath(words: Int32Array, row: number): Path {
  const ports = words[row + PathField.Ports];
  return {
    local: readLocal(words, row),
    remote: readAddress(words, row + PathField.Remote),
    localPort: ports >>> 16,
    remotePort: ports & 0xffff,
    udpPort: words[row + PathField.UdpPort],
    scope: words[row + PathField.Scope],
  };
}

export function writePath(words: Int32Array, row: number, path: Path): void {
  writeAddress(words, row + PathField.Local, path.local);
  writeAddress(words, row + PathField.Remote, path.remote);
  words[row + PathField.Ports] = (path.localPort << 16) | path.remotePort;
  words[row + PathField.UdpPort] = path.udpPort;
  words[row + PathField.Scope] = path.scope;
}
