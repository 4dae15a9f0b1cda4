// How an HTTP server's rate grows with the workers of a cluster, under wrk. This file is the primary and the worker too.
const cluster = require('node:cluster');
const { pbkdf2Sync } = require('node:crypto');
const { once } = require('node:events');
const http = require('node:http');
const { text } = require('node:stream/consumers');
const { vethPair } = require('../test/support/namespaces');
const { startNode } = require('./measure');
const { median } = require('./report');

const PORT = 8080;
const ROUNDS = 3;
const SECONDS = 3;
/** wrk needs a core too, so on a small machine only a handler that works hard can show what a second worker adds. */
const HANDLERS = { 'answers at once': 0, 'hashes for a while': 500 };

async function serve({ tcp, workers, iterations }) {
  if (cluster.isPrimary) {
    await Promise.all(Array.from({ length: workers }, () => once(cluster.fork(), 'listening')));
    process.on('disconnect', () => {
      for (const worker of Object.values(cluster.workers)) worker.process.kill('SIGKILL');
      process.exit();
    });
    process.send('ready');
    return;
  }
  const server = http.createServer((_request, response) => {
    response.end(iterations > 0 ? pbkdf2Sync('word', 'salt', iterations, 16, 'sha256') : 'Hello, world\n');
  });
  (tcp === 'widetcp' ? require('widetcp/http').serve(server) : server).listen(PORT);
}

async function rateOf(job) {
  const [host, peer] = await vethPair();
  const server = startNode(host, 'cluster.js', { role: 'server', ...job });
  const wrk = () =>
    text(peer.namespace.spawn(['wrk', '-t1', '-c256', `-d${SECONDS}s`, `http://${host.v4}:${PORT}/`]).stdout);
  try {
    await server.next();
    // The first run is the warm-up.
    await wrk();
    return Number(/Requests\/sec: +([\d.]+)/.exec(await wrk())[1]);
  } finally {
    await server.stop();
    for (const { namespace } of [host, peer]) namespace.close();
  }
}

async function main() {
  const rows = {};
  for (const [handler, iterations] of Object.entries(HANDLERS)) {
    for (const tcp of ['widetcp', 'node:net']) {
      console.error(`${tcp}, with a handler that ${handler}`);
      const rates = [[], []];
      for (let round = 0; round < 2 * ROUNDS; round++)
        rates[round % 2].push(await rateOf({ tcp, iterations, workers: 1 + (round % 2) }));
      const [one, two] = rates.map((each) => Math.round(median(each)));
      rows[`${tcp}, ${handler}`] = {
        '1 worker': one,
        '2 workers': two,
        ratio: Number((two / one).toFixed(2)),
      };
    }
  }
  console.table(rows);
}

if (process.argv[2]) serve(JSON.parse(process.argv[2]));
else main();
