import { networkInterfaces } from 'node:os';
import type { Engine } from '../engine/engine';
import { SegmentOwner } from '../engine/layout';
import type { Path } from '../packet/address';
import { checkBoolean, checkKeys, checkString } from '../util/validate';
import { checkOpened, HostLink } from './host-link';
import type { LinkUser, PortReuse } from './link';

export interface PacketLinkOptions {
  type: 'packet';
  /** The name of an Ethernet interface, such as 'eth0'. */
  interface: string;
  /** The default for the `reusePort` of this stack's servers. */
  reusePort?: boolean;
}

const FIRST_USUAL_CLIENT_PORT = 32768;

/** Sends and receives Ethernet frames on one interface, through packet sockets, which allow segmentation offload. */
export class PacketLink extends HostLink {
  readonly portReuse: PortReuse;

  constructor(engine: Engine, user: LinkUser, options: PacketLinkOptions) {
    super(engine, user);
    checkKeys('link', options, ['type', 'interface', 'reusePort']);
    const name = checkString('link.interface', options.interface);
    this.portReuse = checkBoolean('link.reusePort', options.reusePort ?? false) ? 'byDefault' : 'onRequest';
    checkOpened('packet', engine.native.openPacket(this.receiveArea, this.onBatch, name), {
      get ENODEV() {
        return `there is no interface '${name}'. Set link.interface to one of ${Object.keys(networkInterfaces()).join(', ')}.`;
      },
      ENOTSUP: `'${name}' is not an Ethernet interface. Use link: { type: 'raw' } there.`,
      EAFNOSUPPORT:
        'the packet link needs the address families AF_PACKET and AF_NETLINK. Allow both, or use the raw link.',
    });
  }

  override ownerOf(path: Path): SegmentOwner {
    const owner = this.engine.about(path).ownerOf();
    // Masquerade keeps a client's own port where it can, and that is an ephemeral one.
    return owner === SegmentOwner.Unknown && path.localPort < FIRST_USUAL_CLIENT_PORT
      ? SegmentOwner.Us
      : owner;
  }
}
