// The application code under test. `tcp` is node:net or a widetcp stack; nothing here knows which.
const { randomBytes } = require('node:crypto');
const { once } = require('node:events');

const WRITE_BYTES = 65536;
const MESSAGE_BYTES = 64;

/** An odd period, so that a chunk lost or repeated never lines up with the pattern. */
const PERIOD = 16 * WRITE_BYTES + 1;

function pattern(seed) {
  const period = Buffer.alloc(PERIOD);
  for (let at = 0, state = seed; at < PERIOD; at++) {
    state = (Math.imul(state, 1103515245) + 12345) | 0;
    period[at] = state >>> 24;
  }
  return Buffer.concat([period, period]);
}

/** Counts `add` calls after the warm-up, and resolves with the rate per second. */
function meter({ warmUp, seconds }) {
  let total = 0;
  const result = new Promise((resolve) => {
    setTimeout(() => {
      const before = total;
      const start = performance.now();
      setTimeout(() => resolve(((total - before) * 1000) / (performance.now() - start)), seconds * 1000);
    }, warmUp * 1000);
  });
  return { result, add: (amount) => (total += amount) };
}

/** The server sends and the client checks every byte. With `optionEvery`, a 200-byte option rides along. */
const bulk = {
  serve(socket, { optionEvery }) {
    const bytes = pattern(1);
    const option = { exid: 0xa001, data: Buffer.alloc(200) };
    const size = optionEvery ?? WRITE_BYTES;
    let sent = 0;
    const pump = () => {
      let more = true;
      while (more) {
        if (optionEvery) socket.sendOption?.(option);
        more = socket.write(bytes.subarray(sent % PERIOD, (sent % PERIOD) + size));
        sent += size;
      }
    };
    socket.on('drain', pump);
    pump();
  },

  async measure(connect, settings) {
    const bytes = pattern(1);
    const socket = connect();
    const { result, add } = meter(settings);
    let received = 0;
    let options = 0;
    socket.on('option', ({ offset }) => {
      if (offset !== options++ * settings.optionEvery) throw new Error(`Wrong option at byte ${offset}`);
    });
    socket.on('data', (chunk) => {
      for (let at = 0; at < chunk.length; at += PERIOD) {
        const part = chunk.subarray(at, at + PERIOD);
        const from = (received + at) % PERIOD;
        if (!part.equals(bytes.subarray(from, from + part.length)))
          throw new Error(`Wrong data after byte ${received}`);
      }
      received += chunk.length;
      add(chunk.length * 8);
    });
    const rate = await result;
    if (socket.sendOption && options < received / settings.optionEvery)
      throw new Error('Options are missing');
    return rate;
  },
};

const requestReply = {
  serve(socket) {
    socket.on('data', (chunk) => socket.write(chunk));
  },

  async measure(connect, settings) {
    const sockets = Array.from({ length: settings.connections }, connect);
    await Promise.all(sockets.map((socket) => once(socket, 'connect')));
    const { result, add } = meter(settings);
    for (const socket of sockets) {
      const request = randomBytes(MESSAGE_BYTES);
      let received = 0;
      socket.on('data', (chunk) => {
        if (request.compare(chunk, 0, chunk.length, received, received + chunk.length) !== 0)
          throw new Error('Wrong reply');
        received = (received + chunk.length) % MESSAGE_BYTES;
        if (received > 0) return;
        add(1);
        socket.write(request);
      });
      socket.write(request);
    }
    return result;
  },
};

module.exports = { bulk, requestReply };
