// The seeded simulator. One seed gives one scenario, and with one build, one run.
const { inspect } = require('node:util');
const { Dice } = require('./dice');
const { playConversation } = require('./check-conversation');
const { drawConversation } = require('./draw-conversation');
const { drawMutation, playMutation } = require('./mutation');
const { drawReplies, playReplies } = require('./replies');
const { drawRestarts, playRestarts } = require('./restarts');
const { Fault } = require('./fault');
const { tracer } = require('./trace');
const { World } = require('./world');

const FAMILIES = {
  conversation: { weight: 87, draw: drawConversation, play: playConversation },
  mutation: { weight: 9, draw: drawMutation, play: playMutation },
  restarts: { weight: 2, draw: drawRestarts, play: playRestarts },
  replies: { weight: 2, draw: drawReplies, play: playReplies },
};
const WEIGHTS = Object.fromEntries(Object.entries(FAMILIES).map(([name, { weight }]) => [name, weight]));

const familyOf = (seed) => new Dice(seed).weighted(WEIGHTS);

/** What a soak keeps of anything thrown. */
function failureOf(error) {
  if (error instanceof Fault) return { kind: error.kind, message: error.message };
  const summary = String(error?.message).split('\n')[0].replace(/\d+/g, 'N');
  return { kind: `an exception: ${summary}`, message: String(error?.stack ?? error) };
}

/** An older build refuses the names of codepoints that came after it. */
function keepKnownCodepoints(load, { stacks = {} }) {
  const { CODEPOINT_NAMES } = load('extensions/codepoints');
  for (const stack of Object.values(stacks).filter(({ codepoints }) => codepoints))
    stack.codepoints = Object.fromEntries(
      Object.entries(stack.codepoints).filter(([name]) => CODEPOINT_NAMES.includes(name)),
    );
}

/**
 * Runs one seed, and returns its failure if it has one. `load(name)` gives a module of the build under test, by its
 * path under lib/. With `print`, it tells the scenario and all that happens.
 */
async function runSeed(load, seed, print) {
  const dice = new Dice(seed);
  const family = dice.weighted(WEIGHTS);
  const scenario = FAMILIES[family].draw(dice);
  keepKnownCodepoints(load, scenario);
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

/** Runs the first `count` seeds that draw `family`, and returns a line for each that fails. */
async function failuresOf(load, family, count) {
  const failures = [];
  for (let seed = 1, left = count; left > 0; seed++) {
    if (familyOf(seed) !== family) continue;
    left--;
    const failure = await runSeed(load, seed);
    if (failure) failures.push(`seed ${seed}: ${failure.message}`);
  }
  return failures;
}

module.exports = { FAMILIES, failureOf, failuresOf, familyOf, runSeed };
