import { Timer } from '../../util/timer-heap';
import { Connection } from '../connection/connection';
import type { FlowServices } from '../flows/flow';

/**
 * Keeps the mappings of NATs on the UDP link's paths. A NAT forgets an idle UDP flow much sooner than a TCP one, and
 * Linux may do so after 30 seconds. All the connections to one peer share a UDP flow, so a probe on one serves them
 * all. The probe draws an ACK, which covers a NAT that counts only outbound packets (RFC 4787 4.3), at either end.
 */
export class NatKeepAlive extends Timer {
  constructor(
    private readonly host: Pick<FlowServices, 'flows' | 'scheduler'>,
    private readonly interval: number,
  ) {
    super();
  }

  /** Call when there may be a connection. It does nothing if the timer is running. */
  start(): void {
    const { timers, now } = this.host.scheduler;
    timers.fireBy(this, now + this.interval);
  }

  onTimer(): void {
    const probed = new Set<string>();
    for (const flow of this.host.flows.all()) {
      if (!(flow instanceof Connection) || flow.isHalfSynchronized) continue;
      const { local, remote, scope, udpPort } = flow.path;
      const peer = `${local} ${remote}%${scope} ${udpPort}`;
      if (!probed.has(peer)) flow.probe();
      probed.add(peer);
    }
    if (probed.size > 0) this.start();
  }
}
