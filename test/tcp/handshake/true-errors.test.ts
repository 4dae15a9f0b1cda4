// Lost, stale and repeated segments that must end in progress or in an error that is true.
import { brief, established, mss, Peer } from '../../support/peer';
import { SERVER, service } from '../../support/simulated';
import { noise, record } from '../../support/streams';

describe('as in Linux', () => {
  test('a stale ACK is reset and the SYN repeated at once, but only once between timeouts', async () => {
    const peer = new Peer();
    await peer.connect();
    expect(brief(await peer.send({ ack: 500 }))).toEqual(['R 500', 'S 0']);
    expect(brief(await peer.send({ ack: 500 }))).toEqual(['R 500']);
    await peer.send({ flags: 'SA', seq: 0 });
    expect(peer.state).toBe('ESTABLISHED');
  });

  test('in CLOSING, a repeated FIN that acknowledges ours leads to TIME-WAIT', async () => {
    const peer = await established();
    peer.socket.end();
    await peer.wait();
    await peer.send({ flags: 'FA' });
    expect(peer.stack.stats().timeWait).toBe(0);
    expect(brief(await peer.send({ flags: 'FA', ack: 2 }))).toEqual(['A 2 2']);
    expect(peer.stack.stats().timeWait).toBe(1);
  });

  test.each([
    ['a reset that is not exact', { flags: 'R', seq: 5 }, 'A 1 1'],
    ['a segment beyond the window', { seq: 100_000 }, 'A 1 1'],
    ['the SYN again', { flags: 'S', seq: 0 }, 'SA 0 1'],
  ])('in SYN-RECEIVED, %s draws %j', async (_, segment, answer) => {
    const peer = new Peer();
    peer.listen();
    await peer.send({ flags: 'S', seq: 0 });
    expect(brief(await peer.send(segment))).toEqual([answer]);
  });

  test('unacceptable ACKs are answered twice a second at most, and probes always', async () => {
    const peer = await established();
    expect(await peer.send({ seq: -9 }, { ack: 99 }, { seq: -9 })).toHaveLength(1);
    expect(await peer.send({ seq: 0 }, { seq: 0 })).toHaveLength(2);
    await peer.wait(500);
    expect(await peer.send({ ack: 99 })).toHaveLength(1);
  });

  test('"fragmentation needed" has a Fast Open SYN sent again at once, without its data', async () => {
    const { ask, wire, network, served } = service({ client: { fastOpen: true } });
    await ask('first');
    network.set({ mtu: 1000 });
    wire.take();
    const { took, data } = await ask(noise(1200));
    expect(wire.take().slice(0, 2)).toEqual(['> S', '< SA']);
    expect([took < 200, data, served.length]).toEqual([true, noise(1200), 2]);
  });
});

describe('behind SYN cookies', () => {
  async function aborted() {
    const peer = await established({ synCookies: 'always' });
    await peer.send({ data: 'request' });
    peer.socket.write('reply');
    await peer.wait();
    peer.socket.resetAndDestroy();
    await peer.wait();
    return peer;
  }

  test('a peer that missed our reset gets another, and other ACKs get none', async () => {
    const peer = await aborted();
    expect(brief(await peer.send({ seq: 8, ack: 6 }))).toEqual(['R 6']);
    expect(await peer.send({ seq: 8, ack: 7 })).toEqual([]);
  });

  test('a late copy of the first segment does not open the connection again', async () => {
    const peer = await aborted();
    expect(brief(await peer.send({ data: 'request' }))).toEqual(['R 1']);
    expect(peer.sockets).toHaveLength(1);
  });
});

describe.each([
  ['Fast Open', { fastOpen: true }, { fastOpen: true }],
  ['T/TCP', { ttcp: true }, { ttcp: { trust: ['192.0.2.0/24'] } }],
])('with %s', (_, client, server) => {
  test('a request that may have been delivered never ends in ECONNREFUSED', async () => {
    const { ask, wire, listener, served } = service({ client, server });
    await ask('first');
    listener.on('connection', (socket) => {
      listener.close();
      socket.once('data', () => socket.resetAndDestroy());
    });
    wire.drops = ({ toServer, at }) => !toServer && at < 700;
    expect([(await ask('second')).error.code, String(served[1].data)]).toEqual(['ECONNRESET', 'second']);
  });

  test('a closed port still refuses it', async () => {
    const { ask, listener } = service({ client, server });
    await ask('first');
    listener.close();
    expect((await ask('second')).error.code).toBe('ECONNREFUSED');
  });
});

test('a TCPCT peer that has forgotten the connection is believed within seconds', async () => {
  const { clientStack, clock, wire, served } = service({ client: { optionSpace: 'tcpct' } });
  const socket = clientStack.connect({ host: SERVER, port: 80, optionSpace: 'tcpct' });
  const failed = new Promise((resolve) => socket.on('error', resolve));
  socket.write('request');
  await clock.advance(500);
  wire.drops = ({ letters, at }) => letters.includes('R') && at === 500;
  served[0].socket.resetAndDestroy();
  await clock.advance(100);
  socket.write('more');
  expect([(await clock.until(failed)).code, clock.now() < 1000]).toEqual(['ECONNRESET', true]);
});

test('any set of extensions either is refused by name or connects, and never blames synOptions', async () => {
  const extras = ['aggregate', 'echo', 'echoCookie', 'rfc1072Echo', 'fastOpen', 'ttcp'];
  const schemes = [undefined, 'edo', 'long-options', 'tcpct', ['edo', 'long-options']];
  const outcomes = new Set();
  for (const optionSpace of schemes)
    for (let set = 0; set < 1 << extras.length; set++) {
      const names = extras.filter((_, bit) => set & (1 << bit));
      const peer = new Peer();
      try {
        await peer.connect({ optionSpace, ...Object.fromEntries(names.map((name) => [name, true])) });
        await peer.send({ flags: 'SA', seq: 0, options: [mss(1000)] });
        outcomes.add(peer.got.error?.message ?? peer.got.events[0]);
      } catch (error) {
        outcomes.add(/"synOptions" need/.test(error.message) ? error.message : 'refused');
      }
      await peer.stack.close();
    }
  expect([...outcomes].sort()).toEqual(['connect', 'refused']);
});

test('a server that must go back to a SYN/ACK too short for its options accepts no connection', async () => {
  const peer = await established({
    optionSpace: 'extended-segments',
    extendedSegments: { ask: true },
    synOptions: [{ exid: 1, data: noise(100) }],
  });
  expect([peer.sockets, peer.drops, peer.stack.stats().connections]).toEqual([
    [],
    { synOptionsTooLarge: 1 },
    0,
  ]);
});

test('a T/TCP server may acknowledge what followed a SYN whose own data it never had', async () => {
  const { clientStack, clock, wire, ask } = service({
    client: { ttcp: true },
    server: { ttcp: { trust: ['192.0.2.0/24'] } },
  });
  await ask('first');
  const start = clock.now();
  // The first SYN leaves before the request, its answer is lost, and so is the SYN that has the request's start.
  wire.drops = ({ letters, payload, at }) =>
    letters === 'SA' ? at < start + 500 : letters === 'S' && payload.length > 0;
  const socket = clientStack.connect({ host: SERVER, port: 80, ttcp: true });
  const got = record(socket);
  await clock.advance(10);
  socket.write(noise(4000));
  await clock.advance(5000);
  socket.end();
  await clock.until(got.closed, 10_000);
  expect(got.data).toEqual(noise(4000));
});
