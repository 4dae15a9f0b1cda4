// To see a seed that fails: node test/simulation/soak.js --seed N --verbose
import { failuresOf, runSeed } from './simulator';

const load = (name) => require(`../../lib/${name}`);

test('bytes and options arrive once and in order, and every error is true', async () => {
  expect(await failuresOf(load, 'conversation', 800)).toEqual([]);
});

// These are too rare for the seeds above to draw.
test.each([
  ['a peer that has forgotten extended segments resets a probe, whatever the segment options', 144_830],
  ['and resets a keep-alive', 185_177],
  ['two resets of an extended SYN/ACK do not end the plain handshake that follows', 182_266],
  ['a simultaneous open with Inner Space agrees on aggregated options, though one SYN is lost', 189_267],
  ['a simultaneous open delivers SYN options that SLO had deferred', 193_307],
])('%s', async (_, seed) => {
  expect(await runSeed(load, seed)).toBeUndefined();
});
