// What a server costs with many connections: memory and CPU when idle, time per request, and pauses.
const { setTimeout: sleep } = require('node:timers/promises');
const { vethPair } = require('../test/support/namespaces');
const { cpuMeter, linkOptions, startNode } = require('./measure');

const COUNTS = [10_000, 100_000];
const SECONDS = 4;

async function main() {
  const ends = await vethPair();
  const [server, client] = ['server', 'client'].map((role, index) =>
    startNode(
      ends[index],
      'scale-end.js',
      { role, host: ends[0].v4, link: linkOptions('packet', ends[index]) },
      ['--expose-gc'],
    ),
  );
  try {
    await Promise.all([server.next(), client.next()]);
    const empty = await server.ask('memory');
    const rows = {};
    for (const count of COUNTS) {
      await client.ask('connect', count);
      await client.ask('requests', SECONDS);
      await server.ask('watchLoop');
      const busy = cpuMeter(server);
      const rate = await client.ask('requests', SECONDS);
      const [busyCores] = busy();
      const loopDelay = await server.ask('loopDelay');
      await sleep(7000);
      const memory = await server.ask('memory');
      await sleep(2000);
      const idle = cpuMeter(server);
      await sleep(SECONDS * 1000);
      const each = (field) => Math.round((memory[field] - empty[field]) / count);
      rows[count] = {
        'heap each': each('allocated'),
        'resident each': each('resident'),
        'idle CPU %': Math.round(100 * idle()[0]),
        'requests/s': Math.round(rate),
        'CPU µs each': Number(((1e6 * busyCores) / rate).toFixed(1)),
        'loop ms: p50, p99, max': loopDelay,
      };
    }
    console.table(rows);
  } finally {
    await Promise.all([client.stop(), server.stop()]);
    for (const { namespace } of ends) namespace.close();
  }
}

main().catch((error) => {
  console.error(error.message);
  process.exitCode = 1;
});
