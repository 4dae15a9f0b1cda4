// One stack on a shared port, or a client of several, which a test drives by messages. See support/driven.ts.
const { once } = require('node:events');

const PORT = 7000;

/** Answers each connection with its name, and then echoes. */
function server({ open }, { kind, name }) {
  const tcp = open(kind);
  let listener;
  return {
    async listen(options) {
      listener = tcp.createServer(options, (socket) => {
        socket.on('error', () => {}).write(name);
        socket.pipe(socket);
      });
      listener.listen({ port: PORT, ...options });
      return once(listener, 'listening').then(
        () => 'listening',
        ({ code }) => code,
      );
    },
    close: () => void listener.close(),
    /** Blocks the event loop, so that what arrives meanwhile is read as one batch. */
    block(milliseconds) {
      process.send({ isBlocked: true });
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds);
    },
    /** Blocks the event loop, and closes the server before reading what has arrived meanwhile. */
    closeAfterBlocking(milliseconds) {
      this.block(milliseconds);
      listener.close();
    },
    stats: () => tcp.stats(),
  };
}

function client({ open, noise }, { kind, host, stacks = 1 }) {
  const all = Array.from({ length: stacks }, () => open(kind));
  const held = [];
  let opened = 0;

  async function greeted(options) {
    const socket = all[opened++ % stacks].connect({ host, port: PORT, ...options }).on('error', () => {});
    const name = await once(socket, 'data').then(String, ({ code }) => code);
    return { socket, name };
  }

  async function echoes({ socket, name }, seed) {
    const sent = noise(20_000, seed);
    const chunks = [];
    if (socket.destroyed) return `${name} ${socket.errored?.code}`;
    socket.write(sent);
    try {
      for await (const chunk of socket.iterator({ destroyOnReturn: false }))
        if (Buffer.concat([...chunks, chunk]).length >= sent.length)
          return `${name} ${Buffer.concat([...chunks, chunk]).equals(sent)}`;
        else chunks.push(chunk);
    } catch ({ code }) {
      return `${name} ${code}`;
    }
  }

  const distinct = (values) => [...new Set(values)].sort();
  return {
    /** Opens connections and keeps them. Returns the names of the servers that answered, or the errors. */
    async hold(count, options) {
      const made = await Promise.all(Array.from({ length: count }, () => greeted(options)));
      for (const { socket } of made) socket.pause();
      held.push(...made.filter(({ socket }) => !socket.destroyed));
      return distinct(made.map(({ name }) => name));
    },
    /** Returns, for each server, what became of an echo on its connections. */
    check: async () => distinct(await Promise.all(held.map(echoes))),
    resetAll: () => Promise.all(held.splice(0).map(({ socket }) => once(socket.resetAndDestroy(), 'close'))),
  };
}

module.exports = { server, client };
