import fc from 'fast-check';
import { scenario } from './generators';
import { checkScenario } from './scenario';

const RUNS = Number(process.env.WIDETCP_SEEDS ?? 400);
const RUNS_PER_TEST = 200;
const seeds = Array.from({ length: Math.ceil(RUNS / RUNS_PER_TEST) }, (_, index) => index + 1);

test.each(seeds)(
  'bytes and bound options arrive once and in order, or the socket fails by name (series %i)',
  async (seed) => {
    await fc.assert(fc.asyncProperty(scenario, checkScenario), {
      seed,
      numRuns: RUNS_PER_TEST,
      includeErrorInReport: true,
    });
  },
  600_000,
);
