// What peers see when a process or a worker ends.
import { Namespace, vethPair } from '../support/namespaces';
import { NODE_MAJORS, nodeBinary } from '../support/nodes';
import { run, start } from '../support/remote';

let namespace;

beforeAll(async () => {
  namespace = await Namespace.create();
});

afterAll(() => namespace.close());

/** A kernel server that reports the events of its one connection. */
const witness = (where = namespace) =>
  start(where, async ({ net, acceptOne, record }) => {
    const { events, error } = await record(await acceptOne(net, { allowHalfOpen: false }, { port: 0 }))
      .closed;
    return error?.code ?? events.join();
  });

test('the process stays until data written before destroy() has arrived', async () => {
  const reader = start(namespace, async ({ net, acceptOne, record, noise }) => {
    const socket = await acceptOne(net, { allowHalfOpen: false }, { port: 7500, host: '127.0.0.1' });
    return (await record(socket).closed).data.equals(noise(8e6));
  });
  await reader.ready;
  const writer = start(namespace, ({ widetcp, noise }) => {
    const socket = widetcp.connect(7500, '127.0.0.1');
    socket.write(noise(8e6), () => socket.destroy());
  });
  expect([await reader.result, await writer.exit]).toEqual([true, 0]);
});

test.each([
  ['process.exit()', 'ECONNRESET', 0],
  ['process.exit() with the socket unreferenced', 'ECONNRESET', 0],
  ['an uncaught exception', 'ECONNRESET', 1],
  ['running out of work', 'end,close', 0],
])('after %s, the peer sees %s', async (how, seen, code) => {
  const peer = witness();
  const leaver = start(
    namespace,
    async ({ widetcp, once }, { port, how }) => {
      const socket = widetcp.connect(port, '127.0.0.1');
      await once(socket, 'connect');
      if (/unreferenced|work/.test(how)) socket.unref();
      if (how.includes('exit')) setImmediate(() => process.exit());
      if (how.includes('exception')) setImmediate(() => JSON.parse(''));
    },
    { port: (await peer.ready).port, how },
  );
  expect([await peer.result, await leaver.exit]).toEqual([seen, code]);
});

test('a half-open socket lets the process end', async () => {
  const peer = start(
    namespace,
    async ({ net, acceptOne, record }) =>
      (await record((await acceptOne(net, {}, { port: 0 })).end()).closed).events,
  );
  const task = ({ widetcp }, port) => void widetcp.connect({ port, host: '127.0.0.1', allowHalfOpen: true });
  const leaver = start(namespace, task, (await peer.ready).port);
  expect([await peer.result, await leaver.exit]).toEqual([['end', 'close'], 0]);
});

test('data that is never acknowledged holds the process only until userTimeout', async () => {
  const peer = witness();
  const { port } = await peer.ready;
  const leaver = start(
    namespace,
    async ({ widetcp, once }, port) => {
      const socket = widetcp.connect({ port, host: '127.0.0.1', userTimeout: 700 });
      await once(socket, 'connect');
      const rule = `add table ip cut; add chain ip cut in { type filter hook input priority 0; }; add rule ip cut in tcp dport ${port} drop`;
      require('node:child_process').execFileSync('nft', [rule]);
      socket.write('lost', () => socket.destroy());
      await once(process, 'beforeExit');
      return [socket.info().state, socket.info().retransmits > 0];
    },
    port,
  );
  expect([await leaver.result, await leaver.exit]).toEqual([['CLOSED', true], 0]);
  peer.child.kill();
});

test('a connect that throws does not hold the process, and the socket can still be used', async () => {
  const peer = witness();
  const task = async ({ widetcp, once }, port) => {
    const [unused, socket] = [new widetcp.Socket(), new widetcp.Socket()];
    for (const each of [unused, socket])
      require('node:assert').throws(() => each.connect({ host: 'a.test', port, hints: 1 << 20 }));
    await once(socket.connect(port, '127.0.0.1').end(), 'close');
  };
  const leaver = start(namespace, task, (await peer.ready).port);
  expect([await peer.result, await leaver.exit]).toEqual(['end,close', 0]);
});

test('TIME-WAIT and an idle stack do not hold the process', async () => {
  const peer = witness();
  const task = async ({ widetcp, once }, port) => {
    const stack = widetcp.createStack();
    stack.connect(port, '127.0.0.1').end();
    await once(process, 'beforeExit');
    return stack.stats().timeWait;
  };
  expect(await run(namespace, task, (await peer.ready).port)).toBe(1);
});

test('after SIGKILL the peer hears nothing, until the kernel resets its next segment', async () => {
  const victim = start(namespace, ({ widetcp, ready }) => {
    const server = widetcp
      .createServer((socket) => socket.write('hello'))
      .listen(0, () => ready(server.address().port));
  });
  const task = async ({ net, once, ready }, port) => {
    const socket = net.connect(port, '127.0.0.1');
    await once(socket, 'data');
    ready();
    await once(process, 'message');
    const before = socket.readyState;
    socket.write('anyone?');
    return [before, (await once(socket, 'error'))[0].code];
  };
  const peer = start(namespace, task, await victim.ready);
  await peer.ready;
  victim.child.kill('SIGKILL');
  await victim.exit;
  peer.child.send('go');
  expect(await peer.result).toEqual(['open', 'ECONNRESET']);
});

describe.each(NODE_MAJORS)('workers on Node %i', (major) => {
  test.each(['raw', 'packet'])('terminating one resets an idle peer on the %s link', async (type) => {
    const [left, right] = await vethPair();
    const peer = witness(right.namespace);
    const link = type === 'raw' ? { type } : { type, interface: left.device };
    const task = async ({ once }, workerData) => {
      const code = `const { parentPort, workerData: { link, port, host } } = require('node:worker_threads');
        require(${JSON.stringify(require.resolve('../..'))}).createStack({ link })
          .connect(port, host, () => setImmediate(() => { parentPort.postMessage('up'); for (;;); }));`;
      const worker = new (require('node:worker_threads').Worker)(code, { eval: true, workerData });
      await once(worker, 'message');
      await worker.terminate();
    };
    await run(
      left.namespace,
      task,
      { link, host: right.v4, port: (await peer.ready).port },
      nodeBinary(major),
    );
    expect(await peer.result).toBe('ECONNRESET');
    for (const end of [left, right]) end.namespace.close();
  });

  test('one of two is terminated mid-transfer: the rest carry on, and its descriptors close', async () => {
    const task = async ({ widetcp, once }) => {
      const { Worker } = require('node:worker_threads');
      const fs = require('node:fs');
      const isSocket = (fd) => fs.statSync(`/proc/self/fd/${fd}`, { throwIfNoEntry: false })?.isSocket();
      const sockets = () => fs.readdirSync('/proc/self/fd').filter(isSocket).length;
      const stack = widetcp.createStack();
      const server = stack.createServer((socket) => socket.pipe(socket)).listen(0, '127.0.0.1');
      const code = `const { parentPort, workerData } = require('node:worker_threads');
        const socket = require(${JSON.stringify(require.resolve('../..'))}).connect(workerData, '127.0.0.1');
        const report = (from = socket.bytesRead) =>
          socket.once('data', () => (socket.bytesRead > from + 2e6 ? parentPort.postMessage('busy') : report(from)));
        socket.on('error', () => {}).pipe(socket).write(Buffer.alloc(1e5));
        parentPort.on('message', () => report());
        report();`;
      const launch = async () => {
        const worker = new Worker(code, { eval: true, workerData: server.address().port });
        const [[far]] = await Promise.all([once(server, 'connection'), once(worker, 'message')]);
        return { worker, failure: once(far, 'error') };
      };
      const survivor = await launch();
      const before = sockets();
      const victim = await launch();
      await victim.worker.terminate();
      const [{ code: failure }] = await victim.failure;
      survivor.worker.postMessage('still there?');
      const result = [failure, sockets() === before, ...(await once(survivor.worker, 'message'))];
      await Promise.all([survivor.worker.terminate(), survivor.failure]);
      await stack.close();
      return result;
    };
    const { result, exit } = start(namespace, task, null, nodeBinary(major));
    expect([await result, await exit]).toEqual([['ECONNRESET', true, 'busy'], 0]);
  });
});
