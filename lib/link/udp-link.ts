import { getSystemErrorName } from 'node:util';
import type { Engine } from '../engine/engine';
import { systemError } from '../util/errors';
import { checkBoolean, checkInteger, checkKeys } from '../util/validate';
import type { LinkUser, PortReuse } from './link';
import { SocketLink } from './socket-link';

export interface UdpLinkOptions {
  type: 'udp';
  /** The UDP port to bind. Default: any free one, which `stack.udpPort` gives. */
  port?: number;
  /** The UDP port that `connect` sends to. Default: the same as ours. */
  peerPort?: number;
  /** Shares `port` with other stacks that set this too. The kernel spreads the peers among them. */
  reusePort?: boolean;
  /** False turns UDP_SEGMENT and UDP_GRO off. */
  offload?: boolean;
}

/** Carries each segment in a UDP datagram, which needs no privilege. */
export class UdpLink extends SocketLink {
  readonly port: number;
  readonly peerUdpPort: number;
  readonly encapsulationBytes = 8;
  readonly portReuse: PortReuse;

  constructor(engine: Engine, user: LinkUser, options: UdpLinkOptions) {
    super(engine, user);
    checkKeys('link', options, ['type', 'port', 'peerPort', 'reusePort', 'offload']);
    const port = checkInteger('link.port', options.port ?? 0, 0, 0xffff);
    if (options.peerPort !== undefined) checkInteger('link.peerPort', options.peerPort, 1, 0xffff);
    const reusePort = checkBoolean('link.reusePort', options.reusePort ?? false);
    const offload = checkBoolean('link.offload', options.offload ?? true);
    this.portReuse = reusePort ? 'byDefault' : 'never';
    this.port = engine.native.openUdp(this.receiveArea, this.onBatch, port, reusePort, offload);
    if (this.port < 0) {
      const fix = 'the UDP link cannot bind this port. Choose another link.port, or 0 for any free one.';
      throw systemError(getSystemErrorName(this.port), 'bind', { address: '::', port }, fix);
    }
    this.peerUdpPort = options.peerPort ?? this.port;
  }
}
