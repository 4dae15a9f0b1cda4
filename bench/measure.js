// One measurement: a server in one namespace, a client in the other, and the CPU that each used.
const { on, once } = require('node:events');
const fs = require('node:fs');
const path = require('node:path');
const { text } = require('node:stream/consumers');
const { setTimeout: sleep } = require('node:timers/promises');

const TICKS_PER_SECOND = 100;
const UDP_PORT = 4000;
let nextPort = 7000;

function linkOptions(type, { device }) {
  return { packet: { type, interface: device }, raw: { type }, udp: { type, port: UDP_PORT } }[type];
}

/** Starts a script of this folder. `next()` resolves with its next message. */
function startNode({ namespace }, script, job, nodeFlags = []) {
  const command = [process.execPath, ...nodeFlags, path.join(__dirname, script), JSON.stringify(job)];
  const child = namespace.spawn(command, { stdio: ['ignore', 'inherit', 'inherit', 'ipc'] });
  const exited = once(child, 'exit');
  const messages = on(child, 'message');
  return {
    pid: child.pid,
    send: (message) => child.send(message),
    async next() {
      const message = await Promise.race([messages.next(), exited]);
      if (!message.value) throw new Error(`The ${job.role} failed`);
      return message.value[0];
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

async function runWrk(right, server, { host, port, settings }) {
  const wrk = (seconds) =>
    outputOf(right, ['wrk', '-t1', '-c256', `-d${Math.ceil(seconds)}s`, `http://${host}:${port}/`]);
  await wrk(settings.warmUp);
  const cpu = cpuMeter(server);
  const report = await wrk(settings.seconds);
  if (/Socket errors|Non-2xx/.test(report)) throw new Error(`wrk saw errors:\n${report}`);
  return { rate: Number(report.match(/Requests\/sec:\s+([\d.]+)/)[1]), cpu: cpu() };
}

async function runIperf([left, right], seconds) {
  const port = String(nextPort++);
  const served = outputOf(left, ['iperf3', '-s', '-1', '-p', port]);
  while (!left.namespace.sh(`ss -Hltn sport = ${port}`)) await sleep(20);
  const { end } = JSON.parse(
    await outputOf(right, [
      'iperf3',
      '-c',
      left.v4,
      '-p',
      port,
      '-R',
      '-J',
      '-t',
      String(Math.ceil(seconds)),
    ]),
  );
  await served;
  const { remote_total: server, host_total: client } = end.cpu_utilization_percent;
  return { rate: end.sum_received.bits_per_second, cpu: [server / 100, client / 100] };
}

/** With `baseline`, both ends are node:net. */
async function measure(ends, row, { baseline, seconds, warmUp, nodeFlags }) {
  if (row.tool && !baseline) return runIperf(ends, seconds);
  const settings = { warmUp, seconds, ...row.settings };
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
