import type { Path } from '../wire/address';
import { COOKIE_LIFETIME } from './syn-cookie';

const MAX_PATHS = 8192;
const MAX_PER_PATH = 4;

interface Closed {
  readonly iss: number;
  /** The sequence numbers that it used, the SYN's included. */
  readonly length: number;
  readonly until: number;
}

/**
 * The connections that a server has ended while it was sending SYN cookies (RFC 4987 3.6). Such a server cannot
 * reset every ACK that has no connection, since one may have overtaken the segment that returns a cookie. With this
 * it can still reset the peers that have not heard of an ending, and a repeated segment cannot open a connection twice.
 */
export class ClosedConnections {
  /** The newer of two generations is filled, and the older is then forgotten whole. */
  private newer = new Map<string, Closed[]>();
  private older = new Map<string, Closed[]>();

  add(path: Path, iss: number, length: number, now: number): void {
    if (this.newer.size === MAX_PATHS / 2) [this.older, this.newer] = [this.newer, new Map()];
    const key = keyOf(path);
    const closed = { iss, length, until: now + COOKIE_LIFETIME };
    this.newer.set(key, [closed, ...this.at(key)].slice(0, MAX_PER_PATH));
  }

  /** Whether `ack` acknowledges something that a closed connection on `path` sent. */
  has(path: Path, ack: number, now: number): boolean {
    if (this.newer.size === 0) return false;
    return this.at(keyOf(path)).some(
      ({ iss, length, until }) => now < until && (ack - iss - 1) >>> 0 < length,
    );
  }

  private at(key: string): Closed[] {
    return this.newer.get(key) ?? this.older.get(key) ?? [];
  }
}

function keyOf({ local, remote, remotePort, udpPort }: Path): string {
  return `${local.join()} ${remote.join()} ${remotePort} ${udpPort}`;
}
