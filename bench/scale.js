// What a server costs with many connections: memory and CPU when idle, time per request, and pauses.
const fs = require('node:fs');
const { setTimeout: sleep } = require('node:timers/promises');
const { vethPair } = require('../test/support/namespaces');
const { cpuMeter, startNode } = require('./measure');

const COUNTS = [10_000, 100_000, 500_000];
const SECONDS = 4;
/** The server's listeners and Node.js itself take some descriptors. */
const OTHER_DESCRIPTORS = 1000;
const NODE_FLAGS = ['--expose-gc', '--max-old-space-size=4096'];

const numberAfter = (label, file) =>
  Number(fs.readFileSync(file, 'utf8').match(`${label}\\s+(\\d+)`)?.[1] ?? Infinity);

/** The kernel's memory is counted for the whole machine. The client is always widetcp, which adds next to none. */
async function memoryOf(server) {
  return { ...(await server.ask('memory')), kernel: 1024 * numberAfter('Slab:', '/proc/meminfo') };
}

async function measureAt(count, server, client, empty) {
  await client.ask('connect', count);
  await client.ask('requests', SECONDS);
  await server.ask('watchLoop');
  const busy = cpuMeter(server);
  const rate = await client.ask('requests', SECONDS);
  const [busyCores] = busy();
  const loopDelay = await server.ask('loopDelay');
  await sleep(7000);
  const memory = await memoryOf(server);
  await sleep(2000);
  const idle = cpuMeter(server);
  await sleep(SECONDS * 1000);
  const each = (field) => Math.round((memory[field] - empty[field]) / count);
  return {
    'heap each': each('allocated'),
    'resident each': each('resident'),
    'kernel each': each('kernel'),
    'idle CPU %': Math.round(100 * idle()[0]),
    'requests/s': Math.round(rate),
    'CPU µs each': Number(((1e6 * busyCores) / rate).toFixed(1)),
    'loop ms: p50, p99, max': loopDelay,
  };
}

async function measureServer(tcp, counts, rows) {
  const ends = await vethPair();
  const host = ends[0].v4;
  const server = startNode(ends[0], 'scale-end.js', { role: 'server', host, tcp }, NODE_FLAGS);
  const client = startNode(ends[1], 'scale-end.js', { role: 'client', host, tcp: 'widetcp' }, NODE_FLAGS);
  try {
    await Promise.all([server.next(), client.next()]);
    const empty = await memoryOf(server);
    for (const count of counts) {
      console.error(`${tcp} with ${count} connections`);
      rows[`${tcp}, ${count}`] = await measureAt(count, server, client, empty);
    }
  } finally {
    await Promise.all([client.stop(), server.stop()]);
    for (const { namespace } of ends) namespace.close();
  }
}

async function main() {
  const rows = {};
  // node:net needs a descriptor for each connection, so it is measured only as far as the limit allows.
  const most = numberAfter('Max open files', '/proc/self/limits') - OTHER_DESCRIPTORS;
  await measureServer('widetcp', COUNTS, rows);
  await measureServer(
    'node:net',
    COUNTS.filter((count) => count <= most),
    rows,
  );
  console.table(rows);
}

main().catch((error) => {
  console.error(error.message);
  process.exitCode = 1;
});
