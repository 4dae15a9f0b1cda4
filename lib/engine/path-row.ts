import { type Address, ANY_V6, type Path, sameAddress } from '../packet/address';
import { PathField } from './layout';

function readAddress(words: Int32Array, at: number): Address {
  return [words[at], words[at + 1], words[at + 2], words[at + 3]];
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
  const { local, remote } = path;
  for (let word = 0; word < 4; word++) {
    words[row + PathField.Local + word] = local[word];
    words[row + PathField.Remote + word] = remote[word];
  }
  words[row + PathField.Ports] = (path.localPort << 16) | path.remotePort;
  words[row + PathField.UdpPort] = path.udpPort;
  words[row + PathField.Scope] = path.scope;
}
