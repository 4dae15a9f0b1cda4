import { readFileSync } from 'node:fs';
import { getSystemErrorName } from 'node:util';
import { ReserveFlag } from '../engine/layout';
import type { ScopedAddress } from '../packet/address';
import { systemError } from '../util/errors';
import { SocketLink } from './socket-link';

const HOW_TO_GET_PRIVILEGE =
  'needs CAP_NET_RAW. Run as root, or grant it: "AmbientCapabilities=CAP_NET_RAW" under systemd, ' +
  '"--cap-add NET_RAW" in Docker, or "setcap cap_net_raw+ep" on the node binary (node then ignores ' +
  'NODE_OPTIONS and NODE_EXTRA_CA_CERTS). Between two widetcp stacks, the UDP link needs no privilege: ' +
  "createStack({ link: { type: 'udp' } }).";

// These are the state numbers that /proc/net/tcp shows.
const TIME_WAIT = '06';
const LISTEN = '0A';

/** Whether the kernel's connections on `port` have all ended. A listener needs no check: bind refuses it. */
function kernelOnlyWaitsOn(port: number): boolean {
  const suffix = `:${port.toString(16).toUpperCase().padStart(4, '0')}`;
  const sockets = ['tcp', 'tcp6']
    .flatMap((table) => {
      try {
        return readFileSync(`/proc/self/net/${table}`, 'latin1').split('\n');
      } catch {
        return [];
      }
    })
    .map((line) => line.trim().split(/\s+/))
    .filter(([, local]) => local?.endsWith(suffix));
  const states = sockets.map(([, , , state]) => state);
  return states.includes(TIME_WAIT) && states.every((state) => state === TIME_WAIT || state === LISTEN);
}

/** A link on the host's own addresses, whose ports the kernel's TCP could also want. */
export abstract class HostLink extends SocketLink {
  readonly peerUdpPort = 0;
  readonly encapsulationBytes = 0;
  readonly natKeepAlive = 0;

  // SO_REUSEADDR alone would also pass the kernel's live connections, whose segments we would then reset.
  override reserve(local: ScopedAddress, port: number, flags: number): string | undefined {
    const error = super.reserve(local, port, flags & ~ReserveFlag.PastTimeWait);
    const mayPass =
      error === 'EADDRINUSE' && (flags & ReserveFlag.PastTimeWait) !== 0 && kernelOnlyWaitsOn(port);
    return mayPass ? super.reserve(local, port, flags) : error;
  }
}

/** Throws if `result`, from opening the link called `type`, is an error. */
export function checkOpened(type: string, result: number, advice: Record<string, string> = {}): void {
  if (result >= 0) return;
  const code = getSystemErrorName(result);
  const denied = code === 'EPERM' || code === 'EACCES';
  throw systemError(code, 'socket', {}, denied ? `the ${type} link ${HOW_TO_GET_PRIVILEGE}` : advice[code]);
}
