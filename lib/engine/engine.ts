// This folder is the boundary between TypeScript and C++. Packets cross it in batches through shared memory, whose
// layout and terms are explained in layout.ts. Start with `Engine`. The protocol reads what has arrived through a
// `Segment`, and queues what it sends through a `SegmentWriter`.
import { markAsUntransferable } from 'node:worker_threads';
import type { Path } from '../packet/address';
import { NO_BYTES } from '../packet/header';
import type { Codepoint } from '../packet/options';
import { createNativeEngine, type NativeEngine, type Payloads, type SharedMemory } from './addon';
import { BlockPool } from './block-pool';
import { Capacity, Counter, EventField, MarkField, TapRecord } from './layout';
import { writePath } from './path-row';
import { Segment } from './segment';
import { SegmentWriter } from './segment-writer';

const DROP_COUNTERS: readonly [Counter, string][] = [
  [Counter.Truncated, 'truncated'],
  [Counter.BadIpHeader, 'badIpHeader'],
  [Counter.NotTcp, 'notTcp'],
  [Counter.Fragment, 'fragment'],
  [Counter.BadAddress, 'badAddress'],
  [Counter.BadChecksum, 'badChecksum'],
  [Counter.BadDataOffset, 'badDataOffset'],
  [Counter.SendQueueFull, 'sendQueueFull'],
  [Counter.SendFailed, 'sendFailed'],
  [Counter.NeighbourUnresolved, 'neighbourUnresolved'],
  [Counter.IpsecPolicy, 'ipsecPolicy'],
];

const NO_PAYLOADS: Payloads = [];

/** A stack's native half, and the memory that the two halves share. */
export class Engine {
  readonly memory: SharedMemory = {
    counters: new Float64Array(Counter.Count),
    events: new Int32Array(Capacity.BatchSegments * EventField.Words),
    marks: new Int32Array(Capacity.BatchSegments * MarkField.Words),
    commands: new Int32Array(Capacity.CommandWords),
    commandOptions: Buffer.allocUnsafeSlow(Capacity.CommandOptionBytes),
    reserved: new Int32Array(Capacity.ReservedCodepoints),
    scratch: new Int32Array(Capacity.ScratchWords),
  };
  readonly native: NativeEngine;
  readonly writer: SegmentWriter;
  readonly blocks: BlockPool;
  private readonly segment: Segment;

  constructor(key: Uint8Array, reserved: readonly Codepoint[]) {
    this.memory.reserved.set(reserved);
    this.native = createNativeEngine(this.memory, key);
    this.writer = new SegmentWriter(this.native, this.memory);
    this.blocks = new BlockPool(this.native);
    this.segment = new Segment(this.memory);
  }

  /** Puts `path` where the next native call will look for it. */
  about(path: Path): NativeEngine {
    writePath(this.memory.scratch, 0, path);
    return this.native;
  }

  forEachEvent(area: Buffer, payloads: Payloads, handler: { onEvent(segment: Segment): void }): void {
    const { segment } = this;
    const count = this.memory.counters[Counter.Events];
    // Transferring a buffer that several sockets share would take the others' bytes with it.
    if (count > 1 && payloads.length > 0) markAsUntransferable(payloads[0].buffer);
    segment.setBatch(area, payloads);
    for (let index = 0; index < count; index++) {
      segment.load(index);
      handler.onEvent(segment);
    }
    segment.setBatch(NO_BYTES, NO_PAYLOADS);
  }

  /** Visits the packets collected since the last call. */
  forEachTapped(visit: (packet: Buffer, outbound: boolean) => void): void {
    const records = this.native.takeTapped() ?? NO_BYTES;
    for (let at = 0; at < records.length; ) {
      const word = records.readUInt32LE(at);
      const start = at + TapRecord.HeaderBytes;
      at = start + (word & (TapRecord.Outbound - 1));
      visit(records.subarray(start, at), (word & TapRecord.Outbound) !== 0);
    }
  }

  count(counter: Counter): number {
    return this.memory.counters[counter];
  }

  drops(): [reason: string, count: number][] {
    return DROP_COUNTERS.map(([counter, reason]) => [reason, this.count(counter)]);
  }
}
