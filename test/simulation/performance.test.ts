// What a flow achieves in virtual time, which depends on the algorithms and not on the machine.
import { once } from 'node:events';
import { connectedPair, flood, SERVER } from '../support/simulated';

/** Bits per second that each socket receives over the next `milliseconds`. */
async function goodput(clock, sockets, milliseconds) {
  const before = sockets.map(({ bytesRead }) => bytesRead);
  await clock.advance(milliseconds);
  return sockets.map(({ bytesRead }, index) => ((bytesRead - before[index]) * 8000) / milliseconds);
}

test('one flow fills 90% of a 1 Gbit/s, 100 ms path once it is past slow start', async () => {
  const { clock, client, server } = await connectedPair({
    rate: 1e9,
    delay: 50,
    queue: 12.5e6,
    batchInterval: 0.5,
  });
  flood(client);
  server.resume();
  await clock.advance(4000);
  const [rate] = await goodput(clock, [server], 8000);
  expect(rate).toBeGreaterThan(0.9e9);
  expect(server.info().receiveWindow).toBeGreaterThan(12.5e6);
});

test.each(['cubic', 'reno'])(
  'two %s flows share a bottleneck fairly, though one starts late',
  async (congestionControl) => {
    const path = { rate: 2e7, delay: 20, queue: 100_000, batchInterval: 0.5 };
    const { network, clock, client, server, listener } = await connectedPair(path, { congestionControl });
    flood(client);
    server.resume();
    await clock.advance(5000);
    flood(network.addClient('192.0.2.3').connect({ host: SERVER, port: 80, congestionControl }));
    const [second] = await clock.until(once(listener, 'connection'));
    second.resume();
    await clock.advance(20_000);
    const rates = await goodput(clock, [server, second], 30_000);
    expect(rates[0] + rates[1]).toBeGreaterThan(0.9 * path.rate);
    // Jain's index: 1 for equal shares, 0.96 for 60 to 40.
    expect((rates[0] + rates[1]) ** 2 / (2 * (rates[0] ** 2 + rates[1] ** 2))).toBeGreaterThan(0.96);
  },
);
