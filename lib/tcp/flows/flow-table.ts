import type { Engine } from '../../engine/engine';
import { FlowField, FlowMode } from '../../engine/layout';
import type { Path } from '../../packet/address';
import type { TimerHeap } from '../../util/timer-heap';
import type { Flow } from './flow';
import type { PortTable } from './port-table';

/** Every control block of a stack, by the slot that C++ finds for a path. */
export class FlowTable {
  /** One FlowField row per slot. Replaced when the table grows. */
  records = new Int32Array(64 * FlowField.Words);
  size = 0;
  /** How many of the flows are in TIME-WAIT. */
  timeWaits = 0;
  /** Changes whenever a slot gets or loses its path. */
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

  /** The flow's port must be bound. It takes the slot of `predecessor`, which has the same path. */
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

  /** For a flow that is never predicted, and whose peer may take it for open. */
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
