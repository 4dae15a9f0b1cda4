// What only the packet link does. linux.test.ts has the transfers.
import { scapy } from '../support/decoders';
import { vethPair } from '../support/namespaces';
import { run, start } from '../support/remote';

let left;
let right;
let link;

beforeEach(async () => {
  [left, right] = await vethPair();
  link = { type: 'packet', interface: left.device };
});

afterEach(() => {
  for (const { namespace } of [left, right]) namespace.close();
});

async function linuxEchoServer() {
  const task = ({ net, ready }) => {
    net.createServer((socket) => socket.on('error', () => {}).pipe(socket)).listen(7000, () => ready());
  };
  await start(right.namespace, task).ready;
}

/** A widetcp client on the left. Each `echo()` sends 1 MB and resolves with its stats once all is back. */
async function echoClient(host) {
  const { ready, child } = start(
    left.namespace,
    ({ open, ready, noise }, { link, host }) => {
      const stack = open({ link });
      const socket = stack.connect(7000, host, () => ready());
      socket.on(
        'data',
        () => socket.bytesRead === socket.bytesWritten && process.send({ stats: stack.stats() }),
      );
      process.on('message', () => socket.write(noise(1e6)));
    },
    { link, host },
  );
  await ready;
  return () =>
    new Promise((resolve) => {
      child.on('message', ({ stats }) => stats && resolve(stats)).send('go');
    });
}

test.each(['v4', 'v6'])(
  'over %s, a missing neighbour is resolved, and data goes as a few GSO frames',
  async (family) => {
    await linuxEchoServer();
    expect(left.namespace.sh(`ip neighbour show ${right[family]}`)).toBe('');
    const { segmentsOut, drops } = await (await echoClient(right[family]))();
    expect(segmentsOut).toBeLessThan(1e6 / 1500 / 2);
    // Our own frames would show here, as segments for no connection.
    expect(drops.noConnection).toBeUndefined();
  },
);

test('a neighbour that changes its address is followed, and so is a route', async () => {
  right.namespace.sh('ip address add 10.77.5.1/32 dev lo');
  left.namespace.sh(`ip route add 10.77.5.1 via ${right.v4}`);
  await linuxEchoServer();
  const echo = await echoClient('10.77.5.1');
  await echo();

  right.namespace.sh(
    `echo 1 > /proc/sys/net/ipv4/conf/${right.device}/arp_notify; ip link set ${right.device} address 02:00:00:00:00:01`,
  );
  await echo();

  // Frames for the old gateway now reach nobody.
  right.namespace.sh(`ip address add 10.77.0.3/24 dev ${right.device}`);
  left.namespace.sh(`
    ip neighbour replace ${right.v4} lladdr 02:00:00:00:00:99 dev ${left.device} nud permanent
    ip route replace 10.77.5.1 via 10.77.0.3`);
  const [before, after] = [await echo(), await echo()];
  expect(after.segmentsOut - before.segmentsOut).toBeLessThan(1e6 / 1500);
});

test('it sees packets before the firewall, and survives its interface going down', async () => {
  left.namespace.sh(
    `nft 'add table inet wall; add chain inet wall in { type filter hook input priority 0; }; add rule inet wall in tcp sport 7000 drop'`,
  );
  await linuxEchoServer();
  const echo = await echoClient(right.v4);
  left.namespace.sh(`ip link set ${left.device} down; ip link set ${left.device} up`);
  expect((await echo()).connections).toBe(1);
});

test('padding is ignored, a bad checksum is counted, and frames for other hosts are not seen', async () => {
  left.namespace.sh(`ip link set ${left.device} address 02:00:00:00:00:01`);
  const frames = scapy(`
from scapy.layers.l2 import Ether, Dot1Q
ether = lambda last: Ether(src='02:00:00:00:00:02', dst='02:00:00:00:00:' + last)
syn = lambda port, **more: IP(src='${right.v4}', dst='${left.v4}') / TCP(sport=port, dport=7000, **more)
result = [bytes(frame).hex() + '00' * 6 for frame in [
    ether('77') / syn(1), ether('01') / Dot1Q(vlan=5) / syn(2), ether('01') / syn(3, chksum=1), ether('01') / syn(4)]]`);
  const server = start(
    left.namespace,
    ({ open, ready }, link) =>
      new Promise((resolve) => {
        const stack = open({ link });
        const filterSyn = ({ remotePort }) => resolve([remotePort, stack.stats().drops]);
        stack.createServer({ filterSyn }).listen(7000, () => ready());
      }),
    link,
  );
  await server.ready;
  const sender = `import socket, sys; [socket.socket(17, 3).sendto(bytes.fromhex(f), ("${right.device}", 0)) for f in sys.argv[1:]]`;
  right.namespace.sh(`/usr/bin/python3 -c '${sender}' ${frames.join(' ')}`);
  expect(await server.result).toEqual([4, { badChecksum: 1 }]);
});

test('a closed reusePort server leaves the port to the others, and ingress rules hold for them', async () => {
  const servers = start(
    left.namespace,
    ({ open, ready, once }, link) => {
      const [, leaver] = ['a', 'b'].map((name) =>
        open({ link })
          .createServer((socket) => socket.end(name))
          .listen(8000),
      );
      once(process, 'message').then(() => leaver.close(() => process.send({ left: true })));
      ready();
    },
    { ...link, reusePort: true },
  );
  const ask = async ({ net }, host) => {
    const one = () =>
      net
        .connect({ port: 8000, host, signal: AbortSignal.timeout(3000) })
        .toArray()
        .then(String, ({ code }) => code);
    return [...new Set(await Promise.all(Array.from({ length: 30 }, one)))].sort();
  };
  await servers.ready;
  expect(await run(right.namespace, ask, left.v4)).toEqual(['a', 'b']);
  await new Promise((resolve) =>
    servers.child.on('message', (message) => message.left && resolve()).send('close'),
  );
  expect(await run(right.namespace, ask, left.v4)).toEqual(['a']);
  left.namespace.sh(
    `nft 'add table netdev wall; add chain netdev wall in { type filter hook ingress device ${left.device} priority 0; policy drop; }'`,
  );
  expect(await run(right.namespace, ask, left.v4)).toEqual(['ABORT_ERR']);
});

test('with reusePort, processes serve one port, and each can still connect out', async () => {
  await linuxEchoServer();
  const worker = ({ open, ready, record }, { link, name, peer }) => {
    const stack = open({ link });
    const answer = async (socket) =>
      socket.end((await record(stack.connect(7000, peer).end(name)).closed).data);
    stack.createServer(answer).listen({ port: 8000, reusePort: true }, () => ready());
  };
  for (const name of ['a', 'b']) await start(left.namespace, worker, { link, name, peer: right.v4 }).ready;

  const ask = ({ net }, hosts) =>
    Promise.all(
      hosts.map((host) =>
        Promise.all(Array.from({ length: 30 }, async () => String(await net.connect(8000, host).toArray()))),
      ),
    );
  const answers = await run(right.namespace, ask, [left.v4, left.v6]);
  expect(answers.map((names) => new Set(names))).toEqual(Array(2).fill(new Set(['a', 'b'])));

  const intruder = async ({ open, once }, link) =>
    (await once(open({ link }).createServer().listen(8000), 'error'))[0].code;
  expect(await run(left.namespace, intruder, link)).toBe('EADDRINUSE');
});
