// One table for node:net and widetcp. It runs in a network namespace where port 9 answers nothing and
// port 1 is closed.
const events = require('node:events');
const { setTimeout: delay } = require('node:timers/promises');

const { once } = events;
const SILENT = 9;
const CLOSED = 1;
const HALF_OPEN = { allowHalfOpen: true };
const UNREAD = { except: ['data'] };

/** Answers later, as DNS does, and notes what it was asked. */
const lookupOf =
  (t, ...addresses) =>
  (name, options, done) => {
    const all = addresses.map((address) => ({ address, family: address.includes(':') ? 6 : 4 }));
    t.note('lookup', name, options.family, options.hints, options.all);
    setImmediate(() => (options.all ? done(null, all) : done(null, all[0].address, all[0].family)));
  };

const namesOf = (socket) => [
  socket.address(),
  socket.localAddress,
  socket.localPort,
  socket.localFamily,
  socket.remoteAddress,
  socket.remotePort,
  socket.remoteFamily,
];

function blockListOf(net, address) {
  const blockList = new net.BlockList();
  blockList.addAddress(address);
  return blockList;
}

const closing = {
  async 'end() against a default server'(t) {
    const { near, far } = await t.pair();
    await t.closed(near.end('hi'), far);
    t.note(near.bytesWritten, near.bytesRead, far.bytesWritten, far.bytesRead);
  },
  async 'a reply after a half-close'(t) {
    const { near, far } = await t.pair(HALF_OPEN);
    far.on('end', () => far.end('answer'));
    await t.closed(near.end('ask'), far);
  },
  async 'destroy()'(t) {
    const { near, far } = await t.pair();
    await t.closed(near, far.destroy());
  },
  async 'destroy(error)'(t) {
    const { near, far } = await t.pair();
    await t.closed(near.destroy(new RangeError('mine')), far);
  },
  async 'destroySoon()'(t) {
    const { near, far } = await t.pair(HALF_OPEN, {});
    near.write('x');
    near.destroySoon();
    await t.closed(near, far);
  },
  async 'resetAndDestroy()'(t) {
    const { near, far } = await t.pair();
    await t.closed(near, far.resetAndDestroy());
  },
  async 'resetAndDestroy() waits for the connection'(t) {
    const server = await t.listen();
    server.removeAllListeners('connection');
    server.on('connection', (far) => far.on('error', () => {}));
    await t.closed(t.connect({ port: server.port }).resetAndDestroy());
  },
  async 'resetAndDestroy() without a connection'(t) {
    await t.closed(t.watch('near', new t.net.Socket(), { except: ['close'] }).resetAndDestroy());
  },
  async 'a write after the peer’s FIN'(t) {
    const { near, far } = await t.pair();
    await t.closed(near, far.end());
    t.note(await new Promise((resolve) => near.write('late', resolve)));
  },
  async 'a write after end()'(t) {
    const { near } = await t.pair(HALF_OPEN);
    await once(near.end(), 'finish');
    t.note(await new Promise((resolve) => near.write('late', resolve)));
  },
  async 'writes to a peer that has gone'(t) {
    const { near, far } = await t.pair(HALF_OPEN);
    far.destroy();
    await once(near, 'end');
    const timer = setInterval(() => near.write('x'), 5);
    await t.closed(near);
    clearInterval(timer);
  },
  async 'each event can be awaited in turn'(t) {
    const server = await t.listen();
    server.on('connection', (far) => far.end('all at once'));
    const near = t.net.connect(server.port, '127.0.0.1');
    for (const name of ['connect', 'data', 'end', 'close']) t.note(name, await once(near, name));
    const refused = t.net.connect(CLOSED, '127.0.0.1');
    for (const name of ['error', 'close']) t.note(name, await once(refused, name));
  },
  async 'awaiting one chunk after another loses none'(t) {
    const { near, far } = await t.pair({}, {}, UNREAD);
    far.write(Buffer.alloc(2e6));
    let length = 0;
    while (length < 2e6) length += (await once(near, 'data'))[0].length;
    t.note(length);
  },
  async 'a socket connects again after closing'(t) {
    const server = await t.listen();
    server.on('connection', (far) => far.pipe(far));
    const near = t.watch('near', new t.net.Socket());
    await t.closed(near.connect(CLOSED, '127.0.0.1'));
    for (const text of ['first', 'second']) {
      await t.closed(near.connect(server.port, '127.0.0.1').end(text));
      t.note(near.bytesWritten, near.bytesRead);
    }
  },
};

const connecting = {
  async 'the overloads of connect'(t) {
    const server = await t.listen({}, { port: 0 });
    const { port } = server;
    for (const args of [
      [port],
      [String(port)],
      [port, '::1'],
      [port, null],
      [{ port }],
      [{ port, host: '', path: null }],
      [port, '0.0.0.0'],
    ]) {
      const accepted = t.event(server, 'connection');
      const near = await new Promise((resolve) =>
        t.net.createConnection(...args, function () {
          resolve(this);
        }),
      );
      t.note(near.remoteAddress, near.remotePort === port);
      near.destroy();
      await accepted;
    }
  },
  async 'settings before connect'(t) {
    const server = await t.listen();
    const near = t.watch('near', new t.net.Socket());
    t.note(
      namesOf(near),
      near.pending,
      near.connecting,
      near.readyState,
      near.bufferSize,
      near.timeout,
      near.server,
    );
    t.note(near.setNoDelay().setKeepAlive(true, 5000).setTimeout(0).unref().ref() === near);
    near.connect(server.port, '127.0.0.1');
    t.note(near.pending, near.connecting, near.remoteAddress, near.bufferSize);
    await Promise.all([once(near, 'ready'), once(server, 'connection')]);
  },
  async 'writes before the connection'(t) {
    const server = await t.listen();
    const near = t.connect({ port: server.port });
    near.write('early', (error) => t.note('written', error ?? null, near.connecting));
    t.note(near.bytesWritten, near.bufferSize, near.writableLength);
    await t.closed(near.end(), t.watch('far', (await once(server, 'connection'))[0]));
  },
  async 'a write without connect'(t) {
    const near = t.watch('near', new t.net.Socket(), { except: ['close'] });
    near.write('x', t.note);
    await t.closed(near);
  },
  async 'destroy() while connecting'(t) {
    const near = t.connect({ port: SILENT });
    const written = new Promise((resolve) => near.write('x', resolve));
    await delay(5);
    await t.closed(near.destroy());
    t.note(await written);
  },
  'a closed port': (t) => t.closed(t.connect({ port: CLOSED })),
  'a closed port, over IPv6': (t) => t.closed(t.connect({ host: '::1', port: CLOSED })),
  'localAddress that is not ours': (t) => t.closed(t.connect({ port: CLOSED, localAddress: '10.77.9.9' })),
  async 'localPort that is taken'(t) {
    const { port } = await t.listen();
    await t.closed(t.connect({ port: CLOSED, localAddress: '127.0.0.1', localPort: port }));
  },
  async 'localAddress and localPort'(t) {
    const { near, far, server } = await t.pair({ localAddress: '127.0.0.7', localPort: 7107 }, {});
    t.note(namesOf(near), namesOf(far), far.server === server, near.server);
    await t.closed(near.resetAndDestroy(), far);
    t.note(near.remoteAddress, near.bufferSize, near.pending);
  },
  async 'a timeout while SYNs go unanswered'(t) {
    const near = t.connect({ port: SILENT, timeout: 20 });
    await once(near, 'timeout');
    t.note(near.timeout, near.connecting);
  },
  'a signal while SYNs go unanswered': (t) =>
    t.closed(t.connect({ port: SILENT, signal: AbortSignal.timeout(20) })),
  async 'a signal that has been aborted'(t) {
    t.note(
      await once(t.net.connect({ port: SILENT, host: '127.0.0.1', signal: AbortSignal.abort() }), 'error'),
    );
  },
  async 'a signal on an open connection'(t) {
    const controller = new AbortController();
    const { near, far } = await t.pair({ signal: controller.signal }, {});
    controller.abort();
    await t.closed(near, far);
  },
  async 'a lookup that fails'(t) {
    const lookup = (_name, _options, done) =>
      setImmediate(done, Object.assign(new Error(), { code: 'ENOTFOUND' }));
    await t.closed(t.connect({ host: 'a.test', port: CLOSED, lookup }));
  },
  async 'a lookup that gives no address'(t) {
    await t.closed(
      t.connect({ host: 'a.test', port: CLOSED, lookup: lookupOf(t, 'nonsense') }, { except: ['lookup'] }),
    );
  },
  async 'one address is asked for, given a family, a localAddress or autoSelectFamily: false'(t) {
    for (const options of [
      { family: 4 },
      { family: 'IPv4' },
      { localAddress: '127.0.0.1' },
      { autoSelectFamily: false, hints: 8 },
    ])
      await t.closed(
        t.connect({ host: 'a.test', port: CLOSED, lookup: lookupOf(t, '127.0.0.1', '::1'), ...options }),
      );
  },
  async 'autoSelectFamily alternates, and finds the address that answers'(t) {
    const server = await t.listen({}, { port: 0, host: '127.0.0.3' });
    const lookup = lookupOf(t, '127.0.0.2', '127.0.0.2', '127.0.0.3', '::1');
    const near = t.connect({ host: 'a.test', port: server.port, lookup }).on('ready', () => near.end('once'));
    await t.closed(near, t.watch('far', (await once(server, 'connection'))[0]));
    t.note(near.autoSelectFamilyAttemptedAddresses);
  },
  'autoSelectFamily gathers the errors': (t) =>
    t.closed(t.connect({ host: 'a.test', port: CLOSED, lookup: lookupOf(t, '::1', '127.0.0.1') })),
  async 'autoSelectFamily gives up on a silent address'(t) {
    const lookup = lookupOf(t, '127.0.0.1', '::1');
    await t.closed(t.connect({ host: 'a.test', port: SILENT, lookup, autoSelectFamilyAttemptTimeout: 100 }));
  },
  async 'the default of autoSelectFamily can be changed'(t) {
    t.net.setDefaultAutoSelectFamily(false);
    const near = t.connect({ host: 'a.test', port: CLOSED, lookup: lookupOf(t, '127.0.0.1', '::1') });
    t.note(t.net.getDefaultAutoSelectFamily());
    t.net.setDefaultAutoSelectFamily(true);
    await t.closed(near);
  },
  async 'bad arguments'(t) {
    const connect = (options) => () => t.net.connect({ host: 'a.test', port: CLOSED, ...options });
    for (const port of [undefined, null, -1, 65_536, 1.5, '', true, {}]) t.attempt(connect({ port }));
    t.attempt(connect({ localAddress: 'here' }));
    t.attempt(connect({ lookup: 'dns' }));
    t.attempt(connect({ autoSelectFamily: 1 }));
    t.attempt(connect({ autoSelectFamilyAttemptTimeout: 0 }));
    t.attempt(connect({ keepAliveInitialDelay: 'soon' }));
    t.attempt(connect({ signal: {} }));
    t.attempt(() => t.net.connect());
    t.attempt(() => new t.net.Socket({ objectMode: true }));
    t.attempt(() => new t.net.Socket({ keepAliveInitialDelay: -1 }));
    for (const args of [[-1], ['1'], [NaN], [1, 'later']])
      t.attempt(() => new t.net.Socket().setTimeout(...args));
    for (const chunk of [null, 5]) t.attempt(() => new t.net.Socket().write(chunk));
    t.attempt(() => t.net.createServer('path'));
    for (const where of [{}, { host: '::1' }, -1, 65_536, { port: true }, { port: 0, signal: 1 }])
      t.attempt(() => t.net.createServer().listen(where));
  },
};

const reading = {
  async 'encodings, and a corked write'(t) {
    const { near, far } = await t.pair();
    far.setEncoding('hex');
    near.cork();
    near.write('é');
    near.write('ff', 'hex');
    near.write(new Uint8Array([1]));
    t.note(near.bytesWritten);
    await t.closed(near.end(), far);
    t.note(near.bytesWritten, far.bytesRead);
  },
  async 'the idle timeout'(t) {
    const { near } = await t.pair();
    const never = () => t.note('never');
    near.setTimeout(10, never).setTimeout(0, never);
    await new Promise((resolve) => near.setTimeout(20, resolve));
    t.note(near.timeout);
  },
  async 'pauseOnConnect reads nothing until resumed'(t) {
    const { near, far } = await t.pair({}, { pauseOnConnect: true });
    near.end('waiting');
    await delay(30);
    t.note(far.bytesRead, far.isPaused());
    await t.closed(near, far.resume());
  },
  async 'read(size), and async iteration'(t) {
    const { near, far } = await t.pair({}, {}, UNREAD);
    near.end('abcdefgh');
    await once(far, 'readable');
    t.note(far.read(3));
    for await (const chunk of far) t.note(chunk);
    await t.closed(near.resume());
  },
  async 'highWaterMark, and backpressure'(t) {
    const { near, far } = await t.pair({ highWaterMark: 100 }, { highWaterMark: 200 }, UNREAD);
    t.note([near, far].map((socket) => [socket.readableHighWaterMark, socket.writableHighWaterMark]));
    t.note(near.write(Buffer.alloc(2e7)), near.writableNeedDrain, near.bytesWritten);
    far.resume();
    await once(near, 'drain');
    await t.closed(near.end().resume(), far);
    t.note(far.bytesRead);
  },
  async 'onread fills one buffer'(t) {
    const buffer = Buffer.alloc(4);
    const callback = (length, given) => t.note(length, given === buffer, buffer.subarray(0, length));
    const { near, far } = await t.pair({ onread: { buffer, callback } }, {});
    await t.closed(near, far.end('0123456789'));
    t.note(near.bytesRead);
  },
  async 'onread takes new buffers, and pauses'(t) {
    const kept = [];
    const callback = (_length, buffer) => kept.push(buffer) !== 1;
    const { near, far } = await t.pair({ onread: { buffer: () => Buffer.alloc(2), callback } }, {}, UNREAD);
    far.end('abcdef');
    while (kept.length === 0 && !near.destroyed) await delay(1);
    // Time for a second read, which the pause must prevent.
    await delay(30);
    t.note(kept);
    await t.closed(near.resume(), far.resume());
    t.note(kept);
  },
};

const serving = {
  async 'the overloads of listen'(t) {
    for (const args of [
      [],
      [0],
      ['0'],
      [null],
      [undefined],
      [0, 5],
      [0, '::1'],
      [0, 'localhost', 5],
      [{ port: undefined }],
      [{ port: 0, host: '0.0.0.0', exclusive: true }],
    ]) {
      const server = t.server();
      t.note(server.address());
      await new Promise((resolve) => server.listen(...args, resolve));
      t.note(server.address());
      await t.closed(server.close());
    }
  },
  async 'a server of both families'(t) {
    const server = await t.listen({}, { port: 0 });
    for (const host of ['127.0.0.1', '::1']) {
      const near = t.connect({ host, port: server.port });
      const [[far]] = await Promise.all([once(server, 'connection'), once(near, 'connect')]);
      t.note(namesOf(near), namesOf(far));
      await t.closed(near.end(), far);
    }
  },
  async ipv6Only(t) {
    const { port } = await t.listen({}, { port: 0, host: '::', ipv6Only: true });
    await t.closed(t.connect({ port }));
  },
  async 'listen fails, and is tried again'(t) {
    const { port } = await t.listen();
    const second = t.server({}, 'second');
    await once(second.listen(port, '127.0.0.1'), 'error');
    await once(second.listen(7108, '10.77.9.9'), 'error');
    await once(second.listen(0), 'listening');
    t.attempt(() => second.listen(0));
  },
  async 'close waits for the last connection'(t) {
    const { server, near, far } = await t.pair();
    t.note(await new Promise((resolve) => server.getConnections((...result) => resolve(result))));
    server.close((...args) => t.note('server closed', args));
    far.on('close', () => t.note('socket closed'));
    t.note(server.listening, server.address());
    await delay(10);
    await t.closed(near.end(), far, server);
  },
  async 'close without listening, and listening again'(t) {
    const server = t.server();
    t.note(await new Promise((resolve) => server.close(resolve)));
    await once(server.listen(0), 'listening');
    await server[Symbol.asyncDispose]();
    await server[Symbol.asyncDispose]();
  },
  async 'a signal closes the server'(t) {
    const controller = new AbortController();
    const server = await t.listen({}, { port: 0, signal: controller.signal });
    controller.abort();
    await t.closed(server);
  },
  async maxConnections(t) {
    const { server } = await t.pair();
    server.maxConnections = 1;
    await t.closed(t.connect({ port: server.port }, { actor: 'second' }));
    server.maxConnections = 0;
    const third = t.connect({ port: server.port }, { actor: 'third', except: ['end', 'finish', 'close'] });
    await Promise.all([
      once(third, 'ready'),
      Promise.race([once(server, 'drop'), once(server, 'connection')]),
    ]);
  },
  async captureRejections(t) {
    events.captureRejections = true;
    const server = await t.listen();
    events.captureRejections = false;
    server.on('connection', async (far) => {
      t.watch('far', far);
      throw new RangeError('mine');
    });
    await t.closed(t.connect({ port: server.port }));
  },
};

/** Notes an argument error in full. */
const refusal = (t, call) => {
  try {
    call();
    t.note('returned');
  } catch ({ name, code, message }) {
    t.note(name, code, message);
  }
};

const identity = {
  async 'classes without new, and net.Stream'({ net, note }) {
    const [socket, server] = [net.Socket({ allowHalfOpen: true }), net.Server(() => {})];
    note(socket instanceof net.Socket, socket.allowHalfOpen, socket.constructor === net.Socket);
    note(server instanceof net.Server, server.listenerCount('connection'), net.Stream === net.Socket);
    class Mine extends net.Socket {}
    note(new Mine() instanceof Mine, new Mine() instanceof require('node:net').Socket);
  },
  async 'getters on the prototype'({ net, note }) {
    const names =
      'bytesRead bytesWritten bufferSize pending localAddress localPort localFamily remoteAddress remotePort remoteFamily';
    for (const name of names.split(' ')) note(name, net.Socket.prototype[name]);
    note(net.Server.prototype.listening);
  },
  async 'private members that programs read'(t) {
    const socket = new t.net.Socket();
    t.note(socket.listenerCount('end'), socket._connecting);
    for (const where of [{ port: 0 }, { port: 7001, host: '127.0.0.1' }])
      t.note((await t.listen({}, where))._connectionKey);
    t.note(t.connect({ port: SILENT })._connecting);
  },
  async 'the words of argument errors'(t) {
    const { net } = t;
    for (const port of [-1, 65_536, 1.5, '', ' ', Number.NaN, true, null, [], {}])
      refusal(t, () => net.connect({ port }));
    for (const port of [-1, 65_536, 1.5, true, {}]) refusal(t, () => net.createServer().listen({ port }));
    const settings = [
      { localPort: 'foo' },
      { localAddress: 'foo' },
      { host: 'a.test', lookup: 'foo' },
      { autoSelectFamily: 'yes' },
      { autoSelectFamilyAttemptTimeout: 0 },
      { timeout: -1 },
      { objectMode: true },
      { readableObjectMode: true },
      { writableObjectMode: true },
      { keepAliveInitialDelay: '1' },
    ];
    for (const each of settings) refusal(t, () => net.connect({ port: SILENT, ...each }));
    for (const args of [[], [{}], [() => {}]]) refusal(t, () => new net.Socket().connect(...args));
    for (const args of [['1'], [-1], [Number.NaN], [1, 'foo']])
      refusal(t, () => new net.Socket().setTimeout(...args));
    for (const options of ['foo', 0, { highWaterMark: '1' }]) refusal(t, () => net.createServer(options));
    for (const args of [[{}], [false], [{ port: 0, signal: 'foo' }]])
      refusal(t, () => net.createServer().listen(...args));
    const server = await t.listen();
    refusal(t, () => server.listen(0));
  },
  async 'a lookup that gives a bad family or address'(t) {
    for (const autoSelectFamily of [false, true]) {
      for (const [address, family] of [
        ['127.0.0.1', 100],
        ['foo', 4],
      ]) {
        const lookup = (_name, { all }, done) =>
          setImmediate(done, null, ...(all ? [[{ address, family }]] : [address, family]));
        const [error] = await once(
          t.net.connect({ host: 'a.test', port: SILENT, lookup, autoSelectFamily }),
          'error',
        );
        t.note(error.name, error.code, error.message, error.host, error.port);
      }
    }
  },
  async 'the local end in a connect error'(t) {
    const attempts = [
      { port: CLOSED, localAddress: '127.0.0.2', localPort: 7002 },
      { port: CLOSED, localAddress: '127.0.0.2' },
      { port: CLOSED, host: '192.0.2.1' },
    ];
    for (const options of attempts) {
      const [error] = await once(t.net.connect({ host: '127.0.0.1', ...options }), 'error');
      t.note(error.message, error.localAddress, error.localPort);
    }
  },
  async 'end() on a socket that never connected'(t) {
    const socket = t.watch('near', new t.net.Socket()).end(() => t.note('called back'));
    await delay(20);
    t.note(socket.writable, socket.writableFinished);
  },
  async 'when onread asks for a buffer'(t) {
    const server = await t.listen();
    server.on('connection', (far) => far.end('abcde'));
    const buffer = () => t.note('asked') ?? Buffer.alloc(2);
    const near = new t.net.Socket({ onread: { buffer, callback: (length) => t.note('read', length) } });
    t.note('made');
    near.connect(server.port, '127.0.0.1');
    t.note('connecting');
    await t.closed(near);
  },
  async 'an answer, in the next turn, to data that came with the FIN'(t) {
    const server = await t.listen();
    server.on('connection', (far) => far.on('error', () => {}).end('x'));
    const near = t.net.connect(server.port, '127.0.0.1');
    near.on('data', () => setImmediate(() => near.write('y', (error) => t.note(error?.code))));
    await t.closed(near);
  },
  async 'bad hints'(t) {
    refusal(t, () => t.net.connect({ host: 'a.test', port: SILENT, hints: 1 << 20 }));
  },
};

// These need a Node that has them, as there would be nothing to compare with.
const major = Number.parseInt(process.versions.node, 10);

const since22 = {
  async 'a server’s blockList'(t) {
    const server = await t.listen({ blockList: blockListOf(t.net, '127.0.0.5') }, { port: 0 });
    await t.closed(t.connect({ port: server.port, localAddress: '127.0.0.5' }));
    t.connect({ port: server.port }, { actor: 'second', except: ['connect', 'ready'] });
    await once(server, 'connection');
  },
  async 'a client’s blockList'(t) {
    const blockList = blockListOf(t.net, '127.0.0.1');
    await t.closed(t.connect({ port: CLOSED, blockList }));
    await t.closed(
      t.connect({ host: 'a.test', port: CLOSED, blockList, lookup: lookupOf(t, '127.0.0.1', '::1') }),
    );
    t.attempt(() => t.net.connect({ port: CLOSED, blockList: ['127.0.0.1'] }));
  },
};

const since24 = {
  async 'the type of service'(t) {
    const { near } = await t.pair({ typeOfService: 0x20 }, {});
    t.note(near.getTypeOfService(), near.setTypeOfService(0xbb).getTypeOfService());
    for (const tos of [256, 1.5, '1', Number.NaN]) refusal(t, () => near.setTypeOfService(tos));
    t.note(near.setKeepAlive({ enable: true, initialDelay: 2000, interval: 1000, count: 3 }) === near);
  },
};

module.exports = {
  ...closing,
  ...connecting,
  ...reading,
  ...serving,
  ...identity,
  ...(major >= 22 && since22),
  ...(major >= 24 && since24),
};
