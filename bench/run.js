// Runs each row on widetcp and on node:net over one veth pair, in turns, and prints the ratios.
const fs = require('node:fs');
const os = require('node:os');
const { parseArgs } = require('node:util');
const { setCongestionControl, setLoss, setOffloads, vethPair } = require('../test/support/namespaces');
const { chart } = require('./chart');
const { measure } = require('./measure');
const ROWS = require('./rows');

const USAGE = `Usage: npm run bench -- [--only <regular expression>] [--rounds 3] [--seconds 2] [--warm-up 5]
                        [--json <file>] [--chart <file>] [--node-flags=<flags for both ends>]`;

function readFlags() {
  const defaults = {
    only: '',
    rounds: '3',
    seconds: '2',
    'warm-up': '5',
    json: '',
    chart: '',
    'node-flags': '',
  };
  const options = Object.fromEntries(
    Object.entries(defaults).map(([name, value]) => [name, { type: 'string', default: value }]),
  );
  const { values } = parseArgs({ options });
  const [rounds, seconds, warmUp] = [values.rounds, values.seconds, values['warm-up']].map(Number);
  const rows = ROWS.filter(({ name, link }) => new RegExp(values.only, 'i').test(`${name} ${link ?? ''}`));
  if (rows.length === 0) throw new Error(`No row matches "${values.only}".`);
  if (!(rounds >= 1 && seconds > 0 && warmUp > 0))
    throw new Error('--rounds, --seconds and --warm-up take positive numbers.');
  return {
    ...values,
    rows,
    rounds,
    seconds,
    warmUp,
    nodeFlags: values['node-flags'].split(' ').filter(Boolean),
  };
}

function median(values) {
  const sorted = [...values].sort((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

function summarize(runs) {
  const middle = (field) =>
    runs[0][field] === undefined ? undefined : median(runs.map((run) => run[field]));
  const cpu = runs[0].cpu.map((_, end) => median(runs.map((run) => run.cpu[end])));
  return { rate: middle('rate'), p50: middle('p50'), p99: middle('p99'), cpu };
}

function showProgress(message) {
  if (process.stderr.isTTY) process.stderr.write(`\r\x1b[K${message}`);
  else if (message) process.stderr.write(`${message}\n`);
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
    showProgress(
      `row ${flags.rows.indexOf(row) + 1} of ${flags.rows.length}, round ${round + 1} of ${flags.rounds}`,
    );
    for (const side of round % 2 === 0 ? ['ours', 'baseline'] : ['baseline', 'ours']) {
      runs[side].push(await measure(ends, row, { ...flags, baseline: side === 'baseline' }));
    }
  }
  showProgress('');
  const ratios = runs.ours.map(({ rate }, round) => rate / runs.baseline[round].rate);
  const ratio = { median: median(ratios), min: Math.min(...ratios), max: Math.max(...ratios) };
  const { name, link, target, loss } = row;
  const unit = row.workload === 'bulk' ? 'bit/s' : '/s';
  return {
    name,
    link,
    target,
    loss,
    unit,
    ratio,
    ours: summarize(runs.ours),
    baseline: summarize(runs.baseline),
  };
}

function printLine(name, link, ratio, target, ours, baseline) {
  console.log(
    `${name.padEnd(35)}${link.padEnd(8)}${ratio.padEnd(21)}${target.padEnd(8)}${ours.padEnd(27)}${baseline}`,
  );
}

function print({ name, link = '', target = '', unit, ratio, ours, baseline }) {
  const show = ({ rate, cpu }) => {
    const figure =
      unit === 'bit/s' ? `${(rate / 1e9).toFixed(2)} Gbit/s` : `${Math.round(rate).toLocaleString('en')}/s`;
    return `${figure} (${cpu.map((cores) => Math.round(100 * cores)).join('+')}%)`;
  };
  const ratios = `${ratio.median.toFixed(2)} (${ratio.min.toFixed(2)} to ${ratio.max.toFixed(2)})`;
  printLine(name, link, ratios, String(target), show(ours), show(baseline));
  const latency = ({ p50, p99 }) => `${p50.toFixed(0)} and ${p99.toFixed(0)} µs`;
  if (ours.p50) printLine('  p50 and p99', '', '', '', latency(ours), latency(baseline));
}

async function main(flags) {
  const ends = await vethPair();
  // Without this, the kernel's client runs out of ports, and looks far slower than it is.
  for (const { namespace } of ends) namespace.sh('echo 1 > /proc/sys/net/ipv4/tcp_tw_reuse');
  const results = [];
  try {
    printLine(
      'One veth pair, MTU 1500',
      'link',
      'ratio (range)',
      'target',
      'rate (CPU: server+client)',
      'node:net',
    );
    for (const row of flags.rows) {
      const result = await runRow(ends, row, flags);
      if (result) print(result);
      else console.log(`${row.name}: this kernel has no ${row.kernelControl}`);
      if (result) results.push(result);
    }
  } finally {
    for (const { namespace } of ends) namespace.close();
  }
  const machine = {
    cpu: os.cpus()[0].model,
    cores: os.availableParallelism(),
    kernel: os.release(),
    node: process.version,
  };
  if (flags.json) fs.writeFileSync(flags.json, `${JSON.stringify({ machine, results }, null, 2)}\n`);
  if (flags.chart) fs.writeFileSync(flags.chart, chart(results.filter(({ link, loss }) => link && !loss)));
}

let flags;
try {
  flags = readFlags();
} catch (error) {
  console.error(`${error.message}\n${USAGE}`);
  process.exit(2);
}
main(flags).catch((error) => {
  console.error(error.message);
  process.exitCode = 1;
});
