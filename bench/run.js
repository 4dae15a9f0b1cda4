// Runs each row on widetcp and on node:net over one veth pair, in turns, and prints the ratios.
const fs = require('node:fs');
const os = require('node:os');
const { parseArgs } = require('node:util');
const { setCongestionControl, setLoss, setOffloads, vethPair } = require('../test/support/namespaces');
const { countCalls } = require('./calls');
const { drawChart, printChart } = require('./chart');
const { timeLoading } = require('./load');
const { measure } = require('./measure');
const { median, printHeading, printResult, showProgress, summarize } = require('./report');
const { MAIN, MORE } = require('./rows');

const COLD_SECONDS = 2;
/** About how long two processes take to start and to stop. */
const SECONDS_BETWEEN_RUNS = 0.3;

const USAGE = `Usage: npm run bench -- [flags]
  --all                  run the long list of rows too
  --only <expression>    run the rows, of either list, whose name and link match
  --rounds 3             how often each side runs
  --warm-up 5            the seconds before the warm measurement, of which the first ${COLD_SECONDS} are the cold one
  --seconds 3            the length of the warm measurement
  --json <file>          save the results
  --chart <file>         save the chart as SVG
  --node-flags=<flags>   for both ends`;

function readFlags() {
  const text = (value) => ({ type: 'string', default: value });
  const { values } = parseArgs({
    options: {
      all: { type: 'boolean' },
      help: { type: 'boolean' },
      only: text(''),
      rounds: text('3'),
      seconds: text('3'),
      'warm-up': text('5'),
      json: text(''),
      chart: text(''),
      'node-flags': text(''),
    },
  });
  const [rounds, seconds, warmUp] = [values.rounds, values.seconds, values['warm-up']].map(Number);
  const rows = (values.all || values.only ? [...MAIN, ...MORE] : MAIN).filter(({ name, link }) =>
    new RegExp(values.only, 'i').test(`${name} ${link ?? ''}`),
  );
  if (rows.length === 0) throw new Error(`No row matches "${values.only}". bench/rows.js lists them.`);
  if (!(Number.isInteger(rounds) && rounds >= 1 && seconds > 0 && warmUp > 0))
    throw new Error('--rounds takes a whole number, and --seconds and --warm-up a number, all above zero.');
  const nodeFlags = values['node-flags'].split(' ').filter(Boolean);
  return { ...values, rows, rounds, coldSeconds: Math.min(COLD_SECONDS, warmUp), warmUp, seconds, nodeFlags };
}

function progressOf(row, round, { rows, rounds, warmUp, seconds }) {
  const index = rows.indexOf(row);
  const runsLeft = 2 * ((rows.length - index) * rounds - round);
  const minutes = (runsLeft * (warmUp + seconds + SECONDS_BETWEEN_RUNS)) / 60;
  return `row ${index + 1} of ${rows.length}, round ${round + 1} of ${rounds}, ${minutes.toFixed(1)} minutes left`;
}

/** Undefined if the kernel lacks the row's congestion control. */
async function runRow(ends, row, flags) {
  for (const end of ends) {
    if (!setCongestionControl(end, row.kernelControl)) return undefined;
    setOffloads(end, row.offloads ?? true);
    setLoss(end, row.loss ?? 0);
  }
  const runs = { ours: [], baseline: [] };
  for (let round = 0; round < flags.rounds; round++) {
    showProgress(progressOf(row, round, flags));
    for (const side of round % 2 === 0 ? ['ours', 'baseline'] : ['baseline', 'ours'])
      runs[side].push(await measure(ends, row, { ...flags, baseline: side === 'baseline' }));
  }
  showProgress('');
  return summarize(row, runs);
}

async function measureFixedCosts(ends) {
  const { request, connection } = await countCalls(ends);
  console.log(
    `JavaScript calls, at both ends: ${request.total} a request, ${connection.total} a short connection`,
  );
  const runs = await timeLoading(ends[0]);
  const [loaded, listening, modules] = ['loaded', 'listening', 'modules'].map((field) =>
    Math.round(median(runs.map((run) => run[field]))),
  );
  console.log(`Loading: ${loaded} ms for ${modules} modules, and listening after ${listening} ms\n`);
  return {
    calls: { request: request.total, connection: connection.total },
    loading: { loaded, listening, modules },
  };
}

async function main(flags) {
  const machine = {
    cpu: os.cpus()[0].model,
    cores: os.availableParallelism(),
    kernel: os.release(),
    node: process.version,
  };
  console.log(`Node ${machine.node}, Linux ${machine.kernel}, ${machine.cores} cores of ${machine.cpu}`);
  const ends = await vethPair();
  // Without this, the kernel's client runs out of ports, and looks far slower than it is.
  for (const { namespace } of ends) namespace.sh('echo 1 > /proc/sys/net/ipv4/tcp_tw_reuse');
  const results = [];
  let fixedCosts;
  try {
    if (!flags.only) fixedCosts = await measureFixedCosts(ends);
    printHeading();
    for (const row of flags.rows) {
      const result = await runRow(ends, row, flags);
      if (result) printResult(result);
      else console.log(`${row.name}: this kernel has no ${row.kernelControl}`);
      if (result) results.push(result);
    }
  } finally {
    for (const { namespace } of ends) namespace.close();
  }
  const charted = results.filter(({ link, loss }) => link && !loss);
  if (charted.length > 0) printChart(charted);
  if (flags.chart) fs.writeFileSync(flags.chart, drawChart(charted));
  if (flags.json)
    fs.writeFileSync(flags.json, `${JSON.stringify({ machine, ...fixedCosts, results }, null, 2)}\n`);
}

let flags;
try {
  flags = readFlags();
} catch (error) {
  console.error(`${error.message}\n${USAGE}`);
  process.exit(2);
}
if (flags.help) console.log(USAGE);
else
  main(flags).catch((error) => {
    console.error(error.message);
    process.exitCode = 1;
  });
