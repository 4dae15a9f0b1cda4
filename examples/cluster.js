// An HTTP server on every core, which replaces its workers one by one on SIGHUP, without failing a request.
// It needs CAP_NET_RAW. Usage: node examples/cluster.js [port] [workers]
const cluster = require('node:cluster');
const { once } = require('node:events');
const http = require('node:http');
const { availableParallelism } = require('node:os');

const [port = 8080, workers = availableParallelism()] = process.argv.slice(2).map(Number);

const startWorker = () => once(cluster.fork(), 'listening');

async function runPrimary() {
  await Promise.all(Array.from({ length: workers }, startWorker));
  process.on('SIGHUP', async () => {
    for (const old of Object.values(cluster.workers)) {
      await startWorker();
      old.send('retire');
      await once(old, 'exit');
    }
    console.log('Replaced every worker');
  });
  console.log(`Listening on port ${port}`);
}

function runWorker() {
  let isRetiring = false;
  const server = http.createServer((_request, response) => {
    if (isRetiring) response.setHeader('Connection', 'close');
    response.end(`Hello from process ${process.pid}\n`);
  });
  require('widetcp/http').serve(server).listen(port);

  // Closing an HTTP server ends its idle connections, and a request that is on its way to one of those would fail, on
  // any TCP. So each connection ends after its next response instead, or when its keep-alive timeout passes.
  process.on('message', () => {
    isRetiring = true;
    server.closeIdleConnections = () => {};
    cluster.worker.disconnect();
  });
}

if (cluster.isPrimary) runPrimary();
else runWorker();
