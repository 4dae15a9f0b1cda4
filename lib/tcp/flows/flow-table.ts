import type { Engine } from '../../engine/engine';
import { FlowField, FlowMode } from '../../engine/layout';
import type { Path } from '../../packet/address';
import type { TimerHeap } from '../../util/timer-heap';
import type { Flow } from './flow';
import type { PortTable } from './port-table';

/** Holds every control block of a stack. C++ maps each path to a slot, which is an index into this table. */
export class FlowTable {
  /** One row of `FlowField` words for each slot, which C++ reads. The array is replaced when the table grows. */
  records = new Int32Array(64 * FlowField.Words);
  size = 0;
  /** How many of the flows are in TIME-WAIT. */
  timeWaits = 0;
  /** This changes whenever a slot gets or loses its path, which makes the slots in a batch's events stale. */
  version = 0;
  private readonly flows: (Flow | undefined)[] = [];
  private readonly freeSlots: number[] = [];

  constructor(
    private readonly engine: Engine,
    private readonly ports: PortTable,
    private readonly timers: TimerHeap,
  ) {
    engine.native.setFlows(this.records);
  }

  at(slot: number): Flow | undefined {
    return slot < 0 ? undefined : this.flows[slot];
  }

  find(path: Path): Flow | undefined {
    return this.at(this.engine.about(path).findFlow());
  }

  all(): Flow[] {
    return this.flows.filter((flow) => flow !== undefined);
  }

  /** Adds a flow whose port is already bound. It takes over the slot of any `predecessor`, which has the same path. */
  add(flow: Flow, predecessor?: Flow): void {
    if (predecessor) {
      flow.slot = predecessor.slot;
      this.retire(predecessor);
      if (flow.state === 'TIME-WAIT') this.ports.onVacated(flow.path);
    } else {
      flow.slot = this.freeSlots.pop() ?? this.newSlot();
      this.engine.about(flow.path).addFlow(flow.slot);
      this.ports.hold(flow.path.localPort);
      this.size++;
      this.version++;
    }
    if (flow.state === 'TIME-WAIT') this.timeWaits++;
    this.flows[flow.slot] = flow;
    this.records.fill(0, flow.slot * FlowField.Words, (flow.slot + 1) * FlowField.Words);
  }

  remove(flow: Flow): void {
    if (flow.slot < 0) return;
    this.flows[flow.slot] = undefined;
    this.freeSlots.push(flow.slot);
    this.retire(flow);
    this.engine.about(flow.path).removeFlow();
    this.ports.onVacated(flow.path);
    this.ports.letGo(flow.path.localPort);
    this.size--;
    this.version++;
  }

  /**
   * Has C++ send a reset at `seq` if the thread is terminated. This is for a flow that is never predicted, and whose
   * peer may take it for open.
   */
  oweReset(flow: Flow, seq: number): void {
    const row = flow.slot * FlowField.Words;
    this.records[row + FlowField.Mode] = FlowMode.OwesReset;
    this.records[row + FlowField.SndUna] = seq;
    this.records[row + FlowField.SndNxt] = seq;
  }

  private retire(flow: Flow): void {
    if (flow.state === 'TIME-WAIT') this.timeWaits--;
    flow.slot = -1;
    this.timers.cancel(flow);
  }

  private newSlot(): number {
    const slot = this.flows.length;
    if (slot * FlowField.Words === this.records.length) {
      const grown = new Int32Array(2 * this.records.length);
      grown.set(this.records);
      this.engine.native.setFlows(grown);
      this.records = grown;
    }
    return slot;
  }
}
