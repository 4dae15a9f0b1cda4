// What holds for every extension, and the choice among them.
import { once } from 'node:events';
import { createStack } from '../../lib';
import { SCHEMES } from '../support/captures';
import { CLIENT, connectedPair, SERVER, service, twoStacks } from '../support/simulated';
import { noise, record } from '../support/streams';

const OTHERS = ['aggregate', 'echo', 'echoCookie', 'rfc1072Echo', 'fastOpen', 'ttcp'];
const ROUND_TRIP = 50;

test.each([...SCHEMES.map((optionSpace) => ({ optionSpace })), ...OTHERS.map((name) => ({ [name]: true }))])(
  'established segments are predicted in C++ with %j',
  async (settings) => {
    const { client, server, clock, serverStack } = await connectedPair({}, settings);
    const got = record(server);
    if (settings.optionSpace !== 'tcpct')
      client.setSegmentOptions([{ exid: 1, data: noise(settings.optionSpace ? 200 : 2) }]);
    client.end(noise(1e6)).resume();
    await clock.until(once(server, 'end'));
    expect(got.data.equals(noise(1e6))).toBe(true);
    const { segmentsPredicted, segmentsIn } = serverStack.stats();
    expect(segmentsPredicted / segmentsIn).toBeGreaterThan(0.95);
  },
);

test.each(SCHEMES)('a server with every scheme gives a client %s, in one round trip', async (optionSpace) => {
  const { ask, served } = service({ client: { optionSpace }, server: { optionSpace: SCHEMES } });
  const { socket, took } = await ask('a');
  expect([socket.optionSpace, served[0].socket.optionSpace, took, served.length]).toEqual([
    optionSpace,
    optionSpace,
    2 * ROUND_TRIP,
    1,
  ]);
});

test.each([
  [['long-options', 'edo'], SCHEMES, 'long-options', 1],
  [['edo', 'long-options'], SCHEMES, 'edo', 1],
  [['edo', 'inner-space'], SCHEMES, 'edo', 1],
  [['inner-space', 'edo'], SCHEMES, 'inner-space', 1],
  [['edo', 'long-options', 'inner-space'], ['long-options'], 'long-options', 1],
  [['edo', 'tcpct'], ['tcpct'], 'tcpct', 1],
  [['tcpct', 'edo'], SCHEMES, 'tcpct', 1],
  [['edo', 'long-options', 'tcpct'], ['tcpct'], 'tcpct', 1],
  [['edo', 'inner-space'], ['inner-space'], 'inner-space', 1],
  [['inner-space', 'edo'], ['edo'], 'edo', 1],
  [['edo', 'long-options', 'inner-space'], [], null, 1],
  [['extended-segments', 'edo'], ['edo'], 'edo', 2],
  [['edo', 'extended-segments'], ['edo'], 'edo', 1],
])(
  'a client with %j and a server with %j agree on %s in %i round trips',
  async (ours, theirs, chosen, trips) => {
    const { ask, served } = service({ client: { optionSpace: ours }, server: { optionSpace: theirs } });
    const { socket, took, data } = await ask('a');
    expect([socket.optionSpace, took / ROUND_TRIP - 1, String(data), served.length]).toEqual([
      chosen,
      trips,
      'a',
      1,
    ]);
    expect(Object.keys(socket.info().declined).sort()).toEqual(ours.filter((name) => name !== chosen).sort());
  },
);

test('extended segments are the last resort of a list in which they are not first', async () => {
  const { ask } = service({
    client: { optionSpace: ['edo', 'extended-segments'] },
    server: { optionSpace: 'extended-segments' },
  });
  expect((await ask('a')).socket.optionSpace).toBe('extended-segments');
});

test.each(SCHEMES)('requireOptionSpace fails by name when a peer lacks %s', async (optionSpace) => {
  const { ask, served } = service({ client: { optionSpace, requireOptionSpace: true }, server: {} });
  expect([(await ask('a')).error.code, served]).toEqual(['ERR_OPTION_SPACE_UNAVAILABLE', []]);
});

test.each(['long-options', 'extended-segments', 'inner-space'])(
  '%s carries long SYN options both ways',
  async (optionSpace) => {
    const synOptions = [1, 2].map((exid) => ({ exid, data: noise(200, exid) }));
    const { ask, served } = service({ client: { optionSpace, synOptions } });
    for (const socket of [(await ask('a')).socket, served[0].socket])
      expect(socket.peerSynOptions.slice(-2)).toMatchObject(synOptions);
  },
);

test.each([
  [{ optionSpace: 'tcpct', fastOpen: true }, /"fastOpen" .*'tcpct'/],
  [{ optionSpace: 'tcpct', timestamps: false }, /"timestamps" .*'tcpct'/],
  [{ ttcp: true, fastOpen: true }, /"fastOpen" .*"ttcp"/],
  [{ ttcp: true, optionSpace: ['edo', 'inner-space'] }, /'inner-space' .*"ttcp"/],
  [{ tcpct: {} }, /"optionSpace" .*'tcpct'/],
  [{ optionSpace: 'long-options', longOptions: { lo: false, slo: false } }, /"longOptions"/],
  [{ optionSpace: 'inner-space', innerSpace: { handshake: 'triple' } }, /"innerSpace.handshake"/],
  [{ optionSpace: 'tcpct', tcpct: { cookieSize: 9 } }, /"tcpct.cookieSize"/],
  [{ ttcp: { trust: ['10.0.0.0/33'] } }, /"ttcp.trust"/],
  [{ aggregate: { bits: [{ group: 1, bit: 0, option: 'edo' }] } }, /"aggregate.bits\[0\].group"/],
])('%j is refused by name, and nothing is sent', (settings, message) => {
  const { clientStack } = twoStacks();
  expect(() => clientStack.connect({ host: SERVER, port: 80, ...settings })).toThrow(message);
  expect(clientStack.stats().connections).toBe(0);
});

test('two extensions cannot share a codepoint', () => {
  const stack = createStack({
    link: { type: 'custom', addresses: [SERVER], send() {} },
    codepoints: { echo: { exid: 0x0ed0 } },
  });
  expect(() => stack.createServer({ optionSpace: 'edo', echo: true })).toThrow(/"codepoints" .*edo and echo/);
});

test('the memory of failures is bounded, expires, and can be cleared for one address', async () => {
  const { network, clock } = twoStacks();
  const hosts = ['192.0.2.11', '192.0.2.12', '192.0.2.13'];
  network
    .addServer(hosts)
    .createServer((socket) => socket.end())
    .listen(80);
  const stack = network.addClient('192.0.2.9', { limits: { peers: 2 } });
  for (const host of hosts)
    await clock.until(record(stack.connect({ host, port: 80, optionSpace: 'extended-segments' })).closed);
  const addresses = () => stack.failures().map(({ address }) => address);
  expect(addresses()).toEqual(hosts.slice(1));
  stack.clearFailures(hosts[1]);
  expect(addresses()).toEqual(hosts.slice(2));
  await clock.advance(3_600_000);
  expect(addresses()).toEqual([]);
});

test.each(SCHEMES)('%s closes cleanly on a link with the largest MTU', async (optionSpace) => {
  const { data, error } = await service({ client: { optionSpace }, stacks: { mtu: 65_535 } }).ask(
    noise(200_000),
  );
  expect([data.equals(noise(200_000)), error]).toEqual([true, undefined]);
});

test.each([
  ['tcpct', { optionSpace: 'tcpct' }, 1],
  ['long-options', { optionSpace: 'long-options', longOptions: { slo: false } }, 10],
  ['ttcp', { ttcp: true }, 8],
])('a SYN/ACK with no room for %s goes without it', async (name, client, length) => {
  const synOptions = [{ exid: 1, data: noise(length) }];
  const { socket, data } = await service({ client, server: { ...client, synOptions } }).ask('a');
  expect([String(data), socket.peerSynOptions.at(-1), name in socket.info().declined]).toMatchObject([
    'a',
    synOptions[0],
    true,
  ]);
});

test.each([4, 6, 8])('Fast Open gives way to EDO and %i bytes of the application’s', async (length) => {
  const { ask } = service({
    client: { fastOpen: true, optionSpace: 'edo', synOptions: [{ exid: 1, data: noise(length) }] },
  });
  expect([await ask('a'), await ask('b')].map(({ data }) => String(data))).toEqual(['a', 'b']);
});

describe('a returned EchoCookie', () => {
  const pressed = (client) =>
    service({ client, server: { ...client, synOptions: [], synCookies: 'always' } });

  test('has data wait, when it would make the whole segment options', async () => {
    const settings = { optionSpace: 'extended-segments', echoCookie: true };
    const { clientStack, clock, served } = pressed(settings);
    const socket = clientStack.connect({ host: SERVER, port: 80, ...settings });
    await clock.until(record(socket.sendOption({ exid: 1, data: noise(240) }).end('hello')).closed);
    expect([String(served[0].data), served[0].options.length]).toEqual(['hello', 1]);
  });

  test('is given up, when no header can hold it', async () => {
    const synOptions = [{ exid: 1, data: noise(14) }];
    const { ask } = pressed({
      optionSpace: 'long-options',
      longOptions: { lo: false },
      echoCookie: true,
      synOptions,
    });
    const { data, socket } = await ask('');
    expect([data.length, socket.info().declined.echoCookie]).toEqual([
      0,
      'its option does not fit in a header',
    ]);
  });
});

test.each([
  [{ optionSpace: 'long-options', timestamps: false }, { synOptions: [{ exid: 1, data: noise(16) }] }],
  [
    { optionSpace: 'long-options' },
    { synOptions: [6, 96].map((length) => ({ exid: 1, data: noise(length) })) },
  ],
  [{ optionSpace: 'inner-space' }, {}],
  [{ optionSpace: 'extended-segments' }, { extendedSegments: { ask: false } }],
  [{ optionSpace: 'tcpct' }, {}],
  [{}, { aggregate: true }],
  [{}, { optionSpace: ['long-options', 'extended-segments'] }],
])('a simultaneous open with %j, and at one end %j, leaves both agreeing', async (both, one) => {
  const { clientStack, serverStack, clock } = twoStacks();
  const sockets = [
    clientStack.connect({ ...both, ...one, host: SERVER, port: 2, localPort: 1 }),
    serverStack.connect({ ...both, host: CLIENT, port: 1, localPort: 2 }),
  ];
  const results = await clock.until(
    Promise.all(sockets.map((socket) => record(socket.end(noise(9000))).closed)),
  );
  const [near, far] = sockets.map((socket) => [
    socket.optionSpace,
    socket.info().sack,
    !socket.info().windowScale,
  ]);
  expect([results.map(({ data, error }) => error ?? data.equals(noise(9000))), near]).toEqual([
    [true, true],
    far,
  ]);
});

test('settings that the caller changes between connects are read again', async () => {
  const client = { optionSpace: ['edo'], ttcp: { trust: [] } };
  const { ask } = service({ client, server: { optionSpace: SCHEMES } });
  const chosen = [(await ask('a')).socket.optionSpace];
  client.optionSpace[0] = 'tcpct';
  await expect(ask('b')).rejects.toThrow(/cannot be offered/);
  client.ttcp = false;
  chosen.push((await ask('c')).socket.optionSpace);
  expect(chosen).toEqual(['edo', 'tcpct']);
});
