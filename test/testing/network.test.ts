import fs from 'node:fs';
import * as testing from '../../lib/testing';
import { Lane } from '../../lib/testing/lane';
import { seededRandom } from '../../lib/testing/random';
import { scapy, scratchFolder } from '../support/decoders';
import { hex } from '../support/peer';
import { connectedPair, SERVER } from '../support/simulated';
import { noise, record } from '../support/streams';

const { Network, VirtualClock } = testing;
const scratch = scratchFolder();
const base = {
  source: '192.0.2.1',
  destination: '192.0.2.2',
  sourcePort: 5,
  destinationPort: 80,
  seq: 100,
  ack: 7,
  flags: 16,
  window: 9,
};

describe('VirtualClock', () => {
  test('runs callbacks by time and then in order, with promises settled in between', async () => {
    const clock = new VirtualClock(10);
    const order = [];
    clock.setTimeout(() => order.push('c'), 2);
    clock.setTimeout(() => Promise.resolve().then(() => order.push('b')), 1);
    clock.setTimeout(() => order.push('d'), 2);
    clock.clearTimeout(clock.setTimeout(() => order.push('never'), 3));
    await clock.advance(5);
    expect([order.join(''), clock.now(), clock.pending]).toEqual(['bcd', 15, 0]);
  });

  test('until() names a stall', async () => {
    await expect(new VirtualClock().until(new Promise(() => {}))).rejects.toMatchObject({
      code: 'ERR_SIMULATION_STALLED',
    });
  });
});

describe('a lane', () => {
  /** Sends numbered 1,000-byte packets at once, and returns [number, time, packet] for each arrival. */
  async function carry(conditions, count = 10_000) {
    const clock = new VirtualClock();
    const arrivals = [];
    const lane = new Lane(clock, seededRandom(1), (packets) =>
      arrivals.push(...packets.map((packet) => [packet.readInt32BE(), clock.now(), packet])),
    );
    lane.set(conditions);
    for (let index = 0; index < count; index++) {
      const packet = Buffer.alloc(1000);
      packet.writeInt32BE(index);
      lane.send(packet);
    }
    await clock.advance(Infinity);
    return arrivals;
  }

  test('has a rate, a delay and a queue', async () => {
    expect((await carry({ rate: 8e6, delay: 20, queue: 3000 }, 5)).map(([, time]) => time)).toEqual([
      21, 22, 23,
    ]);
  });

  test.each([1, 4])('loses its share, in bursts of %i', async (burst) => {
    const numbers = (await carry({ loss: 0.1, burst }, 40_000)).map(([number]) => number);
    const gaps = numbers.filter((number, index) => number > numbers[index - 1] + 1).length;
    expect(numbers.length / 40_000).toBeCloseTo(0.9, 1.7);
    expect((40_000 - numbers.length) / gaps).toBeCloseTo(burst, 0);
  });

  test('duplicates, reorders and corrupts', async () => {
    expect((await carry({ duplicate: 0.1 })).length / 10_000).toBeCloseTo(1.1, 1.5);
    expect((await carry({ reorder: 0.1 })).filter(([, time]) => time > 1).length / 10_000).toBeCloseTo(
      0.1,
      1.5,
    );
    expect(
      (await carry({ corrupt: 0.1 })).filter(([, , packet]) => packet.subarray(4).some(Boolean)).length /
        10_000,
    ).toBeCloseTo(0.1, 1.5);
  });
});

describe('middleboxes', () => {
  async function through(box, ...arrivals) {
    const clock = new VirtualClock();
    const out = [];
    for (const { direction = 'toServer', ...fields } of arrivals) {
      box(
        { ...base, options: hex(''), payload: hex(''), ...fields },
        { direction, clock, forward: (packet) => out.push(packet) },
      );
      await clock.advance(0.1);
    }
    await clock.advance(10);
    return out;
  }

  test.each([
    ['always', [true, true]],
    ['afterSyn', [false, true]],
    [0.05, [false, true]],
    [5, [false, false]],
  ])('stripOptions(%p)', async (when, stripped) => {
    const options = hex('0402 fe04 0ed0');
    const out = await through(testing.stripOptions(when), { flags: 2, options }, { options });
    expect(out.map((packet) => packet.options)).toEqual(
      stripped.map((gone) => (gone ? hex('0402 01010101') : options)),
    );
  });

  test('splitSegments and mergeSegments undo each other', async () => {
    const pieces = await through(testing.splitSegments(2), { payload: Buffer.from('abcde') });
    expect(pieces.map(({ seq, payload }) => `${seq}${payload}`)).toEqual(['100ab', '102cd', '104e']);
    expect(await through(testing.mergeSegments(), ...pieces)).toMatchObject([
      { seq: 100, payload: Buffer.from('abcde') },
    ]);
  });

  test('shiftSequenceNumbers moves seq, ack and SACK blocks', async () => {
    const out = await through(testing.shiftSequenceNumbers(16), { options: hex('050a 00000020 00000030') });
    expect(out).toMatchObject([{ seq: 116, ack: 2 ** 32 - 9, options: hex('050a 00000010 00000020') }]);
  });

  test('dropSynData drops only SYNs with data', async () => {
    const payload = hex('01');
    const out = await through(
      testing.dropSynData(),
      { flags: 2, payload, seq: 1 },
      { flags: 2, seq: 2 },
      { payload, seq: 3 },
    );
    expect(out.map(({ seq }) => seq)).toEqual([2, 3]);
  });

  test('translateAddresses hides the client', async () => {
    const { server } = await connectedPair({ middleboxes: [testing.translateAddresses('203.0.113.9')] });
    expect([server.remoteAddress, server.remotePort]).toEqual(['::ffff:203.0.113.9', 1024]);
  });

  test('reflectOptions fools a client into seeing its own option', async () => {
    const { client, server } = await connectedPair(
      { middleboxes: [testing.reflectOptions()] },
      { optionSpace: 'edo' },
    );
    expect([client.optionSpace, server.optionSpace]).toEqual(['edo', null]);
  });
});

test('encodePacket builds what Scapy builds', () => {
  const fields = { ...base, options: hex('020405b4'), payload: Buffer.from('odd') };
  const v6 = { ...fields, source: '2001:db8::1', destination: '2001:db8::2' };
  const theirs = scapy(`
tcp = TCP(sport=5, dport=80, seq=100, ack=7, flags='A', window=9, options=[('MSS', 1460)]) / b'odd'
result = [bytes(ip / tcp).hex() for ip in [IP(src='192.0.2.1', dst='192.0.2.2', id=0, flags='DF'), IPv6(src='2001:db8::1', dst='2001:db8::2')]]`);
  expect([fields, v6].map((packet) => testing.encodePacket(packet).toString('hex'))).toEqual(theirs);
  expect(theirs.map((packet) => testing.decodePacket(hex(packet)))).toEqual([fields, v6]);
});

test('a seed repeats its run byte for byte, and another seed does not', async () => {
  const captureOf = async (seed) => {
    const network = new Network({ seed, loss: 0.05, reorder: 0.05 });
    const capture = scratch('run.pcapng');
    network
      .addServer(SERVER)
      .createServer((socket) => socket.pipe(socket))
      .listen(80);
    await network.clock.until(
      record(network.addClient('192.0.2.1', { capture }).connect(80, SERVER).end(noise(100_000))).closed,
    );
    await network.close();
    return fs.readFileSync(capture);
  };
  const [first, again, other] = [await captureOf(1), await captureOf(1), await captureOf(2)];
  expect([first.equals(again), first.equals(other)]).toEqual([true, false]);
});

test.each([
  [{ loss: 5 }, /"loss" must be a number from 0 to 1/],
  [{ latency: 5 }, /keys among .*delay/],
  [{ middleboxes: ['strip'] }, /array of functions/],
])('new Network(%j) says what is wrong', (options, message) => {
  expect(() => new Network(options)).toThrow(message);
});
