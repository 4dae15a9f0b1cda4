// These functions choose the local address and port of an active open.
import { ReserveFlag, SegmentOwner } from '../../engine/layout';
import type { Route } from '../../link/link';
import {
  anyAddressLike,
  isLinkLocal,
  type Path,
  type ScopedAddress,
  sameAddress,
  withLocal,
} from '../../packet/address';
import { type Failure, hostFailure } from '../common/failure';
import type { Settings } from '../connection/settings';
import { TimeWait } from '../connection/time-wait';
import type { FlowServices } from '../flows/flow';

/** Nothing tells us when a flow that the host masquerades has ended, and left its path free. */
const ASK_OWNER_AGAIN_AFTER = 1000;

export interface Destination {
  readonly settings: Settings;
  readonly remotePort: number;
  readonly local: ScopedAddress | undefined;
  /** Zero asks for an ephemeral port. */
  readonly localPort: number;
}

/** Finds the route and the local address. The path that it returns has no local port yet. */
export function routeTo(
  host: FlowServices,
  destination: Destination,
  remote: ScopedAddress,
): { path: Path; route: Route } | Failure {
  const unbound: Path = {
    local: destination.local?.address ?? anyAddressLike(remote.address),
    remote: remote.address,
    localPort: 0,
    remotePort: destination.remotePort,
    udpPort: host.link.peerUdpPort,
    scope: remote.scope || (destination.local?.scope ?? 0),
  };
  const route = host.link.route(unbound);
  if (route === 'EADDRNOTAVAIL')
    return { code: route, local: { address: unbound.local, port: destination.localPort } };
  if (typeof route === 'string') return hostFailure(route);
  if (destination.remotePort === 0) return { code: 'ECONNREFUSED' };
  const scoped = route.scope === unbound.scope ? unbound : { ...unbound, scope: route.scope };
  return { path: withLocal(scoped, route.local, 0), route };
}

/** Gives `path` a local port. */
export function bindPath(
  { ports, flows, link, now }: FlowServices,
  { local, localPort, settings }: Destination,
  path: Path,
): Path | Failure {
  const locals = [{ address: path.local, scope: isLinkLocal(path.local) ? path.scope : 0 }];
  const freeAt = (port: number): number => {
    const bound = withLocal(path, path.local, port);
    const flow = flows.find(bound);
    if (flow) return flow instanceof TimeWait ? flow.reusableAt(settings) : Infinity;
    const owner = link.ownerOf(bound);
    return owner === SegmentOwner.Nat || owner === SegmentOwner.OtherStack
      ? now + ASK_OWNER_AGAIN_AFTER
      : -Infinity;
  };
  if (localPort !== 0) {
    const code =
      freeAt(localPort) <= now ? ports.bind(locals, localPort, ReserveFlag.PastTimeWait) : 'EADDRINUSE';
    return code
      ? { code, local: { address: local?.address ?? anyAddressLike(path.remote), port: localPort } }
      : withLocal(path, path.local, localPort);
  }
  const selfPort = sameAddress(path.local, path.remote) ? path.remotePort : 0;
  const port = ports.bindAny(locals, {
    path,
    // The settings decide which TIME-WAITs can be reused.
    key: () =>
      `${path.local} ${path.remote}%${path.scope} ${path.remotePort} ${settings.timestamps} ${settings.extensions.map(({ name }) => name)}`,
    usableAt: (candidate) => (candidate === selfPort ? Infinity : freeAt(candidate)),
  });
  return typeof port === 'string' ? { code: port } : withLocal(path, path.local, port);
}
