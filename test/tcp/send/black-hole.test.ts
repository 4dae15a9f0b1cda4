import { once } from 'node:events';
import { Network } from '../../../lib/testing';
import { connectedPair, flood, tap } from '../../support/simulated';
import { noise, record } from '../../support/streams';

const SCHEMES = ['edo', 'long-options', 'inner-space', 'tcpct'];

/** A connection over a path that then falls to `mtu` in silence. */
async function fallen(mtu, { v6 = false, linkMtu = 1500, middleboxes = [], ...options } = {}) {
  const network = new Network({ seed: 1, delay: 10, icmp: false, middleboxes });
  const [near, far] = v6 ? ['2001:db8::1', '2001:db8::2'] : ['192.0.2.1', '192.0.2.2'];
  const settings = { allowHalfOpen: true, ...options };
  const listener = network.addServer(far, { mtu: linkMtu }).createServer(settings).listen(80);
  const client = network.addClient(near, { mtu: linkMtu }).connect({ host: far, port: 80, ...settings });
  const { clock } = network;
  const [server] = await clock.until(once(listener, 'connection'));
  await clock.advance(500);
  network.set({ mtu });
  return { network, clock, client, server, atClient: record(client), atServer: record(server) };
}

/** Options of `bytes` in all. */
const optionsOf = (bytes) =>
  Array.from({ length: bytes / 100 }, (_, index) => ({ exid: 0xa001, data: noise(96, index) }));

function bind(socket, bytes) {
  for (const option of optionsOf(bytes)) socket.sendOption(option);
  return socket;
}

describe('a black hole is found', () => {
  test.each([
    [false, 9000, 1500],
    [false, 9000, 1400],
    [false, 1500, 576],
    [true, 9000, 1500],
    [true, 9000, 1280],
  ])('at every size of write, with IPv6: %p, links of %i and a path of %i', async (v6, linkMtu, mtu) => {
    const edge = mtu - (v6 ? 72 : 52);
    for (const bytes of [edge, edge + 1, 700, 2000, 4000, 5000, 20_000]) {
      const { clock, client, atServer } = await fallen(mtu, { v6, linkMtu });
      client.write(noise(bytes));
      await clock.advance(15_000);
      expect([bytes, atServer.data.equals(noise(bytes))]).toEqual([bytes, true]);
    }
  });

  test('and not looked for when the segment is too short to be the cause', async () => {
    const { network, clock, client } = await fallen(1500);
    network.set({ loss: 1 });
    client.write(noise(500));
    await clock.advance(30_000);
    expect(client.info().mss).toBe(1460);
  });
});

describe.each(SCHEMES)('with %s', (optionSpace) => {
  test.each([
    [1000, 700, 300],
    [800, 700, 300],
    [600, 400, 200],
    [1000, 800, 5000],
  ])('a path of %i carries %i bytes of options with %i of data', async (mtu, optionBytes, bytes) => {
    const { clock, client, atClient, atServer } = await fallen(mtu, { optionSpace });
    bind(client, optionBytes).write(noise(bytes));
    bind(client, 400).end();
    await clock.advance(30_000);
    expect([atClient.error, atServer.events]).toEqual([undefined, ['end']]);
    expect(atServer.data.equals(noise(bytes))).toBe(true);
    expect(atServer.options).toHaveLength(optionBytes / 100 + 4);
  });

  test('data keeps moving beside segment options that fill the guess', async () => {
    const { clock, client, atServer } = await fallen(1000, { optionSpace });
    client.setSegmentOptions(optionsOf(700)).write(noise(30_000));
    await clock.advance(30_000);
    expect(atServer.data.equals(noise(30_000))).toBe(true);
  });

  test('every size of options either gets through a path of 700 or fails by name', async () => {
    const outcomes = [];
    for (let bytes = 504; bytes <= 680; bytes += 12) {
      const { clock, client, atClient, atServer } = await fallen(700, { optionSpace });
      bind(client, 500);
      client.sendOption({ exid: 0xa001, data: noise(bytes - 504) }).write(noise(1000));
      await clock.advance(20_000);
      outcomes.push(atClient.error?.code ?? atServer.length);
    }
    const carried = outcomes.lastIndexOf(1000) + 1;
    // Up to 600 bytes leave room for every scheme's own header.
    expect(carried).toBeGreaterThanOrEqual(9);
    expect(outcomes).toEqual(outcomes.map((_, index) => (index < carried ? 1000 : 'ERR_OPTION_TOO_LARGE')));
  });

  test('ACKs that segment options make too big are sent without them', async () => {
    const { network, clock, client, server, atServer } = await fallen(1500, { optionSpace });
    network.toClient.set({ mtu: 700 });
    server.setSegmentOptions(optionsOf(800));
    client.write(noise(1_000_000));
    await clock.advance(10_000);
    expect(atServer.length).toBe(1_000_000);
  });

  test('so are keep-alives and their answers', async () => {
    const { clock, client, server, atClient, atServer } = await fallen(700, { optionSpace });
    for (const socket of [client, server]) socket.setSegmentOptions(optionsOf(800));
    client.setKeepAlive(true, 1000, 1000, 2);
    await clock.advance(20_000);
    expect([atClient.error, atServer.error]).toEqual([undefined, undefined]);
  });

  test.each(['toServer', 'toClient'])('an outage %s is not blamed on long options', async (direction) => {
    const { network, clock, client, server, atClient, atServer } = await fallen(1500, { optionSpace });
    network[direction].set({ loss: 1 });
    bind(client, 800).write(noise(300));
    server.write('meanwhile');
    await clock.advance(600_000);
    network.set({ loss: 0 });
    await clock.advance(70_000);
    expect([atClient.error, atServer.length, atServer.options.length]).toEqual([undefined, 300, 8]);
  });
});

test('an outage does not leave long segment options with a byte of data each', async () => {
  const wire = tap();
  const { clock, client, server } = await connectedPair({ middleboxes: [wire] }, { optionSpace: 'edo' });
  const got = record(server);
  client.write('x');
  await clock.advance(1000);
  wire.drops = ({ at }) => at < 100_000;
  client.setSegmentOptions([1, 2, 3, 4].map((exid) => ({ exid, data: noise(230) }))).write(noise(5000));
  await clock.advance(200_000);
  expect([got.length, wire.packets.length < 200]).toEqual([5001, true]);
});

describe('options that can never fit the path', () => {
  const uses = {
    data: (socket) => bind(socket, 800).write(noise(5000)),
    'a FIN': (socket) => bind(socket, 800).end(),
    'every segment': (socket) => socket.setSegmentOptions(optionsOf(800)).write(noise(5000)),
  };

  describe.each(Object.keys(uses))('on %s', (use) => {
    test.each(['edo', 'long-options', 'tcpct'])('fail promptly and by name with %s', async (optionSpace) => {
      const { clock, client, atClient, atServer } = await fallen(700, { optionSpace });
      uses[use](client);
      await clock.advance(15_000);
      expect([atClient.error?.code, atServer.length]).toEqual(['ERR_OPTION_TOO_LARGE', 0]);
      expect(atClient.error.message).toMatch(/path carries short segments/);
    });

    test('span segments with inner-space', async () => {
      const { clock, client, atClient, atServer } = await fallen(700, { optionSpace: 'inner-space' });
      uses[use](client);
      await clock.advance(15_000);
      expect([atClient.error, atServer.length]).toEqual([undefined, client.bytesWritten]);
      expect(atServer.options.length).toBeGreaterThanOrEqual(8);
    });
  });

  test('fail over IPv6 too, while the peer is sending', async () => {
    const { clock, client, server, atClient } = await fallen(1500, {
      optionSpace: 'edo',
      v6: true,
      linkMtu: 9000,
    });
    const chat = () => server.destroyed || server.write('x', () => clock.setTimeout(chat, 50));
    chat();
    bind(client, 3000).write('x');
    await clock.advance(15_000);
    expect([atClient.error?.code, server.errored?.code]).toEqual(['ERR_OPTION_TOO_LARGE', 'ECONNRESET']);
  });

  test('fail at once if ICMP says so after a guess', async () => {
    const { network, clock, client, atClient } = await fallen(700, { optionSpace: 'edo' });
    bind(client, 800).write('x');
    await clock.advance(2500);
    network.set({ icmp: true });
    await clock.advance(1500);
    expect(atClient.error?.message).toMatch(/has room for/);
  });
});

describe('a guessed path MTU', () => {
  test('is soon dropped after each of several outages', async () => {
    const { network, clock, client } = await fallen(1500);
    for (let outage = 0; outage < 4; outage++) {
      network.set({ loss: 1 });
      client.write(noise(10_000));
      await clock.advance(5000);
      expect(client.info().mss).toBe(512);
      network.set({ loss: 0 });
      await clock.advance(6000);
      client.write(noise(10_000));
      await clock.advance(1000);
      expect(client.info().mss).toBe(1460);
    }
  });

  test('gives way to the real one, even behind a queue that is always overflowing', async () => {
    const wire = tap(({ payload }) => payload.length > 1300);
    const { network, clock, client } = await fallen(1500, { middleboxes: [wire] });
    network.set({ rate: 200_000, queue: 3000 });
    flood(client);
    await clock.advance(200_000);
    expect(client.info().mss).toBe(1312);
  });

  test('is tested less and less often while the black hole lasts, if long segment options rule out probes', async () => {
    const tests = [];
    const wire = tap(({ payload, at }) => {
      if (payload.length > 1300 && at > (tests.at(-1) ?? -Infinity) + 4000) tests.push(at);
      return payload.length > 1300;
    });
    const { network, clock, client } = await fallen(1500, { middleboxes: [wire], optionSpace: 'edo' });
    network.set({ rate: 200_000, queue: 3000 });
    flood(client.setSegmentOptions(optionsOf(100)));
    await clock.advance(200_000);
    expect(tests).toHaveLength(4);
  });

  test('for ACKs ends too, and they carry their options again', async () => {
    const { network, clock, client, server, atClient } = await fallen(1500, { optionSpace: 'edo' });
    server.setSegmentOptions(optionsOf(800));
    network.toClient.set({ loss: 1 });
    client.write('a');
    await clock.advance(1000);
    network.toClient.set({ loss: 0 });
    await clock.advance(6000);
    expect(atClient.options).toEqual([]);
    client.write('b');
    await clock.advance(500);
    expect(atClient.options).toHaveLength(8);
  });
});
