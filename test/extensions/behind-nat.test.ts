// Requests in SYNs through the model of Linux's connection tracking. interop/nat has the kernel's own.
import { trackConnections } from '../support/conntrack';
import { CLIENT, SERVER, tap, twoStacks } from '../support/simulated';
import { noise, record } from '../support/streams';

const HOUR = 3_600_000;
const ROUND_TRIP = 50;
const NATS = [
  ['DNAT', { inward: 'toServer' }],
  ['masquerade', { inward: 'toClient' }],
  ['DNAT that drops invalid packets', { inward: 'toServer', dropsInvalid: true }],
  ['masquerade that drops invalid packets', { inward: 'toClient', dropsInvalid: true }],
];

/** A request begins with its own length and that of its reply, so that the server need not wait for a FIN. */
const replyTo = (request) => noise(request.readUInt16BE(2), request.readUInt16BE(4));

function serve(socket) {
  const got = record(socket);
  socket.on('data', () => got.length === got.data.readUInt16BE() && socket.end(replyTo(got.data)));
  return got;
}

function transactions(path, client, server, onConnection = serve) {
  const stacks = twoStacks({ delay: ROUND_TRIP / 2, ...path });
  const { clock, clientStack, serverStack } = stacks;
  const served = [];
  let count = 0;
  const listener = serverStack
    .createServer({ allowHalfOpen: true, ...server }, (socket) => served.push(onConnection(socket)))
    .listen(80);

  /** Checks that the reply is whole. `delivered` has what each of the server's sockets got. */
  const ask = async ({ length = 100, replyLength = 100, ends = true } = {}) => {
    const request = noise(length, ++count);
    for (const [at, value] of [length, replyLength, count].entries()) request.writeUInt16BE(value, 2 * at);
    const start = clock.now();
    const socket = clientStack.connect({ host: SERVER, port: 80, ...client });
    const got = record(socket);
    let took;
    socket.on('end', () => (took = clock.now() - start))[ends ? 'end' : 'write'](request);
    await clock.until(got.closed);
    await clock.advance(5000);
    expect([got.error, got.data.equals(replyTo(request))]).toEqual([undefined, true]);
    return { request, took, info: socket.info(), delivered: served.splice(0).map(({ data }) => data) };
  };
  /** The same, and that one socket got the request, once. */
  const askSocket = async (shape) => {
    const result = await ask(shape);
    expect(result.delivered).toEqual([result.request]);
    return result;
  };
  return { ...stacks, listener, ask, askSocket };
}

const TTCP = [{ ttcp: true }, { ttcp: { trust: [CLIENT] } }];

describe.each(NATS)('T/TCP behind %s', (_, kind) => {
  const isResetting = kind.inward === 'toServer' && !kind.dropsInvalid;
  const reason = `a request before the handshake ${isResetting ? 'drew a reset' : 'got no answer'}`;
  const failure = { address: SERVER, port: 80, extension: 'ttcp', reason };

  async function acquainted() {
    const nat = trackConnections(kind);
    const world = transactions({ middleboxes: [nat] }, ...TTCP);
    await world.askSocket();
    expect(nat.invalid).toEqual([]);
    return { ...world, nat };
  }

  async function expectPlainTcp({ nat, askSocket, clientStack }, shape) {
    expect(clientStack.failures()).toEqual([failure]);
    nat.invalid.length = 0;
    const { took, info } = await askSocket(shape);
    expect([info.extensions, nat.invalid]).toEqual([[], []]);
    expect(info.declined.ttcp).toContain(reason);
    expect(took).toBeCloseTo(2 * ROUND_TRIP, -1);
  }

  test.each([100, 10_000])('a request without FIN gets %i bytes in one round trip', async (replyLength) => {
    const { nat, askSocket, clientStack } = await acquainted();
    const { took } = await askSocket({ ends: false, replyLength });
    expect(took).toBeCloseTo(ROUND_TRIP, -1);
    expect([nat.invalid, clientStack.failures()]).toEqual([[], []]);
  });

  test('a SYN with FIN falls back once, and is tried again after an hour', async () => {
    const world = await acquainted();
    const { took } = await world.askSocket();
    expect(took).toBeLessThan(isResetting ? 4 * ROUND_TRIP : 1000);
    await expectPlainTcp(world);
    await world.clock.advance(HOUR);
    expect((await world.askSocket({ ends: false })).info.extensions).toEqual(['ttcp']);
  });

  test('requests that passed without FIN do not hide that the path rejects it', async () => {
    const world = await acquainted();
    await world.askSocket({ ends: false });
    await world.askSocket();
    await expectPlainTcp(world);
  });

  test.each([true, false])('segments that follow the SYN are sent again at once (FIN: %s)', async (ends) => {
    const world = await acquainted();
    const long = { length: 4000, ends };
    // One silent loss is no evidence against the path.
    for (let left = isResetting ? 1 : 2; left > 0; left--) {
      expect(world.clientStack.failures()).toEqual([]);
      await world.askSocket({ ends: false });
      expect((await world.askSocket(long)).took).toBeLessThan(3 * ROUND_TRIP);
    }
    await expectPlainTcp(world, long);
  });

  test.each([100, 4000])('a closed port resets %i bytes, and the path is not blamed', async (length) => {
    const { clock, clientStack, listener } = await acquainted();
    listener.close();
    const got = record(clientStack.connect({ host: SERVER, port: 80, ttcp: true }).end(noise(length)));
    await clock.until(got.closed);
    // The client cannot know that a SYN which met with silence was not delivered.
    const code = length === 100 && !isResetting ? 'ECONNRESET' : 'ECONNREFUSED';
    expect([got.error.code, clientStack.failures()]).toEqual([code, []]);
  });
});

describe('T/TCP without a NAT', () => {
  test('a reply that overtakes the rest of a request is not taken for its loss', async () => {
    const replyAtOnce = (socket) => {
      socket.once('data', (start) => socket.end(replyTo(start)));
      return record(socket);
    };
    const { askSocket, clientStack } = transactions({ rate: 1e6 }, ...TTCP, replyAtOnce);
    for (let round = 0; round < 5; round++) await askSocket({ length: 4000 });
    expect(clientStack.failures()).toEqual([]);
  });

  test('a path that has carried a SYN with FIN is forgiven the loss of two', async () => {
    const wire = tap();
    const { askSocket, clientStack } = transactions({ middleboxes: [wire] }, ...TTCP);
    await askSocket();
    await askSocket();
    wire.drops = ({ letters }) => letters === 'SF';
    await askSocket();
    expect(clientStack.failures()).toEqual([]);
    await askSocket();
    expect(clientStack.failures()).toMatchObject([{ extension: 'ttcp' }]);
  });
});

describe.each(NATS)('TCPCT’s respond behind %s', (_, kind) => {
  function responding() {
    const nat = trackConnections(kind);
    const client = { optionSpace: 'tcpct', tcpct: { synDataLimit: 496, rapidRestart: true } };
    const server = { optionSpace: 'tcpct', tcpct: { respond: replyTo, rapidRestart: true } };
    return { ...transactions({ middleboxes: [nat] }, client, server), nat };
  }

  async function expectOneFallback({ nat, askSocket, clientStack }) {
    expect((await askSocket()).took).toBeCloseTo(3000 + 2 * ROUND_TRIP, -1);
    expect(clientStack.failures()).toEqual([
      { address: SERVER, port: 80, extension: 'tcpct.synDataLimit', reason: 'a SYN with data got no answer' },
    ]);
    nat.invalid.length = 0;
    const { took, info } = await askSocket();
    expect([info.optionSpace, nat.invalid]).toEqual(['tcpct', []]);
    expect(took).toBeCloseTo(2 * ROUND_TRIP, -1);
  }

  test('a SYN/ACK with FIN falls back once to a socket, and is tried again after an hour', async () => {
    const world = responding();
    await expectOneFallback(world);
    await world.clock.advance(HOUR);
    expect((await world.ask({ replyLength: 5000 })).delivered).toEqual([]);
  });

  test('longer replies pass, and do not hide that the path rejects a whole one', async () => {
    const world = responding();
    for (let round = 0; round < 2; round++)
      expect((await world.ask({ replyLength: 30_000 })).delivered).toEqual([]);
    expect([world.nat.invalid, world.clientStack.failures()]).toEqual([[], []]);
    await expectOneFallback(world);
  });
});
