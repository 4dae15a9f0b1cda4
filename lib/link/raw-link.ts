import { readFileSync } from 'node:fs';
import { getSystemErrorName } from 'node:util';
import type { Engine } from '../engine/engine';
import { systemError } from '../util/errors';
import type { ScopedAddress } from '../wire/address';
import type { LinkUser } from './link';
import { SocketLink } from './socket-link';

const NO_PRIVILEGE =
  'the raw link needs CAP_NET_RAW. Run as root, or grant it: "AmbientCapabilities=CAP_NET_RAW" under systemd, ' +
  '"--cap-add NET_RAW" in Docker, or "setcap cap_net_raw+ep" on the node binary (node then ignores ' +
  'NODE_OPTIONS and NODE_EXTRA_CA_CERTS). Between two widetcp stacks, the UDP link needs no privilege: ' +
  "createStack({ link: { type: 'udp' } }).";

// As /proc/net/tcp shows them.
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

export class RawLink extends SocketLink {
  readonly peerUdpPort = 0;
  readonly encapsulationBytes = 0;

  constructor(engine: Engine, user: LinkUser) {
    super(engine, user);
    const result = engine.native.openRaw(this.receiveArea, this.onBatch);
    if (result >= 0) return;
    const code = getSystemErrorName(result);
    throw systemError(code, 'socket', {}, code === 'EPERM' || code === 'EACCES' ? NO_PRIVILEGE : undefined);
  }

  // SO_REUSEADDR alone would also pass the kernel's live connections, whose segments we would then reset.
  override reserve(local: ScopedAddress, port: number, pastTimeWait = false): string | undefined {
    const error = super.reserve(local, port);
    return error === 'EADDRINUSE' && pastTimeWait && kernelOnlyWaitsOn(port)
      ? super.reserve(local, port, true)
      : error;
  }
}
