// RFC 4821's probes, on paths that drop large packets in silence.
import { once } from 'node:events';
import { Network } from '../../../lib/testing';
import { Dice } from '../../simulation/simulator/dice';
import { noise, record } from '../../support/streams';

const STREAM = noise(3_000_000);

/** A client that has stepped down on a path of `mtu`. `packets` are those that it has sent since. */
async function guessing(mtu, { v6 = false, linkMtu = 1500, ...settings } = {}) {
  const path = { mtu, drops: () => false, packets: [] };
  const narrow = (packet, { direction, clock, forward }) => {
    if (direction === 'toClient') return forward(packet);
    const size = (v6 ? 60 : 40) + packet.options.length + packet.payload.length;
    const seen = { size, seq: packet.seq, at: clock.now(), isLost: size > path.mtu };
    path.packets.push(seen);
    if (!path.drops(seen) && !seen.isLost) forward(packet);
  };
  const network = new Network({ delay: 10, middleboxes: [narrow] });
  const [near, far] = v6 ? ['2001:db8::1', '2001:db8::2'] : ['192.0.2.1', '192.0.2.2'];
  const listener = network.addServer(far, { mtu: linkMtu }).createServer(settings).listen(80);
  const client = network.addClient(near, { mtu: linkMtu }).connect({ host: far, port: 80, ...settings });
  const { clock } = network;
  const got = record((await clock.until(once(listener, 'connection')))[0]);
  let written = 0;
  /** Writes 20,000 bytes each second, and returns the longest that any write took to arrive, in tenths of a second. */
  const talk = async (seconds) => {
    let longest = 0;
    for (let second = 0; second < seconds; second++) {
      client.write(STREAM.subarray(written, (written += 20_000)));
      for (let tenth = 1; tenth <= 10; tenth++) {
        if (got.length < written) longest = Math.max(longest, tenth);
        await clock.advance(100);
      }
    }
    return longest;
  };
  await talk(1);
  while (got.length < written) await clock.advance(1000);
  // The window grows back before the guess is due to be tested.
  await talk(1);
  path.packets.length = 0;
  const mtuOf = () => client.info().mss + (v6 ? 60 : 40);
  const isIntact = () => got.data.equals(STREAM.subarray(0, written));
  return Object.assign(path, { network, clock, client, got, talk, mtuOf, isIntact });
}

const lostSizes = ({ packets }) => packets.filter(({ isLost }) => isLost).map(({ size }) => size);

test.each([
  [1400, {}],
  [1400, { v6: true }],
  [1400, { sack: false }],
  [1400, { ecn: true, congestionControl: 'reno' }],
  [1492, { timestamps: false }],
  [1373, {}],
  [1499, {}],
  [1280, {}],
  [1000, {}],
  [1000, { sack: false }],
  [4000, { linkMtu: 9000 }],
  [1400, { optionSpace: 'edo' }],
  [1400, { optionSpace: 'long-options' }],
  [1400, { optionSpace: 'extended-segments' }],
  [1400, { optionSpace: 'inner-space' }],
  [1400, { optionSpace: 'tcpct' }],
])('an MTU of %i is found to the byte, with %j', async (mtu, settings) => {
  const path = await guessing(mtu, settings);
  expect(path.mtuOf()).toBe(mtu > 1500 ? 1500 : mtu >= 1280 ? 1280 : 552);
  // A timeout would make a write take three tenths of a second or more.
  expect(await path.talk(30)).toBeLessThan(3);
  expect([path.mtuOf(), path.isIntact()]).toEqual([mtu, true]);
});

test.each([true, false])(
  'a lost probe is sent again once and leaves the window alone, with sack: %p',
  async (sack) => {
    const path = await guessing(1280, { sack });
    const before = path.client.info();
    await path.talk(30);
    const after = path.client.info();
    expect(lostSizes(path)).toEqual([1500, 1440, 1380, 1360, 1281]);
    expect(after.retransmits - before.retransmits).toBe(2 * 5);
    expect(after.congestionWindow).toBeGreaterThanOrEqual(before.congestionWindow);
  },
);

test('a probe that is lost beside another segment counts as congestion, and is tried again', async () => {
  const path = await guessing(1400);
  let toDrop = 1;
  path.drops = () => path.packets.at(-2)?.isLost && toDrop-- > 0;
  let before;
  while (lostSizes(path).length === 0) {
    before = path.client.info().congestionWindow;
    await path.talk(1);
  }
  expect(path.client.info().congestionWindow).toBeLessThan(before);
  await path.talk(30);
  expect([lostSizes(path).slice(0, 2), path.mtuOf()]).toEqual([[1500, 1500], 1400]);
});

test('failed probes are a second or more apart, and the search begins again after ten minutes', async () => {
  const path = await guessing(1400);
  await path.talk(30);
  expect(lostSizes(path)).toEqual([1500, 1440, 1420, 1401]);
  const times = path.packets.filter(({ isLost }) => isLost).map(({ at }) => at);
  expect(Math.min(...times.slice(1).map((at, index) => at - times[index]))).toBeGreaterThanOrEqual(1000);
  path.mtu = 1500;
  await path.clock.advance(500_000);
  await path.talk(3);
  expect(path.mtuOf()).toBe(1400);
  await path.clock.advance(100_000);
  await path.talk(3);
  expect([path.mtuOf(), path.isIntact()]).toEqual([1500, true]);
});

test('an ICMP message about a probe gives the next size', async () => {
  const path = await guessing(1390);
  path.network.set({ mtu: 1390 });
  await path.talk(8);
  expect([path.mtuOf(), lostSizes(path), path.isIntact()]).toEqual([1390, [], true]);
});

test('a path that narrows again in mid-search is still found', async () => {
  const path = await guessing(1450);
  while (path.mtuOf() === 1280) await path.talk(1);
  path.mtu = 1300;
  await path.talk(60);
  expect([path.mtuOf(), path.isIntact()]).toEqual([1300, true]);
});

test('a write with nothing to follow a probe is not one', async () => {
  const path = await guessing(1400);
  await path.clock.advance(10_000);
  path.client.write(noise(2000));
  await path.clock.advance(100);
  expect(path.packets.map(({ size }) => size)).toEqual([1280, 824]);
});

test.each(['edo', 'inner-space'])(
  'options stay with their bytes through lost probes, with %s',
  async (optionSpace) => {
    const path = await guessing(1400, { optionSpace });
    const start = path.got.length;
    for (let index = 0; index < 30; index++) {
      path.client.sendOption({ exid: 0xa001, data: noise(200, index) });
      await path.talk(1);
    }
    expect([path.mtuOf(), path.isIntact()]).toEqual([1400, true]);
    expect(path.got.options.map(({ offset, data }) => [offset, data])).toEqual(
      Array.from({ length: 30 }, (_, index) => [start + 20_000 * index, noise(200, index)]),
    );
  },
);

const SCHEMES = [undefined, 'edo', 'long-options', 'extended-segments', 'inner-space', 'tcpct'];

test.each(Array.from({ length: 18 }, (_, seed) => seed))(
  'on a rough path with marks, a search leaves the stream and its options whole, with seed %i',
  async (seed) => {
    const dice = new Dice(seed);
    const optionSpace = SCHEMES[seed % SCHEMES.length];
    const settings = { optionSpace, v6: dice.chance(0.3), sack: dice.chance(0.7), ecn: dice.chance(0.7) };
    const path = await guessing(dice.integer(settings.v6 ? 1281 : 700, 1499), settings);
    const [loss, reorder, duplicate, mark] = dice.list(4, () => dice.pick(0, 0.005, 0.03));
    path.network.set({ loss, reorder, duplicate, mark });
    const sent = [];
    for (let index = 0; index < 25; index++) {
      sent.push([path.client.bytesWritten, noise(dice.integer(1, optionSpace ? 200 : 20), index)]);
      path.client.sendOption({ exid: 0xa001, data: sent.at(-1)[1] });
      await path.talk(1);
    }
    await path.clock.advance(300_000);
    expect([path.isIntact(), path.mtuOf() <= path.mtu]).toEqual([true, true]);
    expect(path.got.options.map(({ offset, data }) => [offset, data])).toEqual(sent);
  },
);
