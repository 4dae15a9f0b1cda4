import { debuglog } from 'node:util';
import type { TurnClock } from './clock';

const debug = debuglog('widetcp');
const DEBUG_INTERVAL = 1000;

/** What `stack.stats()` reports of the protocol. */
export class Counters {
  private readonly dropsByReason = new Map<string, number>();
  private retransmitted = 0;
  private pending = 0;
  private quietUntil = -Infinity;

  constructor(private readonly clock: TurnClock) {}

  get drops(): ReadonlyMap<string, number> {
    return this.dropsByReason;
  }

  get retransmits(): number {
    return this.retransmitted;
  }

  /** The handshakes that peers have begun and not finished, over all listeners. */
  get pendingHandshakes(): number {
    return this.pending;
  }

  drop(reason: string): void {
    const count = (this.dropsByReason.get(reason) ?? 0) + 1;
    this.dropsByReason.set(reason, count);
    if (!debug.enabled || this.clock.now < this.quietUntil) return;
    this.quietUntil = this.clock.now + DEBUG_INTERVAL;
    debug('dropped a segment: %s (%d so far)', reason, count);
  }

  addRetransmits(segments: number): void {
    this.retransmitted += segments;
  }

  addPendingHandshakes(change: 1 | -1): void {
    this.pending += change;
  }
}
