// The seeded simulator. One seed gives one scenario, and with one build, one run.
const { inspect } = require('node:util');
const { Dice } = require('./dice');
const { FAMILIES } = require('./families');
const { Fault } = require('./fault');
const { tracer } = require('./trace');
const { World } = require('./world');

const WEIGHTS = Object.fromEntries(Object.entries(FAMILIES).map(([name, { weight }]) => [name, weight]));

/** What a soak keeps of anything thrown. */
function failureOf(error) {
  if (error instanceof Fault) return { kind: error.kind, message: error.message };
  const summary = String(error?.message).split('\n')[0].replace(/\d+/g, 'N');
  return { kind: `an exception: ${summary}`, message: String(error?.stack ?? error) };
}

/**
 * Runs one seed, and returns its failure if it has one. `load(name)` gives a module of the build under test, by its
 * path under lib/. With `print`, it tells the scenario and all that happens.
 */
async function runSeed(load, seed, print) {
  const dice = new Dice(seed);
  const family = dice.weighted(WEIGHTS);
  const scenario = FAMILIES[family].draw(dice);
  print?.(`${family} ${inspect(scenario, { depth: null, breakLength: 200, compact: 3 })}`);
  const trace = print && tracer(load, print, scenario.stacks?.client.codepoints);
  const world = new World({ load, dice, trace }, scenario);
  try {
    await FAMILIES[family].play(world, scenario);
    return undefined;
  } catch (error) {
    return failureOf(error);
  } finally {
    await world.close();
  }
}

module.exports = { failureOf, runSeed };
