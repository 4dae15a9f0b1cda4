// Two hosts and the path between them. Unlike `Network`, it shows every packet to the run, and its hosts can crash.
const { BOXES } = require('./draw-path');

const Flag = { Fin: 1, Syn: 2, Reset: 4, Ack: 16 };
/** Longer than every timeout of the stack, one after another. */
const FOR_EVER = 3 * 3_600_000;
const OUTWARD = { client: 'toServer', server: 'toClient' };
const RECEIVER = { toServer: 'server', toClient: 'client' };
const KINDS = {
  any: () => true,
  syn: (tcp) => tcp[13] & Flag.Syn,
  fin: (tcp) => tcp[13] & Flag.Fin,
  reset: (tcp) => tcp[13] & Flag.Reset,
  data: (tcp) => tcp.length > 4 * (tcp[12] >> 4),
};

const tcpOf = (packet) => packet.subarray(packet[0] >> 4 === 4 ? 20 : 40);

class World {
  stacks = {};
  /** The packets that the stacks have sent. Past `packetLimit` the path carries none, which ends a storm. */
  packets = 0;
  packetLimit = Infinity;
  /** The mishaps that have struck. */
  struck = [];
  /** When a mishap, the MTU or the line last lost or damaged a packet. */
  lastLossAt = -Infinity;
  /** Hears of each packet that a stack sends, and may return others to go in its place. */
  onSend = () => undefined;
  #round = 0;
  #seen = new Map();
  #darkUntil = { toServer: 0, toClient: 0 };
  #lanes = {};
  #resets = 0;
  // The round that each client port and packet belongs to, and the round last heard from each port at the server.
  #roundOfPort = new Map();
  #roundOfPacket = new WeakMap();
  #roundAtServer = new Map();

  /** `load(name)` gives a module of the build under test, and `trace` may be left out. */
  constructor({ load, dice, trace }, { v6 = false, path }) {
    this.testing = load('testing');
    this.load = load;
    this.dice = dice;
    this.path = { mishaps: [], boxes: [], lostResets: 0, ...path };
    this.clock = new this.testing.VirtualClock();
    this.trace = trace?.(this.clock);
    this.addresses = v6
      ? { client: '2001:db8::1', server: '2001:db8::2' }
      : { client: '192.0.2.1', server: '192.0.2.2' };
    const boxes = this.path.boxes.map((name) => BOXES[name](this.testing, v6));
    this.boxes = { toServer: boxes, toClient: boxes.toReversed() };
    const { CONDITION_NAMES, Lane } = load('testing/lane');
    // An older build refuses the conditions that came after it.
    const known = Object.entries(path.conditions ?? {}).filter(([name]) => CONDITION_NAMES.includes(name));
    for (const direction of Object.values(OUTWARD)) {
      this.#lanes[direction] = new Lane(this.clock, dice.random, (packets) =>
        this.#deliver(direction, packets),
      );
      this.#lanes[direction].set(Object.fromEntries(known));
    }
  }

  start(host, { mtu, ...options } = {}) {
    const send = (packet) => this.stacks[host] === stack && this.#send(OUTWARD[host], packet);
    const link = { type: 'custom', addresses: [this.addresses[host]], mtu, send };
    const { Context } = this.load('net/context');
    const { Stack } = this.load('net/stack');
    const key = this.dice.bytes(this.load('engine/addon').KEY_BYTES);
    const stack = new Stack(new Context({ ...options, clock: this.clock, link }, key));
    this.stacks[host] = stack;
    return stack;
  }

  /** The host sends nothing as it dies, and what is on its way reaches its next stack. */
  async crash(host) {
    const stack = this.stacks[host];
    this.stacks[host] = undefined;
    await stack?.close();
  }

  async close() {
    for (const host of Object.keys(this.stacks)) await this.crash(host);
  }

  /** Moves time until `promise` settles, and returns whether it ever does. */
  async settles(promise) {
    try {
      await this.clock.until(promise, FOR_EVER);
      return true;
    } catch (error) {
      if (error.code !== 'ERR_SIMULATION_STALLED') throw error;
      return false;
    }
  }

  beginRound(round) {
    this.#round = round;
  }

  /** The round whose packet made the server accept `socket`. */
  roundOf(socket) {
    return this.#roundAtServer.get(socket.remotePort) ?? this.#round;
  }

  #send(direction, packet) {
    if (++this.packets > this.packetLimit) return;
    const tcp = tcpOf(packet);
    if (direction === 'toServer' && (tcp[13] & (Flag.Syn | Flag.Ack)) === Flag.Syn)
      this.#roundOfPort.set(tcp.readUInt16BE(0), this.#round);
    const round = direction === 'toServer' ? this.#roundOfPort.get(tcp.readUInt16BE(0)) : undefined;
    this.trace?.packet(direction, packet);
    const packets = this.onSend(direction, packet) ?? [packet];
    const carry = () => {
      for (const each of packets) this.#carry(direction, each, round);
    };
    const acts = this.path.mishaps.filter((mishap) => this.#strikes(mishap, tcp));
    for (const mishap of acts) this.#strike(mishap, carry);
    if (this.clock.now() < this.#darkUntil[direction]) this.#lose('in the outage');
    else if (tcp[13] & Flag.Reset && this.#resets++ < this.path.lostResets) this.#lose('as a reset');
    else if (!acts.some(({ act }) => act === 'lose' || act === 'delay')) carry();
  }

  #strikes(mishap, tcp) {
    if (this.#round < mishap.round || !KINDS[mishap.kind](tcp)) return false;
    const seen = this.#seen.get(mishap) ?? 0;
    this.#seen.set(mishap, seen + 1);
    return seen === mishap.nth;
  }

  #strike(mishap, carry) {
    const { act, after, lasts, directions, mtu, icmp } = mishap;
    this.struck.push(mishap);
    this.trace?.note(`  ^ mishap: ${act} ${after ?? lasts ?? mtu ?? ''}`);
    if (act === 'lose') this.lastLossAt = this.clock.now();
    else if (act === 'outage')
      for (const each of directions) this.#darkUntil[each] = this.clock.now() + lasts;
    else if (act === 'lowerMtu') for (const lane of Object.values(this.#lanes)) lane.set({ mtu, icmp });
    else this.clock.setTimeout(carry, after);
  }

  #lose(why) {
    this.lastLossAt = this.clock.now();
    this.trace?.note(`  ^ lost ${why}`);
  }

  #carry(direction, packet, round) {
    const { mtu, icmp, delay } = this.#lanes[direction].conditions;
    if (packet.length > mtu) {
      this.#lose(`above the MTU, ${icmp ? 'with ICMP' : 'in silence'}`);
      const error = icmp && this.load('packet/packet').encodeTooBig(packet, mtu);
      const sender = direction === 'toServer' ? 'client' : 'server';
      if (error) this.clock.setTimeout(() => this.stacks[sender]?.input(error), delay);
    } else if (this.boxes[direction].length === 0) this.#putOnLine(direction, packet, round);
    else this.#pass(direction, 0, { ...this.testing.decodePacket(packet), round });
  }

  #pass(direction, index, packet) {
    const box = this.boxes[direction][index];
    const forward = (next) => this.#pass(direction, index + 1, next);
    if (box) box(packet, { direction, clock: this.clock, random: this.dice.random, forward });
    else this.#putOnLine(direction, this.testing.encodePacket(packet), packet.round);
  }

  #putOnLine(direction, packet, round) {
    const lane = this.#lanes[direction];
    const losses = () => lane.stats.lost + lane.stats.overflowed;
    const before = losses();
    this.#roundOfPacket.set(packet, round);
    lane.send(packet);
    if (losses() > before) this.#lose('on the line');
  }

  #deliver(direction, packets) {
    // A batch has packets of one round only, so that an accepted socket's round is never in doubt.
    const rounds = packets.map((packet) => this.#roundOfPacket.get(packet));
    const round = rounds.find((each) => each !== undefined);
    const cut = rounds.findIndex((each) => each !== undefined && each !== round);
    if (cut > 0) this.clock.setTimeout(() => this.#deliver(direction, packets.slice(cut)), 0);
    const batch = cut > 0 ? packets.slice(0, cut) : packets;
    for (const [index, packet] of batch.entries()) {
      if (!this.#roundOfPacket.has(packet)) this.#lose('to a flipped bit, on arrival');
      else if (rounds[index] !== undefined) this.#roundAtServer.set(tcpOf(packet).readUInt16BE(0), round);
    }
    const stack = this.stacks[RECEIVER[direction]];
    stack?.input(batch);
    if (stack) this.trace?.arrival(RECEIVER[direction], stack);
  }
}

module.exports = { FOR_EVER, Flag, World, tcpOf };
