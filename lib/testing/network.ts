import { KEY_BYTES } from '../engine/addon';
import { Context, type StackOptions } from '../net/context';
import { Stack } from '../net/stack';
import {
  addressOf,
  decodePacket,
  destinationOf,
  encodePacket,
  encodeTooBig,
  type TcpPacket,
} from '../packet/packet';
import { invalidType, invalidValue } from '../util/errors';
import { checkInteger, checkKeys } from '../util/validate';
import { CONDITION_NAMES, type Conditions, Lane } from './lane';
import type { Direction, Middlebox } from './middleboxes';
import * as factories from './middleboxes';
import { seededRandom } from './random';
import { VirtualClock } from './virtual-clock';

/** The functions that make middleboxes. Passing one without calling it is an easy mistake, so it gets an error. */
const FACTORIES: unknown[] = Object.values(factories);

/** The conditions apply to both directions. */
export interface NetworkOptions extends Partial<Conditions> {
  /** The same seed gives the same run, byte for byte. Default 1. */
  seed?: number;
  /** The clock's first reading. */
  start?: number;
  /** The middleboxes, in order from the clients to the servers. */
  middleboxes?: readonly Middlebox[];
}

export interface SimulatedStackOptions extends Omit<StackOptions, 'link' | 'clock'> {
  /** The MTU of the stack's own link. Default 1500. */
  mtu?: number;
}

/** Clients on one side, servers on the other, and one path between them, all in virtual time. */
export class Network {
  readonly clock: VirtualClock;
  readonly toServer: Lane;
  readonly toClient: Lane;
  readonly #random: () => number;
  readonly #middleboxes: Record<Direction, readonly Middlebox[]>;
  /** The stacks that each direction leads to, by address. */
  readonly #stacks: Record<Direction, Map<string, Stack>> = { toServer: new Map(), toClient: new Map() };

  constructor(options: NetworkOptions = {}) {
    checkKeys('options', options, ['seed', 'start', 'middleboxes', ...CONDITION_NAMES]);
    const { seed = 1, start, middleboxes = [], ...conditions } = options;
    if (
      !Array.isArray(middleboxes) ||
      middleboxes.some((box) => typeof box !== 'function' || FACTORIES.includes(box))
    ) {
      throw invalidType('middleboxes', 'an array of functions, such as [stripOptions()]', middleboxes);
    }
    this.clock = new VirtualClock(start);
    this.#random = seededRandom(checkInteger('seed', seed, Number.MIN_SAFE_INTEGER));
    this.#middleboxes = { toServer: [...middleboxes], toClient: middleboxes.toReversed() };
    this.toServer = new Lane(this.clock, this.#random, (packets) => this.#deliver('toServer', packets));
    this.toClient = new Lane(this.clock, this.#random, (packets) => this.#deliver('toClient', packets));
    this.set(conditions);
  }

  /** Changes the conditions of both directions. */
  set(conditions: Partial<Conditions>): void {
    this.toServer.set(conditions);
    this.toClient.set(conditions);
  }

  addClient(addresses: string | readonly string[], options: SimulatedStackOptions = {}): Stack {
    return this.#add('toServer', 'toClient', [addresses].flat(), options);
  }

  addServer(addresses: string | readonly string[], options: SimulatedStackOptions = {}): Stack {
    return this.#add('toClient', 'toServer', [addresses].flat(), options);
  }

  /** Closes every stack. */
  async close(): Promise<void> {
    const stacks = Object.values(this.#stacks).flatMap((side) => [...side.values()]);
    await Promise.all(stacks.map((stack) => stack.close()));
  }

  #add(outward: Direction, inward: Direction, addresses: string[], options: SimulatedStackOptions): Stack {
    checkKeys('options', options, ['mtu', 'fastPath', 'codepoints', 'limits', 'capture', 'cookieSecret']);
    const keys = addresses.map((address) => String(addressOf('addresses', address)));
    if (keys.some((key) => this.#stacks[inward].has(key) || this.#stacks[outward].has(key))) {
      throw invalidValue('addresses', 'addresses that no other stack has', addresses);
    }
    const { mtu, ...stackOptions } = options;
    const send = (packet: Buffer): void => this.#send(outward, stack, packet);
    const key = Uint8Array.from({ length: KEY_BYTES }, () => this.#random() * 256);
    const stack = new Stack(
      new Context(
        { ...stackOptions, clock: this.clock, link: { type: 'custom', addresses, mtu, send } },
        key,
      ),
    );
    for (const address of keys) this.#stacks[inward].set(address, stack);
    return stack;
  }

  #send(direction: Direction, sender: Stack, packet: Buffer): void {
    const lane = this[direction];
    const { mtu, icmp, delay } = lane.conditions;
    if (packet.length > mtu) {
      if (icmp) this.clock.setTimeout(() => sender.input(encodeTooBig(packet, mtu)), delay);
    } else if (this.#middleboxes[direction].length === 0) {
      lane.send(packet);
    } else {
      this.#pass(direction, 0, decodePacket(packet) as TcpPacket);
    }
  }

  #pass(direction: Direction, index: number, packet: TcpPacket): void {
    const box = this.#middleboxes[direction].at(index);
    const forward = (next: TcpPacket): void => this.#pass(direction, index + 1, next);
    if (box) box(packet, { direction, clock: this.clock, random: this.#random, forward });
    else this[direction].send(encodePacket(packet));
  }

  #deliver(direction: Direction, packets: Buffer[]): void {
    const batches = new Map<Stack, Buffer[]>();
    for (const packet of packets) {
      const addressed = packet.length >= (packet[0] >> 4 === 4 ? 20 : 40);
      const stack = addressed ? this.#stacks[direction].get(String(destinationOf(packet))) : undefined;
      if (stack && !batches.get(stack)?.push(packet)) batches.set(stack, [packet]);
    }
    for (const [stack, batch] of batches) stack.input(batch);
  }
}
