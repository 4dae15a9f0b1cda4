// One end of scale.js. It answers each command with one message.
const { once } = require('node:events');
const { monitorEventLoopDelay } = require('node:perf_hooks');
const { echo, expectEchoes } = require('./workloads');

const FIRST_PORT = 7000;
/** Connections to different ports share local ports, which keeps the client's descriptors few. */
const PORTS = 500;
const AT_ONCE = 256;

const { role, host, tcp } = JSON.parse(process.argv[2]);
const stack = require(tcp === 'widetcp' ? '..' : tcp);
const request = Buffer.alloc(64, 'r');
const sockets = [];
let onReply;
let delays;

const commands = {
  memory() {
    globalThis.gc();
    const { heapUsed, external, rss } = process.memoryUsage();
    return { allocated: heapUsed + external, resident: rss };
  },

  watchLoop() {
    delays = monitorEventLoopDelay({ resolution: 1 });
    return delays.enable();
  },

  /** How long a 1 ms timer took to come round, in milliseconds. */
  loopDelay() {
    delays.disable();
    return [delays.percentile(50), delays.percentile(99), delays.max]
      .map((time) => (time / 1e6).toFixed(1))
      .join(', ');
  },

  async connect(count) {
    while (sockets.length < count) {
      const wave = Array.from({ length: PORTS }, (_, index) =>
        stack.connect({ host, port: FIRST_PORT + index }),
      );
      for (const socket of wave) expectEchoes(socket, () => onReply(), request);
      await Promise.all(wave.map((socket) => once(socket, 'connect')));
      sockets.push(...wave);
    }
    return count;
  },

  /** Goes round all the connections, a few at a time, and resolves with the requests a second. */
  requests(seconds) {
    const start = performance.now();
    let [sent, answered] = [0, 0];
    const sendNext = () => sockets[sent++ % sockets.length].write(request);
    return new Promise((resolve) => {
      onReply = () => {
        const elapsed = (performance.now() - start) / 1000;
        answered++;
        if (elapsed < seconds) sendNext();
        else if (answered === sent) resolve(answered / elapsed);
      };
      while (sent < AT_ONCE) sendNext();
    });
  },
};

for (let index = 0; role === 'server' && index < PORTS; index++)
  stack.createServer(echo).listen(FIRST_PORT + index, host);
process.on('message', async ({ command, value }) => process.send(await commands[command](value)));
process.on('disconnect', () => process.kill(process.pid, 'SIGKILL'));
process.send('ready');
