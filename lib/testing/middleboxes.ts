import { formatAddress } from '../packet/address';
import { Flag, ORDINARY_OPTION_BYTES } from '../packet/header';
import { decodeOptions, isCoreCodepoint, Kind, OptionCursor } from '../packet/options';
import { addressOf, type TcpPacket } from '../packet/packet';
import type { Clock } from '../util/clock';
import { checkChoice, checkDuration, checkInteger } from '../util/validate';

export type Direction = 'toServer' | 'toClient';

/** A packet's passage through one middlebox. */
export interface Hop {
  readonly direction: Direction;
  readonly clock: Clock;
  random(): number;
  /** Passes a packet on: now or later, once, many times or never. */
  forward(packet: TcpPacket): void;
}

export type Middlebox = (packet: TcpPacket, hop: Hop) => void;

/** Returns a key for the packet's connection, which is the same in both directions. */
function connectionOf(packet: TcpPacket, direction: Direction): string {
  const ends = [`${packet.source} ${packet.sourcePort}`, `${packet.destination} ${packet.destinationPort}`];
  return (direction === 'toServer' ? ends : ends.reverse()).join(' ');
}

function isUnknown({ kind }: { kind: number }): boolean {
  return !isCoreCodepoint(kind);
}

function editOptions(packet: TcpPacket, edit: (option: Buffer) => void): TcpPacket {
  const options = Buffer.from(packet.options);
  for (const cursor = new OptionCursor(options); cursor.next(); )
    edit(options.subarray(cursor.at, cursor.at + cursor.length));
  return { ...packet, options };
}

function withoutUnknownOptions(packet: TcpPacket): TcpPacket {
  return editOptions(packet, (option) => isCoreCodepoint(option[0]) || option.fill(Kind.Nop));
}

/** A NAT: every client appears at `publicAddress`, on a port of the box's choosing. */
export function translateAddresses(publicAddress: string): Middlebox {
  const source = formatAddress(addressOf('publicAddress', publicAddress));
  const FIRST_PORT = 1024;
  const ports = new Map<string, number>();
  const clients: Pick<TcpPacket, 'destination' | 'destinationPort'>[] = [];
  return (packet, { direction, forward }) => {
    if (direction === 'toClient') {
      const client = clients[packet.destinationPort - FIRST_PORT];
      if (client && packet.destination === source) forward({ ...packet, ...client });
      return;
    }
    const key = `${packet.source} ${packet.sourcePort}`;
    const sourcePort = ports.get(key) ?? FIRST_PORT + clients.length;
    if (sourcePort > 0xffff) return;
    ports.set(key, sourcePort);
    clients[sourcePort - FIRST_PORT] = { destination: packet.source, destinationPort: packet.sourcePort };
    forward({ ...packet, source, sourcePort });
  };
}

/** Adds `offset` to the sequence numbers of both ends. It corrects the SACK blocks that it can see. */
export function shiftSequenceNumbers(offset: number): Middlebox {
  checkInteger('offset', offset, -(2 ** 32), 2 ** 32);
  return (packet, { forward }) => {
    const corrected = editOptions(packet, (option) => {
      if (option[0] !== Kind.Sack) return;
      for (let at = 2; at + 4 <= option.length; at += 4)
        option.writeUInt32BE((option.readUInt32BE(at) - offset) >>> 0, at);
    });
    const ack = packet.flags & Flag.Ack ? (packet.ack - offset) >>> 0 : packet.ack;
    forward({ ...corrected, seq: (packet.seq + offset) >>> 0, ack });
  };
}

/**
 * Overwrites unknown options with NOPs: on every segment, on all but SYNs, or from a time on the clock. `only` limits
 * that to one direction.
 */
export function stripOptions(when: 'always' | 'afterSyn' | number = 'always', only?: Direction): Middlebox {
  if (typeof when === 'number') checkDuration('when', when);
  else checkChoice('when', when, ['always', 'afterSyn']);
  if (only !== undefined) checkChoice('only', only, ['toServer', 'toClient']);
  return (packet, { direction, clock, forward }) => {
    const due =
      typeof when === 'number' ? clock.now() >= when : when === 'always' || !(packet.flags & Flag.Syn);
    forward(due && (only ?? direction) === direction ? withoutUnknownOptions(packet) : packet);
  };
}

/** A proxy that keeps a SYN's unknown options from the server, and copies them into the SYN/ACK. */
export function reflectOptions(): Middlebox {
  const seen = new Map<string, Buffer[]>();
  return (packet, { direction, forward }) => {
    if (!(packet.flags & Flag.Syn)) {
      forward(packet);
      return;
    }
    const key = connectionOf(packet, direction);
    const options = decodeOptions(packet.options);
    if (direction === 'toServer') {
      seen.set(
        key,
        options.filter(isUnknown).map(({ raw }) => raw),
      );
      forward(withoutUnknownOptions(packet));
    } else {
      const copied = Buffer.concat([...options.map(({ raw }) => raw), ...(seen.get(key) ?? [])]);
      forward(copied.length <= ORDINARY_OPTION_BYTES ? { ...packet, options: copied } : packet);
    }
  };
}

/** Cuts payloads to `size` bytes and copies the options to every piece, as segmentation offload does. */
export function splitSegments(size: number): Middlebox {
  checkInteger('size', size, 1);
  return (packet, { forward }) => {
    const { payload, seq } = packet;
    let { flags } = packet;
    let at = 0;
    for (; payload.length - at > size && !(flags & Flag.Syn); at += size) {
      forward({
        ...packet,
        seq: (seq + at) >>> 0,
        flags: flags & ~(Flag.Fin | Flag.Psh),
        payload: payload.subarray(at, at + size),
      });
      // Segmentation offload leaves CWR on the first piece alone.
      flags &= ~Flag.Cwr;
    }
    forward({ ...packet, seq: (seq + at) >>> 0, flags, payload: payload.subarray(at) });
  };
}

/** Joins neighbouring segments, up to `size` bytes, under the first one's options. It holds one for `hold` ms. */
export function mergeSegments(size = 8192, hold = 1): Middlebox {
  checkInteger('size', size, 2, 65000);
  checkDuration('hold', hold);
  const held = new Map<string, { packet: TcpPacket; timer: unknown }>();
  return (packet, { direction, clock, forward }) => {
    const key = `${direction} ${connectionOf(packet, direction)}`;
    const release = (): void => {
      const entry = held.get(key);
      if (!entry) return;
      held.delete(key);
      clock.clearTimeout(entry.timer);
      forward(entry.packet);
    };
    const isData = packet.payload.length > 0 && (packet.flags & ~Flag.Psh) === Flag.Ack;
    const first = held.get(key)?.packet;
    if (
      isData &&
      first &&
      first.ecn === packet.ecn &&
      (first.seq + first.payload.length) >>> 0 === packet.seq &&
      first.payload.length + packet.payload.length <= size
    ) {
      Object.assign(first, {
        ack: packet.ack,
        window: packet.window,
        payload: Buffer.concat([first.payload, packet.payload]),
      });
      return;
    }
    release();
    if (isData) held.set(key, { packet: { ...packet }, timer: clock.setTimeout(release, hold) });
    else forward(packet);
  };
}

/** Drops every SYN and SYN/ACK that has data. */
export function dropSynData(): Middlebox {
  return (packet, { forward }) => {
    if (!(packet.flags & Flag.Syn) || packet.payload.length === 0) forward(packet);
  };
}
