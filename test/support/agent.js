// The other half of remote.ts. The process is left to end by itself.
const { createHash } = require('node:crypto');
const { once } = require('node:events');
const net = require('node:net');
const widetcp = require('../..');
const { noise, record } = require('./streams');

const digest = (bytes) => createHash('sha256').update(bytes).digest('hex');

const tools = {
  net,
  widetcp,
  get web() {
    return require('widetcp/http');
  },
  once,
  noise,
  record,
  digest,
  ready: (value = null) => process.send({ ready: value }),

  /** 'linux' is the kernel's TCP, and anything else the options of a widetcp stack. */
  open: (kind) => (kind === 'linux' ? net : widetcp.createStack(kind)),

  /** Resolves with the server's first connection, and closes the server. */
  async acceptOne(tcp, options, where) {
    const server = tcp.createServer({ allowHalfOpen: true, ...options }).listen(where);
    await once(server, 'listening');
    tools.ready(server.address());
    const [socket] = await once(server, 'connection');
    server.close();
    return socket;
  },

  /** Sends `length` bytes and takes in all that comes back. */
  async exchange(socket, length, seed) {
    const got = record(socket);
    socket.end(noise(length, seed));
    await got.closed;
    return { length: got.length, digest: digest(got.data), error: got.error?.code, info: socket.info?.() };
  },
};

const task = new Function('require', `return ${process.argv[2]}`)(require);
Promise.resolve(task(tools, JSON.parse(process.argv[3]))).then((result = null) => process.send({ result }));
