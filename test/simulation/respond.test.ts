// TCPCT's stateless replies and Rapid Restart, under loss, duplication and reordering.
import fc from 'fast-check';
import { SERVER, twoStacks } from '../support/simulated';
import { noise, record } from '../support/streams';

const RUNS = Number(process.env.WIDETCP_SEEDS ?? 400) / 4;

const visit = fc.record({
  path: fc.record({
    seed: fc.nat(),
    delay: fc.constantFrom(0.1, 25),
    loss: fc.constantFrom(0, 0.05),
    duplicate: fc.constantFrom(0, 0.3),
    reorder: fc.constantFrom(0, 0.3),
  }),
  tcpct: fc.record({
    cookieSize: fc.constantFrom(8, 16),
    synAckDataLimit: fc.constantFrom(4, 1024, 1220),
    rapidRestart: fc.constantFrom(true, true, false),
    timestamps64: fc.boolean(),
  }),
  lengths: fc.array(fc.constantFrom(0, 4, 1220, 1221, 2875, 20_000, 100_000), { minLength: 2, maxLength: 6 }),
});

async function check({ path, tcpct, lengths }) {
  const { network, clock, clientStack, serverStack } = twoStacks(path);
  const respond = (request) => noise(Number(request), Number(request));
  const settings = { optionSpace: 'tcpct', tcpct: { ...tcpct, synDataLimit: 496, respond } };
  const serve = (socket) =>
    socket.on('error', () => {}).on('data', (request) => socket.end(respond(request)));
  serverStack.createServer(settings, serve).listen(80);
  for (const length of lengths) {
    const socket = clientStack.connect({ ...settings, host: SERVER, port: 80 }).end(String(length));
    const { data, error } = await clock.until(record(socket).closed);
    expect(error ?? data.equals(respond(length))).toBe(true);
  }
  await clock.advance(3_600_000);
  expect([clientStack, serverStack].map((stack) => stack.stats().connections)).toEqual([0, 0]);
  await network.close();
}

test('every reply arrives whole, and nothing is left behind', async () => {
  await fc.assert(fc.asyncProperty(visit, check), { seed: 1, numRuns: RUNS, includeErrorInReport: true });
}, 1_200_000);
