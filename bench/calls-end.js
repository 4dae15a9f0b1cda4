// One end of calls.js. It counts function calls with V8's precise coverage, and answers each command with one message.
const { once } = require('node:events');
const { Session } = require('node:inspector/promises');
const path = require('node:path');
const { echo, expectEchoes } = require('./workloads');

const PACKAGE = path.join(__dirname, '..', 'dist');
const { role, host, port } = JSON.parse(process.argv[2]);
const session = new Session();
const request = Buffer.alloc(64, 'r');
let tcp;
let kept;

const commands = {
  async start() {
    session.connect();
    await session.post('Profiler.enable');
    await session.post('Profiler.startPreciseCoverage', { callCount: true });
    tcp = require('..');
    if (role === 'server')
      await once(tcp.createServer({ noDelay: true }, echo).listen(port, host), 'listening');
  },

  /** Returns how often each of widetcp's functions has been called since the last time. */
  async take() {
    const { result } = await session.post('Profiler.takePreciseCoverage');
    return result
      .filter(({ url }) => url.includes(PACKAGE))
      .flatMap(({ url, functions }) =>
        functions.map(({ functionName, ranges }) => [
          `${path.basename(url)} ${functionName}`,
          ranges[0].count,
        ]),
      );
  },

  async requests(count) {
    kept ??= tcp.connect({ host, port, noDelay: true });
    await new Promise((resolve) => {
      let left = count;
      kept.removeAllListeners('data');
      kept.write(expectEchoes(kept, () => (--left > 0 ? kept.write(request) : resolve()), request));
    });
  },

  async connections(count) {
    for (let left = count; left > 0; left--) {
      const socket = tcp.connect({ host, port, noDelay: true });
      socket.write(expectEchoes(socket, () => socket.end(), request));
      await new Promise((resolve) => socket.on('close', resolve));
    }
  },
};

process.on('message', async ({ command, value }) => process.send((await commands[command](value)) ?? 'done'));
process.on('disconnect', () => process.exit());
