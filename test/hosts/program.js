// An echo server and client on node:net or on one link, which a test drives by messages. See world.ts.
const { execSync } = require('node:child_process');
const { readFileSync } = require('node:fs');
const { noise } = require('../support/streams');

/** What works does so well within this time, even on a busy machine. */
const PATIENCE = 20_000;

/** Resolves with what `begin` passes on, with the code of the emitter's error, or with 'silence'. */
function outcome(emitter, begin, patience = PATIENCE) {
  if (emitter.errored) return emitter.errored.code;
  return new Promise((resolve) => {
    const timer = setTimeout(finish, patience, 'silence');
    const onError = ({ code }) => finish(code);
    function finish(result) {
      clearTimeout(timer);
      emitter.off('error', onError);
      resolve(result);
    }
    emitter.on('error', onError);
    begin(finish);
  });
}

module.exports = ({ open, ready }, kind) => {
  const tcp = open(kind);
  const sockets = new Map();
  const accepted = [];
  let flooded;
  const ends = ({ localAddress, localPort, remoteAddress }) => ({ localAddress, localPort, remoteAddress });

  const calls = {
    /** Resolves with the server's address. */
    listen(options) {
      const server = tcp.createServer((socket) => {
        accepted.push(ends(socket));
        sockets.set('accepted', socket);
        socket.on('error', () => {}).pipe(socket);
      });
      return outcome(server, (finish) => server.listen(options, () => finish(server.address().address)));
    },

    /** Opens a connection that is known by `name` from then on. */
    connect(name, options, patience) {
      const socket = tcp.connect({ port: 7000, ...options }).on('error', () => {});
      sockets.set(name, socket);
      return outcome(socket, (finish) => socket.on('connect', () => finish('ok')), patience);
    },

    /** Sends `length` bytes, and checks that they come back. */
    echo(name, length = 300_000, patience = PATIENCE) {
      const socket = sockets.get(name);
      const sent = noise(length, socket.bytesWritten);
      const chunks = [];
      let received = 0;
      socket.removeAllListeners('data').write(sent);
      const begin = (finish) =>
        socket.on('data', (chunk) => {
          chunks.push(chunk);
          received += chunk.length;
          if (received >= length) finish(Buffer.concat(chunks).equals(sent) ? 'ok' : 'wrong bytes');
        });
      return outcome(socket, begin, patience);
    },

    /** Echoes one byte `count` times over. */
    async chat(name, count) {
      let result = 'ok';
      for (let done = 0; done < count && result === 'ok'; done++) result = await calls.echo(name, 1);
      return result;
    },

    /** Runs a command, with no turn of the event loop in which to hear of what it changes. */
    blockOn: (command) => void execSync(command, { env: { PATH: `${process.env.PATH}:/usr/sbin:/sbin` } }),

    echoAfter(command, ...args) {
      calls.blockOn(command);
      return calls.echo(...args);
    },

    /** Connects, and echoes if that works. */
    async talk(options, patience) {
      const name = JSON.stringify(options);
      const result = await calls.connect(name, options, patience);
      sockets.set('last', sockets.get(name));
      return result === 'ok' ? calls.echo(name) : result;
    },

    /** Opens many connections at once, and returns each distinct outcome. */
    async connectAll(list) {
      return [...new Set(await Promise.all(list.map((options, index) => calls.connect(index, options))))];
    },

    /** Gives up root, as a service does once it is listening. A user namespace has no other user to become. */
    dropPrivileges: () =>
      void (readFileSync('/proc/self/uid_map', 'latin1').includes('4294967295') && process.setuid(65534)),

    /** Has the latest accepted socket send unasked. */
    push: () => void sockets.get('accepted').write('news'),
    hear: (name, patience) =>
      outcome(
        sockets.get(name),
        (finish) => sockets.get(name).once('data', (data) => finish(String(data))),
        patience,
      ),

    /** Starts connections to absent hosts, and returns once their SYNs have been sent. */
    async flood(list) {
      flooded = calls.connectAll(list);
      await new Promise(setImmediate);
    },
    flooded: () => flooded,

    ends: (name) => ends(sockets.get(name)),
    accepted: () => accepted,
    info: (name) => sockets.get(name).info?.(),
    stats: () => tcp.stats?.(),
  };

  process.on('message', async ({ id, name, args }) =>
    process.send({ id, value: await calls[name](...args.map((arg) => arg ?? undefined)) }),
  );
  ready();
};
