import { getSystemErrorName } from 'node:util';
import type { Engine } from '../engine/engine';
import { Offload, SegmentOwner } from '../engine/layout';
import type { Path } from '../packet/address';
import { MAX_TIMEOUT } from '../util/clock';
import { isClusterWorker } from '../util/cluster-worker';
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
  /** Shares `port` with other stacks that set this too. It is the default for a fixed port in a node:cluster worker. */
  reusePort?: boolean;
  /** False turns UDP_SEGMENT and UDP_GRO off. */
  offload?: boolean;
  /** How often to probe each connected peer, so that a NAT keeps its mapping. In milliseconds; zero turns it off. */
  natKeepAlive?: number;
}

/** RFC 8085 3.5 asks for no shorter an interval. */
const NAT_KEEP_ALIVE = 15_000;

/** Carries each segment in a UDP datagram, which needs no privilege. */
export class UdpLink extends SocketLink {
  readonly port: number;
  readonly peerUdpPort: number;
  readonly encapsulationBytes = 8;
  readonly portReuse: PortReuse;
  readonly natKeepAlive: number;
  private readonly wantsOffload: boolean;

  constructor(engine: Engine, user: LinkUser, options: UdpLinkOptions) {
    super(engine, user);
    checkKeys('link', options, ['type', 'port', 'peerPort', 'reusePort', 'offload', 'natKeepAlive']);
    const port = checkInteger('link.port', options.port ?? 0, 0, 0xffff);
    if (options.peerPort !== undefined) checkInteger('link.peerPort', options.peerPort, 1, 0xffff);
    const reusePort = checkBoolean('link.reusePort', options.reusePort ?? (port !== 0 && isClusterWorker()));
    this.wantsOffload = checkBoolean('link.offload', options.offload ?? true);
    this.natKeepAlive = checkInteger(
      'link.natKeepAlive',
      options.natKeepAlive ?? NAT_KEEP_ALIVE,
      0,
      MAX_TIMEOUT,
    );
    this.portReuse = reusePort ? 'byDefault' : 'never';
    this.port = engine.native.openUdp(this.receiveArea, this.onBatch, port, reusePort, this.wantsOffload);
    if (this.port < 0) {
      const fix = 'the UDP link cannot bind this port. Choose another link.port, or 0 for any free one.';
      throw systemError(getSystemErrorName(this.port), 'bind', { address: '::', port }, fix);
    }
    this.peerUdpPort = options.peerPort ?? this.port;
  }

  override ownerOf(path: Path): SegmentOwner {
    return this.portReuse === 'never' ? SegmentOwner.Us : this.engine.about(path).ownerOf();
  }

  override offloadFor(path: Path): Offload {
    return this.wantsOffload ? super.offloadFor(path) : Offload.TurnedOff;
  }
}
