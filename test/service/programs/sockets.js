// Ordinary uses of node:net and node:tls. It knows nothing of widetcp.
const { spawn } = require('node:child_process');
const { once } = require('node:events');
const fs = require('node:fs');
const net = require('node:net');
const tls = require('node:tls');

const [key, cert] = process.argv.slice(2).map((file) => fs.readFileSync(file));

/** Returns a client and the socket that a server has accepted from it. */
async function pair(options) {
  const server = net.createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const near = net.connect({ port: server.address().port, host: '127.0.0.1', ...options });
  const [[far]] = await Promise.all([once(server, 'connection'), once(near, 'connect')]);
  server.close();
  return { near, far };
}

const cases = {
  async 'writes before destroy()'() {
    const { near, far } = await pair();
    const results = ['a', 'b', 'c'].map((text) => [near.write(text), near.writableLength]);
    near.destroy();
    return [results, near.bytesWritten, (await far.toArray()).join('')];
  },
  async 'a long write keeps the idle timer from firing'() {
    const { near, far } = await pair();
    let isIdle = false;
    near.setTimeout(1500, () => (isIdle = true)).end(Buffer.alloc(4e7));
    for await (const { length } of far)
      if (far.bytesRead < 3e7) await new Promise((resolve) => setTimeout(resolve, length / 15_000));
    await once(near.resume(), 'close');
    return isIdle;
  },
  async 'onread pauses'() {
    let calls = 0;
    let paused;
    const callback = () => ++calls > 1 || paused();
    const { near, far } = await pair({ onread: { buffer: Buffer.alloc(1000), callback } });
    far.end(Buffer.alloc(1e5));
    await new Promise((resolve) => (paused = () => setImmediate(resolve) && false));
    const whilePaused = calls;
    await once(near.resume(), 'close');
    return [whilePaused, near.bytesRead];
  },
  async STARTTLS() {
    const { near, far } = await pair();
    const secureFar = new tls.TLSSocket(far, { isServer: true, key, cert });
    const secureNear = tls.connect({ socket: near, servername: 'localhost' }).end('hello');
    const [data] = await once(secureFar, 'data');
    const result = [String(data), secureFar.remoteAddress, secureNear.remoteAddress];
    await once(secureNear.resume(), 'close');
    return result;
  },
  async 'sending a server to a child does not crash'() {
    const child = spawn(process.execPath, ['-e', 'process.on("message", () => {})'], {
      stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
    }).on('error', () => {});
    const server = net.createServer().listen(0);
    await once(server, 'listening');
    await new Promise((resolve) => child.send('server', server, resolve));
    child.kill();
    server.close();
    return 'alive';
  },
};

(async () => {
  const results = {};
  for (const [name, run] of Object.entries(cases)) results[name] = await run();
  console.log(JSON.stringify(results));
})();
