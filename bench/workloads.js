// The application code under test. `tcp` is node:net or a widetcp stack; nothing here knows which.
const { randomBytes } = require('node:crypto');
const { once } = require('node:events');
const http = require('node:http');
const { setTimeout: sleep } = require('node:timers/promises');

const WRITE_BYTES = 65536;
const MESSAGE_BYTES = 64;
/** node:net has no options, so it carries this option's data in its stream instead, as its users would. */
const OPTION = { exid: 0xa001, data: Buffer.alloc(200, 'o') };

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

/** Counts what is added, and resolves with the rates per second: from the start, and after the warm-up. */
function meter({ coldSeconds, warmUp, seconds }, onWarm) {
  let total = 0;
  const rateOver = async (milliseconds) => {
    const [before, start] = [total, performance.now()];
    await sleep(milliseconds);
    return ((total - before) * 1000) / (performance.now() - start);
  };
  const result = (async () => {
    const cold = await rateOver(coldSeconds * 1000);
    await sleep(Math.max(0, warmUp - coldSeconds) * 1000);
    onWarm();
    return { cold, warm: await rateOver(seconds * 1000) };
  })();
  return { result, add: (amount) => (total += amount) };
}

/** Writes `data` with the option before it. On node:net the two go in one system call. */
function writeWithOption(socket, data) {
  if (socket.sendOption) return socket.sendOption(OPTION).write(data);
  socket.cork();
  socket.write(OPTION.data);
  socket.write(data);
  socket.uncork();
  // node:net has often finished the write by now, and its 'drain' comes all the same.
  return !socket.writableNeedDrain;
}

/** Takes the option's bytes out of a stream of node:net, and passes the rest to `onData`. */
function withoutOptions(optionEvery, onData) {
  const optionBytes = OPTION.data.length;
  let offset = 0;
  return (chunk) => {
    for (let at = 0; at < chunk.length; ) {
      const isOption = offset < optionBytes;
      const length = Math.min(chunk.length - at, optionBytes + (isOption ? 0 : optionEvery) - offset);
      if (!isOption) onData(chunk.subarray(at, at + length));
      at += length;
      offset = (offset + length) % (optionBytes + optionEvery);
    }
  };
}

/** The server sends and the client checks every byte. With `optionEvery`, an option comes before each write. */
const bulk = {
  serve(socket, { optionEvery, segmentOption, zeros }) {
    const bytes = pattern(zeros);
    const size = optionEvery ?? WRITE_BYTES;
    let offset = 0;
    // With its kind, length and ExID, this one is 200 bytes.
    if (segmentOption) socket.setSegmentOptions?.([{ exid: 0xa002, data: Buffer.alloc(196) }]);
    const pump = () => {
      for (let more = true; more; offset = (offset + size) % PERIOD) {
        const data = bytes.subarray(offset, offset + size);
        more = optionEvery ? writeWithOption(socket, data) : socket.write(data);
      }
    };
    socket.on('drain', pump);
    pump();
  },

  async measure(connect, settings, onWarm) {
    const { optionEvery, zeros } = settings;
    const bytes = pattern(zeros);
    const { result, add } = meter(settings, onWarm);
    const socket = connect();
    let received = 0;
    let options = 0;
    const onOption = ({ offset }) => {
      if (offset !== options++ * optionEvery) throw new Error(`Wrong option at byte ${offset}`);
    };
    const check = (chunk) => {
      const from = received % PERIOD;
      if (chunk.compare(bytes, from, from + chunk.length) !== 0)
        throw new Error(`Wrong data after byte ${received}`);
      received += chunk.length;
      add(chunk.length * 8);
    };
    if (optionEvery) socket.on('option', onOption);
    socket.on('data', optionEvery && !socket.sendOption ? withoutOptions(optionEvery, check) : check);
    const rates = await result;
    if (socket.sendOption && options < received / optionEvery) throw new Error('Options are missing');
    return rates;
  },
};

const echo = (socket) => socket.on('data', (chunk) => socket.write(chunk));

/** Calls `onReply` for each whole, correct echo of the request that it returns. */
function expectEchoes(socket, onReply, request = randomBytes(MESSAGE_BYTES)) {
  let received = 0;
  socket.on('data', (chunk) => {
    if (request.compare(chunk, 0, chunk.length, received, received + chunk.length) !== 0)
      throw new Error('Wrong reply');
    received = (received + chunk.length) % request.length;
    if (received === 0) onReply();
  });
  return request;
}

/** Sends a request, and another whenever the reply has come. */
function askRepeatedly(socket, hasOption, onReply) {
  const sendsOption = hasOption && socket.sendOption !== undefined;
  const request = randomBytes(MESSAGE_BYTES + (hasOption && !sendsOption ? OPTION.data.length : 0));
  let unanswered = 0;
  const ask = () => {
    if (sendsOption) {
      if (unanswered++ > 0) throw new Error('The reply had no option');
      socket.sendOption(OPTION);
    }
    socket.write(request);
  };
  if (sendsOption) socket.on('option', () => unanswered--);
  const onEcho = () => {
    onReply();
    ask();
  };
  expectEchoes(socket, onEcho, request);
  ask();
}

const requestReply = {
  serve(socket, { hasOption }) {
    if (hasOption) socket.on('option', (option) => socket.sendOption(option));
    echo(socket);
  },

  async measure(connect, settings, onWarm) {
    const { connections, hasOption } = settings;
    let times;
    const { result, add } = meter(settings, () => {
      if (connections === 1) times = [];
      onWarm();
    });
    const sockets = Array.from({ length: connections }, connect);
    await Promise.all(sockets.map((socket) => once(socket, 'connect')));
    const onReply = () => {
      add(1);
      times?.push(performance.now());
    };
    for (const socket of sockets) askRepeatedly(socket, hasOption, onReply);
    const rates = await result;
    if (!times) return rates;
    const micros = Float64Array.from(times.slice(1), (time, index) => 1000 * (time - times[index])).sort();
    return { ...rates, p50: micros[micros.length >> 1], p99: micros[Math.floor(0.99 * micros.length)] };
  },
};

/** Keeps `connections` transactions going. `begin` starts one, which counts when both ends have closed. */
const repeating = (begin) => (connect, settings, onWarm) => {
  const { result, add } = meter(settings, onWarm);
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

let site;

/** Its client is wrk, so it measures itself, from its first connection on. */
const web = {
  serve(socket, settings, report) {
    if (!site) {
      const { result, add } = meter(settings, () => report('warm'));
      result.then(report);
      site = http.createServer((_request, response) => {
        add(1);
        response.end('Hello, world\n');
      });
    }
    site.emit('connection', socket);
  },
};

module.exports = { bulk, requestReply, transactions, oneShot, web, echo, expectEchoes };
