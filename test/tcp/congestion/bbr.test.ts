// BBR's state machine, on a simulated path. Its goodput and fairness are in simulation/bbr.test.ts.
import { Bbr } from '../../../lib/tcp/congestion/bbr';
import { connectedPair, flood, SERVER, tap, twoStacks } from '../../support/simulated';

const PATH = { rate: 1e7, delay: 25, queue: 500_000, batchInterval: 0.5 };
/** The path's bandwidth in segments a millisecond, and its BDP in segments. */
const BW = PATH.rate / 8000 / 1500;
const BDP = BW * 51;
const SEGMENT = 1448;

afterEach(() => jest.restoreAllMocks());

/** A client with BBR. `log` has its variables after each ACK, and `states()` the states that those went through. */
async function connected(path = {}, options = {}) {
  const started = jest.spyOn(Bbr.prototype, 'start');
  const wire = tap();
  const pair = await connectedPair(
    { ...PATH, ...path, middleboxes: [wire, ...(path.middleboxes ?? [])] },
    { congestionControl: 'bbr', ...options },
  );
  pair.server.resume();
  const [bbr] = started.mock.contexts;
  const log = [];
  bbr.onAck = (rs, inflight, now) => {
    Bbr.prototype.onAck.call(bbr, rs, inflight, now);
    const { cwnd, pacingRate, state, model } = bbr;
    log.push({ ...rs, state: state.name, gain: pacingRate / model.bw / 0.99, cwnd, inflight, now });
  };
  const until = async (condition) => {
    const deadline = pair.clock.now() + 20_000;
    while (!condition() && pair.clock.now() < deadline) await pair.clock.advance(1);
    expect(condition()).toBe(true);
  };
  return {
    ...pair,
    wire,
    bbr,
    model: bbr.model,
    log,
    until,
    reach: (name) => until(() => bbr.state.name === name),
    states: () => log.map(({ state }) => state).filter((state, index, all) => state !== all[index - 1]),
    /** Drops the data segments whose number, counted from now, `picks` picks. */
    drop(picks) {
      let count = 0;
      wire.drops = ({ toServer, payload }) => toServer && payload.length > 0 && picks(count++);
    },
  };
}

async function flooding(state, path, options) {
  const flow = await connected(path, options);
  flood(flow.client);
  await flow.reach(state);
  return flow;
}

/** A middlebox that holds the packets to the server for as long as `isHolding` is set, and loses none. */
function gate() {
  const held = [];
  const box = (packet, { direction, forward }) => {
    if (box.isHolding && direction === 'toServer') held.push(() => forward(packet));
    else forward(packet);
  };
  box.open = () => {
    box.isHolding = false;
    for (const send of held.splice(0)) send();
  };
  return box;
}

describe('Startup and Drain', () => {
  test('Startup finds the bandwidth, and Drain takes away the queue that it made', async () => {
    const { client, clock, log, model, states } = await flooding('ProbeBW_CRUISE');
    expect(client.info().congestionControl).toBe('bbr');
    expect(states().slice(0, 2)).toEqual(['Startup', 'Drain']);
    expect(clock.now()).toBeLessThan(16 * 51);
    expect(model.maxBw / BW).toBeCloseTo(1, 1);
    const drain = log.filter(({ state }) => state === 'Drain');
    expect(drain[0].gain).toBeCloseTo(0.5);
    expect(drain[0].inflight).toBeGreaterThan(1.8 * BDP);
    expect(drain.at(-1).inflight).toBeLessThan(1.1 * BDP);
    expect(model.inflightLongterm).toBe(Infinity);
  });

  test('the first window is paced, two segments at a time', async () => {
    const { client, clock, wire } = await connected();
    flood(client);
    await clock.advance(45);
    const times = wire.packets.filter(({ payload }) => payload.length > 0).map(({ at }) => at);
    expect([times.length, new Set(times).size]).toEqual([10, 5]);
    expect(times[9] - times[0]).toBeCloseTo((0.8 * 51) / 2.77, 0);
  });

  test.each([
    ['five ranges do not end Startup', 5, {}, false],
    ['six ranges end it', 6, {}, true],
    ['without SACK, one loss ends it', 1, { sack: false }, true],
  ])('%s', async (_name, ranges, options, ends) => {
    const { client, clock, bbr, model, drop } = await connected({ rate: 1e9 }, options);
    drop((count) => count >= 80 && count < 80 + 3 * ranges && count % 3 === 0);
    flood(client);
    await clock.advance(7 * 51);
    expect(client.info().retransmits).toBe(ranges);
    expect([bbr.state.name !== 'Startup', model.inflightLongterm < Infinity]).toEqual([ends, ends]);
  });

  test('a loss that ends Startup before any sample does not stop the sender', async () => {
    const { client, clock, server, drop } = await connected({}, { sack: false });
    drop((count) => count === 0);
    client.write(Buffer.alloc(30 * SEGMENT));
    await clock.advance(600);
    expect(server.bytesRead).toBe(30 * SEGMENT);
  });

  test('after a lost SYN the window is one segment', async () => {
    let packets = 0;
    const { clock, clientStack, serverStack } = twoStacks({ middleboxes: [tap(() => packets++ === 0)] });
    serverStack.createServer().listen(80);
    const client = clientStack.connect({ host: SERVER, port: 80, congestionControl: 'bbr' });
    await clock.advance(1500);
    expect(client.info().congestionWindow).toBe(client.info().mss);
  });
});

describe('ProbeBW', () => {
  test('it cycles with the gain of each phase, and waits two to three seconds between probes', async () => {
    const { log, reach, states } = await flooding('ProbeBW_UP', { delay: 30 });
    await reach('ProbeBW_CRUISE');
    const cycle = ['CRUISE', 'REFILL', 'UP', 'DOWN', 'CRUISE'].map((phase) => `ProbeBW_${phase}`);
    expect(states().slice(-5)).toEqual(cycle);
    const firsts = cycle.map((name) => log.find(({ state }) => state === name));
    expect(firsts.map(({ gain }) => gain.toFixed(2))).toEqual(['1.00', '1.00', '1.25', '0.90', '1.00']);
    expect(Math.abs(firsts[1].now - firsts[0].now - 2500)).toBeLessThan(510);
    expect(firsts[2].now - firsts[1].now).toBeCloseTo(61, -1);
  });

  test('on a short path it probes after as many rounds as the BDP has segments', async () => {
    const { model, reach } = await flooding('ProbeBW_CRUISE', { delay: 10 });
    const { roundCount, bdp } = model;
    await reach('ProbeBW_REFILL');
    expect(Math.abs(model.roundCount - roundCount - bdp)).toBeLessThan(3);
  });

  test('it finds more bandwidth in one probe, and forgets it within two cycles', async () => {
    const { network, clock, model, reach } = await flooding('ProbeBW_CRUISE');
    network.toServer.set({ rate: 3 * PATH.rate });
    await reach('ProbeBW_UP');
    await reach('ProbeBW_DOWN');
    expect(model.maxBw / BW).toBeCloseTo(3, 0);
    network.toServer.set({ rate: PATH.rate });
    await clock.advance(10_000);
    expect(model.maxBw / BW).toBeCloseTo(1, 1);
  });

  test('loss ends a probe and sets inflight_longterm, and the next probe is precautionary', async () => {
    const { bbr, clock, log, model, drop, reach, states, until } = await flooding('ProbeBW_UP');
    drop((count) => count < 4);
    await reach('ProbeBW_DOWN');
    const bound = model.inflightLongterm;
    expect(Math.abs(bound / BDP - 1)).toBeLessThan(0.2);
    await reach('ProbeBW_CRUISE');
    expect(bbr.cwnd).toBeLessThanOrEqual(0.85 * bound);
    await reach('ProbeBW_REFILL');
    log.length = 0;
    await until(() => states().filter((state) => state === 'ProbeBW_UP').length === 2);
    expect(Math.max(...log.map(({ inflight }) => inflight))).toBeLessThanOrEqual(bound);
    expect(log.at(-1).now - log[0].now).toBeLessThan(6 * 51);
    await clock.advance(300);
    expect(model.inflightLongterm).toBeGreaterThan(bound + 4);
  });

  test('loss while cruising lowers the short-term model to what was delivered, until the next probe', async () => {
    const { clock, model, drop, reach } = await flooding('ProbeBW_CRUISE');
    await clock.advance(200);
    drop((count) => count === 0);
    await clock.advance(200);
    expect(model.bwShortterm / BW).toBeCloseTo(1, 1);
    drop((count) => count < 200 && count % 4 === 0);
    await clock.advance(600);
    expect(model.bw).toBeLessThan(0.7 * BW);
    expect(model.inflightShortterm).toBeLessThan(0.7 * BDP);
    await reach('ProbeBW_REFILL');
    expect([model.bw, model.inflightShortterm]).toEqual([model.maxBw, Infinity]);
  });

  test('segments that are sent again for a smaller MTU do not count as lost', async () => {
    const { network, client, clock, model } = await flooding('ProbeBW_CRUISE');
    network.toServer.set({ mtu: 1400 });
    await clock.advance(300);
    expect(client.info().retransmits).toBeGreaterThan(10);
    expect(model.bwShortterm).toBe(Infinity);
  });
});

describe('ProbeRTT', () => {
  test('after five seconds the flight is held at half the BDP for 200 ms', async () => {
    const { bbr, clock, log, model, reach, states } = await flooding('ProbeRTT');
    const start = clock.now();
    expect(start).toBeCloseTo(5050, -2);
    expect(bbr.cwnd).toBe(Math.floor(model.bdp / 2));
    await reach('ProbeBW_CRUISE');
    expect(states().at(-2)).toBe('ProbeRTT');
    expect(Math.abs(clock.now() - start - 250)).toBeLessThan(50);
    expect(log.at(-1).isAppLimited).toBe(true);
    expect(bbr.cwnd).toBeGreaterThan(1.9 * BDP);
  });

  test('min_rtt follows a path that has become longer', async () => {
    const { network, clock, model } = await flooding('ProbeBW_CRUISE');
    network.toServer.set({ delay: 75 });
    await clock.advance(9000);
    expect(model.minRtt).toBeLessThan(53);
    await clock.advance(2000);
    expect(model.minRtt).toBeCloseTo(101, -1);
  });
});

describe('an application that does not fill the path', () => {
  async function trickle({ client, clock }, milliseconds) {
    for (let time = 0; time < milliseconds; time += 10) {
      client.write(Buffer.alloc(700));
      await clock.advance(10);
    }
  }

  async function afterTransfer() {
    const flow = await connected();
    flow.client.write(Buffer.alloc(1000 * SEGMENT));
    await flow.until(() => flow.server.bytesRead === 1000 * SEGMENT);
    await flow.clock.advance(100);
    flow.log.length = 0;
    return flow;
  }

  test('it stays in Startup', async () => {
    const flow = await connected();
    await trickle(flow, 3000);
    expect(flow.states()).toEqual(['Startup']);
  });

  test('its samples do not lower max_bw', async () => {
    const flow = await afterTransfer();
    await trickle(flow, 12_000);
    expect(flow.log.filter(({ isAppLimited }) => !isAppLimited)).toEqual([]);
    expect(flow.model.maxBw / BW).toBeCloseTo(1, 1);
  });

  test("a sender that the peer's window holds back is not application-limited", async () => {
    const { log } = await flooding('ProbeBW_CRUISE', { rate: 1e8 }, { windowScale: false });
    expect(log.slice(10).filter(({ isAppLimited }) => isAppLimited)).toEqual([]);
  });

  test.each([1000, 20_000])('after %d ms idle it keeps its window, and paces at bw', async (idle) => {
    const { bbr, client, clock, model, wire, states } = await afterTransfer();
    const { cwnd } = bbr;
    await clock.advance(idle);
    wire.take();
    flood(client);
    await clock.advance(40);
    expect([bbr.cwnd, bbr.pacingRate]).toEqual([cwnd, 0.99 * model.bw]);
    const sent = wire.packets.filter(({ toServer }) => toServer);
    expect(Math.abs(sent.length - 40 * BW)).toBeLessThan(3);
    await clock.advance(500);
    expect(states()).not.toContain('ProbeRTT');
  });
});

describe('timeouts and undo', () => {
  test('a timeout leaves one segment, and the window returns once the losses are repaired', async () => {
    const { bbr, clock, server, wire, drop, until } = await flooding('ProbeBW_CRUISE');
    drop(() => true);
    await until(() => bbr.cwnd < 4);
    expect(bbr.cwnd).toBe(1);
    wire.take();
    await clock.advance(100);
    expect(wire.take()).toEqual([]);
    drop(() => false);
    await clock.advance(5000);
    const before = server.bytesRead;
    await clock.advance(1000);
    expect((server.bytesRead - before) / SEGMENT / 1000).toBeGreaterThan(0.8 * BW);
  });

  test.each([
    ['ProbeBW_CRUISE', 'ProbeBW_CRUISE'],
    ['ProbeBW_UP', 'ProbeBW_REFILL'],
  ])('a spurious timeout in %s is undone, and leads to %s', async (before, after) => {
    const box = gate();
    const { bbr, log, model, until } = await flooding(before, { middleboxes: [box] });
    box.isHolding = true;
    await until(() => bbr.cwnd < 4);
    expect(model.inflightLongterm < Infinity).toBe(before === 'ProbeBW_UP');
    log.length = 0;
    box.open();
    await until(() => log.length > 0);
    expect(log[0].state).toBe(after);
    expect(log[0].cwnd).toBeGreaterThan(1.9 * BDP);
    expect([model.bwShortterm, model.inflightLongterm]).toEqual([Infinity, Infinity]);
  });

  test('Startup resumes if the loss that ended it was only reordering', async () => {
    let count = 0;
    const late = (packet, { direction, clock, forward }) =>
      direction === 'toServer' && count++ === 50
        ? clock.setTimeout(() => forward(packet), 30)
        : forward(packet);
    const { model, reach } = await flooding('Drain', { rate: 1e9, middleboxes: [late] }, { sack: false });
    expect(model.inflightLongterm).toBeLessThan(100);
    await reach('Startup');
    expect(model.inflightLongterm).toBe(Infinity);
  });
});

test.each(['Startup', 'ProbeBW_CRUISE', 'ProbeBW_REFILL', 'ProbeBW_UP'])(
  'ECN-Echo in %s takes three tenths off the flight, and stops any probing',
  async (state) => {
    const { bbr, clock, log, model } = await flooding(state);
    await clock.advance(state === 'Startup' ? 200 : 10);
    expect(bbr.state.name).toBe(state);
    const flight = Math.max(log.at(-1).inflight + log.at(-1).newlyAcked, model.inflightLatest);
    bbr.onEcnEcho(flight);
    await clock.advance(200);
    expect(bbr.state.isProbing).toBe(false);
    expect(bbr.cwnd).toBeLessThanOrEqual(0.7 * flight);
    expect(bbr.cwnd).toBeGreaterThan(0.5 * flight);
  },
);
