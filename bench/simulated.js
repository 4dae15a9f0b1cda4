// Figures from the simulator. They depend on the algorithms alone, and repeat exactly. Run with --expose-gc.
const { once } = require('node:events');
const { encodePacket, Network } = require('../dist/testing');
const { synWave } = require('../test/support/flood');

const SERVER = '192.0.2.2';
const SEEDS = 11;

/** 10 MB at 100 Mbit/s and 50 ms, through a queue so short that slow start leaves many holes. */
async function transfer(seed, ackLoss, optionSpace) {
  const network = new Network({ seed, rate: 1e8, delay: 25, queue: 100_000, batchInterval: 0.1 });
  const server = network.addServer(SERVER).createServer({ optionSpace }).listen(80);
  const stack = network.addClient('192.0.2.1');
  const client = stack.connect({ host: SERVER, port: 80, optionSpace, userTimeout: Infinity });
  const [socket] = await network.clock.until(once(server, 'connection'));
  network.toClient.set({ loss: ackLoss });
  client.end(Buffer.alloc(10e6));
  await network.clock.until(once(socket.resume(), 'end'), Infinity);
  const result = {
    time: network.clock.now(),
    needless: stack.stats().retransmits - network.toServer.stats.overflowed,
  };
  await network.close();
  return result;
}

async function extendedSack() {
  console.log(`SACK under ACK loss: median of ${SEEDS} seeds`);
  const rows = {};
  for (const ackLoss of [0, 0.25, 0.5, 0.75]) {
    const row = {};
    for (const [name, optionSpace] of [
      ['3 blocks', null],
      ['31 blocks', 'edo'],
    ]) {
      const runs = [];
      for (let seed = 1; seed <= SEEDS; seed++) runs.push(await transfer(seed, ackLoss, optionSpace));
      const median = (field) => Math.round(runs.map((run) => run[field]).sort((a, b) => a - b)[SEEDS >> 1]);
      row[`ms, ${name}`] = median('time');
      row[`needless resends, ${name}`] = median('needless');
    }
    rows[`${100 * ackLoss}%`] = row;
  }
  console.table(rows);
}

async function longFatPath() {
  const network = new Network({ rate: 1e9, delay: 50, queue: 12.5e6, batchInterval: 0.5 });
  const server = network.addServer(SERVER).createServer().listen(80);
  const client = network.addClient('192.0.2.1').connect(80, SERVER);
  const [socket] = await network.clock.until(once(server, 'connection'));
  const chunk = Buffer.alloc(65536);
  const pump = () => {
    while (client.write(chunk));
  };
  client.on('drain', pump);
  pump();
  socket.resume();
  await network.clock.advance(4000);
  const before = socket.bytesRead;
  await network.clock.advance(26_000);
  console.log(
    `1 Gbit/s, 100 ms, seconds 4 to 30: ${Math.round(((socket.bytesRead - before) * 8) / 26e6)} Mbit/s of data`,
  );
  await network.close();
}

async function synFlood(name, settings, options) {
  const network = new Network({ batchInterval: 1 });
  const stack = network.addServer(SERVER);
  stack.createServer(settings).listen(80);
  const megabytes = [];
  for (let wave = 0; wave <= 100; wave++) {
    if (wave % 25 === 0) {
      globalThis.gc();
      megabytes.push((process.memoryUsage().heapUsed / 1e6).toFixed(1));
    }
    for (const syn of synWave(encodePacket, SERVER, wave, options)) network.toServer.send(syn);
    await network.clock.advance(10);
  }
  console.log(`Heap after 0, 25,000 ... 100,000 unfinished ${name} SYNs: ${megabytes.join(', ')} MB`);
  await network.close();
}

/** From `connect().end(request)` to the last byte of the reply, for a first request and for the third. */
async function roundTrips() {
  const ROUND_TRIP = 50;
  const cookies = (tcpct) => ({ optionSpace: 'tcpct', tcpct: { synDataLimit: 496, ...tcpct } });
  const respond = (request) => Buffer.alloc(Number(request));
  const mechanisms = {
    plain: {},
    'Fast Open': { fastOpen: true },
    'T/TCP': { ttcp: { trust: ['192.0.2.0/24'] } },
    TCPCT: cookies({}),
    'TCPCT respond': cookies({ respond }),
    'Rapid Restart': cookies({ respond, rapidRestart: true }),
  };
  const rows = {};
  for (const [name, settings] of Object.entries(mechanisms)) {
    rows[name] = {};
    for (const length of [100, 8000]) {
      const network = new Network({ delay: ROUND_TRIP / 2 });
      const reply = (socket) => socket.on('data', (request) => socket.end(respond(request)));
      network.addServer(SERVER).createServer(settings, reply).listen(80);
      const stack = network.addClient('192.0.2.1');
      for (const turn of ['first', 'second', 'later']) {
        const start = network.clock.now();
        const socket = stack.connect({ host: SERVER, port: 80, ...settings }).end(String(length));
        let wholeAt;
        socket.on('data', () => (wholeAt = network.clock.now()));
        await network.clock.until(once(socket, 'close'));
        if (turn !== 'second')
          rows[name][`${length} B, ${turn}`] = Number(((wholeAt - start) / ROUND_TRIP).toFixed(1));
      }
      await network.close();
    }
  }
  console.log(`Round trips until the whole reply, on a ${ROUND_TRIP} ms path`);
  console.table(rows);
}

const TIMESTAMPS_AND_COOKIE = Buffer.from(`080a0000000100000000fd12${'c0'.repeat(16)}`, 'hex');

synFlood('plain')
  .then(() => synFlood('TCPCT', { optionSpace: 'tcpct' }, TIMESTAMPS_AND_COOKIE))
  .then(roundTrips)
  .then(longFatPath)
  .then(extendedSack);
