import { debuglog } from 'node:util';
import type { Payloads } from '../../engine/addon';
import type { Engine } from '../../engine/engine';
import type { Segment } from '../../engine/segment';
import type { Link, LinkUser } from '../../link/link';
import { ipHeaderBytes, type Path } from '../../packet/address';
import { Flag, HEADER_BYTES } from '../../packet/header';
import { TIMESTAMPS_BYTES } from '../../packet/options';
import type { Clock } from '../../util/clock';
import { PeerCache } from '../common/peer-cache';
import { Secrets } from '../common/secrets';
import type { Limits } from '../connection/settings';
import { FlowTable } from '../flows/flow-table';
import { PortTable } from '../flows/port-table';
import { Scheduler } from '../flows/scheduler';

const debug = debuglog('widetcp');

export interface HostOptions {
  readonly engine: Engine;
  readonly clock: Clock;
  readonly limits: Limits;
  readonly fastPath: boolean;
  /** Set if other stacks have the same cookie key: what to add to the clock to get their time. */
  readonly sharedCookieEpoch: number | undefined;
  openLink(user: LinkUser): Link;
  /** Called when packets may have gone in or out. */
  onTraffic(): void;
}

/** What all the connections of a stack share, and the place where segments find theirs. */
export class Host implements LinkUser {
  readonly engine: Engine;
  readonly limits: Limits;
  readonly fastPath: boolean;
  readonly link: Link;
  readonly scheduler: Scheduler;
  readonly secrets: Secrets;
  readonly ports: PortTable;
  readonly flows: FlowTable;
  readonly peers: PeerCache;
  readonly drops = new Map<string, number>();
  retransmits = 0;
  pendingHandshakes = 0;
  timeWaits = 0;
  /** True while events are being read from shared memory, which another batch would overwrite. */
  inBatch = false;
  private batchVersion = 0;
  private holds = 0;
  private quietUntil = -Infinity;
  private readonly onTraffic: () => void;

  constructor(options: HostOptions) {
    const { engine } = options;
    this.engine = engine;
    this.limits = options.limits;
    this.fastPath = options.fastPath;
    this.onTraffic = options.onTraffic;
    this.scheduler = new Scheduler(options.clock, {
      defer: (task) => this.link.defer(task),
      poll: () => this.link.poll(),
      transmit: () => {
        engine.writer.transmit();
        this.onTraffic();
      },
    });
    this.link = options.openLink(this);
    this.secrets = new Secrets(engine, options.sharedCookieEpoch);
    this.peers = new PeerCache(options.limits.peers);
    this.ports = new PortTable(this.link, this.secrets, this.scheduler);
    this.flows = new FlowTable(engine, this.ports, this.scheduler.timers);
  }

  get now(): number {
    return this.scheduler.now;
  }

  get isFull(): boolean {
    return this.flows.size - this.timeWaits >= this.limits.connections;
  }

  /** The bytes of a packet that MSS does not count. */
  headerBytes(path: Path): number {
    return ipHeaderBytes(path.remote) + this.link.encapsulationBytes + HEADER_BYTES;
  }

  /** Changes whether one holder keeps the process alive. Returns `wanted`, which is its next `held`. */
  hold(held: boolean, wanted: boolean): boolean {
    if (held === wanted) return wanted;
    this.holds += wanted ? 1 : -1;
    if (this.holds === (wanted ? 1 : 0)) this.link.keepAlive(wanted);
    return wanted;
  }

  drop(reason: string): void {
    this.drops.set(reason, (this.drops.get(reason) ?? 0) + 1);
    if (!debug.enabled || this.now < this.quietUntil) return;
    this.quietUntil = this.now + 1000;
    debug('dropped a segment: %s (%d so far)', reason, this.drops.get(reason));
  }

  /** The process is ending. If it is because nothing was left to do, connections end cleanly. */
  onProcessExit(ranOutOfWork: boolean): void {
    this.scheduler.readClock();
    const orderly = ranOutOfWork && this.holds === 0;
    for (const flow of this.flows.all()) if (flow.slot >= 0) flow.shutDown(orderly);
    this.engine.writer.transmit();
    this.onTraffic();
  }

  onBatch(area: Buffer, payloads: Payloads): void {
    this.scheduler.beginBatch();
    this.batchVersion = this.flows.version;
    this.inBatch = true;
    try {
      this.engine.forEachEvent(area, payloads, this);
    } finally {
      this.inBatch = false;
    }
    // A link that sends through JavaScript could lead straight back here.
    this.scheduler.endBatch(this.link.send === undefined);
  }

  onEvent(segment: Segment): void {
    // An earlier event of the batch may have made or ended this flow.
    const flow =
      this.flows.version === this.batchVersion
        ? this.flows.at(segment.slot)
        : this.flows.find(segment.path());
    const icmpError = segment.icmpError();
    if (icmpError) flow?.onIcmp(icmpError);
    else if (flow) flow.onSegment(segment);
    else this.onStraySegment(segment, segment.path());
  }

  /** For a segment that its flow has disowned, or that has ended its flow and begins another. */
  readAgain(segment: Segment): void {
    segment.reload();
    this.onStraySegment(segment, segment.path());
  }

  /** RFC 9293 3.10.7.1: the reset that the sender of `segment` will accept. */
  reset(segment: Segment, path: Path): void {
    if (segment.has(Flag.Rst)) return;
    const { writer } = this.engine;
    if (segment.has(Flag.Ack)) writer.begin(path, segment.ack, 0, Flag.Rst, 0);
    else writer.begin(path, 0, segment.seq + segment.sequenceLength, Flag.Rst | Flag.Ack, 0);
    // RFC 7323 5.2.
    if (segment.hasTimestamps) {
      writer.pad(TIMESTAMPS_BYTES);
      writer.timestamps(0, segment.tsVal);
    }
    writer.commit();
  }

  private onStraySegment(segment: Segment, path: Path): void {
    if (segment.has(Flag.Rst)) {
      this.drop('noConnection');
      return;
    }
    const route = this.link.route(path, this.now);
    const listener = this.ports.listenerAt(path.local, path.localPort);
    if (typeof route === 'string') {
      this.drop('noRoute');
    } else if (listener) {
      listener.onSegment(segment, path, route);
    } else if (segment.isExtended) {
      this.drop('badDataOffset');
    } else {
      this.drop('noConnection');
      this.reset(segment, path);
    }
  }
}
