// The raw link as a guest of the kernel, on a namespace's loopback.
import { scapy } from '../support/decoders';
import { Namespace } from '../support/namespaces';
import { run, start } from '../support/remote';

let namespace;

beforeAll(async () => {
  namespace = await Namespace.create();
});

afterAll(() => namespace.close());

test.each(['127.0.0.1', '::1', 'localhost'])('both ends can be in the default stack, on %s', async (host) => {
  const task = start(
    namespace,
    async ({ widetcp, once, record, noise }, host) => {
      const server = widetcp.createServer({ optionSpace: 'edo' }, (socket) => {
        socket.on('option', (option) => socket.sendOption(option));
        socket.pipe(socket);
      });
      await once(server.listen(0), 'listening');
      const socket = widetcp.connect({ host, port: server.address().port, optionSpace: 'edo' });
      const got = await record(socket.sendOption({ exid: 7, data: noise(200) }).end(noise(5e6))).closed;
      server.close();
      return [got.data.equals(noise(5e6)), got.options.map(({ data }) => data.equals(noise(200)))];
    },
    host,
  );
  expect(await task.result).toEqual([true, [true]]);
  // TIME-WAIT does not keep the process.
  expect(await task.exit).toBe(0);
});

test('a port is the kernel’s or ours, never both, and is given back', async () => {
  const result = await run(namespace, async ({ net, open, once }) => {
    const stack = open({});
    const listen = (tcp, port, host) =>
      new Promise((resolve) => {
        const server = tcp.createServer((socket) => socket.end()).listen(port, host, () => resolve(server));
        server.on('error', ({ code }) => resolve(code));
      });
    const [kernel, ours] = [await listen(net, 7001), await listen(stack, 7002)];
    const conflicts = [
      await listen(stack, 7001),
      await listen(stack, 7001, '::1'),
      await listen(net, 7002, '127.0.0.1'),
      await listen(stack, 7002),
      await listen(open({}), 7002),
    ];
    conflicts.push(
      (await once(stack.connect({ port: 7001, host: '127.0.0.1', localPort: 7001 }), 'error'))[0].code,
    );

    const lingering = net.connect({ port: 7001, host: '127.0.0.1', allowHalfOpen: true }).resume();
    await once(lingering, 'end');
    kernel.close();
    conflicts.push(await listen(stack, 7001));
    await Promise.all([once(lingering.end(), 'close'), once(kernel, 'close')]);

    ours.close();
    const afterwards = [await listen(stack, 7001), await listen(net, 7002)];
    await once(net.connect(7001, '127.0.0.1').resume(), 'close');
    return {
      conflicts,
      afterwards: afterwards.map((server) => server.close?.() && 'listening'),
      foreign: await listen(stack, 7003, '192.0.2.1'),
    };
  });
  expect(result).toEqual({
    conflicts: Array(7).fill('EADDRINUSE'),
    afterwards: ['listening', 'listening'],
    foreign: 'EADDRNOTAVAIL',
  });
});

test('other programs’ connections are neither seen nor harmed, and the host is left as it was', async () => {
  const hostState = () =>
    namespace.sh(
      'nft list ruleset; cat /proc/sys/net/ipv4/tcp_* /proc/sys/net/ipv4/ip_local_* 2>/dev/null || true',
    );
  const before = hostState();
  const task = start(namespace, async ({ net, open, once, record, noise, ready }) => {
    const stack = open({});
    // More ports than the socket filter has ranges, so that it lets the kernel's port through.
    for (let index = 0; index < 100; index++)
      stack.createServer().listen(7100 + index * (index < 2 ? 2 : 9), '127.0.0.1');
    const lengths = [];
    for (const [port, host] of [
      [7101, '127.0.0.1'],
      [7100, '127.0.0.2'],
    ]) {
      const server = net.createServer((socket) => socket.pipe(socket)).listen(port, host);
      await once(server, 'listening');
      lengths.push((await record(net.connect(port, host).end(noise(1e6))).closed).length);
      server.close();
    }
    ready();
    await once(process, 'message');
    await stack.close();
    return [lengths, stack.stats().segmentsIn, stack.stats().segmentsOut];
  });
  await task.ready;
  expect(hostState()).toBe(before);
  task.child.send('done');
  expect(await task.result).toEqual([[1e6, 1e6], 0, 0]);
});

test('a closed port is refused, and a host with no route is unreachable', async () => {
  const codes = await run(namespace, async ({ widetcp, once }) => {
    const code = async (host) => (await once(widetcp.connect(1, host), 'error'))[0].code;
    return [await code('127.0.0.1'), await code('::1'), await code('0.0.0.0'), await code('192.0.2.1')];
  });
  expect(codes).toEqual(['ECONNREFUSED', 'ECONNREFUSED', 'ECONNREFUSED', 'ENETUNREACH']);
});

test('a really bad checksum is dropped and counted', async () => {
  const segments = scapy(`
good = bytes(IP(src='127.0.0.1', dst='127.0.0.1') / TCP(sport=9, dport=7200, flags='S'))[20:]
result = [(good[:4] + b'x' + good[5:]).hex(), good.hex()]`);
  const task = start(namespace, async ({ open, once, ready }) => {
    const stack = open({});
    const filterSyn = () => process.emit('syn') && false;
    stack.createServer({ filterSyn }).listen(7200, '127.0.0.1', () => ready());
    await once(process, 'syn');
    await stack.close();
    return stack.stats().drops;
  });
  await task.ready;
  const sender =
    'import socket, sys; [socket.socket(2, 3, 6).sendto(bytes.fromhex(s), ("127.0.0.1", 0)) for s in sys.argv[1:]]';
  namespace.sh(`/usr/bin/python3 -c '${sender}' ${segments.join(' ')}`);
  expect(await task.result).toEqual({ badChecksum: 1, synFiltered: 1 });
});

test.each(['raw', 'udp'])(
  'on the %s link, a full send queue is a loss: repaired, and no error',
  async (type) => {
    const own = await Namespace.create();
    own.sh('ip link set lo mtu 1500; tc qdisc add dev lo root tbf rate 100mbit burst 3k limit 12k');
    try {
      const result = await run(
        own,
        async ({ open, once, record, noise }, type) => {
          const stack = open({ link: type === 'udp' ? { type, offload: false } : { type } });
          const server = stack.createServer().listen(7300);
          const near = record(stack.connect(7300, '::1').end(noise(1e6)));
          const far = await record((await once(server, 'connection'))[0]).closed;
          await near.closed;
          await stack.close();
          return { intact: far.data.equals(noise(1e6)), events: near.events, ...stack.stats() };
        },
        type,
      );
      expect(result).toMatchObject({ intact: true, events: ['connect', 'end', 'close'] });
      // The kernel reports ENOBUFS on the UDP link's socket, and drops in silence on the raw link's.
      expect(type === 'udp' ? result.drops.sendQueueFull : result.retransmits).toBeGreaterThan(0);
      expect(result.segmentsOut).toBeLessThan(5000);
    } finally {
      own.close();
    }
  },
);

test('hundreds of connections at once share ports, and closing the stack frees every descriptor', async () => {
  const result = await run(namespace, async ({ net, open, once, record }) => {
    const descriptors = () => require('node:fs').readdirSync('/proc/self/fd').length;
    const server = net
      .createServer((socket) => socket.pipe(socket))
      .listen({ port: 7400, host: '0.0.0.0', backlog: 2000 });
    await once(server, 'listening');
    const before = descriptors();
    const stack = open({});
    const sockets = Array.from({ length: 400 }, (_, index) =>
      stack.connect(7400, `127.0.0.${1 + (index % 4)}`),
    );
    const ports = new Set(sockets.map(({ localPort }) => localPort)).size;
    const echoes = await Promise.all(sockets.map((socket, index) => record(socket.end(`n${index}`)).closed));
    await stack.close();
    const leaked = descriptors() - before;
    server.close();
    return {
      shared: ports < 300,
      echoed: echoes.every(({ data }, index) => String(data) === `n${index}`),
      leaked,
    };
  });
  expect(result).toEqual({ shared: true, echoed: true, leaked: 0 });
});

test('without CAP_NET_RAW, importing works and opening says what to do', async () => {
  // In a new user namespace, a process has no capability over the network that it was started in.
  const errors = await run([...namespace.prefix, 'unshare', '-U'], async ({ widetcp }) => {
    const calls = [
      () => widetcp.createStack(),
      () => widetcp.createStack({ link: { type: 'packet', interface: 'lo' } }),
      () => widetcp.connect(80, '127.0.0.1'),
      () => widetcp.createServer().listen(0),
    ];
    await widetcp.createStack({ link: { type: 'udp' } }).close();
    return calls.map((call) => {
      try {
        return call();
      } catch ({ code, message }) {
        return { code, message };
      }
    });
  });
  const advice = /CAP_NET_RAW.*setcap.*NODE_OPTIONS.*type: 'udp'/;
  expect(errors).toEqual(Array(4).fill({ code: 'EPERM', message: expect.stringMatching(advice) }));
});

test('a listener that throws is an uncaught exception, and costs no bytes', async () => {
  const result = await run(namespace, async ({ open, once, record, noise }) => {
    let thrown = 0;
    process.on('uncaughtException', () => thrown++);
    const stack = open({});
    stack.createServer((socket) => socket.end(noise(1e6))).listen(7700, '127.0.0.1');
    const socket = stack.connect(7700, '127.0.0.1');
    const got = record(socket);
    await once(socket, 'data');
    socket.once('data', () => {
      throw new Error('oops');
    });
    await got.closed;
    await stack.close();
    return [thrown, got.data.equals(noise(1e6))];
  });
  expect(result).toEqual([1, true]);
});

test.each([
  ['raw', '127.0.0.1'],
  ['raw', '::1'],
  ['udp', '127.0.0.1'],
  ['udp', '::1'],
])('the type of service is in every packet on the %s link to %s', async (type, host) => {
  const family = host === '::1' ? 'ip6' : 'ip';
  namespace.sh(`nft 'add table inet tos
    add chain inet tos out { type filter hook output priority 0; }
    add rule inet tos out meta l4proto { tcp, udp } ${family} dscp != ef drop'`);
  const task = async ({ open }, { type, host }) => {
    const stack = open({ link: { type } });
    // The server's SYN/ACK has no type of service, so the socket connects to itself.
    const socket = stack.connect({
      host,
      port: 7800,
      localPort: 7800,
      typeOfService: 0xb8,
      userTimeout: 3000,
    });
    return String(await socket.end('marked').toArray());
  };
  const result = run(namespace, task, { type, host }).finally(() =>
    namespace.sh('nft delete table inet tos'),
  );
  expect(await result).toBe('marked');
});
