// The Aggregated option hides the window scale from devices that track connections.
import { trackConnections } from '../support/conntrack';
import { established, hex } from '../support/peer';
import { connectedPair, service, tap } from '../support/simulated';
import { noise, record } from '../support/streams';

const ON = { aggregate: true };
const ROUND_TRIP = 50;
const BULK = noise(1 << 20);
const NATS = [
  { inward: 'toServer', dropsInvalid: false },
  { inward: 'toClient', dropsInvalid: false },
  { inward: 'toServer', dropsInvalid: true },
];

/** Loses packets on their way to the next box, where the path's own loss comes after every box. */
const lose =
  (share) =>
  (packet, { random, forward }) =>
    random() < share || forward(packet);

/** Both ends write at once. Returns each one's error, or whether it got the other's bytes. */
async function exchangeBulk({ client, server, clock }, stall = 0) {
  const ends = [client, server].map((socket) => record(socket.end(BULK)));
  for (const socket of stall > 0 ? [client, server] : []) clock.setTimeout(() => socket.resume(), stall);
  for (const socket of stall > 0 ? [client, server] : []) socket.pause();
  await clock.until(Promise.all(ends.map(({ closed }) => closed)), 120_000);
  return ends.map(({ error, data }) => error?.code ?? data.equals(BULK));
}

describe.each(NATS)('through a NAT with %j', (settings) => {
  test.each([
    ['request', BULK, Buffer.from('done')],
    ['reply', Buffer.from('more'), BULK],
  ])('a long %s arrives, and the next connection shows its scale', async (_, request, reply) => {
    const nat = trackConnections(settings);
    const { ask, served, clientStack, serverStack } = service({
      client: ON,
      path: { middleboxes: [nat] },
      reply: () => reply,
    });
    const first = await ask(request);
    expect([first.error, first.data.equals(reply), served[0].data.equals(request)]).toEqual([
      undefined,
      true,
      true,
    ]);
    expect(clientStack.failures()).toMatchObject([{ port: 80, extension: 'aggregate' }]);
    expect(serverStack.failures()).toEqual([]);

    nat.invalid.length = 0;
    const second = await ask(request);
    expect(second.socket.info().declined.aggregate).toContain('cannot see the scale');
    expect([second.data.equals(reply), nat.invalid]).toEqual([true, []]);
    expect(second.took).toBeLessThan(first.took / 2);
  });

  test.each([undefined, 'edo', 'long-options', 'inner-space'])(
    'data goes both ways at once, with loss on both sides, beside the scheme %s',
    async (optionSpace) => {
      for (const [seed, share] of [0, 0.01, 0.05].entries()) {
        const middleboxes = [lose(share), trackConnections(settings), lose(share)];
        const pair = await connectedPair({ seed, delay: 25, middleboxes }, { ...ON, optionSpace });
        expect(await exchangeBulk(pair)).toEqual([true, true]);
      }
    },
  );

  test('a short reply survives the loss of any one of its segments', async () => {
    for (let lost = 1; lost <= 10; lost++) {
      let count = 0;
      const wire = tap(({ toServer, payload }) => !toServer && payload.length > 0 && ++count === lost);
      const nat = trackConnections(settings);
      const { ask } = service({ client: ON, path: { middleboxes: [wire, nat] } });
      expect([(await ask(noise(14_000))).data.equals(noise(14_000)), nat.invalid]).toEqual([true, []]);
    }
  });

  test.each([
    ['readers that stall', {}, {}, 5000],
    ['no SACK', { sack: false }, {}, 0],
    ['segments longer than the flight', {}, { mtu: 65_000 }, 0],
  ])('data goes both ways with %s', async (_, options, stacks, stall) => {
    const path = { delay: 25, middleboxes: [trackConnections(settings)] };
    const pair = await connectedPair(path, { ...ON, ...options }, stacks);
    expect(await exchangeBulk(pair, stall)).toEqual([true, true]);
  });
});

test.each(['toServer', 'toClient'])(
  'a firewall that drops invalid segments only %s is found',
  async (way) => {
    const tracker = trackConnections({ dropsInvalid: true });
    const firewall = (packet, hop) => {
      if (hop.direction === way) return tracker(packet, hop);
      tracker(packet, { ...hop, forward: () => {} });
      hop.forward(packet);
    };
    const pair = await connectedPair({ delay: 25, middleboxes: [firewall] }, ON);
    expect(await exchangeBulk(pair)).toEqual([true, true]);
    expect(pair.clientStack.failures()).toMatchObject([{ extension: 'aggregate' }]);
  },
);

describe('on a path that checks nothing', () => {
  test.each([undefined, 'edo', 'long-options', 'inner-space', 'extended-segments'])(
    'a long exchange takes no more round trips than without the option, beside the scheme %s',
    async (optionSpace) => {
      const [plain, aggregated] = [{ optionSpace }, { ...ON, optionSpace }].map((client) =>
        service({ client }),
      );
      const [expected, got] = [await plain.ask(BULK), await aggregated.ask(BULK)];
      expect([got.data.equals(BULK), got.socket.info().extensions]).toEqual([
        true,
        expect.arrayContaining(['aggregate']),
      ]);
      expect(got.took).toBeLessThan(expected.took + ROUND_TRIP);
      expect(aggregated.clientStack.failures()).toEqual([]);
    },
  );

  test.each([
    ['without SACK', { sack: false }, 'request'],
    ['for a client that sends nothing', {}, ''],
  ])('the limit is lifted %s', async (_, options, request) => {
    const { ask, clientStack } = service({ client: { ...ON, ...options }, reply: () => BULK });
    expect((await ask(request)).took).toBeLessThan(12 * ROUND_TRIP);
    expect(clientStack.failures()).toEqual([]);
  });

  test('a peer without a guard lifts the limit by reporting the duplicate byte', async () => {
    const peer = await established({ ...ON, timestamps: false, options: [hex('fe05b70317')] });
    peer.socket.write(BULK);
    await peer.wait();
    const probe = (await peer.send({ ack: 2001 })).find(({ length }) => length === 1);
    expect([probe.seq, probe.length, peer.socket.info().sendWindow]).toEqual([1001, 1, 32_767]);
    await peer.send({ ack: 2001, sack: [[1001, 1003]] });
    expect(peer.socket.info().sendWindow).toBe(32_767);
    await peer.send({ ack: 2001, sack: [[1001, 1002]] });
    expect(peer.socket.info().sendWindow).toBe(65_535 << 5);
  });

  test('a short exchange has no segment more', async () => {
    const [plain, aggregated] = [{}, ON].map((client) => service({ client }));
    for (const { ask } of [plain, aggregated]) await ask(noise(16_000));
    expect(aggregated.wire.take()).toEqual(plain.wire.take());
  });

  test('lost probes are repeated, and nothing is remembered', async () => {
    let lost = 0;
    const wire = tap(({ toServer, payload }) => toServer && payload.length === 1 && ++lost <= 5);
    const { ask, clientStack } = service({ client: ON, path: { middleboxes: [wire] } });
    expect((await ask(BULK)).data.equals(BULK)).toBe(true);
    expect(lost).toBeGreaterThan(5);
    expect(clientStack.failures()).toEqual([]);
  });
});
