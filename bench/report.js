// Reduces the rounds of a row to medians and ranges, and prints them.

function median(values) {
  const sorted = [...values].sort((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

function summarizeSide(runs) {
  const middle = (field) =>
    runs[0][field] === undefined ? undefined : median(runs.map((run) => run[field]));
  const cpu = runs[0].cpu.map((_, end) => median(runs.map((run) => run.cpu[end])));
  return { cold: middle('cold'), warm: middle('warm'), p50: middle('p50'), p99: middle('p99'), cpu };
}

/** Each ratio compares two runs of the same round, so that a change in the machine's speed affects both. */
function summarize({ name, link, loss, workload }, { ours, baseline }) {
  const ratioOf = (phase) => {
    const ratios = ours.map((run, round) => run[phase] / baseline[round][phase]);
    return { median: median(ratios), min: Math.min(...ratios), max: Math.max(...ratios) };
  };
  return {
    name,
    link,
    loss,
    unit: workload === 'bulk' ? 'bit/s' : '/s',
    cold: ratioOf('cold'),
    warm: ratioOf('warm'),
    ours: summarizeSide(ours),
    baseline: summarizeSide(baseline),
  };
}

const WIDTHS = [35, 7, 21, 21, 25, 0];

function printLine(...cells) {
  console.log(cells.map((cell, column) => cell.padEnd(WIDTHS[column])).join(''));
}

function printHeading() {
  printLine('Ratio to node:net', 'link', 'cold (range)', 'warm (range)', 'warm rate (CPU)', 'node:net');
}

function printResult({ name, link = '', unit, cold, warm, ours, baseline }) {
  const ratio = ({ median, min, max }) => `${median.toFixed(2)} (${min.toFixed(2)} to ${max.toFixed(2)})`;
  const rate = ({ warm, cpu }) => {
    const figure =
      unit === 'bit/s' ? `${(warm / 1e9).toFixed(2)} Gbit/s` : `${Math.round(warm).toLocaleString('en')}/s`;
    return `${figure} (${cpu.map((cores) => Math.round(100 * cores)).join('+')}%)`;
  };
  printLine(name, link, ratio(cold), ratio(warm), rate(ours), rate(baseline));
  const latency = ({ p50, p99 }) => `${p50.toFixed(0)} and ${p99.toFixed(0)} µs`;
  if (ours.p50) printLine('  p50 and p99', '', '', '', latency(ours), latency(baseline));
}

/** On a terminal, each message replaces the last, and an empty one clears the line. */
function showProgress(message) {
  if (process.stderr.isTTY) process.stderr.write(`\r\x1b[K${message}`);
  else if (message) process.stderr.write(`${message}\n`);
}

module.exports = { median, printHeading, printResult, showProgress, summarize };
