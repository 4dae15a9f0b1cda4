// Every way to read a socket. Each hands what it reads to `take`.
const { Writable } = require('node:stream');

/** How many times a slow reader waits. After that it keeps up, so that a long stream still ends soon. */
const DELAYS = 8;

const READERS = {
  data: ({ socket, take }) => socket.on('data', take),
  late: ({ socket, take, later }) => later(() => socket.on('data', take)),
  pause: ({ socket, take, later }) =>
    socket.on('data', (chunk) => {
      socket.pause();
      later(() => socket.resume());
      take(chunk);
    }),
  readable: ({ socket, take, later }) =>
    socket.on('readable', () =>
      later(() => {
        for (let chunk; (chunk = socket.read()) !== null; ) take(chunk);
      }),
    ),
  sized: ({ socket, take, size }) =>
    socket.on('readable', () => {
      for (let chunk; (chunk = socket.read(size)) !== null; ) take(chunk);
    }),
  async iterate({ socket, take, later }) {
    try {
      for await (const chunk of socket.iterator({ destroyOnReturn: false })) {
        take(chunk);
        await new Promise(later);
      }
    } catch (error) {
      if (!socket.destroyed) throw error;
    }
  },
  pipe({ socket, take, later, size }) {
    const sink = new Writable({ highWaterMark: size, write: (_chunk, _encoding, done) => later(done) });
    const write = (chunk) => {
      take(chunk);
      return Writable.prototype.write.call(sink, chunk);
    };
    socket.pipe(Object.assign(sink, { write }));
  },
  // The callback was given to `connect`.
  onread: ({ socket }) => socket.resume(),
};

/** With these, an option comes exactly between the bytes around it. With the rest it may come early. */
const IN_STEP = ['data', 'late', 'pause', 'pipe', 'onread'];
/** These leave `pause` and `resume` to the script. */
const PAUSABLE = ['data', 'onread'];

function startReading(socket, { reads, readSize, readDelay }, clock, take) {
  let delays = 0;
  const later = (task) => (delays++ < DELAYS ? clock.setTimeout(task, readDelay) : queueMicrotask(task));
  READERS[reads]({ socket, take, later, size: readSize });
}

module.exports = { IN_STEP, PAUSABLE, startReading };
