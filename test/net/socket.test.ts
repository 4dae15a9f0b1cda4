import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import http from 'node:http';
import { Writable } from 'node:stream';
import { createStack, Socket } from '../../lib';
import { CLIENT, connectedPair, SERVER, twoStacks } from '../support/simulated';
import { noise, record } from '../support/streams';

test('addresses and ports, with IPv4 peers mapped on a dual-stack server', async () => {
  const { client, server, listener } = await connectedPair();
  expect(listener.address()).toEqual({ address: '::', family: 'IPv6', port: 80 });
  expect(client).toMatchObject({
    localAddress: CLIENT,
    remoteAddress: SERVER,
    remotePort: 80,
    remoteFamily: 'IPv4',
    pending: false,
  });
  expect(server).toMatchObject({
    remoteAddress: `::ffff:${CLIENT}`,
    remotePort: client.localPort,
    localFamily: 'IPv6',
  });
  expect(client.address()).toEqual({ address: CLIENT, family: 'IPv4', port: client.localPort });
});

test('an unconnected socket takes settings, and refuses a write', async () => {
  const socket = new Socket();
  expect(socket.setNoDelay().setKeepAlive(true).setTimeout(0).unref().ref()).toBe(socket);
  expect([socket.address(), socket.pending, socket.optionSpace, socket.info().state]).toEqual([
    {},
    true,
    null,
    'CLOSED',
  ]);
  socket.write('x');
  expect((await once(socket, 'error'))[0].code).toBe('ERR_SOCKET_CLOSED');
});

test('a name is looked up, and its addresses are tried in turn', async () => {
  const { network, clock, clientStack, serverStack } = twoStacks();
  network.addServer('192.0.2.3');
  serverStack.createServer((socket) => socket.pipe(socket)).listen(80);
  const lookup = (_name, _options, done) =>
    done(
      null,
      ['2001:db8::1', '192.0.2.3', SERVER].map((address) => ({ address })),
    );
  const socket = clientStack.connect({ host: 'example.test', port: 80, lookup }).end('once');
  const got = await clock.until(record(socket).closed);
  expect([got.data.toString(), socket.remoteAddress]).toEqual(['once', SERVER]);

  const failure = Object.assign(new Error('no such host'), { code: 'ENOTFOUND' });
  const lost = clientStack.connect({
    host: 'example.test',
    port: 80,
    lookup: (_name, _options, done) => done(failure),
  });
  expect((await once(lost, 'error'))[0]).toBe(failure);
});

test('a timeout and an abort signal work while SYNs go unanswered, and end the retries', async () => {
  const { network, clock, clientStack } = twoStacks({ loss: 1 });
  const controller = new AbortController();
  const socket = clientStack.connect({ host: SERVER, port: 80, timeout: 2500, signal: controller.signal });
  const got = record(socket.on('timeout', () => controller.abort()));
  await clock.until(got.closed);
  expect([clock.now(), got.error.code]).toEqual([2500, 'ABORT_ERR']);
  await clock.advance(600_000);
  expect([network.toServer.stats.packets, clientStack.stats().connections, clock.pending]).toEqual([2, 0, 0]);
});

test('activity postpones the idle timeout', async () => {
  const { clock, client, server } = await connectedPair();
  const start = clock.now();
  client.setTimeout(1000).resume();
  clock.setTimeout(() => server.write('x'), 799);
  await clock.until(once(client, 'timeout'));
  expect(clock.now() - start).toBe(1800);
});

test('after the peer half-closes, 1 MB still gets through', async () => {
  const { clock, client, server } = await connectedPair();
  const got = record(client.end());
  server.resume().on('end', () => server.end(noise(1 << 20)));
  await clock.until(got.closed);
  expect([got.data.equals(noise(1 << 20)), got.error]).toEqual([true, undefined]);
});

test('one 20 MB write to a slow reader drains, and little of it is ever buffered', async () => {
  const { clock, client, server, clientStack } = await connectedPair({ batchInterval: 1 });
  const chunks = [];
  let peak = 0;
  const slow = new Writable({
    write(chunk, _encoding, done) {
      chunks.push(chunk);
      peak = Math.max(
        peak,
        clientStack.stats().sendBufferBytes + server.readableLength + server.info().receiveWindow,
      );
      clock.setTimeout(done, chunk.length / 10_000);
    },
  });
  server.pipe(slow);
  expect(client.write(noise(20e6))).toBe(false);
  client.once('drain', () => client.end());
  await clock.until(once(slow, 'finish'));
  expect(Buffer.concat(chunks).equals(noise(20e6))).toBe(true);
  expect(peak).toBeLessThan(3e6);
});

test('every write calls back once, with an error if it was not taken', async () => {
  const { clock, client } = await connectedPair();
  const results = [];
  for (const length of [0, 10, 5e6, 10])
    client.write(Buffer.alloc(length), (error) => results.push(error ? 'failed' : 'taken'));
  client.destroy();
  await clock.advance(10);
  expect(results.sort()).toEqual(['failed', 'failed', 'taken', 'taken']);
});

test('a server counts connections, drops those past maxConnections, and closes after the last', async () => {
  const { clock, client, server, listener, clientStack } = await connectedPair();
  listener.maxConnections = 1;
  clientStack.connect(80, SERVER);
  expect((await clock.until(once(listener, 'drop')))[0]).toMatchObject({ localPort: 80 });
  expect(await new Promise((resolve) => listener.getConnections((_error, count) => resolve(count)))).toBe(1);

  const closed = jest.fn();
  listener.close(closed);
  expect((await clock.until(once(clientStack.connect(80, SERVER), 'error')))[0].code).toBe('ECONNREFUSED');
  expect([listener.listening, closed.mock.calls]).toEqual([false, []]);
  client.end();
  server.end();
  await clock.advance(100);
  expect(closed.mock.calls).toEqual([[]]);
});

test('stack.close() delivers what was written, and leaves nothing', async () => {
  const far = createStack({ link: { type: 'udp' } });
  const near = createStack({ link: { type: 'udp', peerPort: far.udpPort } });
  const listener = far.createServer().listen(80);
  const socket = near.connect(80, '127.0.0.1').end(noise(3e6));
  const closing = near.close();
  const got = record((await once(listener, 'connection'))[0]);
  await closing;
  await got.closed;
  await far.close();
  expect([got.data.equals(noise(3e6)), socket.destroyed, listener.listening]).toEqual([true, true, false]);
  expect([near, far].map((stack) => stack.stats().connections)).toEqual([0, 0]);
});

test('stack.close() resets a stream that it cannot finish', async () => {
  const { clock, client, server, clientStack } = await connectedPair();
  const got = record(server);
  client.end(noise(3e6));
  await clientStack.close();
  await clock.until(got.closed);
  expect([got.events, got.error.code]).toEqual([['error', 'close'], 'ECONNRESET']);
});

test('what filled the stream before a reset can be read later', async () => {
  const { clock, client, server } = await connectedPair({ batchInterval: 1 }, { highWaterMark: 1000 });
  client.write(noise(5000), () => client.resetAndDestroy());
  await clock.advance(100);
  const got = await clock.until(record(server).closed);
  expect([got.length, got.error.code]).toEqual([5000, 'ECONNRESET']);
});

test('events run in the async context that made their socket or server', async () => {
  const { clock, clientStack, serverStack } = twoStacks();
  const storage = new AsyncLocalStorage();
  const seen = [];
  const note = (socket) => socket.on('data', () => seen.push(storage.getStore())).end('x');
  storage.run('server', () => serverStack.createServer(note).listen(80));
  for (const name of ['a', 'b']) storage.run(name, () => note(clientStack.connect(80, SERVER)));
  await clock.advance(100);
  storage.disable();
  expect(seen.sort()).toEqual(['a', 'b', 'server', 'server']);
});

test.each([
  [{ port: 0 }, { code: 'ECONNREFUSED', syscall: 'connect' }],
  [{ localAddress: '192.0.2.99' }, { code: 'EADDRNOTAVAIL', syscall: 'bind', address: '192.0.2.99' }],
  [
    { lookup: null, timeout: null, signal: null, localPort: null },
    { code: 'ECONNREFUSED', port: 80 },
  ],
])('connect(%j) fails as node:net does', async (options, error) => {
  const { clock, clientStack } = twoStacks();
  expect(
    (await clock.until(once(clientStack.connect({ host: SERVER, port: 80, ...options }), 'error'), 10))[0],
  ).toMatchObject(error);
});

test('node:http runs on top, and a handler reaches the options', async () => {
  const { clock, clientStack, serverStack } = twoStacks();
  const site = http.createServer((request, response) =>
    response.end(request.socket.peerSynOptions.at(-1).data),
  );
  serverStack.createServer((socket) => site.emit('connection', socket)).listen(80);
  const createConnection = () =>
    clientStack.connect({ host: SERVER, port: 80, synOptions: [{ exid: 1, data: Buffer.from('token') }] });
  const [response] = await clock.until(once(http.get({ createConnection }), 'response'));
  expect(String(await clock.until(response.toArray()))).toBe('token');
});
