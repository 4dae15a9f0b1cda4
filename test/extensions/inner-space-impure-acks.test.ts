// Impure ACKs (2.3.1.5 of draft-briscoe-tcpm-inspace-mode-tcpbis-00) take sequence space, yet nothing waits for
// their ACK. Whatever becomes of them, they must neither stop a connection nor keep it busy.
import fc from 'fast-check';
import { mergeSegments, splitSegments } from '../../lib/testing';
import { connectedPair, tap } from '../support/simulated';
import { noise, record } from '../support/streams';
import { A, asOption, FIRST, ON, upgraded } from '../support/upgraded';

const segmentOptions = (...lengths) => lengths.map((length) => ({ exid: 1, data: noise(length) }));

/** The server has answered `count` writes with impure ACKs, of which the first was lost. */
async function afterLostImpureAck(count, limits) {
  const wire = tap();
  const pair = await connectedPair({ delay: 10, middleboxes: [wire] }, { ...ON, noDelay: true }, { limits });
  const [atClient, atServer] = [record(pair.client), record(pair.server)];
  let impureAcks = 0;
  wire.drops = ({ toServer, payload }) => !toServer && payload.length > 0 && impureAcks++ === 0;
  pair.server.setSegmentOptions(segmentOptions(200));
  for (let index = 0; index < count; index++) {
    pair.client.write('x');
    await pair.clock.advance(100);
  }
  expect(impureAcks).toBeGreaterThanOrEqual(count);
  wire.take();
  return { ...pair, wire, atClient, atServer };
}

// Ten fill the smallest send buffer, and 45 are more than are left without a retransmission timer.
describe.each([1, 10, 25, 38, 45])('after %i impure ACKs, of which the first was lost', (count) => {
  const limits = { sendBufferBytes: 2048, receiveBufferBytes: 2048 };
  const reply = noise(5000);

  test.each([
    ['a reply', (server) => server.end(reply), reply],
    ['a bare FIN', (server) => server.end(), Buffer.alloc(0)],
    [
      'a ModeSwitch and a reply',
      (server) => server.setSegmentOptions([]).leaveInnerSpace().end(reply),
      reply,
    ],
  ])('%s gets through the smallest buffers', async (_, act, expected) => {
    const { client, server, clock, wire, atClient, atServer } = await afterLostImpureAck(count, limits);
    act(server);
    client.end();
    await clock.advance(10_000);
    expect([atClient.data.equals(expected), atClient.events, atServer.events]).toEqual([
      true,
      ['end', 'close'],
      ['end', 'close'],
    ]);
    expect(wire.packets.length).toBeLessThan(60);
  });

  test('a reset is believed', async () => {
    const { server, clock, atClient } = await afterLostImpureAck(count, limits);
    server.resetAndDestroy();
    await clock.advance(100);
    expect(atClient.error.code).toBe('ECONNRESET');
  });
});

test('a peer that never acknowledges impure ACKs, as it need not, does not block the writer', async () => {
  const peer = await upgraded({ limits: { sendBufferBytes: 2048 } });
  peer.socket.setSegmentOptions(segmentOptions(200));
  for (let count = 0; count < 30; count++) await peer.next('a');
  await peer.wait(100);
  peer.socket.write('reply');
  expect((await peer.wait()).at(-1).data).toMatch(/reply$/);
});

test('impure ACKs that a closed window has refused go again only when it opens', async () => {
  const peer = await upgraded();
  peer.socket.setSegmentOptions([asOption(A)]);
  peer.window = 0;
  await peer.send(peer.at(0, ''));
  peer.socket.write('waits');
  const impureAcks = [];
  for (let count = 0; count < 20; count++)
    impureAcks.push(...(await peer.next('a')), ...(await peer.wait(50)));
  expect(impureAcks.filter(({ length }) => length > 0)).toHaveLength(20);
  const probes = await peer.wait(60_000);
  expect([probes.length > 0, probes.length < 10, probes.some(({ length }) => length > 0)]).toEqual([
    true,
    true,
    false,
  ]);
  const sent = [
    ...(await peer.send(peer.at(peer.position, '', { window: 1000 }))),
    ...(await peer.wait(5000)),
  ];
  expect([sent[0].data.endsWith('waits'), sent.some(({ seq }) => seq === FIRST)]).toEqual([true, true]);
});

test('a stack that closes owes no reset for an impure ACK that is still unacknowledged', async () => {
  const peer = await upgraded();
  peer.socket.setSegmentOptions([asOption(A)]);
  await peer.next('a');
  await peer.wait(100);
  peer.socket.end();
  const sent = await peer.wait();
  await peer.stack.close();
  expect([...sent, ...(await peer.wait())].map(({ flags, seq }) => [flags, seq])).toEqual([
    ['FA', FIRST + 12],
  ]);
});

/** For calls that a ModeSwitch may have made impossible. Returns whether the call was accepted. */
function attempt(call) {
  try {
    call();
    return true;
  } catch (error) {
    if (error.code !== 'ERR_OPTION_TOO_LARGE' && error.code !== 'ERR_INVALID_STATE') throw error;
    return false;
  }
}

function write(end, length) {
  if (end.socket.writableEnded) return;
  end.chunks.push(noise(length, end.chunks.length));
  end.socket.write(end.chunks.at(-1));
}

const ACTIONS = {
  async trickle(end, size, clock) {
    for (let count = 0; count < 20 * size; count++) {
      write(end, 1);
      await clock.advance(100);
    }
  },
  write: (end, size) => write(end, [1000, 5000, 90_000][size - 1]),
  options(end, size) {
    for (let count = 0; count < size ** 3 && !end.socket.writableEnded; count++) {
      if (attempt(() => end.socket.sendOption({ exid: 2, data: noise(200) }))) end.options++;
      write(end, 1);
    }
  },
  segmentOptions: ({ socket }, size) =>
    attempt(() => socket.setSegmentOptions(segmentOptions(...Array(size - 1).fill(240)))),
  echo: ({ socket }, size) => attempt(() => socket.echo(noise(size ** 4))),
  leave: ({ socket }) => attempt(() => socket.setSegmentOptions([]).leaveInnerSpace()),
  pause: ({ socket }) => socket.pause(),
  resume: ({ socket }) => socket.resume(),
  end: ({ socket }) => socket.end(),
};

test('with small buffers, closed windows, loss and ModeSwitch, all arrives and the path falls quiet', async () => {
  const buffer = fc.constantFrom(2048, 4096, 1 << 20);
  const scenario = fc.record({
    seed: fc.nat(),
    limits: fc.record({ sendBufferBytes: buffer, receiveBufferBytes: buffer }),
    settings: fc.record({ noDelay: fc.boolean(), sack: fc.boolean(), timestamps: fc.boolean() }),
    delay: fc.constantFrom(0.1, 10, 100),
    reorder: fc.constantFrom(0, 0.1),
    duplicate: fc.constantFrom(0, 0.1),
    device: fc.constantFrom('none', 'split', 'merge'),
    lost: fc.array(fc.nat(150), { maxLength: 30, size: 'max' }),
    prefixBytes: fc.tuple(fc.constantFrom(0, 200), fc.constantFrom(0, 200)),
    steps: fc.array(
      fc.tuple(
        fc.nat(1),
        fc.constantFrom(...Object.keys(ACTIONS)),
        fc.integer({ min: 1, max: 3 }),
        fc.constantFrom(0, 50, 1000),
      ),
      { minLength: 2, maxLength: 12, size: 'max' },
    ),
  });
  const property = fc.asyncProperty(
    scenario,
    async ({ limits, settings, device, lost, prefixBytes, steps, ...path }) => {
      const wire = tap();
      const devices = { none: [], split: [splitSegments(150)], merge: [mergeSegments()] }[device];
      const { client, server, clientStack, serverStack, clock, network } = await connectedPair(
        { ...path, middleboxes: [wire, ...devices] },
        { ...ON, ...settings, echo: true },
        { limits },
      );
      wire.take();
      // Losses stop in time, or one segment could be lost until the connection rightly gave up.
      const lossEndsAt = clock.now() + 30_000;
      wire.drops = ({ at }) => at < lossEndsAt && lost.includes(wire.packets.length);
      const ends = [client, server].map((socket, side) => {
        socket.setSegmentOptions(segmentOptions(prefixBytes[side]));
        return { socket, got: record(socket), chunks: [], options: 0 };
      });
      const sentDuring = async (milliseconds) => {
        const before = wire.packets.length;
        await clock.advance(milliseconds);
        return wire.packets.length - before;
      };
      for (const [side, action, size, pause] of steps) {
        if (!ends[side].socket.destroyed) await ACTIONS[action](ends[side], size, clock);
        await clock.advance(pause);
      }
      await clock.advance(600_000);
      // Once a minute a closed window is probed, or is sent what it refused. The path may cut and copy that.
      expect(await sentDuring(120_000)).toBeLessThanOrEqual(40);
      for (const { socket } of ends) socket.resume();
      await clock.advance(600_000);
      for (const [side, { got }] of ends.entries()) {
        const { chunks, options } = ends[1 - side];
        expect(got.data.equals(Buffer.concat(chunks))).toBe(true);
        expect(got.options.filter(({ exid }) => exid === 2)).toHaveLength(options);
      }
      expect(await sentDuring(600_000)).toBe(0);
      for (const { socket } of ends) socket.end();
      await clock.advance(600_000);
      for (const { got } of ends) expect(got.events).toEqual(['end', 'close']);
      const writes = ends.flatMap(({ chunks }) => chunks);
      const segments = writes.reduce((sum, { length }) => sum + Math.ceil(length / 500), 0);
      const sent = clientStack.stats().segmentsOut + serverStack.stats().segmentsOut;
      expect(sent).toBeLessThan(100 + 4 * lost.length + 12 * segments);
      await network.close();
    },
  );
  await fc.assert(property, { seed: 1, numRuns: Number(process.env.WIDETCP_SEEDS ?? 200) });
}, 600_000);
