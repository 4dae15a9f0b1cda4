import type { Path } from '../../packet/address';
import { COOKIE_LIFETIME } from '../common/secrets';
import type { SendSequence } from '../flows/port-table';

const MAX_PATHS = 8192;
const MAX_PER_PATH = 4;

interface Closed extends SendSequence {
  readonly until: number;
}

/**
 * The connections that a server has ended while it was sending SYN cookies (RFC 4987 3.6). Such a server cannot
 * reset every ACK that has no connection, since one may have overtaken the segment that returns a cookie. With this
 * it can still reset the peers that have not heard of an ending, and a repeated segment cannot open a connection twice.
 */
export class ClosedConnections {
  /** Entries go into the newer of two generations. When that is full, the older one is dropped whole. */
  private newer = new Map<string, Closed[]>();
  private older = new Map<string, Closed[]>();

  add(path: Path, sequence: SendSequence, now: number): void {
    if (this.newer.size === MAX_PATHS / 2) [this.older, this.newer] = [this.newer, new Map()];
    const key = keyOf(path);
    const closed = { ...sequence, until: now + COOKIE_LIFETIME };
    this.newer.set(key, [closed, ...this.at(key)].slice(0, MAX_PER_PATH));
  }

  /** Whether `ack` returns the cookie of a closed connection on `path`. */
  hadCookie(path: Path, ack: number, now: number): boolean {
    return (
      this.newer.size > 0 &&
      this.at(keyOf(path)).some(({ iss, until }) => now < until && ack === ((iss + 1) | 0))
    );
  }

  /** Whether `ack` lies between the SND.UNA of a closed connection on `path` and the furthest that it sent. */
  awaited(path: Path, ack: number, now: number): boolean {
    return (
      this.newer.size > 0 &&
      this.at(keyOf(path)).some(
        ({ sndUna, sndMax, until }) => now < until && (ack - sndUna) >>> 0 <= (sndMax - sndUna) >>> 0,
      )
    );
  }

  private at(key: string): Closed[] {
    return this.newer.get(key) ?? this.older.get(key) ?? [];
  }
}

function keyOf({ local, remote, remotePort, udpPort, scope }: Path): string {
  return `${local.join()} ${remote.join()} ${remotePort} ${udpPort} ${scope}`;
}
