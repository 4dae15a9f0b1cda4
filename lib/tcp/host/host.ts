// The top of the protocol, and the place to start reading it. `Host` builds what the connections of one stack share,
// opens them for the application, and hands each arriving segment to its control block.
import type { Payloads } from '../../engine/addon';
import type { Engine } from '../../engine/engine';
import { SegmentOwner } from '../../engine/layout';
import type { Segment } from '../../engine/segment';
import { IPSEC_POLICY } from '../../engine/send-error';
import type { Link, LinkUser } from '../../link/link';
import { ipHeaderBytes, type Path, type ScopedAddress } from '../../packet/address';
import { Flag, HEADER_BYTES } from '../../packet/header';
import type { Clock } from '../../util/clock';
import { Counters } from '../common/counters';
import type { Limits } from '../common/limits';
import { PeerCache } from '../common/peer-cache';
import { resetSender } from '../common/reset';
import { Secrets } from '../common/secrets';
import type { Endpoint } from '../connection/endpoint';
import { TimeWait } from '../connection/time-wait';
import type { Flow, FlowServices } from '../flows/flow';
import { FlowTable } from '../flows/flow-table';
import { PortTable } from '../flows/port-table';
import { Scheduler } from '../flows/scheduler';
import { ActiveOpen, type ConnectRequest } from '../handshake/active-open';
import { Listener, type ListenerOptions } from '../handshake/listener';
import { NatKeepAlive } from './nat-keep-alive';

interface HostOptions {
  readonly engine: Engine;
  readonly clock: Clock;
  readonly limits: Limits;
  readonly fastPath: boolean;
  /** If other stacks have the same cookie key, this is what to add to our clock to get the time that they all share. */
  readonly sharedCookieEpoch: number | undefined;
  openLink(user: LinkUser): Link;
}

function reportError(event: Segment, flow: Flow | undefined): void {
  const icmpError = event.icmpError();
  const sendError = icmpError ? undefined : event.sendError();
  if (icmpError) flow?.onIcmp(icmpError);
  else if (sendError) flow?.onSendError(sendError);
  else flow?.onPathRestored();
}

export class Host implements FlowServices, LinkUser {
  readonly engine: Engine;
  readonly limits: Limits;
  readonly fastPath: boolean;
  readonly link: Link;
  readonly scheduler: Scheduler;
  readonly secrets: Secrets;
  readonly ports: PortTable;
  readonly flows: FlowTable;
  readonly peers: PeerCache;
  readonly counters: Counters;
  inBatch = false;
  /** The owner sets this, to be told when packets may have gone in or out. */
  onTraffic: (() => void) | undefined = undefined;
  private batchVersion = 0;
  private holds = 0;
  private readonly natKeepAlive: NatKeepAlive | undefined;

  constructor(options: HostOptions) {
    const { engine } = options;
    this.engine = engine;
    this.limits = options.limits;
    this.fastPath = options.fastPath;
    this.scheduler = new Scheduler(options.clock, {
      defer: (task) => this.link.defer(task),
      poll: () => this.link.poll(),
      transmit: () => {
        engine.writer.transmit();
        this.onTraffic?.();
      },
    });
    this.counters = new Counters(this.scheduler);
    this.link = options.openLink(this);
    this.secrets = new Secrets(engine, options.sharedCookieEpoch);
    this.peers = new PeerCache(options.limits.peers);
    this.ports = new PortTable(this.link, this.secrets, this.scheduler);
    this.flows = new FlowTable(engine, this.ports, this.scheduler.timers);
    this.natKeepAlive =
      this.link.natKeepAlive > 0 ? new NatKeepAlive(this, this.link.natKeepAlive) : undefined;
  }

  get now(): number {
    return this.scheduler.now;
  }

  get isFull(): boolean {
    return this.flows.size - this.flows.timeWaits >= this.limits.connections;
  }

  /** An active OPEN (RFC 9293 3.10.1). `isLastAddress` says that no other address will be tried if this one fails. */
  connect(endpoint: Endpoint, request: ConnectRequest, remote: ScopedAddress, isLastAddress: boolean): void {
    new ActiveOpen(this, endpoint, request, remote, isLastAddress).start();
  }

  /** A passive OPEN, on a port that `ports` has bound. */
  listen(locals: readonly ScopedAddress[], port: number, options: ListenerOptions): Listener {
    return new Listener(this, locals, port, options);
  }

  headerBytes(path: Path): number {
    return ipHeaderBytes(path.remote) + this.link.encapsulationBytes + HEADER_BYTES;
  }

  hold(held: boolean, wanted: boolean): boolean {
    if (held === wanted) return wanted;
    this.holds += wanted ? 1 : -1;
    if (this.holds === (wanted ? 1 : 0)) this.link.keepAlive(wanted);
    return wanted;
  }

  /** Ends every connection as the process exits. They end cleanly only if it exits because nothing was left to do. */
  onProcessExit(ranOutOfWork: boolean): void {
    this.scheduler.readClock();
    const orderly = ranOutOfWork && this.holds === 0;
    for (const flow of this.flows.all()) if (flow.slot >= 0) flow.shutDown(orderly);
    this.engine.writer.transmit();
    this.onTraffic?.();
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
    this.natKeepAlive?.start();
    // Only a link that sends through JavaScript has `send`. That could re-enter this method, so its output is deferred.
    this.scheduler.endBatch(this.link.send === undefined);
  }

  /** An event is one segment, a run of segments that C++ has merged, or an error. */
  onEvent(segment: Segment): void {
    // C++ found the slot before any event of the batch was handled. If a flow has begun or ended since, the slot may be
    // wrong, so the path is looked up again.
    const flow =
      this.flows.version === this.batchVersion
        ? this.flows.at(segment.slot)
        : this.flows.find(segment.path());
    if (this.engine.writer.signers !== undefined && flow && !this.isAuthentic(segment, flow)) return;
    if (!segment.isSegment) reportError(segment, flow);
    else if (flow) flow.onSegment(segment);
    else this.onStraySegment(segment, segment.path());
  }

  redispatch(segment: Segment): void {
    segment.reload();
    this.onStraySegment(segment, segment.path());
  }

  /** A signature is checked before anything else reads the segment (RFC 5925 7.5). */
  private isAuthentic(event: Segment, flow: Flow): boolean {
    const signer = this.engine.writer.signerOf(flow.path);
    if (!signer) return true;
    const icmpError = event.icmpError();
    let reason = icmpError && signer.ignores?.(icmpError) ? 'icmpIgnored' : undefined;
    // C++ merges no segments for a signed connection, so a run was meant for an earlier one on the same path.
    if (event.isSegment) reason = event.isRun ? 'noSignature' : signer.verify(event.wireBytes());
    if (reason === undefined) return true;
    // A new connection may have other keys than the one that has ended.
    const isTaken = event.isSegment && flow instanceof TimeWait && flow.offerToListener(event);
    if (!isTaken) this.counters.drop(reason);
    return false;
  }

  /** Handles a segment that has no flow, as the CLOSED and LISTEN states do (RFC 9293 3.10.7.1 and 3.10.7.2). */
  private onStraySegment(segment: Segment, path: Path): void {
    if (segment.has(Flag.Rst)) {
      this.counters.drop('noConnection');
      return;
    }
    const route = this.link.route(path);
    const listener = this.ports.listenerAt(path);
    const owner = this.link.ownerOf(path);
    if (typeof route === 'string') {
      this.counters.drop(route === IPSEC_POLICY ? 'ipsecPolicy' : 'noRoute');
    } else if (owner === SegmentOwner.Nat || (owner === SegmentOwner.Unknown && !listener)) {
      this.counters.drop('forwarded');
    } else if (listener) {
      listener.onSegment(segment, path, route, false);
    } else if (segment.has(Flag.Syn) && this.link.passOn(path, segment.wireBytes())) {
      // Our server has closed, and we had a flow on this path when the SYN arrived, so no other stack took it.
    } else if (segment.isExtended) {
      this.counters.drop('badDataOffset');
    } else {
      this.counters.drop('noConnection');
      resetSender(this.engine.writer, segment, path);
    }
  }
}
