// The raw and packet links against the kernel's own TCP, in network namespaces.
import { createHash } from 'node:crypto';
import { scapy, scratchFolder, tshark } from '../support/decoders';
import { Namespace, setLoss, setOffloads, vethPair } from '../support/namespaces';
import { run, start } from '../support/remote';
import { noise } from '../support/streams';

const MB = 1 << 20;
const scratch = scratchFolder();
let left;
let right;
let nextPort = 7000;

beforeAll(async () => {
  [left, right] = await vethPair();
});

afterEach(() => {
  for (const end of [left, right]) {
    setOffloads(end, true);
    setLoss(end, 0);
  }
});

afterAll(() => {
  for (const { namespace } of [left, right]) namespace.close();
});

async function serve({ open, acceptOne, exchange }, { kind, host, port, length, options }) {
  const tcp = open(kind);
  const result = await exchange(await acceptOne(tcp, options, { host, port }), length, 1);
  await tcp.close?.();
  return { ...result, stats: tcp.stats?.() };
}

async function dial({ open, exchange }, { kind, host, port, length, options }) {
  const tcp = open(kind);
  const result = await exchange(tcp.connect({ host, port, allowHalfOpen: true, ...options }), length, 2);
  await tcp.close?.();
  return { ...result, stats: tcp.stats?.() };
}

const linkOf = (type, device) => (type === 'packet' ? { type, interface: device } : { type });

const digests = new Map();

function intact(length, seed) {
  const key = `${length} ${seed}`;
  if (!digests.has(key)) digests.set(key, createHash('sha256').update(noise(length, seed)).digest('hex'));
  return { length, digest: digests.get(key) };
}

/** Sends `length` bytes each way between widetcp and Linux, and returns widetcp's result. */
async function exchangeWithLinux({ linuxIs, type, host, length, stack = {}, options, from = right }) {
  const link = linkOf(type, from === right ? right.device : 'lo');
  const job = { host, port: nextPort++, length };
  const [ours, linux] = [
    { ...job, kind: { link, ...stack }, options },
    { ...job, kind: 'linux' },
  ];
  const server = start(left.namespace, serve, linuxIs === 'server' ? linux : ours);
  await server.ready;
  const clientResult = await run(from.namespace, dial, linuxIs === 'server' ? ours : linux);
  const serverResult = await server.result;
  expect(clientResult).toMatchObject(intact(length, 1));
  expect(serverResult).toMatchObject(intact(length, 2));
  expect([clientResult.error, serverResult.error]).toEqual([undefined, undefined]);
  return linuxIs === 'server' ? clientResult : serverResult;
}

describe.each([
  ['raw', 'client'],
  ['raw', 'server'],
  ['packet', 'client'],
  ['packet', 'server'],
])('the %s link, with Linux as %s', (type, linuxIs) => {
  test.each([
    ['veth, IPv4', () => ({ host: left.v4 })],
    ['veth, IPv6', () => ({ host: left.v6 })],
    ['loopback, IPv4', () => ({ host: '127.0.0.1', from: left })],
    ['loopback, IPv6', () => ({ host: '::1', from: left })],
  ])('64 MB go each way over %s, and 90%% of the segments are predicted', async (_name, where) => {
    const { stats, info } = await exchangeWithLinux({ linuxIs, type, length: 64 * MB, ...where() });
    expect(stats.segmentsPredicted / stats.segmentsIn).toBeGreaterThanOrEqual(0.9);
    expect(stats.drops.badChecksum).toBeUndefined();
    expect(info).toMatchObject({ timestamps: true, sack: true, declined: {} });
  });

  test.each(['v4', 'v6'])('with offloads off, over %s, Linux verifies every checksum', async (family) => {
    for (const end of [left, right]) setOffloads(end, false);
    const { stats } = await exchangeWithLinux({ linuxIs, type, host: left[family], length: 16 * MB });
    expect(stats.segmentsIn).toBeGreaterThan((16 * MB) / 1500);
    // veth queues each packet on its sender's processor, so it reorders some, and nothing behind a gap is predicted.
    expect(stats.segmentsPredicted / stats.segmentsIn).toBeGreaterThanOrEqual(0.7);
    for (const { namespace } of [left, right])
      expect(namespace.sh('nstat -asz TcpInCsumErrors')).toMatch(/Errors +0 /);
  });

  test('the fast path and every standard option can be turned off', async () => {
    const options = { timestamps: false, sack: false, windowScale: false };
    const { stats, info } = await exchangeWithLinux({
      linuxIs,
      type,
      host: left.v4,
      length: 4 * MB,
      stack: { fastPath: false },
      options,
    });
    expect([stats.segmentsPredicted, info]).toMatchObject([
      0,
      { timestamps: false, sack: false, windowScale: null },
    ]);
  });

  test.each([true, false])('2%% loss each way leaves the data intact, with sack: %p', async (sack) => {
    for (const end of [left, right]) {
      setOffloads(end, false);
      setLoss(end, 0.02);
    }
    const { stats } = await exchangeWithLinux({
      linuxIs,
      type,
      host: left.v4,
      length: (sack ? 8 : 1) * MB,
      options: { sack },
    });
    expect(stats.retransmits).toBeGreaterThan(0);
  });

  test.each(['v4', 'v6'])(
    'offering EDO over %s gives plain TCP in three segments, and a clean capture',
    async (family) => {
      const capture = scratch(`${type}-${linuxIs}-${family}.pcapng`);
      const options = { optionSpace: 'edo' };
      const { info, stats } = await exchangeWithLinux({
        linuxIs,
        type,
        host: left[family],
        length: MB,
        stack: { capture },
        options,
      });
      expect(info).toMatchObject({ optionSpace: null, declined: { edo: expect.any(String) } });

      const packets = tshark(capture, 'tcp', [
        'tcp.flags.syn',
        'tcp.flags.ack',
        'tcp.checksum.status',
        'tcp.options',
      ]);
      expect(packets).toHaveLength(stats.segmentsIn + stats.segmentsOut);
      expect(
        packets
          .slice(0, 3)
          .map(([syn, ack]) => syn + ack)
          .join(' '),
      ).toMatch(/^(10 11 01|FalseTrue)/);
      expect(packets.filter(([syn]) => syn === packets[0][0])).toHaveLength(2);
      expect(new Set(packets.map(([, , status]) => status))).toEqual(new Set(['1']));
      expect(tshark(capture, 'tcp.options.experimental.exid == 0x0ed0')).toEqual(
        linuxIs === 'server' ? [['1']] : [],
      );
      expect(tshark(capture, '_ws.malformed || ip.checksum.status == 0')).toEqual([]);
    },
  );
});

test.each(['raw', 'packet'])(
  'on the %s link, EDO carries 200-byte options, predicted, past GRO, as tshark and Scapy confirm',
  async (type) => {
    const capture = scratch('edo.pcapng');
    const job = { host: left.v4, port: nextPort++, capture, link: linkOf(type, left.device) };
    for (const { namespace, device } of [left, right]) namespace.sh(`ethtool -K ${device} gro on tso off`);
    const server = start(
      left.namespace,
      async ({ open, acceptOne, record, noise }, { host, port, link }) => {
        const stack = open({ link });
        const socket = await acceptOne(stack, { optionSpace: 'edo', allowHalfOpen: false }, { host, port });
        const got = await record(socket).closed;
        const right = got.options.filter(
          ({ offset, seen, data }, index) =>
            offset === index * 16384 && seen === offset && data.equals(noise(200, index)),
        );
        await stack.close();
        return {
          intact: got.data.equals(noise(256 * 16384)),
          options: got.options.length,
          right: right.length,
          ...stack.stats(),
        };
      },
      job,
    );
    await server.ready;
    await run(
      right.namespace,
      async ({ open, record, noise }, { host, port, capture, link }) => {
        const stack = open({ capture, link });
        const socket = stack.connect({ host, port, optionSpace: 'edo' });
        const data = noise(256 * 16384);
        for (let index = 0; index < 256; index++) {
          socket
            .sendOption({ exid: 0xa001, data: noise(200, index) })
            .write(data.subarray(index * 16384, (index + 1) * 16384));
        }
        await record(socket.end()).closed;
        await stack.close();
      },
      job,
    );
    const result = await server.result;
    for (const { namespace, device } of [left, right]) namespace.sh(`ethtool -K ${device} gro off tso on`);
    expect(result).toMatchObject({ intact: true, options: 256, right: 256 });
    expect(result.drops.edoSegmentLength).toBeUndefined();
    expect(result.segmentsPredicted / result.segmentsIn).toBeGreaterThanOrEqual(0.9);
    expect(tshark(capture, '_ws.malformed || tcp.checksum.status != 1')).toEqual([]);
    // Only GSO makes a packet longer than the MTU.
    expect(tshark(capture, 'ip.len > 1500')).not.toEqual([]);

    const extended = scapy(
      `
result = set()
for packet in rdpcap(sys.argv[1], 400):
    tcp = IP(bytes(packet))[TCP]
    if tcp.flags.S: continue
    kind, value = tcp.options[-1]
    exid, header, length = struct.unpack('!HHH', value)
    assert (kind, exid) == (254, 0x0ed0)
    assert length == len(tcp) or header == tcp.dataofs and (len(tcp) - length) % (length - 4 * header) == 0
    result.add(bytes(tcp)[4 * tcp.dataofs:4 * header][:4].hex())
result = sorted(result)`,
      capture,
    );
    expect(extended).toEqual(['', 'fecca001']);
  },
);

test.each(['raw', 'packet'])('CAP_NET_RAW alone keeps the kernel off the %s link’s ports', async (type) => {
  // The second capability only lets root read a checkout that another user owns.
  const onlyRaw = [...left.namespace.prefix, 'setpriv', '--bounding-set', '-all,+net_raw,+dac_override'];
  const kind = { link: linkOf(type, left.device) };
  for (const family of ['v4', 'v6']) {
    const inward = { host: left[family], port: nextPort++, length: MB };
    const ours = start(onlyRaw, serve, { ...inward, kind });
    await ours.ready;
    expect(await run(right.namespace, dial, { ...inward, kind: 'linux' })).toMatchObject(intact(MB, 1));

    const outward = { ...inward, host: right[family] };
    await start(right.namespace, serve, { ...outward, kind: 'linux' }).ready;
    expect(await run(onlyRaw, dial, { ...outward, kind })).toMatchObject(intact(MB, 1));
  }
});

test('small options cross to and from Linux’s stream unseen, and its SYN options can be read', async () => {
  const result = await run(left.namespace, async ({ net, open, once, record }) => {
    const server = net.createServer((socket) => socket.pipe(socket)).listen(0, '127.0.0.1');
    await once(server, 'listening');
    const option = { exid: 0xa001, data: Buffer.from('unseen') };
    const socket = open({}).connect({ host: '127.0.0.1', port: server.address().port, synOptions: [option] });
    const got = await record(socket.setSegmentOptions([option]).sendOption(option).end('just data')).closed;
    server.close();
    return [got.data.toString(), socket.peerSynOptions.map(({ kind }) => kind)];
  });
  expect(result).toEqual(['just data', [2, 4, 8, 3]]);
});

test('Linux answers zero-window probes and keep-alives, and a cut link gives ETIMEDOUT', async () => {
  const result = await run(left.namespace, async ({ net, open, once, noise }) => {
    const { VirtualClock } = require('../../dist/testing');
    const { execSync } = require('node:child_process');
    const clock = new VirtualClock();
    const stack = open({ clock });
    // Our timers run in virtual time. Linux answers one probe in half a second of its own.
    const pass = async (milliseconds) => {
      await new Promise((resolve) => setTimeout(resolve, 600));
      const before = stack.stats().segmentsIn;
      await clock.advance(milliseconds);
      await new Promise((resolve) => setTimeout(resolve, 50));
      return stack.stats().segmentsIn > before;
    };
    const server = net.createServer({ pauseOnConnect: true }).listen(0, '127.0.0.1');
    await once(server, 'listening');
    const { port } = server.address();
    const socket = stack.connect({ host: '127.0.0.1', port, sack: false });
    const [far] = await once(server, 'connection');
    socket.write(noise(20e6));
    while (socket.info().sendWindow > 0) await pass(250);
    const probesAnswered = [await pass(61_000), await pass(61_000)];

    let received = 0;
    far.on('data', (chunk) => (received += chunk.length)).resume();
    while (received < 20e6) await pass(250);
    socket.setKeepAlive(true, 5000);
    const keepAlivesAnswered = [await pass(5000), await pass(5000)];

    execSync(
      `nft 'add table ip cut; add chain ip cut in { type filter hook input priority 0; }; add rule ip cut in tcp dport ${port} drop'`,
    );
    const [error] = await clock.until(once(socket, 'error'));
    far.destroy();
    server.close();
    await stack.close();
    return { probesAnswered, received, keepAlivesAnswered, code: error.code };
  });
  expect(result).toEqual({
    probesAnswered: [true, true],
    received: 20e6,
    keepAlivesAnswered: [true, true],
    code: 'ETIMEDOUT',
  });
});

describe('through a Linux router with a narrow link', () => {
  let far;

  beforeAll(async () => {
    let near;
    [near, far] = right.namespace.link(await Namespace.create(left.namespace), 1);
    right.namespace.sh(`
      echo 1 > /proc/sys/net/ipv4/ip_forward; echo 1 > /proc/sys/net/ipv6/conf/all/forwarding
      ip link set ${near.device} mtu 1300
      ip route add prohibit 10.77.9.0/24`);
    left.namespace.sh(`ip route add 10.77.0.0/16 via ${right.v4}; ip route add fd77::/16 via ${right.v6}`);
    far.namespace.sh(`ip route add 10.77.0.0/16 via ${near.v4}; ip route add fd77::/16 via ${near.v6}`);
  });

  afterAll(() => far.namespace.close());

  test.each([
    ['raw', 'v4', 1260],
    ['raw', 'v6', 1240],
    ['packet', 'v4', 1260],
    ['packet', 'v6', 1240],
    ['udp', 'v4', 1252],
    ['udp', 'v6', 1232],
  ])('the %s link learns the MTU from ICMP over %s', async (type, family, mss) => {
    left.namespace.sh('ip route flush cache; ip -6 route flush cache');
    const kind = { link: type === 'udp' ? { type, port: 4000 } : linkOf(type, left.device) };
    const job = { host: far[family], port: nextPort++ };
    const server = start(far.namespace, serve, { ...job, kind: type === 'udp' ? kind : 'linux', length: 0 });
    await server.ready;
    const { info } = await run(left.namespace, dial, { ...job, kind, length: MB });
    expect([await server.result, info.mss]).toMatchObject([intact(MB, 2), mss]);
  });

  test('ICMP errors become Node’s codes', async () => {
    const codes = await run(
      left.namespace,
      async ({ open, once }, router) => {
        const code = async (stack, host) => (await once(stack.connect({ host, port: 1 }), 'error'))[0].code;
        const [raw, udp] = [open({}), open({ link: { type: 'udp', peerPort: 9 } })];
        return [
          await code(raw, '10.77.9.1'),
          await code(raw, 'fd77:99::1'),
          await code(udp, router.v4),
          await code(udp, router.v6),
        ];
      },
      { v4: right.v4, v6: right.v6 },
    );
    expect(codes).toEqual(['EHOSTUNREACH', 'ENETUNREACH', 'ECONNREFUSED', 'ECONNREFUSED']);
  });
});
