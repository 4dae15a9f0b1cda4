import { once } from 'node:events';
import { createStack } from '../../../lib';
import { Stalls } from '../../../lib/tcp/flows/stalls';
import { VirtualClock } from '../../../lib/testing';
import { CLIENT, SERVER } from '../../support/simulated';
import { record } from '../../support/streams';

/** One process's view of `clock`. While it is blocked nothing of it runs, and then its timers come before its input. */
function blockable(clock) {
  let skipped = 0;
  let blockedUntil = 0;
  const whenRunning = (task, lag) => {
    if (clock.now() >= blockedUntil) task();
    else clock.setTimeout(() => whenRunning(task, lag), blockedUntil - clock.now() + lag);
  };
  return {
    now: () => clock.now() + skipped,
    setTimeout(callback, milliseconds) {
      const timer = { isCleared: false };
      clock.setTimeout(() => whenRunning(() => timer.isCleared || callback(), 0), milliseconds);
      return timer;
    },
    clearTimeout(timer) {
      timer.isCleared = true;
    },
    input: (task) => whenRunning(task, 0.5),
    /** Blocks after this turn's segments have left. */
    block(milliseconds) {
      blockedUntil = clock.now() + milliseconds;
    },
    /** Blocks in the middle of the turn, before they have. */
    skip(milliseconds) {
      skipped += milliseconds;
    },
  };
}

/** Two processes, 10 ms apart. */
function processes(serverOptions = {}) {
  const clock = new VirtualClock();
  const path = { isDown: false, onSend: (_address: string): void => {} };
  const start = (address, far) => {
    const loop = blockable(clock);
    const send = (packet) => {
      path.onSend(address);
      if (!path.isDown) clock.setTimeout(() => far().loop.input(() => far().stack.input(packet)), 10);
    };
    return {
      loop,
      stack: createStack({ clock: loop, link: { type: 'custom', addresses: [address], send } }),
    };
  };
  const client = start(CLIENT, () => server);
  const server = start(SERVER, () => client);
  const served = [];
  server.stack.createServer(serverOptions, (socket) => served.push(record(socket.pipe(socket)))).listen(80);
  const connect = (options) => client.stack.connect({ host: SERVER, port: 80, ...options });
  /** Loses the client's next `lost` packets, and blocks it once it has sent one more. */
  const blockAfter = (lost, milliseconds) => {
    let sent = 0;
    path.onSend = (address) => {
      path.isDown = address === CLIENT && ++sent <= lost;
      if (address === CLIENT && sent === lost + 1) client.loop.block(milliseconds);
    };
  };
  return { clock, path, client, server, served, connect, blockAfter };
}

describe('after the event loop was blocked', () => {
  test.each([
    ['waits unread', false],
    ['has yet to be asked for again', true],
  ])('the user timeout spares a connection whose ACK %s', async (_name, isLost) => {
    const { clock, path, client, connect } = processes();
    const socket = connect({ userTimeout: 2000 });
    const got = record(socket);
    await clock.advance(100);
    path.isDown = isLost;
    socket.write('x');
    await clock.advance();
    path.isDown = false;
    client.loop.block(3000);
    await clock.advance(10_000);
    expect([got.error, String(got.data)]).toEqual([undefined, 'x']);
  });

  test('an answer to the last keep-alive counts', async () => {
    const { clock, connect, blockAfter } = processes();
    const socket = connect();
    const got = record(socket);
    socket.write('x');
    await clock.advance(500);
    socket.setKeepAlive(true, 1000, 1000, 3);
    blockAfter(2, 3000);
    await clock.advance(10_000);
    expect(got.events).toEqual(['connect']);
  });

  test('a handshake whose SYN/ACK waits unread completes', async () => {
    const { clock, client, connect } = processes();
    const got = record(connect({ userTimeout: 2000 }));
    await clock.advance();
    client.loop.block(3000);
    await clock.advance(10_000);
    expect(got.events).toEqual(['connect']);
  });

  test.each([1995, 3000])('so does one whose SYN was delayed for %i ms', async (milliseconds) => {
    const { clock, client, connect } = processes();
    const got = record(connect({ userTimeout: 2000 }));
    client.loop.skip(milliseconds);
    await clock.advance(10_000);
    expect(got.events).toEqual(['connect']);
  });

  test.each([{}, { fastOpen: true }])(
    'a server with %j takes a final ACK that waits unread',
    async (options) => {
      const { clock, server, served, connect } = processes(options);
      // The first connection fetches a cookie.
      await clock.until(record(connect(options).end('first')).closed);
      const socket = connect(options);
      const got = record(socket);
      socket.write('x');
      await clock.advance(25);
      server.loop.block(70_000);
      await clock.advance(80_000);
      expect([got.error, served[1].error, String(got.data)]).toEqual([undefined, undefined, 'x']);
    },
  );

  test('so does one to the last repeat of a final ACK', async () => {
    const { clock, connect, blockAfter } = processes({ optionSpace: 'tcpct' });
    const got = record(connect({ optionSpace: 'tcpct', synOptions: [{ exid: 1, data: Buffer.alloc(2) }] }));
    await clock.advance(15);
    blockAfter(6, 70_000);
    await clock.advance(200_000);
    expect(got.events).toEqual(['connect']);
  });

  test.each(
    ['inner-space', 'extended-segments'].flatMap((scheme) => [0, 1, 2, 3, 4].map((lost) => [scheme, lost])),
  )(
    'an active open that offers %s, and loses %i SYNs, chooses as it would have',
    async (optionSpace, lost) => {
      const choice = async (stall) => {
        const { clock, connect, blockAfter } = processes({ optionSpace });
        blockAfter(lost, stall);
        const socket = connect({ optionSpace });
        await clock.until(once(socket, 'connect'));
        return socket.optionSpace;
      };
      expect(await choice(20_000)).toBe(await choice(0));
    },
  );

  test('a scheme that is required is not given up while the answer to its last SYN waits unread', async () => {
    const { clock, connect, blockAfter } = processes({ optionSpace: 'inner-space' });
    blockAfter(3, 20_000);
    const socket = connect({ optionSpace: 'inner-space', requireOptionSpace: true });
    await clock.until(once(socket, 'connect'));
    expect(socket.optionSpace).toBe('inner-space');
  });

  test('an address whose SYN/ACK waits unread is not given up for the next', async () => {
    const { clock, client, connect } = processes();
    const addresses = [SERVER, '192.0.2.9'].map((address) => ({ address, family: 4 }));
    const socket = connect({ host: 'two.test', lookup: (_name, _options, done) => done(null, addresses) });
    await clock.advance(1);
    client.loop.block(3000);
    await clock.until(once(socket, 'connect'));
    expect(socket.autoSelectFamilyAttemptedAddresses).toEqual([`${SERVER}:80`]);
  });

  test("data that waits unread puts off 'timeout'", async () => {
    const { clock, client, connect } = processes();
    const socket = connect().resume();
    await clock.advance(100);
    socket.setTimeout(2000).write('x');
    await clock.advance();
    client.loop.block(3000);
    await clock.until(once(socket, 'timeout'));
    expect(clock.now()).toBe(100 + 3000.5 + 2000);
  });

  test.each([
    ['the user timeout', (socket) => socket.write('x')],
    ['keep-alive', (socket) => socket.setKeepAlive(true, 1000, 1000, 1)],
  ])('%s ends a dead connection after one grace, though the stalls go on', async (_name, start) => {
    const { clock, path, client, connect } = processes();
    const socket = connect({ userTimeout: 2000 });
    const got = record(socket);
    await clock.advance(100);
    path.isDown = true;
    start(socket);
    for (let stalls = 0; stalls < 3; stalls++) {
      await clock.advance();
      expect(got.error).toBeUndefined();
      client.loop.block(stalls === 0 ? 1500 : 2000);
      await clock.advance(stalls === 0 ? 1500 : 2000);
    }
    expect(got.error.code).toBe('ETIMEDOUT');
  });
});

test('on a kernel socket, more answers than a batch holds are read before any connection is given up', async () => {
  // Time stands still while the kernel carries packets, and jumps as if the event loop had been blocked.
  const timers = new Set<() => void>();
  let now = 0;
  const clock = {
    now: () => now,
    setTimeout: (callback) => timers.add(callback) && callback,
    clearTimeout: (callback) => timers.delete(callback),
  };
  const jump = (milliseconds) => {
    now += milliseconds;
    for (const callback of [...timers]) if (timers.delete(callback)) callback();
  };
  const server = createStack({ link: { type: 'udp', offload: false } });
  const client = createStack({ clock, link: { type: 'udp', offload: false, peerPort: server.udpPort } });
  const accepted = [];
  server.createServer((socket) => accepted.push(socket.on('error', () => {}))).listen(80);
  const sockets = [];
  while (sockets.length < 200) {
    sockets.push(client.connect({ host: '127.0.0.1', port: 80 }).setKeepAlive(true, 1000, 1000, 1));
    await once(sockets.at(-1), 'connect');
  }
  while (accepted.length < 200) await new Promise(setImmediate);
  const got = sockets.map(record);
  for (const socket of accepted) socket.write('x');
  // This runs just after the server's flush, so the client has had no chance to read.
  await new Promise<void>((resolve) =>
    setImmediate(() => {
      for (let stalls = 0; stalls < 3; stalls++) jump(3000);
      resolve();
    }),
  );
  const outcomes = got.map(({ error, length }) => error?.code ?? length);
  const { retransmits } = client.stats();
  await Promise.all([client.close(), server.close()]);
  expect([outcomes, retransmits]).toEqual([Array(200).fill(1), 0]);
});

describe('reading before timers', () => {
  function withBacklog(batches) {
    const link = { batches, now: 0 };
    const poll = () => {
      link.now += 0.125;
      return link.batches > 0 && link.batches-- > 0;
    };
    return { link, stalls: new Stalls({ now: () => link.now } as never, poll) };
  }

  test('takes one batch as a rule, and the rest before a timeout may take effect', () => {
    const { link, stalls } = withBacklog(100);
    stalls.catchUp(0);
    expect([link.batches, stalls.graceFor(link, 0, 0)]).toEqual([99, 1]);
    stalls.catchUp(1);
    expect([link.batches, stalls.graceFor(link, 1, 1)]).toEqual([0, 1]);
  });

  test.each([
    [10, 80],
    [5000, 512],
  ])('after a stall of %i ms, stops in a flood after %i batches', (stall, batches) => {
    const { link, stalls } = withBacklog(1000);
    stalls.noteDelay(-stall, 0);
    stalls.catchUp(0);
    expect(1000 - link.batches).toBe(batches);
  });
});
