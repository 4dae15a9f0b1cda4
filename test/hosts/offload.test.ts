// The raw link's offload, as the kernel's own counters see it.
import { createStack } from '../../lib';
import { setLoss } from '../support/namespaces';
import { run, start } from '../support/remote';
import { WITH_ONLY_IP_SOCKETS } from './system-calls';
import { addFirewall, counted, ipBoth, nft, sh, sysctl, World } from './world';

const BYTES = 3e6;
/** Without offload, there would be more than this many packets of data alone. */
const SEGMENTS = BYTES / 1500;

let world;
let host;
let peer;

beforeEach(async () => {
  world = new World('raw');
  ({ host, peer } = await world.pair());
  await world.peerProgram(peer);
});

afterEach(() => world.close());

const transmitted = (device = 'veth0') => JSON.parse(sh(host, `ip -j -s link show ${device}`))[0].stats64.tx;

/** Echoes `BYTES` on the connection, and says whether the interface was handed them many segments at a time. */
async function isOffloaded(us, name) {
  const before = transmitted();
  expect(await us.echo(name, BYTES)).toBe('ok');
  const { offload, offloadReason } = await us.info(name);
  expect(transmitted().packets - before.packets < SEGMENTS).toBe(offload);
  return offloadReason ?? offload;
}

async function connected(options, family = 'v4') {
  const us = world.program(host, options);
  expect(await us.connect('bulk', { host: peer[family] })).toBe('ok');
  return us;
}

const raw = (offload) => ({ kind: { link: { type: 'raw', offload } } });

test.each(['v4', 'v6'])(
  'by default it is used for %s until a rule appears, and again once that has gone',
  async (family) => {
    const us = await connected({}, family);
    expect(await isOffloaded(us, 'bulk')).toBe(true);
    nft(host, 'table inet t { chain c { type filter hook output priority 0; tcp dport 7000 counter; }; }');
    expect(await isOffloaded(us, 'bulk')).toMatch(/firewall rules.*offload: true/);
    expect(counted(host, 'dport 7000')).toBeGreaterThan(SEGMENTS);
    nft(host, 'flush ruleset');
    expect(await isOffloaded(us, 'bulk')).toBe(true);
  },
);

test.each([
  [
    'a rule',
    'nft "table inet t { chain c { type filter hook postrouting priority 0; meta l4proto tcp drop; }; }"',
  ],
  ["a chain's policy", 'nft "table ip t { chain c { type filter hook output priority 0; policy drop; }; }"'],
  ['an IPsec policy', 'ip xfrm policy add dst 10.77.0.2 dir out tmpl proto esp'],
  ['a route', 'ip route add blackhole 10.77.0.2'],
  ['a routing rule', 'ip rule add ipproto tcp dport 7000 prohibit'],
])('nothing leaves past %s that appears while the program is busy', async (_, command) => {
  const us = await connected({});
  expect(await isOffloaded(us, 'bulk')).toBe(true);
  const before = transmitted().bytes;
  expect(await us.echoAfter(command, 'bulk', BYTES, 300)).toBe('silence');
  expect(transmitted().bytes - before).toBeLessThan(1000);
});

test.each([
  ['auto', true],
  [true, true],
  [false, false],
])(
  'with %s, a busy program sends small segments as frames: %s, and only until a rule appears',
  async (offload, are) => {
    const throughIpLayer = () => {
      const [names, values] = sh(host, 'grep ^Ip: /proc/net/snmp')
        .split('\n')
        .map((line) => line.split(' '));
      return Number(values[names.indexOf('OutRequests')]);
    };
    const us = await connected(raw(offload));
    expect(await us.chat('bulk', 5000)).toBe('ok');
    const before = throughIpLayer();
    expect(await us.chat('bulk', 500)).toBe('ok');
    expect(throughIpLayer() - before < 500).toBe(are);
    const rule =
      'nft "table inet t { chain c { type filter hook output priority 0; meta l4proto tcp drop; }; }"';
    expect(await us.echoAfter(rule, 'bulk', 1, 300)).toBe('silence');
  },
);

test('nor does a small segment leave past an IPsec policy for its port', async () => {
  const us = await connected({});
  nft(peer, 'table inet t { chain c { type filter hook input priority 0; tcp flags psh counter; }; }');
  const policy = 'ip xfrm policy add dst 10.77.0.2 proto tcp dport 7000 dir out tmpl proto esp';
  expect([await us.echoAfter(policy, 'bulk', 10), counted(peer, 'psh')]).toEqual(['ERR_IPSEC_POLICY', 0]);
});

test('frames follow a route to another interface, with the hop limit that the IP layer would give', async () => {
  const [, second] = host.namespace.link(peer.namespace, 1);
  sysctl(host, 'ipv4/ip_default_ttl', 77);
  const us = await connected({});
  await us.connect('v6', { host: peer.v6 });
  nft(
    peer,
    `table inet t { chain c { type filter hook input priority 0
      tcp dport 7000 ip ttl != 77 counter
      tcp dport 7000 ip6 hoplimit != 33 counter
    }; }`,
  );
  ipBoth(
    host,
    (family) => `route add ${peer[family]} via ${second[family]} ${family === 'v6' ? 'hoplimit 33' : ''}`,
  );
  expect([await us.echo('bulk', BYTES), await us.echo('v6', BYTES)]).toEqual(['ok', 'ok']);
  expect(transmitted('veth1').bytes).toBeGreaterThan(2 * BYTES);
  expect(transmitted('veth1').packets).toBeLessThan(2 * SEGMENTS);
  expect([counted(peer, 'ttl'), counted(peer, 'hoplimit')]).toEqual([0, 0]);
});

test.each(['v4', 'v6'])(
  'with true, connection tracking still finds every %s segment valid',
  async (family) => {
    addFirewall(host, 'meta l4proto tcp reject with tcp reset');
    const us = await connected(raw(true), family);
    expect(await isOffloaded(us, 'bulk')).toBe(true);
    expect(counted(host, 'ct state invalid')).toBe(0);
  },
);

test('it is not used where it is turned off or the rules cannot be read, unless the user vouches for them', async () => {
  const results = [];
  for (const options of [raw(false), { onlyNetRaw: true }, { ...raw(true), onlyNetRaw: true }])
    results.push(await isOffloaded(await connected(options), 'bulk'));
  expect(results).toEqual([
    'link.offload is false',
    expect.stringMatching(/CAP_NET_ADMIN.*offload: true/),
    true,
  ]);
});

test('a service that may open only IP sockets works without it', async () => {
  const us = await connected({ prefix: WITH_ONLY_IP_SOCKETS });
  expect(await isOffloaded(us, 'bulk')).toMatch(/address families/);
  await us.listen({ port: 7000 });
  expect(await us.talk({ host: '::1' })).toBe('ok');
});

test.each([0, 0.02])(
  'large packets keep their bytes and options in buffers that are not copied, with loss of %d',
  async (loss) => {
    setLoss(peer, loss);
    const receiver = start(peer.namespace, async ({ widetcp, acceptOne, record, noise }) => {
      const socket = await acceptOne(widetcp, { allowHalfOpen: false }, { port: 7001 });
      let uncopied = 0;
      socket.on('data', ({ length, byteOffset }) => length > 34_000 && byteOffset > 0 && uncopied++);
      const { data, options } = await record(socket).closed;
      const values = new Set(options.map((option) => option.data.toString()));
      return { isIntact: data.equals(noise(2e7)), values: [...values], uncopied };
    });
    await receiver.ready;
    const send = async ({ widetcp, record, noise }, host) => {
      const socket = widetcp
        .connect(7001, host)
        .setSegmentOptions([{ exid: 0xa001, data: Buffer.from('mark') }]);
      await record(socket.end(noise(2e7))).closed;
    };
    await run(host.namespace, send, peer.v4);
    const { uncopied, ...result } = await receiver.result;
    expect([result, uncopied > 0]).toEqual([{ isIntact: true, values: ['mark'] }, true]);
  },
);

test('a wrong setting is refused by name', () => {
  expect(() => createStack({ link: { type: 'raw', offload: 'yes' } })).toThrow(
    /link.offload.*'auto', true or false/,
  );
});
