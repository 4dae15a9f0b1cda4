// TCPCT's stateless replies and Rapid Restart, under loss, duplication and reordering.
const { noise, record } = require('../../support/streams');
const { demand } = require('./fault');

const respond = (request) => noise(Number(request), Number(request));

function drawReplies(dice) {
  const tcpct = () => ({
    cookieSize: dice.pick(8, 10, 12, 14, 16),
    synAckDataLimit: dice.pick(4, 1024, 1220),
    rapidRestart: dice.chance(0.8),
    timestamps64: dice.chance(0.6),
  });
  return {
    v6: dice.chance(0.3),
    client: tcpct(),
    server: tcpct(),
    path: {
      conditions: {
        delay: dice.pick(0.1, 25),
        loss: dice.pick(0, 0.05),
        duplicate: dice.pick(0, 0.3),
        reorder: dice.pick(0, 0.3),
      },
    },
    lengths: dice.list(dice.integer(2, 6), () => dice.pick(0, 4, 1220, 1221, 2875, 20_000, 100_000)),
  };
}

async function playReplies(world, { client, server, lengths }) {
  const { clock, addresses, trace } = world;
  const settingsOf = (tcpct) => ({ optionSpace: 'tcpct', tcpct: { ...tcpct, synDataLimit: 496, respond } });
  const serve = (socket) =>
    socket.on('error', () => {}).on('data', (request) => socket.end(respond(request)));
  world.start('server').createServer(settingsOf(server), serve).listen(80);
  const stack = world.start('client');
  for (const length of lengths) {
    trace?.note(`asks for ${length} bytes`);
    const socket = stack.connect({ ...settingsOf(client), host: addresses.server, port: 80 });
    const got = record(socket.end(String(length)));
    demand(await world.settles(got.closed), 'a hang before a reply', socket.info().state);
    demand(!got.error, `${got.error?.code} in place of a reply`, got.error?.message);
    demand(got.data.equals(respond(length)), 'a reply is wrong', `${got.length} of ${length} bytes`);
  }
  await clock.advance(3_600_000);
  for (const [host, each] of Object.entries(world.stacks))
    demand(each.stats().connections === 0, 'a connection is left behind a reply', host);
}

module.exports = { drawReplies, playReplies };
