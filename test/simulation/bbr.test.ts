// What BBR achieves in virtual time. docs/congestion.md gives the figures, which BBR_FIGURES=1 prints.
import { once } from 'node:events';
import { flood, SERVER, twoStacks } from '../support/simulated';

/** This has a BDP of 62,500 bytes. */
const PATH = { rate: 1e7, delay: 25, queue: 62_500, batchInterval: 0.5 };
/** The share of a packet that is data. */
const PAYLOAD = 1448 / 1500;

/**
 * Starts a flow with each of `algorithms`, two seconds apart, and measures for `seconds` after `warmUp` more. Returns
 * each flow's share of what the link can carry, and the first one's smoothed RTT at two percentiles.
 */
async function measure(algorithms, conditions, warmUp, seconds) {
  const path = { ...PATH, ...conditions };
  const { network, clock, serverStack } = twoStacks(path);
  const listener = serverStack.createServer().listen(80);
  const flows = [];
  for (const congestionControl of algorithms) {
    if (flows.length > 0) await clock.advance(2000);
    const stack = network.addClient(`192.0.2.${10 + flows.length}`);
    const client = stack.connect({ host: SERVER, port: 80, congestionControl });
    flood(client);
    const [server] = await clock.until(once(listener, 'connection'));
    flows.push({ client, server: server.resume() });
  }
  await clock.advance(1000 * warmUp);
  const before = flows.map(({ server }) => server.bytesRead);
  const rtts = [];
  while (rtts.length < 20 * seconds) {
    await clock.advance(50);
    rtts.push(flows[0].client.info().rtt);
  }
  rtts.sort((a, b) => a - b);
  const rates = flows.map(({ server }, index) => (8 * (server.bytesRead - before[index])) / seconds);
  const [median, p95] = [0.5, 0.95].map((rank) => rtts[Math.floor(rank * rtts.length)]);
  if (process.env.BBR_FIGURES) {
    const megabits = rates.map((rate) => (rate / 1e6).toFixed(2));
    const rtt = `RTT ${median.toFixed(0)} and ${p95.toFixed(0)} ms`;
    process.stdout.write(`${algorithms} ${JSON.stringify(conditions)}: ${megabits} Mbit/s, ${rtt}\n`);
  }
  return { shares: rates.map((rate) => rate / PAYLOAD / path.rate), median, p95 };
}

const both = async (...terms) => [await measure(['bbr'], ...terms), await measure(['cubic'], ...terms)];

test('on a clean path with a deep buffer, BBR fills 95% of the link and keeps the queue short', async () => {
  const [bbr, cubic] = await both({ rate: 2e7, queue: 500_000 }, 3, 10);
  expect(bbr.shares[0]).toBeGreaterThan(0.95);
  expect(bbr.median).toBeLessThan(55);
  expect(bbr.p95).toBeLessThan(75);
  expect(cubic.median).toBeGreaterThan(150);
});

test.each([
  { rate: 2e7, queue: 125_000 },
  { rate: 1e8, queue: 625_000 },
])('at 1%% random loss, BBR carries three times what CUBIC does: %j', async (path) => {
  const [bbr, cubic] = await both({ ...path, loss: 0.01 }, 3, 10);
  expect(bbr.shares[0]).toBeGreaterThan(3 * cubic.shares[0]);
  expect(bbr.shares[0]).toBeGreaterThan(0.6);
});

test('BBR keeps a fast link busy through a buffer of a tenth of the BDP', async () => {
  const { shares } = await measure(['bbr'], { rate: 1e9, delay: 10, queue: 250_000 }, 0.5, 1);
  expect(shares[0]).toBeGreaterThan(0.85);
});

test("BBR fills a path that is shorter than a timer's tick", async () => {
  const { shares } = await measure(['bbr'], { rate: 1e8, delay: 0.1, batchInterval: 0.05 }, 0.2, 1);
  expect(shares[0]).toBeGreaterThan(0.95);
});

test.each([
  ['bbr', 1, 0.45],
  ['cubic', 1, 0.33],
  ['cubic', 2, 0.33],
  ['cubic', 4, 0.33],
])(
  'BBR joins a %s flow behind a buffer of %d BDP, and each gets %d of the link',
  async (first, bdps, least) => {
    const { shares } = await measure([first, 'bbr'], { queue: bdps * PATH.queue }, 20, 40);
    expect(shares[0] + shares[1]).toBeGreaterThan(0.95);
    expect(Math.min(...shares)).toBeGreaterThan(least);
  },
);
