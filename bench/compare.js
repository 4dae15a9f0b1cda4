// Every scheme against every simulated middlebox, in virtual time. Prints the tables of docs/choosing.md.
const { once } = require('node:events');
const { trackConnections } = require('../test/support/conntrack');
const { noise, record } = require('../test/support/streams');

const SERVER = '192.0.2.2';
const ROUND_TRIP = 50;
const SEEDS = 4;
const SCHEMES = {
  EDO: 'edo',
  'Inner Space': 'inner-space',
  'Long Options': 'long-options',
  'Extended segments': 'extended-segments',
  TCPCT: 'tcpct',
};
const TCP_AO = { keys: [{ sendId: 1, recvId: 1, secret: 'secret', algorithm: 'hmac-sha-1-96' }] };
/** The settings of each column of the middlebox table. */
const COLUMNS = {
  ...Object.fromEntries(Object.entries(SCHEMES).map(([name, optionSpace]) => [name, { optionSpace }])),
  'EDO with TCP-AO': { optionSpace: 'edo', tcpAo: TCP_AO },
};
/** From best to worst. A cell has the worst of its runs. */
const OUTCOMES = ['works', 'falls back', 'loses options', 'fails by name', 'corrupts'];
/** What each end writes: a 200-byte option, if there is room, and then this many bytes. */
const WRITES = [1, 100, 536, 1448, 5000, 20_000, 7, 3000];

/** A device that joins segments, and then cuts them as offload does, to the length of the first. */
function mergeAndCut(testing) {
  const merge = testing.mergeSegments();
  const lengths = new Map();
  return (packet, hop) => {
    lengths.set(packet.seq, Math.max(1, packet.payload.length));
    merge(packet, {
      ...hop,
      forward: (joined) => testing.splitSegments(lengths.get(joined.seq))(joined, hop),
    });
  };
}

const middleboxesOf = (testing) => ({
  None: () => [],
  'Translates addresses': () => [testing.translateAddresses('203.0.113.9')],
  'Linux NAT': () => [trackConnections()],
  'Linux NAT that drops invalid packets': () => [trackConnections({ dropsInvalid: true })],
  'Shifts sequence numbers': () => [testing.shiftSequenceNumbers(0x7fff0000)],
  'Strips options': () => [testing.stripOptions()],
  'Strips them after the SYN': () => [testing.stripOptions('afterSyn')],
  'Strips them from mid-connection': () => [testing.stripOptions(3 * ROUND_TRIP)],
  'Reflects options': () => [testing.reflectOptions()],
  'Splits segments': () => [testing.splitSegments(500)],
  'Splits them small': () => [testing.splitSegments(100)],
  'Merges segments': () => [testing.mergeSegments()],
  'Merges, then cuts anew': () => [mergeAndCut(testing)],
  'Drops SYNs with data': () => [testing.dropSynData()],
});

/** Random bytes seldom pass for options. Zeros, which real data is full of, do. */
const sparse = (bytes) => bytes.map((byte) => (byte < 192 ? 0 : byte));

async function talk(socket, seed, clock) {
  const chunks = WRITES.map((length, index) => noise(length, 100 * seed + index));
  const sent = { chunks: seed > SEEDS / 2 ? chunks.map(sparse) : chunks, options: [] };
  // Only keep-alive can tell an end that merely listens that its peer has gone.
  const got = record(socket.setKeepAlive(true, 60_000));
  if (socket.connecting) await Promise.race([once(socket, 'connect').catch(() => {}), got.closed]);
  for (const [index, chunk] of sent.chunks.entries()) {
    if (socket.destroyed) break;
    if (socket.optionSpace) {
      sent.options.push([socket.bytesWritten, noise(200, index)]);
      socket.sendOption({ exid: 0xa001, data: noise(200, index) });
    }
    socket.write(chunk);
    if (index % 2) await new Promise((resolve) => clock.setTimeout(resolve, 10 * seed));
  }
  socket.end();
  await got.closed;
  return { sent, got, optionSpace: socket.optionSpace };
}

function judge(from, { got, optionSpace }) {
  const written = Buffer.concat(from?.sent.chunks ?? []);
  const isShort = got.events.includes('end') && !from?.got.error && got.length < written.length;
  if (isShort || !got.data.equals(written.subarray(0, got.length))) return 'corrupts';
  if (got.error || !from || from.got.error) return 'fails by name';
  const options = got.options.map(({ offset, data }) => [offset, data]);
  if (JSON.stringify(options) !== JSON.stringify(from.sent.options)) return 'loses options';
  return optionSpace ? 'works' : 'falls back';
}

/** Odd seeds have a clean path, and even ones 2% loss. */
async function outcomesOf({ Network }, column, middleboxes, seed) {
  const network = new Network({
    seed,
    delay: ROUND_TRIP / 2,
    rate: 1e8,
    loss: seed % 2 ? 0 : 0.02,
    middleboxes,
  });
  const { clock } = network;
  const settings = { ...column, allowHalfOpen: true, noDelay: true };
  const accepted = [];
  network
    .addServer(SERVER)
    .createServer(settings, (socket) => accepted.push(talk(socket, seed + 1, clock)))
    .listen(80);
  const socket = network.addClient('192.0.2.1').connect({ ...settings, host: SERVER, port: 80 });
  const client = await clock.until(talk(socket, seed, clock), 6 * 3_600_000);
  const servers = await clock.until(Promise.all(accepted), 6 * 3_600_000);
  await network.close();
  // A client that has connected again leaves an earlier connection that failed.
  const abandoned = servers.slice(0, -1).map((server) => judge(client, server));
  const last = servers.at(-1);
  return [
    judge(last, client),
    ...(last ? [judge(client, last)] : []),
    ...abandoned.filter((each) => each === 'corrupts'),
  ];
}

async function worstOf(testing, column, makeBoxes) {
  const seen = [];
  for (let seed = 1; seed <= SEEDS; seed++)
    seen.push(...(await outcomesOf(testing, column, makeBoxes(), seed)));
  return OUTCOMES.findLast((outcome) => seen.includes(outcome));
}

/** One connection on a clean path. `sizes` are the TCP lengths of the client's segments. */
async function cleanRun({ Network }, clientSettings, serverSettings, act = () => {}) {
  const sizes = [];
  const measure = (packet, { direction, forward }) => {
    if (direction === 'toServer') sizes.push(packet.options.length + packet.payload.length);
    forward(packet);
  };
  const network = new Network({ delay: ROUND_TRIP / 2, middleboxes: [measure] });
  try {
    const serve = (socket) => socket.on('error', () => {}).resume();
    network.addServer(SERVER).createServer(serverSettings, serve).listen(80);
    const socket = network.addClient('192.0.2.1').connect({ ...clientSettings, host: SERVER, port: 80 });
    await network.clock.until(once(socket, 'connect'));
    const took = network.clock.now();
    socket.on('error', () => {}).write('first');
    await network.clock.advance(1000);
    act(socket);
    await network.clock.advance(1);
    return { took, info: socket.info(), lastSize: sizes.at(-1) };
  } finally {
    await network.close();
  }
}

/** Whole options that come to `bytes`, which is 0 or at least 2. */
function optionsOf(bytes) {
  if (bytes === 0) return [];
  const length = bytes <= 255 ? bytes : Math.min(255, bytes - 2);
  return [{ kind: 77, data: Buffer.alloc(length - 2) }, ...optionsOf(bytes - length)];
}

async function synRoom(testing, optionSpace) {
  const fits = (bytes) =>
    cleanRun(testing, { optionSpace, synOptions: optionsOf(bytes) }, { optionSpace }).then(
      ({ info }) => info.optionSpace === optionSpace && info.state === 'ESTABLISHED',
      () => false,
    );
  let [low, high] = [2, 1500];
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (await fits(middle)) low = middle;
    else high = middle;
  }
  return low;
}

async function costsOf(testing, optionSpace) {
  const on = { optionSpace };
  const write = (socket) => socket.write(noise(1000));
  const withOption = (socket) => write(socket.sendOption(optionsOf(200)[0]));
  const plain = await cleanRun(testing, {}, {}, write);
  const bare = await cleanRun(testing, on, on, write);
  const full = await cleanRun(testing, on, on, withOption);
  const legacy = await cleanRun(testing, on, {});
  return {
    'Option bytes in the SYN': await synRoom(testing, optionSpace),
    'Option bytes later': bare.info.optionRoom,
    'Overhead of a data segment, in bytes': bare.lastSize - plain.lastSize,
    'The same beside a 200-byte option': full.lastSize - plain.lastSize - 200,
    'Extra round trips against a legacy peer': (legacy.took - plain.took) / ROUND_TRIP,
  };
}

/** `testing` is widetcp/testing. Each table has rows by name, with a cell for each scheme. */
async function compare(testing) {
  const tables = { Middlebox: {}, Cost: {} };
  for (const [name, makeBoxes] of Object.entries(middleboxesOf(testing))) {
    tables.Middlebox[name] = {};
    for (const [title, column] of Object.entries(COLUMNS))
      tables.Middlebox[name][title] = await worstOf(testing, column, makeBoxes);
  }
  for (const [title, optionSpace] of Object.entries(SCHEMES))
    for (const [name, value] of Object.entries(await costsOf(testing, optionSpace)))
      tables.Cost[name] = { ...tables.Cost[name], [title]: value };
  return tables;
}

function toMarkdown(title, rows) {
  const show = (cell) => (cell === 'corrupts' ? '**corrupts**' : cell.toLocaleString('en'));
  const lines = [
    [title, ...Object.keys(Object.values(rows)[0])],
    ...Object.entries(rows).map(([name, row]) => [name, ...Object.values(row).map(show)]),
  ];
  const widths = lines[0].map((_, column) => Math.max(...lines.map((line) => line[column].length)));
  lines.splice(
    1,
    0,
    widths.map((width) => '-'.repeat(width)),
  );
  return lines
    .map((line) => `| ${line.map((cell, column) => cell.padEnd(widths[column])).join(' | ')} |\n`)
    .join('');
}

module.exports = { compare, toMarkdown };

if (require.main === module)
  compare(require('../dist/testing')).then((tables) =>
    console.log(
      Object.entries(tables)
        .map((table) => toMarkdown(...table))
        .join('\n'),
    ),
  );
