// T/TCP under loss, duplication, reordering and restarts of either host.
import fc from 'fast-check';
import { KEY_BYTES } from '../../lib/engine/addon';
import { Context } from '../../lib/net/context';
import { Stack } from '../../lib/net/stack';
import { VirtualClock } from '../../lib/testing';
import { Lane } from '../../lib/testing/lane';
import { seededRandom } from '../../lib/testing/random';
import { CLIENT, SERVER } from '../support/simulated';
import { noise, record } from '../support/streams';

const RUNS = Number(process.env.WIDETCP_SEEDS ?? 400) / 4;
const SETTINGS = { allowHalfOpen: true, ttcp: { trust: ['192.0.2.0/24'] } };
/** The least that docs/ttcp.md asks of a restart. */
const DOWNTIME = 1000;

const history = fc.record({
  path: fc.record({
    seed: fc.nat(),
    delay: fc.constantFrom(1, 25, 300),
    loss: fc.constantFrom(0, 0.1, 0.3),
    duplicate: fc.constantFrom(0, 0.3, 0.9),
    reorder: fc.constantFrom(0, 0.3),
    reorderDelay: fc.constantFrom(10, 500, 5000),
  }),
  steps: fc.array(
    fc.record({
      act: fc.constantFrom(...Array(6).fill('ask'), 'restartServer', 'restartClient'),
      bytes: fc.constantFrom(1, 100, 3000),
      wait: fc.constantFrom(0, 5, 30, 400, 2000, 40_000),
    }),
    { minLength: 3, maxLength: 30, size: 'max' },
  ),
});

/** Two hosts that can crash. One sends nothing as it dies, and what is on its way reaches its next stack. */
function crashableHosts({ seed, ...conditions }) {
  const clock = new VirtualClock();
  const random = seededRandom(seed);
  const stacks = {};
  const lanes = {};
  for (const address of [CLIENT, SERVER]) {
    lanes[address] = new Lane(clock, random, (packets) => stacks[address]?.input(packets));
    lanes[address].set(conditions);
  }
  const start = (address) => {
    const send = (packet) =>
      stacks[address] === stack && lanes[address === CLIENT ? SERVER : CLIENT].send(packet);
    const key = Uint8Array.from({ length: KEY_BYTES }, () => random() * 256);
    const stack = new Stack(
      new Context({ clock, link: { type: 'custom', addresses: [address], send } }, key),
    );
    stacks[address] = stack;
    return stack;
  };
  const crash = async (address) => {
    const stack = stacks[address];
    stacks[address] = undefined;
    await stack?.close();
    await clock.advance(DOWNTIME);
  };
  return { clock, stacks, start, crash };
}

async function check({ path, steps }) {
  const { clock, stacks, start, crash } = crashableHosts(path);
  const [served, asked] = [[], []];
  const serve = () =>
    start(SERVER)
      .createServer(SETTINGS, (socket) => served.push(record(socket.on('end', () => socket.end('done')))))
      .listen(80);
  serve();
  start(CLIENT);
  for (const [index, { act, bytes, wait }] of steps.entries()) {
    if (act === 'restartServer') await crash(SERVER).then(serve);
    else if (act === 'restartClient') await crash(CLIENT).then(() => start(CLIENT));
    else {
      const request = Buffer.concat([Buffer.from([index]), noise(bytes, index)]);
      const socket = stacks[CLIENT].connect({ ...SETTINGS, host: SERVER, port: 80 }).end(request);
      asked.push([request, record(socket)]);
    }
    await clock.advance(wait);
  }
  await clock.advance(600_000);
  for (const [request, got] of asked) {
    const copies = served.map(({ data }) => data).filter((data) => data[0] === request[0]);
    expect(copies.length).toBeLessThanOrEqual(1);
    if (got.length > 0) expect(copies[0].equals(request)).toBe(true);
  }
  await Promise.all([CLIENT, SERVER].map(crash));
}

test('a request is delivered at most once, and whole if it was answered', async () => {
  await fc.assert(fc.asyncProperty(history, check), { seed: 1, numRuns: RUNS, includeErrorInReport: true });
}, 1_200_000);
