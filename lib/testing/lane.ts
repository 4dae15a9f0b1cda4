import { EcnField } from '../packet/header';
import { ecnFieldOf, setEcnField } from '../packet/packet';
import type { Clock } from '../util/clock';
import { outOfRange } from '../util/errors';
import { checkBoolean, checkKeys } from '../util/validate';

/** What one direction of the path does to packets. Times are in milliseconds, and chances from 0 to 1. */
export interface Conditions {
  /** Bits per second. */
  rate: number;
  /** The one-way delay. */
  delay: number;
  /** The bytes that may wait for the line. A packet that finds no room is lost. */
  queue: number;
  /** The long-run share of packets lost at random. */
  loss: number;
  /** The mean number of packets lost in a row. */
  burst: number;
  /** The chance that an ECN-capable packet is marked CE. */
  mark: number;
  /** An ECN-capable packet that finds more than this many bytes waiting for the line is marked CE. */
  markAbove: number;
  duplicate: number;
  /** The chance that a packet is held back, by up to `reorderDelay`. */
  reorder: number;
  reorderDelay: number;
  /** The chance that one bit of a packet is flipped. */
  corrupt: number;
  mtu: number;
  /** Whether a packet above `mtu` draws an ICMP error. Without one, the path is a black hole. */
  icmp: boolean;
  /** Packets are handed over in batches this far apart, as by a network card. */
  batchInterval: number;
}

const PERFECT: Conditions = {
  rate: Infinity,
  delay: 1,
  queue: Infinity,
  loss: 0,
  burst: 1,
  mark: 0,
  markAbove: Infinity,
  duplicate: 0,
  reorder: 0,
  reorderDelay: 10,
  corrupt: 0,
  mtu: Infinity,
  icmp: true,
  batchInterval: 0,
};

export const CONDITION_NAMES = Object.keys(PERFECT);
const CHANCES = ['loss', 'mark', 'duplicate', 'reorder', 'corrupt'];
const AT_LEAST_ONE = ['rate', 'burst', 'mtu'];

export interface LaneStats {
  packets: number;
  bytes: number;
  lost: number;
  overflowed: number;
}

/** One direction of the path. */
export class Lane {
  readonly stats: LaneStats = { packets: 0, bytes: 0, lost: 0, overflowed: 0 };
  #conditions = PERFECT;
  #busyUntil = 0;
  #losing = false;
  readonly #arrivals = new Map<number, Buffer[]>();
  readonly #clock: Clock;
  readonly #random: () => number;
  readonly #deliver: (packets: Buffer[]) => void;

  /** @internal */
  constructor(clock: Clock, random: () => number, deliver: (packets: Buffer[]) => void) {
    this.#clock = clock;
    this.#random = random;
    this.#deliver = deliver;
  }

  get conditions(): Readonly<Conditions> {
    return this.#conditions;
  }

  /** Changes the conditions for the packets that are sent from now on. */
  set(changes: Partial<Conditions>): void {
    checkKeys('conditions', changes, CONDITION_NAMES);
    const given = Object.entries(changes).filter(([, value]) => value !== undefined);
    for (const [name, value] of given) {
      const min = AT_LEAST_ONE.includes(name) ? 1 : 0;
      const max = CHANCES.includes(name) ? 1 : Infinity;
      if (name === 'icmp') checkBoolean(name, value);
      else if (typeof value !== 'number' || !(value >= min && value <= max)) {
        throw outOfRange(name, `a number from ${min} to ${max}`, value);
      }
    }
    this.#conditions = { ...this.#conditions, ...Object.fromEntries(given) };
  }

  /** Puts an IP packet on the line, bypassing the middleboxes and the check of the MTU. */
  send(original: Buffer): void {
    const packet = this.#marks(original) ? setEcnField(Buffer.from(original), EcnField.Ce) : original;
    const { rate, delay, queue, duplicate } = this.#conditions;
    const now = this.#clock.now();
    const bytesPerMillisecond = rate / 8000;
    this.stats.packets++;
    this.stats.bytes += packet.length;
    if (this.#busyUntil > now && (this.#busyUntil - now) * bytesPerMillisecond + packet.length > queue) {
      this.stats.overflowed++;
      return;
    }
    this.#busyUntil = Math.max(now, this.#busyUntil) + packet.length / bytesPerMillisecond;
    if (this.#loses()) {
      this.stats.lost++;
      return;
    }
    this.#schedule(packet, this.#busyUntil + delay);
    if (this.#happens(duplicate)) this.#schedule(packet, this.#busyUntil + delay);
  }

  /** By RFC 3168 5, a router marks only a packet whose sender has said that it understands the mark. */
  #marks(packet: Buffer): boolean {
    const { rate, mark, markAbove } = this.#conditions;
    if (ecnFieldOf(packet) === EcnField.NotEct) return false;
    const wait = this.#busyUntil - this.#clock.now();
    return (wait > 0 && (wait * rate) / 8000 > markAbove) || this.#happens(mark);
  }

  #happens(chance: number): boolean {
    return chance > 0 && this.#random() < chance;
  }

  /**
   * Decides whether to lose a packet. Bursts come from a model with two states, losing and not, whose transitions give
   * both the share of loss and the mean length of a burst.
   */
  #loses(): boolean {
    const { loss, burst } = this.#conditions;
    if (burst === 1 || loss === 0 || loss === 1) return this.#happens(loss);
    this.#losing = this.#losing ? !this.#happens(1 / burst) : this.#happens(loss / (burst * (1 - loss)));
    return this.#losing;
  }

  #schedule(original: Buffer, earliest: number): void {
    const { corrupt, reorder, reorderDelay, batchInterval } = this.#conditions;
    let packet = original;
    if (this.#happens(corrupt)) {
      const bit = Math.floor(this.#random() * packet.length * 8);
      packet = Buffer.from(original);
      packet[bit >> 3] ^= 1 << (bit & 7);
    }
    const late = earliest + (this.#happens(reorder) ? this.#random() * reorderDelay : 0);
    const time = batchInterval > 0 ? Math.ceil(late / batchInterval) * batchInterval : late;
    if (this.#arrivals.get(time)?.push(packet)) return;
    const batch = [packet];
    this.#arrivals.set(time, batch);
    this.#clock.setTimeout(() => {
      this.#arrivals.delete(time);
      this.#deliver(batch);
    }, time - this.#clock.now());
  }
}
