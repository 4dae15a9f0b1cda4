// Runs many seeds of the simulator against a built checkout, and groups the failures by kind.
const { fork } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');
const { parseArgs } = require('node:util');
const { FAMILIES, failureOf, familyOf, runSeed } = require('./simulator');

const USAGE = `Usage: node test/simulation/soak.js [options]
  --from N     the first seed (1)
  --seeds N    how many to run (20000)
  --jobs N     processes that share them (1)
  --app DIR    the built checkout to test (this one)
  --family F   skip the seeds of other families: ${Object.keys(FAMILIES).join(', ')}
  --seed N     run only this seed
  --verbose    with --seed, print the scenario and every packet; without, each failure as it comes`;
/** A process that is silent for this many milliseconds is in a loop. */
const PATIENCE = 60_000;
const SEEDS_PER_PROCESS = 5000;
/** Each seed leaves two stacks as garbage, and the cores are better spent on other jobs than on helping to collect. */
const GC_FLAGS = ['--min-semi-space-size=64', '--max-semi-space-size=64', '--single-threaded-gc'];
const EXAMPLES = 8;
const NAMES_IN_FIRST_RELEASE = { wire: 'codec', 'packet/packet': 'wire/packet' };

function loaderOf(app) {
  const modules = {};
  const isFirstRelease = fs.existsSync(path.resolve(app, 'dist/codec'));
  const renamed = isFirstRelease ? NAMES_IN_FIRST_RELEASE : {};
  // The simulator needs modules that dist/ no longer has one by one. A plain `tsc` writes them to modules/.
  const folder = path.resolve(app, isFirstRelease ? 'dist' : 'modules');
  return (name) => (modules[name] ??= require(path.join(folder, renamed[name] ?? name)));
}

/** Also catches what is thrown from a tick or a promise of the run. */
async function runGuarded(load, seed, print) {
  let stray;
  const onStray = (error) => (stray ??= failureOf(error));
  process.on('uncaughtException', onStray);
  const failure = await runSeed(load, seed, print).catch(failureOf);
  process.off('uncaughtException', onStray);
  return stray ?? failure;
}

/** In a child process. It reports each seed before the next starts, so that a crash or a loop names its seed. */
async function work({ app, family, first, end }) {
  const load = loaderOf(app);
  for (let seed = first; seed < end; seed++) {
    const isSkipped = family !== undefined && familyOf(seed) !== family;
    const failure = isSkipped ? undefined : await runGuarded(load, seed);
    await new Promise((resolve) => process.send({ seed, failure, isSkipped }, resolve));
  }
  process.disconnect();
}

/** Runs seeds in one child process. Resolves to the first seed that it did not come to. */
function supervise({ app, family }, first, end, report) {
  const child = fork(__filename, { execArgv: GC_FLAGS });
  let next = first;
  const watchdog = setTimeout(() => child.kill('SIGKILL'), PATIENCE);
  child.on('message', ({ seed, failure, isSkipped }) => {
    watchdog.refresh();
    next = seed + 1;
    if (!isSkipped) report(seed, failure);
  });
  child.send({ app, family, first, end });
  return new Promise((resolve) =>
    child.on('close', (code, signal) => {
      clearTimeout(watchdog);
      const kind = child.killed ? 'an endless loop' : 'a crash';
      if (next < end) report(next++, { kind, message: `${kind} (${signal ?? code})` });
      resolve(next);
    }),
  );
}

function printSummary(kinds, seeds, seconds) {
  const groups = [...kinds].sort(([, one], [, other]) => other.length - one.length);
  for (const [kind, failed] of groups) {
    const examples = failed.sort((one, other) => one - other).slice(0, EXAMPLES);
    console.log(`${String(failed.length).padStart(6)}  ${kind}\n        seeds ${examples.join(' ')}`);
  }
  const failures = groups.reduce((sum, [, failed]) => sum + failed.length, 0);
  console.log(`${seeds} seeds, ${failures} failed, in ${seconds.toFixed(0)} s`);
}

async function soak({ app, family, from, seeds, jobs, verbose }) {
  const kinds = new Map();
  const startedAt = performance.now();
  let done = 0;
  const report = (seed, failure) => {
    if (++done % 10_000 === 0) console.error(`${done} seeds, ${kinds.size} kinds of failure`);
    if (!failure) return;
    if (!kinds.get(failure.kind)?.push(seed)) kinds.set(failure.kind, [seed]);
    if (verbose) console.log(`seed ${seed}: ${failure.message}`);
  };
  const share = Math.min(SEEDS_PER_PROCESS, Math.ceil(seeds / jobs));
  let untaken = from;
  const job = async () => {
    while (untaken < from + seeds) {
      let next = untaken;
      const end = Math.min(next + share, from + seeds);
      untaken = end;
      while (next < end) next = await supervise({ app, family }, next, end, report);
    }
  };
  await Promise.all(Array.from({ length: jobs }, job));
  printSummary(kinds, done, (performance.now() - startedAt) / 1000);
  return kinds.size === 0;
}

async function runOne({ app, seed, verbose }) {
  const failure = await runGuarded(loaderOf(app), seed, verbose ? console.log : undefined);
  console.log(`seed ${seed}: ${failure?.message ?? 'passed'}`);
  return !failure;
}

function readArguments() {
  const text = (value) => ({ type: 'string', ...(value && { default: value }) });
  const options = {
    from: text('1'),
    seeds: text('20000'),
    jobs: text('1'),
    seed: text(),
    family: text(),
    app: text(path.join(__dirname, '../..')),
    verbose: { type: 'boolean' },
  };
  const { values } = parseArgs({ options });
  for (const name of ['from', 'seeds', 'jobs', 'seed'].filter((each) => each in values)) {
    if (!/^[1-9]\d*$/.test(values[name])) throw new Error(`--${name} must be a whole number above 0.`);
    values[name] = Number(values[name]);
  }
  if ('family' in values && !Object.hasOwn(FAMILIES, values.family))
    throw new Error('There is no such family.');
  loaderOf(values.app)('testing');
  return values;
}

async function main() {
  let values;
  try {
    values = readArguments();
  } catch (error) {
    console.error(`${error.message.split('\n')[0]}\n${USAGE}`);
    return 2;
  }
  return (await (values.seed ? runOne(values) : soak(values))) ? 0 : 1;
}

if (process.send) process.once('message', work);
else main().then((code) => (process.exitCode = code));
