// The application code under test. `tcp` is node:net or a widetcp stack; nothing here knows which.
const { randomBytes } = require('node:crypto');
const { once } = require('node:events');
const http = require('node:http');

const { setTimeout: sleep } = require('node:timers/promises');

const WRITE_BYTES = 65536;
const MESSAGE_BYTES = 64;

/** An odd period, so that a chunk lost or repeated never lines up with the pattern. */
const PERIOD = 16 * WRITE_BYTES + 1;

function pattern(zeros) {
  const period = Buffer.alloc(PERIOD);
  for (let at = 0, state = 1; at < PERIOD && !zeros; at++) {
    state = (Math.imul(state, 1103515245) + 12345) | 0;
    period[at] = state >>> 24;
  }
  return Buffer.concat([period, period]);
}

/** Counts what is added after the warm-up, and resolves with the rate per second. */
function meter({ warmUp, seconds }, onStart) {
  let total = 0;
  const result = (async () => {
    await sleep(warmUp * 1000);
    onStart();
    const [before, start] = [total, performance.now()];
    await sleep(seconds * 1000);
    return { rate: ((total - before) * 1000) / (performance.now() - start) };
  })();
  return { result, add: (amount) => (total += amount) };
}

/** The server sends and the client checks every byte. With `optionEvery`, a 200-byte option rides along. */
const bulk = {
  serve(socket, { optionEvery, segmentOption, zeros }) {
    const bytes = pattern(zeros);
    const option = { exid: 0xa001, data: Buffer.alloc(200) };
    const size = optionEvery ?? WRITE_BYTES;
    let sent = 0;
    // With its kind, length and ExID, this one is 200 bytes.
    if (segmentOption) socket.setSegmentOptions?.([{ exid: 0xa002, data: Buffer.alloc(196) }]);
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

  async measure(connect, settings, onStart) {
    const bytes = pattern(settings.zeros);
    const socket = connect();
    const { result, add } = meter(settings, onStart);
    let received = 0;
    let options = 0;
    const onOption = ({ offset }) => {
      if (offset !== options++ * settings.optionEvery) throw new Error(`Wrong option at byte ${offset}`);
    };
    if (settings.optionEvery) socket.on('option', onOption);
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

const echo = (socket) => socket.on('data', (chunk) => socket.write(chunk));

/** Calls `onReply` for each whole, correct echo of the request that it returns. */
function expectEchoes(socket, onReply, request = randomBytes(MESSAGE_BYTES)) {
  let received = 0;
  socket.on('data', (chunk) => {
    if (request.compare(chunk, 0, chunk.length, received, received + chunk.length) !== 0)
      throw new Error('Wrong reply');
    received = (received + chunk.length) % MESSAGE_BYTES;
    if (received === 0) onReply();
  });
  return request;
}

const requestReply = {
  serve: echo,

  async measure(connect, settings, onStart) {
    const sockets = Array.from({ length: settings.connections }, connect);
    await Promise.all(sockets.map((socket) => once(socket, 'connect')));
    const timed = settings.connections === 1;
    let times = [];
    const { result, add } = meter(settings, () => {
      times = [];
      onStart();
    });
    for (const socket of sockets) {
      const request = expectEchoes(socket, () => {
        add(1);
        if (timed) times.push(performance.now());
        socket.write(request);
      });
      socket.write(request);
    }
    const { rate } = await result;
    const micros = Float64Array.from(times.slice(1), (time, index) => 1000 * (time - times[index])).sort();
    return timed
      ? { rate, p50: micros[micros.length >> 1], p99: micros[Math.floor(0.99 * micros.length)] }
      : { rate };
  },
};

/** Keeps `connections` transactions going. `begin` starts one, which counts when both ends have closed. */
const repeating = (begin) => (connect, settings, onStart) => {
  const { result, add } = meter(settings, onStart);
  const request = randomBytes(MESSAGE_BYTES);
  const next = () => {
    const socket = connect();
    begin(socket, request);
    socket.on('close', () => {
      if (socket.bytesRead !== MESSAGE_BYTES) throw new Error('No reply');
      add(1);
      next();
    });
  };
  for (let count = 0; count < settings.connections; count++) next();
  return result;
};

/** The client closes when it has the reply. */
const transactions = {
  serve: echo,
  measure: repeating((socket, request) => socket.write(expectEchoes(socket, () => socket.end(), request))),
};

/** `connect().end(request)`, which the server answers and ends at once. */
const oneShot = {
  serve: (socket) => socket.on('data', (request) => socket.end(request)),
  measure: repeating((socket, request) => socket.end(expectEchoes(socket, () => {}, request))),
};

const site = http.createServer((_request, response) => response.end('Hello, world\n'));

/** Its client is wrk. */
const web = { serve: (socket) => site.emit('connection', socket) };

module.exports = { bulk, requestReply, transactions, oneShot, web, echo, expectEchoes };
