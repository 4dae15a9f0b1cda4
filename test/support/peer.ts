// A scripted peer for tests that read like a trace. Sequence numbers count from each side's ISN.
import { createStack } from '../../lib';
import { decodePacket, encodePacket, VirtualClock } from '../../lib/testing';
import { record } from './streams';

export const US = '192.0.2.1';
export const THEM = '192.0.2.2';
const FLAGS = { F: 1, S: 2, R: 4, P: 8, A: 16, U: 32, E: 64, W: 128 };

export const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');

function words(kind, ...values) {
  const option = Buffer.from([kind, 2 + 4 * values.length, ...Buffer.alloc(4 * values.length)]);
  for (const [index, value] of values.entries()) option.writeUInt32BE(value >>> 0, 2 + 4 * index);
  return option;
}

export const word16 = (value) => value.toString(16).padStart(4, '0');
export const word32 = (value) => (value >>> 0).toString(16).padStart(8, '0');
export const mss = (value) => Buffer.from([2, 4, value >> 8, value]);
export const windowScale = (shift) => Buffer.from([3, 3, shift]);
export const SACK_PERMITTED = hex('0402');

export function splitOptions(bytes) {
  const options = [];
  for (let at = 0; at < bytes.length && bytes[at] !== 0; at += bytes[at] === 1 ? 1 : bytes[at + 1]) {
    if (bytes[at] !== 1) options.push(bytes.subarray(at, at + bytes[at + 1]));
  }
  return options;
}

export class Peer {
  clock = new VirtualClock();
  iss = 5000;
  port = 9000;
  ourIss = 0;
  ourPort = 80;
  window = 65535;
  /** When set, every segment carries it as TSval, and echoes our latest. */
  tsVal = undefined;
  tsEcr = 0;
  packets = [];
  sockets = [];

  constructor({ v6 = false, mtu = 1500, ...options } = {}) {
    this.us = v6 ? '2001:db8::1' : US;
    this.them = v6 ? '2001:db8::2' : THEM;
    const send = (packet) => this.packets.push([packet, this.clock.now()]);
    this.stack = createStack({
      ...options,
      clock: this.clock,
      link: { type: 'custom', addresses: [this.us], mtu, send },
    });
  }

  get drops() {
    return this.stack.stats().drops;
  }

  get state() {
    return this.socket.info().state;
  }

  build({ flags = 'A', seq = 1, ack = 1, window = this.window, options = [], data = '', ...rest }) {
    const { tsVal = this.tsVal, tsEcr = this.tsEcr, sack = [], port = this.port, dataOffset } = rest;
    return encodePacket({
      source: this.them,
      destination: this.us,
      sourcePort: port,
      destinationPort: this.ourPort,
      seq: this.iss + seq,
      ack: flags.includes('A') ? this.ourIss + ack : 0,
      flags: [...flags].reduce((bits, letter) => bits | FLAGS[letter], 0),
      window,
      dataOffset,
      ecn: rest.ecn,
      options: Buffer.concat([
        ...(typeof tsVal === 'number' ? [hex('0101'), words(8, tsVal, tsEcr)] : []),
        ...(sack.length > 0 ? [hex('0101'), words(5, ...sack.flat().map((edge) => this.ourIss + edge))] : []),
        ...options,
      ]),
      payload: Buffer.from(data),
    });
  }

  /** Sends the segments as one batch, and returns our answers. */
  async send(...segments) {
    this.stack.input(segments.map((segment) => (Buffer.isBuffer(segment) ? segment : this.build(segment))));
    return this.wait();
  }

  /** Returns what we send in the next `milliseconds`. */
  async wait(milliseconds = 0) {
    await this.clock.advance(milliseconds);
    return this.packets.splice(0).map(([packet, at]) => this.describe(packet, at));
  }

  describe(packet, at) {
    const tcp = decodePacket(packet);
    if (tcp.flags & FLAGS.S) [this.ourIss, this.ourPort] = [tcp.seq, tcp.sourcePort];
    const options = splitOptions(tcp.options);
    const stamps = options.find(([kind]) => kind === 8);
    const blocks = options.find(([kind]) => kind === 5);
    const edge = (offset) => (blocks.readUInt32BE(offset) - this.iss) | 0;
    if (stamps && !(tcp.flags & FLAGS.R)) this.tsEcr = stamps.readUInt32BE(2);
    return {
      at,
      flags: [...'SFRAEW'].filter((letter) => tcp.flags & FLAGS[letter]).join(''),
      seq: (tcp.seq - this.ourIss) | 0,
      ack: (tcp.ack - this.iss) | 0,
      window: tcp.window,
      length: tcp.payload.length,
      data: tcp.payload.toString('latin1'),
      options: options.map((option) => option.toString('hex')),
      tsVal: stamps?.readUInt32BE(2),
      tsEcr: stamps?.readUInt32BE(6),
      sack: Array.from({ length: blocks ? blocks.length >> 3 : 0 }, (_, index) => [
        edge(2 + 8 * index),
        edge(6 + 8 * index),
      ]),
      tcp,
      packet,
    };
  }

  /** Of several handshakes, speaks from now on to the one that sent `syn`. */
  turnTo({ tcp }) {
    [this.ourIss, this.ourPort] = [tcp.seq, tcp.sourcePort];
    return this;
  }

  adopt(socket) {
    this.socket = socket;
    this.got = record(socket);
    this.sockets.push(socket);
    return socket;
  }

  listen(options = {}, listenOptions = {}) {
    this.server = this.stack.createServer({ allowHalfOpen: true, ...options }, (socket) =>
      this.adopt(socket),
    );
    return this.server.listen({ port: this.ourPort, host: this.us, ...listenOptions });
  }

  /** Returns our SYN. */
  async connect(options = {}) {
    this.adopt(this.stack.connect({ host: this.them, port: this.port, allowHalfOpen: true, ...options }));
    return (await this.wait())[0];
  }

  /** A passive open, with `rtt` between our SYN/ACK and the final ACK. Returns the SYN/ACK. */
  async accept({ options = [mss(1000)], ackOptions = [], rtt = 0, ...serverOptions } = {}) {
    if (!this.server) this.listen(serverOptions);
    const [synAck] = await this.send({ flags: 'S', seq: 0, options });
    await this.wait(rtt);
    await this.send({ options: ackOptions });
    return synAck;
  }
}

/** Segments in short: "FA 1:101 7" has FIN and ACK, bytes 1 to 100, and acknowledges up to 7. */
export function brief(segments) {
  return segments.map(({ flags, seq, length, ack }) => {
    return `${flags} ${seq}${length > 0 ? `:${seq + length}` : ''}${flags.includes('A') ? ` ${ack}` : ''}`;
  });
}

export async function established(acceptOptions = {}, { tsVal, ...stackOptions } = {}) {
  const peer = new Peer(stackOptions);
  peer.tsVal = tsVal;
  await peer.accept(acceptOptions);
  return peer;
}
