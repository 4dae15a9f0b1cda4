// One measurement: a server in one namespace, a client in the other, and the CPU that each used.
const { on, once } = require('node:events');
const fs = require('node:fs');
const path = require('node:path');
const { text } = require('node:stream/consumers');
const { setTimeout: sleep } = require('node:timers/promises');

const TICKS_PER_SECOND = 100;
const UDP_PORT = 4000;
/**
 * glibc gives freed buffers back to the kernel and faults them in again, which halves a bulk receiver's rate in some
 * runs and not in others. Both sides of the comparison have that turned off alike.
 */
const ALLOCATOR = ['MALLOC_TRIM_THRESHOLD_=268435456', 'MALLOC_MMAP_THRESHOLD_=33554432'];
let nextPort = 7000;

function linkOptions(type, { device }) {
  return { packet: { type, interface: device }, raw: { type }, udp: { type, port: UDP_PORT } }[type];
}

/** Starts a script of this folder. `next()` resolves with its next message, and `ask` with its answer to a command. */
function startNode({ namespace }, script, job, nodeFlags = []) {
  const command = [process.execPath, ...nodeFlags, path.join(__dirname, script), JSON.stringify(job)];
  const child = namespace.spawn(['env', ...ALLOCATOR, ...command], {
    stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
  });
  const exited = once(child, 'exit');
  const messages = on(child, 'message');
  const next = async () => {
    const message = await Promise.race([messages.next(), exited]);
    if (!message.value) throw new Error(`The ${job.role} failed`);
    return message.value[0];
  };
  return {
    pid: child.pid,
    next,
    ask(command, value) {
      child.send({ command, value });
      return next();
    },
    async stop() {
      if (child.connected) child.disconnect();
      await exited;
    },
  };
}

/** Returns a function that gives the cores each process has used since this call. */
function cpuMeter(...processes) {
  const ticks = ({ pid }) => {
    const fields = fs.readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ');
    return Number(fields[11]) + Number(fields[12]);
  };
  const [before, start] = [processes.map(ticks), performance.now()];
  return () =>
    processes.map(
      (each, index) =>
        (ticks(each) - before[index]) / TICKS_PER_SECOND / ((performance.now() - start) / 1000),
    );
}

const outputOf = ({ namespace }, command) =>
  text(namespace.spawn(command, { stdio: ['ignore', 'pipe', 'inherit'] }).stdout);

/** The server counts the requests, since wrk reports only a total. */
async function runWrk(right, server, { host, port, settings }) {
  const seconds = Math.ceil(settings.warmUp + settings.seconds + 0.2);
  const command = [
    'wrk',
    '-t1',
    '-c256',
    `-d${seconds}s`,
    `--timeout=${seconds}s`,
    `http://${host}:${port}/`,
  ];
  const output = outputOf(right, command);
  await server.next();
  const cpu = cpuMeter(server);
  const result = { ...(await server.next()), cpu: cpu() };
  const report = await output;
  if (/Socket errors|Non-2xx/.test(report)) throw new Error(`wrk saw errors:\n${report}`);
  return result;
}

/** iperf3 needs no warm-up, so it has one rate for both phases. */
async function runIperf([left, right], seconds) {
  const port = String(nextPort++);
  const served = outputOf(left, ['iperf3', '-s', '-1', '-p', port]);
  while (!left.namespace.sh(`ss -Hltn sport = ${port}`)) await sleep(20);
  const command = ['iperf3', '-c', left.v4, '-p', port, '-R', '-J', '-t', String(Math.ceil(seconds))];
  const { end } = JSON.parse(await outputOf(right, command));
  await served;
  const { remote_total: server, host_total: client } = end.cpu_utilization_percent;
  const rate = end.sum_received.bits_per_second;
  return { cold: rate, warm: rate, cpu: [server / 100, client / 100] };
}

/** With `baseline`, both ends are node:net. */
async function measure(ends, row, { baseline, coldSeconds, warmUp, seconds, nodeFlags }) {
  const settings = { coldSeconds, warmUp, seconds, ...row.settings };
  if (row.tool && !baseline) return runIperf(ends, seconds);
  const job = { workload: row.workload, settings, options: row.options, host: ends[0].v4, port: nextPort++ };
  const start = (role, end) => {
    const link = baseline || row.linux === role ? undefined : linkOptions(row.link, end);
    return startNode(end, 'end.js', { ...job, role, link }, nodeFlags);
  };
  const server = start('server', ends[0]);
  let client;
  try {
    await server.next();
    if (row.workload === 'web') return await runWrk(ends[1], server, job);
    client = start('client', ends[1]);
    await client.next();
    const cpu = cpuMeter(server, client);
    return { ...(await client.next()), cpu: cpu() };
  } finally {
    await client?.stop();
    await server.stop();
  }
}

module.exports = { cpuMeter, linkOptions, measure, startNode };
