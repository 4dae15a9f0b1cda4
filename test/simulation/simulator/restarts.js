// T/TCP under loss, duplication, reordering and restarts of either host.
const { noise, record } = require('../../support/streams');
const { demand } = require('./fault');

const TTCP = { allowHalfOpen: true, ttcp: { trust: ['192.0.2.0/24'] } };
/** The least that docs/ttcp.md asks of a restart. */
const DOWNTIME = 1000;

function drawRestarts(dice) {
  const settings = () => ({
    timestamps: dice.chance(0.7),
    sack: dice.chance(0.7),
    optionSpace: dice.often(null, 'edo'),
  });
  return {
    client: settings(),
    server: settings(),
    path: {
      conditions: {
        delay: dice.pick(1, 25, 300),
        loss: dice.pick(0, 0.1, 0.3),
        duplicate: dice.pick(0, 0.3, 0.9),
        reorder: dice.pick(0, 0.3),
        reorderDelay: dice.pick(10, 500, 5000),
      },
    },
    steps: dice.list(dice.integer(3, 30), () => ({
      act: dice.weighted({ ask: 6, server: 1, client: 1 }),
      bytes: dice.pick(1, 100, 3000),
      wait: dice.pick(0, 5, 30, 400, 2000, 40_000),
    })),
  };
}

async function playRestarts(world, { client, server, steps }) {
  const { clock, stacks, addresses, trace } = world;
  const [served, asked] = [[], []];
  const accept = (socket) => served.push(record(socket.on('end', () => socket.end('done'))));
  const start = {
    server: () =>
      world
        .start('server')
        .createServer({ ...TTCP, ...server }, accept)
        .listen(80),
    client: () => world.start('client'),
  };
  start.server();
  start.client();
  for (const [index, { act, bytes, wait }] of steps.entries()) {
    trace?.note(act === 'ask' ? `request ${index}` : `the ${act} restarts`);
    if (act === 'ask') {
      const request = Buffer.concat([Buffer.from([index]), noise(bytes, index)]);
      const socket = stacks.client.connect({ ...TTCP, ...client, host: addresses.server, port: 80 });
      asked.push([request, record(socket.end(request))]);
    } else {
      await world.crash(act);
      await clock.advance(DOWNTIME);
      start[act]();
    }
    await clock.advance(wait);
  }
  await clock.advance(600_000);
  const delivered = served.map(({ data }) => data);
  for (const [request, got] of asked) {
    const copies = delivered.filter((data) => data[0] === request[0]);
    const which = `request ${request[0]}`;
    demand(copies.length <= 1, 'a request was delivered twice across a restart', which);
    demand(got.length === 0 || copies[0]?.equals(request), 'a request was answered, and not whole', which);
    demand(
      copies.length === 0 || got.error?.code !== 'ECONNREFUSED',
      'ECONNREFUSED after the request was delivered',
      which,
    );
  }
}

module.exports = { drawRestarts, playRestarts };
