import type { Engine } from '../engine/engine';
import { checkOpened, HostLink } from './host-link';
import type { LinkUser } from './link';

/** Sends and receives segments through raw IP sockets, so the host's routing and firewall apply to them. */
export class RawLink extends HostLink {
  readonly portReuse = 'never';

  constructor(engine: Engine, user: LinkUser) {
    super(engine, user);
    checkOpened('raw', engine.native.openRaw(this.receiveArea, this.onBatch));
  }
}
