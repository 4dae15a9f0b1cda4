// Hand-built segments for RFC 7413, by section. test/interop has Linux in both roles.
import { dropSynData } from '../../lib/testing';
import { brief, hex, mss, Peer } from '../support/peer';
import { service } from '../support/simulated';
import { noise } from '../support/streams';

const ON = { fastOpen: true };
const REQUEST = hex('2202');
const COOKIE = hex('2208 010203040506');
const cookieOf = ({ options }) => options.find((option) => option.startsWith('22'));

async function server(settings = ON, stackOptions = {}) {
  const peer = new Peer(stackOptions);
  peer.listen(settings);
  peer.syn = (option, port, data = 'GET') => peer.send({ flags: 'S', seq: 0, port, options: [option], data });
  const [synAck] = await peer.syn(REQUEST, 1, '');
  await peer.send({ flags: 'R', port: 1 });
  return Object.assign(peer, { cookie: hex(cookieOf(synAck)) });
}

async function client() {
  const peer = new Peer();
  peer.ask = (request = 'GET') => {
    peer.adopt(peer.stack.connect({ host: peer.them, port: 9000, ...ON })).write(request);
    return peer.wait();
  };
  [peer.first] = await peer.ask();
  await peer.send({ flags: 'SA', seq: 0, options: [mss(1000), COOKIE] }, { flags: 'R' });
  return peer;
}

describe('the server', () => {
  test('4.2.2: a valid cookie has the data delivered and acknowledged before the handshake ends', async () => {
    const peer = await server();
    const [synAck] = await peer.syn(peer.cookie);
    expect([brief([synAck]), cookieOf(synAck), String(peer.got.data)]).toEqual([
      ['SA 0 4'],
      undefined,
      'GET',
    ]);
    peer.socket.write('reply');
    expect(brief(await peer.wait())).toEqual(['A 1:6 4']);
  });

  test('4.2.2: an invalid one has only the SYN acknowledged, and gets the right cookie', async () => {
    const peer = await server();
    const [synAck] = await peer.syn(COOKIE);
    expect([brief([synAck]), hex(cookieOf(synAck)), peer.sockets]).toEqual([['SA 0 1'], peer.cookie, []]);
  });

  test('4.1.2: the cookie is for one client address', async () => {
    const peer = await server();
    peer.them = '192.0.2.3';
    expect([brief(await peer.syn(peer.cookie)), peer.sockets]).toEqual([['SA 0 1'], []]);
  });

  test.each(['2204 0000', '2207 0000000000', `2214 ${'00'.repeat(18)}`])(
    '4.1.1: the option %s is ignored',
    async (option) => {
      const [synAck] = await (await server()).syn(hex(option));
      expect([synAck.ack, cookieOf(synAck)]).toEqual([1, undefined]);
    },
  );

  test('4.1.2: a cookie outlives one rotation, when it is replaced, and not two', async () => {
    const peer = await server({ fastOpen: { rotation: 1000 } });
    await peer.wait(1000);
    const [renewal] = await peer.syn(peer.cookie, 2);
    await peer.send({ flags: 'R', port: 2, seq: 4 });
    await peer.wait(1000);
    const [refusal] = await peer.syn(peer.cookie, 3);
    expect([renewal.ack, hex(cookieOf(renewal)).equals(peer.cookie), refusal.ack]).toEqual([4, false, 1]);
  });

  test('4.2: past the cap on pending requests, SYNs get the whole handshake', async () => {
    const peer = await server(ON, { limits: { earlyConnections: 1 } });
    const [first] = await peer.syn(peer.cookie, 2);
    const [second] = await peer.syn(peer.cookie, 3);
    await peer.turnTo(first).send({ port: 2, seq: 4 });
    expect([first, second, ...(await peer.syn(peer.cookie, 4))].map(({ ack }) => ack)).toEqual([4, 1, 4]);
  });

  test('4.2.2: a repeated SYN is not delivered twice, and a repeated SYN/ACK has no data', async () => {
    const peer = await server();
    peer.server.on('connection', (socket) => socket.write('reply'));
    await peer.syn(peer.cookie);
    const again = [...(await peer.syn(peer.cookie)), ...(await peer.wait(2500))];
    expect([brief(again), peer.sockets.length, String(peer.got.data)]).toEqual([
      ['SA 0 4', 'SA 0 4'],
      1,
      'GET',
    ]);
  });
});

describe('the client', () => {
  test('4.2.1 and 4.1.3: it asks without data, then sends the cookie and up to the cached MSS', async () => {
    const peer = await client();
    const [syn, ...more] = await peer.ask(noise(3000));
    expect([cookieOf(peer.first), peer.first.length]).toEqual(['2202', 0]);
    expect([hex(cookieOf(syn)), syn.length + syn.tcp.options.length, more]).toEqual([COOKIE, 1000, []]);
  });

  test('4.2.2: data that the SYN/ACK does not acknowledge goes again at once', async () => {
    const peer = await client();
    await peer.ask();
    expect((await peer.send({ flags: 'SA', seq: 0 })).map(({ seq, data }) => [seq, data])).toEqual([
      [1, 'GET'],
    ]);
  });

  test('4.2.2: data in the SYN/ACK is taken', async () => {
    const peer = await client();
    await peer.ask();
    expect(brief(await peer.send({ flags: 'SA', seq: 0, ack: 4, data: 'reply' }))).toEqual(['A 4 6']);
    expect([String(peer.got.data), peer.socket.info()]).toMatchObject([
      'reply',
      { extensions: ['fastOpen'], earlyBytes: 8 },
    ]);
  });

  test('4.1.3.1: when SYN data is dropped, a plain SYN follows, and twice leaves the path alone for a while', async () => {
    const { ask, clock, served } = service({ client: ON, path: { middleboxes: [dropSynData()] } });
    const times = [];
    for (const wait of [0, 0, 0, 0, 300_000]) {
      await clock.advance(wait);
      times.push((await ask('GET')).took);
    }
    expect([times, served.map(({ data }) => String(data))]).toEqual([
      [100, 1100, 1100, 100, 1100],
      Array(5).fill('GET'),
    ]);
  });
});
