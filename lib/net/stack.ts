import { isUint8Array } from 'node:util/types';
import { Counter } from '../engine/layout';
import { CustomLink } from '../link/custom-link';
import { UdpLink } from '../link/udp-link';
import { formatAddress, parseAddress } from '../packet/address';
import type { RememberedFailure } from '../tcp/common/peer-cache';
import { Connection } from '../tcp/connection/connection';
import type { Host } from '../tcp/host/host';
import { systemClock } from '../util/clock';
import { codedError, invalidType, invalidValue } from '../util/errors';
import {
  type ConnectArguments,
  type ConnectOptions,
  listenerIn,
  parseConnectArguments,
  type SocketOptions,
} from './arguments';
import type { Context } from './context';
import { type ConnectionInfo, describeAll } from './info';
import { type ConnectionListener, Server, type ServerOptions } from './server';
import { Socket } from './socket';

export interface StackStats {
  segmentsIn: number;
  segmentsOut: number;
  /** Of `segmentsIn`, those that header prediction handled. */
  segmentsPredicted: number;
  retransmits: number;
  /** The number of control blocks, in any state. */
  connections: number;
  /** Of `connections`, the handshakes that peers have begun, and the TIME-WAIT entries. */
  pendingHandshakes: number;
  timeWait: number;
  /** The memory that holds unacknowledged data. */
  sendBufferBytes: number;
  /** The number of dropped segments, for each reason that has occurred. */
  drops: Record<string, number>;
}

/** `close()` waits for written data as long as some is acknowledged within this many milliseconds. */
const LINGER = 1000;
const LINGER_POLL = 2;

export function connectOn(context: Context, args: ConnectArguments): Socket {
  const options = parseConnectArguments(args);
  return new Socket(options, context).connect(options, listenerIn(args));
}

/** A TCP on one link, with its own ports, connections and limits. */
export class Stack {
  readonly #context: Context;
  readonly #host: Host;
  #closing: Promise<void> | undefined;

  /** @internal */
  constructor(context: Context) {
    this.#context = context;
    this.#host = context.host();
  }

  /** The port that a UDP link has bound. */
  get udpPort(): number | undefined {
    return this.#host.link instanceof UdpLink ? this.#host.link.port : undefined;
  }

  connect(options: ConnectOptions, listener?: () => void): Socket;
  connect(port: number, host?: string, listener?: () => void): Socket;
  connect(port: number, listener?: () => void): Socket;
  connect(...args: ConnectArguments): Socket {
    return connectOn(this.#context, args);
  }

  /** Makes a socket to connect later, as `new Socket()` does on the default stack. */
  createSocket(options?: SocketOptions): Socket {
    return new Socket(options, this.#context);
  }

  createServer(listener?: ConnectionListener): Server;
  createServer(options?: ServerOptions, listener?: ConnectionListener): Server;
  createServer(options?: ServerOptions | ConnectionListener, listener?: ConnectionListener): Server {
    return new Server(options, listener, this.#context);
  }

  /** Takes an IP packet, or a batch of them, on a custom link. The caller may reuse them afterwards. */
  input(packet: Uint8Array | readonly Uint8Array[]): void {
    const { link, inBatch, scheduler } = this.#host;
    if (!(link instanceof CustomLink)) {
      throw codedError('ERR_INVALID_STATE', "input() needs a stack made with link: { type: 'custom' }.");
    }
    const packets = Array.isArray(packet) ? packet : [packet];
    if (!packets.every(isUint8Array))
      throw invalidType('packet', 'a Buffer or Uint8Array, or an array of them', packet);
    if (scheduler.stopped) return;
    if (inBatch)
      process.nextTick(
        (copies: Buffer[]) => this.input(copies),
        packets.map((each) => Buffer.from(each)),
      );
    else link.input(packets);
  }

  stats(): StackStats {
    const { engine, flows, counters } = this.#host;
    const { retransmits, pendingHandshakes } = counters;
    // C++ and TypeScript count some of the same reasons.
    const drops: Record<string, number> = {};
    for (const [reason, count] of [...engine.drops(), ...counters.drops])
      if (count > 0) drops[reason] = (drops[reason] ?? 0) + count;
    return {
      segmentsIn: engine.count(Counter.SegmentsIn),
      segmentsOut: engine.count(Counter.SegmentsOut),
      segmentsPredicted: engine.count(Counter.SegmentsPredicted),
      retransmits,
      connections: flows.size,
      pendingHandshakes,
      timeWait: flows.timeWaits,
      sendBufferBytes: engine.blocks.bytesInUse,
      drops,
    };
  }

  /** The open connections and handshakes, including those that are still finishing after their socket has closed. */
  connections(): IterableIterator<ConnectionInfo> {
    return describeAll(this.#host.flows.all());
  }

  /** The extensions that are not being offered to some destination, because they failed there. */
  failures(): RememberedFailure[] {
    return this.#host.peers.failures(this.#host.scheduler.readClock());
  }

  /** Forgets those failures, so that the extensions are offered again: everywhere, or to one IP address. */
  clearFailures(address?: string): void {
    const parsed = typeof address === 'string' ? parseAddress(address) : undefined;
    if (address !== undefined && !parsed)
      throw invalidValue('address', 'an IP address, or left out', address);
    this.#host.peers.clearFailures(parsed && formatAddress(parsed.address));
  }

  /** Closes every server, destroys every socket, waits briefly for written data, and closes the link. */
  close(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  async #close(): Promise<void> {
    const context = this.#context;
    const { scheduler, flows } = this.#host;
    context.closed = true;
    // The caller may be an event listener, so the stack must first finish the work that it is in the middle of.
    await undefined;
    try {
      // An injected clock may have stopped for good, so only a stack on the system clock waits.
      if (context.clock === systemClock) {
        for (const member of context.members.toArray()) member.onStackClose(true);
        await this.#linger();
      }
      for (const member of context.members.toArray()) member.onStackClose(false);
      scheduler.flush();
      while (flows.size > 0) for (const flow of flows.all()) if (flow.slot >= 0) flow.shutDown();
      scheduler.flush();
    } finally {
      context.release();
    }
  }

  async #linger(): Promise<void> {
    let acknowledged = -1;
    for (let deadline = Infinity; systemClock.now() < deadline; ) {
      const connections = this.#host.flows
        .all()
        .flatMap((flow) => (flow instanceof Connection ? flow.status() : []));
      if (!this.#context.members.oldest && connections.every(({ finAcked }) => finAcked)) return;
      const total = connections.reduce((sum, { acknowledgedBytes }) => sum + acknowledgedBytes, 0);
      if (total !== acknowledged) deadline = systemClock.now() + LINGER;
      acknowledged = total;
      await new Promise((resolve) => setTimeout(resolve, LINGER_POLL));
    }
  }
}
