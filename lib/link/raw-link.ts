import type { Engine } from '../engine/engine';
import { OffloadSetting } from '../engine/layout';
import { invalidValue } from '../util/errors';
import { checkKeys } from '../util/validate';
import { checkOpened, HostLink } from './host-link';
import type { LinkUser } from './link';

export interface RawLinkOptions {
  type: 'raw';
  /**
   * Whether bulk data leaves as GSO frames, which pass by the IP layer. `'auto'`, the default, allows that only where
   * the host is known to have no firewall rule or IPsec policy. `true` is your word that no output rule matters.
   */
  offload?: 'auto' | boolean;
}

const OFFLOAD_SETTINGS = new Map<unknown, OffloadSetting>([
  ['auto', OffloadSetting.Auto],
  [true, OffloadSetting.Always],
  [false, OffloadSetting.Never],
]);

/** Sends and receives segments through raw IP sockets, so the host's routing and firewall apply to them. */
export class RawLink extends HostLink {
  readonly portReuse = 'onRequest';

  constructor(engine: Engine, user: LinkUser, options: RawLinkOptions) {
    super(engine, user);
    checkKeys('link', options, ['type', 'offload']);
    const offload = OFFLOAD_SETTINGS.get(options.offload ?? 'auto');
    if (offload === undefined) throw invalidValue('link.offload', "'auto', true or false", options.offload);
    checkOpened('raw', engine.native.openRaw(this.receiveArea, this.onBatch, offload));
  }
}
