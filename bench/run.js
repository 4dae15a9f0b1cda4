// Runs each workload on widetcp and on node:net over one veth pair, in turns, and prints the ratios.
const { once } = require('node:events');
const path = require('node:path');
const { parseArgs } = require('node:util');
const { setCongestionControl, setLoss, setOffloads, vethPair } = require('../test/support/namespaces');

const RAW = { type: 'raw' };
const EDO = { optionSpace: 'edo', requireOptionSpace: true };

// `server` and `client` are widetcp's link at that end; null leaves the end to the kernel.
const ROWS = [
  { name: 'bulk, offloads off', workload: 'bulk', offloads: false },
  { name: 'bulk, offloads off, EDO agreed', workload: 'bulk', offloads: false, options: EDO },
  {
    name: 'bulk, offloads off, 200-byte option per 16 KiB',
    workload: 'bulk',
    offloads: false,
    options: EDO,
    settings: { optionEvery: 16384 },
  },
  { name: 'bulk, default offloads', workload: 'bulk' },
  ...['cubic', 'bbr'].flatMap((kernelControl) => {
    const lossy = { workload: 'bulk', offloads: false, loss: 0.02, kernelControl };
    return [
      { ...lossy, name: `bulk to Linux (${kernelControl}), 2% loss each way`, client: null },
      { ...lossy, name: `bulk from Linux (${kernelControl}), 2% loss each way`, server: null },
    ];
  }),
  { name: 'request/reply, 1 connection', workload: 'requestReply', settings: { connections: 1 } },
  { name: 'request/reply, 256 connections', workload: 'requestReply', settings: { connections: 256 } },
];

const { values: flags } = parseArgs({
  options: {
    rounds: { type: 'string', default: '5' },
    seconds: { type: 'string', default: '2' },
    only: { type: 'string', default: '' },
    'node-flags': { type: 'string', default: '' },
  },
});

let nextPort = 7000;

async function start({ namespace }, job) {
  const nodeFlags = flags['node-flags'].split(' ').filter(Boolean);
  const command = [process.execPath, ...nodeFlags, path.join(__dirname, 'end.js'), JSON.stringify(job)];
  const child = namespace.spawn(command, { stdio: ['ignore', 'inherit', 'inherit', 'ipc'] });
  const exited = once(child, 'exit');
  const message = await Promise.race([once(child, 'message'), exited.then(() => undefined)]);
  if (!message) throw new Error(`The ${job.role} of "${job.workload}" failed`);
  const stop = () => {
    child.disconnect();
    return exited;
  };
  return { value: message[0], stop };
}

async function measure([left, right], row, links) {
  const settings = { warmUp: 1, seconds: Number(flags.seconds), ...row.settings };
  const job = { workload: row.workload, settings, options: row.options, host: left.v4, port: nextPort++ };
  const server = await start(left, { ...job, role: 'server', link: links.server });
  const client = await start(right, { ...job, role: 'client', link: links.client });
  await client.stop();
  await server.stop();
  return client.value;
}

function median(values) {
  const sorted = [...values].sort((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

function show(row, rate) {
  return row.workload === 'bulk'
    ? `${(rate / 1e9).toFixed(2)} Gbit/s`
    : `${Math.round(rate).toLocaleString('en')}/s`;
}

async function runRow(ends, row) {
  for (const end of ends) {
    if (!setCongestionControl(end, row.kernelControl))
      return printLine(row.name, '', '', 'not in this kernel');
    setOffloads(end, row.offloads ?? true);
    setLoss(end, row.loss ?? 0);
  }
  const { server = RAW, client = RAW } = row;
  const ours = [];
  const kernel = [];
  for (let round = 0; round < Number(flags.rounds); round++) {
    if (process.stderr.isTTY) process.stderr.write(`${row.name}: round ${round + 1}\r`);
    const turns = [
      async () => ours.push(await measure(ends, row, { server, client })),
      async () => kernel.push(await measure(ends, row, {})),
    ];
    for (const turn of round % 2 === 0 ? turns : turns.reverse()) await turn();
  }
  const ratios = ours.map((rate, round) => rate / kernel[round]);
  const spread = `${Math.min(...ratios).toFixed(2)} to ${Math.max(...ratios).toFixed(2)}`;
  printLine(
    row.name,
    show(row, median(ours)),
    show(row, median(kernel)),
    `${median(ratios).toFixed(2)} (${spread})`,
  );
}

function printLine(name, ours, kernel, ratio) {
  console.log(`${name.padEnd(48)}${ours.padStart(14)}${kernel.padStart(14)}   ${ratio}`);
}

async function main() {
  const rows = ROWS.filter(({ name }) => name.includes(flags.only));
  if (rows.length === 0 || !(Number(flags.rounds) >= 1) || !(Number(flags.seconds) > 0)) {
    throw new Error('Usage: npm run bench -- [--only <part of a row name>] [--rounds 5] [--seconds 2]');
  }
  const ends = await vethPair();
  try {
    printLine('Raw link, one veth pair, MTU 1500', 'widetcp', 'node:net', 'median ratio (range)');
    for (const row of rows) await runRow(ends, row);
  } finally {
    for (const { namespace } of ends) namespace.close();
  }
}

main().catch((error) => {
  console.error(error.message);
  process.exitCode = 1;
});
