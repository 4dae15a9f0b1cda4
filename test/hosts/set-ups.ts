// The hosts that users have. `run` gives the same result, `expected`, on node:net and on every link, except where the
// set-up has another under a link's name. docs/deployment.md lists them all.
import { once } from 'node:events';
import { ALLOW_BIG_TCP } from './system-calls';
import {
  addContainer,
  addFirewall,
  counted,
  forward,
  inBothFamilies,
  ipBoth,
  KINDS,
  nft,
  routeAllVia,
  sh,
  sysctl,
  UDP_PORT,
} from './world';

/** How long to wait for what should never happen. */
const SILENCE = 700;
const FAR = { v4: '10.88.0.1', v6: 'fd88::1' };

const bothWays = (us, them, host, peer) =>
  inBothFamilies(async (family) => {
    // The peer goes first, so that our SYN finds its neighbour known, as it does on a host that has been running.
    const results = [await them.talk({ host: host[family] }), await us.talk({ host: peer[family] })];
    return results[0] === results[1] ? results[0] : results;
  });

/** A set-up in which, after `prepare`, the two ends of one veth pair must simply talk. */
const talksAfter = (name, prepare, options = {}) => ({
  name,
  expected: 'ok',
  async run(world) {
    const { host, peer } = await world.pair();
    prepare(host, peer);
    const { us, them } = await world.programs(host, peer, options);
    return bothWays(us, them, host, peer);
  },
});

const plain = [
  talksAfter('A plain veth pair', () => {}),
  talksAfter('CAP_NET_RAW alone', () => {}, { onlyNetRaw: true }),
  talksAfter(
    'CAP_NET_RAW alone, behind a firewall that rejects',
    (host) => addFirewall(host, 'meta l4proto tcp reject with tcp reset'),
    { onlyNetRaw: true },
  ),
  {
    name: 'A client on the same host',
    expected: 'ok',
    async run(world) {
      const { host } = await world.pair();
      await world.program(host).listen({ port: 7000 });
      const kind = world.kind === 'udp' ? { link: { type: 'udp', peerPort: UDP_PORT } } : 'linux';
      const client = world.program(host, { kind });
      const targets = ['127.0.0.1', '::1', host.v4, host.v6];
      const results = await Promise.all(targets.map((address) => client.talk({ host: address })));
      return [...new Set(results)].join();
    },
  },
];

const firewalls = [
  {
    name: 'A default-drop firewall',
    expected: { allowed: 'ok', inbound: 'silence', outbound: 'silence' },
    // The packet link passes by the firewall, and the firewall cannot see the TCP ports inside UDP.
    packet: { allowed: 'ok', inbound: 'ok', outbound: 'ok' },
    udp: { allowed: 'ok', inbound: 'ok', outbound: 'ok' },
    async run(world) {
      const { host, peer } = await world.pair();
      addFirewall(host);
      const { us, them } = await world.programs(host, peer);
      await Promise.all([us.listen({ port: 7001 }), them.listen({ port: 7001 })]);
      const allowed = await bothWays(us, them, host, peer);
      const patience = this[world.kind] ? undefined : SILENCE;
      const [inbound, outbound] = await Promise.all([
        inBothFamilies((family) => them.connect(family, { host: host[family], port: 7001 }, patience)),
        inBothFamilies((family) => us.connect(family, { host: peer[family], port: 7001 }, patience)),
      ]);
      return { allowed, inbound, outbound };
    },
  },
  talksAfter('A firewall that rejects', (host) =>
    addFirewall(host, 'meta l4proto tcp reject with tcp reset'),
  ),
  {
    name: 'In a container on a Docker-like bridge',
    expected: 'ok',
    async run(world) {
      const { host, peer } = await world.pair();
      const { us, them } = await world.programs(await addContainer(world, host), peer);
      return bothWays(us, them, host, peer);
    },
  },
  ...[false, true].map((onlyNetRaw) => ({
    name: `Beside a container whose flows use our ports${onlyNetRaw ? ', with CAP_NET_RAW alone' : ''}`,
    expected: { ours: 'ok', masqueraded: 'ok' },
    async run(world) {
      const { host, peer } = await world.pair();
      const container = world.program(await addContainer(world, host), { kind: 'linux' });
      const us = world.program(host, { onlyNetRaw });
      await Promise.all([
        world.peerProgram(peer),
        world.program(peer, { kind: 'linux' }).listen({ port: 7001 }),
      ]);
      await us.listen({ port: 40_000 });
      return inBothFamilies(async (family) => {
        await us.connect('ours', { host: peer[family] });
        const results = [];
        for (const localPort of [(await us.ends('ours')).localPort, 40_000])
          results.push(await container.talk({ host: peer[family], port: 7001, localPort }));
        return { ours: await us.echo('ours'), masqueraded: [...new Set(results)].join() };
      });
    },
  })),
  {
    name: 'Listening on a port that is published to a container',
    expected: { published: 'ok', accepted: [] },
    async run(world) {
      const { host, peer } = await world.pair();
      await world.peerProgram(await addContainer(world, host));
      const { us, them } = await world.programs(host, peer);
      const published = await inBothFamilies((family) => them.talk({ host: host[family] }));
      return { published, accepted: await us.accepted() };
    },
  },
  ...[
    ['An IPsec policy for the peer', '', { packet: 'ERR_IPSEC_POLICY' }],
    [
      'An IPsec policy for one port',
      'proto tcp dport 7000',
      { raw: 'ERR_IPSEC_POLICY', packet: 'ERR_IPSEC_POLICY', udp: 'ok' },
    ],
  ].map(([name, selector, exceptions]) => ({
    name,
    expected: 'silence',
    ...exceptions,
    // The policy appears under an open connection. It has no security association, so nothing that it covers may leave.
    async run(world) {
      const { host, peer } = await world.pair();
      const { us } = await world.programs(host, peer);
      const patience = this[world.kind] ? undefined : SILENCE;
      const results = await inBothFamilies(async (family) => {
        await us.talk({ host: peer[family] });
        sh(
          host,
          `ip xfrm policy add src ${host[family]} dst ${peer[family]} ${selector} dir out tmpl proto esp`,
        );
        const old = us.echo('last', 300_000, patience ?? 20_000);
        return [
          ...new Set([await us.connect('new', { host: peer[family] }, patience ?? 20_000), await old]),
        ].join();
      });
      return results;
    },
  })),
];

const routes = [
  {
    name: 'Two interfaces, with source rules',
    expected: 'ok',
    async run(world) {
      const { host, peer } = await world.pair();
      const [second, secondPeer] = host.namespace.link(peer.namespace, 1);
      ipBoth(peer, (family) => `address add ${FAR[family]} dev lo`);
      // The main table has no way to the far address.
      for (const [table, own, gateway] of [
        [10, host, peer],
        [11, second, secondPeer],
      ]) {
        ipBoth(host, (family) => `route add default via ${gateway[family]} table ${table}`);
        ipBoth(host, (family) => `rule add from ${own[family]} table ${table}`);
      }
      const { us, them } = await world.programs(host, peer);
      return inBothFamilies(async (family) => {
        const results = [];
        for (const own of [host, second]) {
          results.push(await us.talk({ host: FAR[family], localAddress: own[family] }));
          results.push(await them.talk({ host: own[family], localAddress: FAR[family] }));
        }
        return [...new Set(results)].join();
      });
    },
  },
  {
    name: 'A routing rule for a protocol and port',
    expected: 'ok',
    async run(world) {
      const { host, peer } = await world.pair();
      const selector = world.kind === 'udp' ? `ipproto udp dport ${UDP_PORT}` : 'ipproto tcp dport 7000';
      ipBoth(peer, (family) => `address add ${FAR[family]} dev lo`);
      ipBoth(host, (family) => `route add ${FAR[family]} via ${peer[family]} table 5`);
      ipBoth(host, () => `rule add ${selector} table 5`);
      sysctl(peer, 'ipv4/conf/all/arp_ignore', 1);
      const { us } = await world.programs(host, peer);
      return inBothFamilies((family) => us.talk({ host: FAR[family] }));
    },
  },
  {
    name: 'A tunnel',
    expected: 'ok',
    async run(world) {
      const { host, peer } = await world.pair();
      const [inner, innerPeer] = [
        [host, peer],
        [peer, host],
      ].map(([own, other], index) => {
        const addresses = { v4: `10.99.0.${index + 1}`, v6: `fd99::${index + 1}` };
        sh(
          own,
          `ip link add tunnel type vxlan id 1 remote ${other.v4} dstport 4789 dev veth0
          echo 0 > /proc/sys/net/ipv6/conf/tunnel/accept_dad
          ip address add ${addresses.v4}/24 dev tunnel
          ip address add ${addresses.v6}/64 dev tunnel nodad
          ip link set tunnel up`,
        );
        return addresses;
      });
      const { us, them } = await world.programs(host, peer);
      return bothWays(us, them, inner, innerPeer);
    },
  },
  {
    name: 'An address that only a `local` route makes ours',
    expected: 'ok',
    async run(world) {
      const { host, peer } = await world.pair();
      sh(host, 'ip route add local 10.88.0.0/24 dev lo; ip route add local fd88::/64 dev lo');
      routeAllVia(peer, host);
      const { them } = await world.programs(host, peer);
      return inBothFamilies((family) => them.talk({ host: FAR[family] }));
    },
  },
  {
    name: 'A router, with `ip_nonlocal_bind`',
    expected: { forwarded: 'ok', accepted: [] },
    async run(world) {
      const { host, peer } = await world.pair();
      const [inside, far] = host.namespace.link(await world.namespace(), 1);
      forward(host);
      for (const family of ['ipv4', 'ipv6']) sysctl(host, `${family}/ip_nonlocal_bind`, 1);
      routeAllVia(peer, host);
      routeAllVia(far, inside);
      const [{ us, them }] = await Promise.all([world.programs(host, peer), world.peerProgram(far)]);
      const forwarded = await inBothFamilies((family) => them.talk({ host: far[family] }));
      expect((await us.stats())?.segmentsIn ?? 0).toBe(0);
      return { forwarded, accepted: await us.accepted() };
    },
  },
  {
    name: 'The same link-local addresses on two links',
    expected: {
      listening: ['fe80::1%veth0', 'fe80::1%veth1', 'EINVAL'],
      talks: ['ok', 'ok', 'ok', 'ECONNREFUSED', 'ok'],
      client: { localAddress: 'fe80::1%veth1', remoteAddress: 'fe80::2%veth1' },
      accepted: ['fe80::1%veth0 fe80::2%veth0', `fe80::1%veth0 fd77:1::2`],
    },
    async run(world) {
      const { host, peer } = await world.pair();
      host.namespace.link(peer.namespace, 1);
      for (const [index, end] of [host, peer].entries())
        for (const device of ['veth0', 'veth1'])
          sh(
            end,
            `ip address flush dev ${device} scope link; ip address add fe80::${index + 1}/64 dev ${device} nodad`,
          );
      const us = world.program(host);
      const them = await world.peerProgram(peer);
      await us.listen({ port: 7000, host: 'fe80::1%veth0' });
      const listening = [];
      for (const zone of ['%veth0', '%veth1', ''])
        listening.push(await us.listen({ port: zone ? 7001 : 7002, host: `fe80::1${zone}` }));
      const talks = [await us.talk({ host: 'fe80::2%veth0' }), await us.talk({ host: 'fe80::2%veth1' })];
      const { localAddress, remoteAddress } = await us.ends('last');
      talks.push(await them.talk({ host: 'fe80::1%veth0' }), await them.talk({ host: 'fe80::1%veth1' }));
      talks.push(await them.talk({ host: 'fe80::1%veth0', localAddress: peer.v6 }));
      const accepted = (await us.accepted()).map((each) => `${each.localAddress} ${each.remoteAddress}`);
      return { listening, talks, client: { localAddress, remoteAddress }, accepted };
    },
  },
  {
    name: 'A port range, with reserved ports',
    expected: { outcomes: ['ok'], ports: [45_000, 45_002, 45_008, 45_009] },
    async run(world) {
      const { host, peer } = await world.pair();
      sysctl(host, 'ipv4/ip_local_port_range', '45000 45009');
      sysctl(host, 'ipv4/ip_local_reserved_ports', '45001,45003-45007');
      const { us } = await world.programs(host, peer);
      return inBothFamilies(async (family) => {
        const outcomes = await us.connectAll(Array(4).fill({ host: peer[family] }));
        const ports = await Promise.all([0, 1, 2, 3].map(async (name) => (await us.ends(name)).localPort));
        expect(await us.connect('fifth', { host: peer[family] })).toBe('EADDRNOTAVAIL');
        return { outcomes, ports: ports.sort() };
      });
    },
  },
  {
    name: 'Absent neighbours',
    expected: { absent: ['EHOSTUNREACH'], healthy: 'ok' },
    async run(world) {
      const { host, peer } = await world.pair();
      for (const family of ['ipv4', 'ipv6']) sysctl(host, `${family}/neigh/veth0/retrans_time_ms`, 150);
      const { us } = await world.programs(host, peer);
      await us.talk({ host: peer.v4 });
      const absent = us.connectAll([{ host: '10.77.0.99' }, { host: 'fd77:1::99' }]);
      return { healthy: await us.echo('last'), absent: await absent };
    },
  },
];

const merging = [
  {
    name: 'Receive offload that makes lists (`rx-gro-list`)',
    expected: { talks: 'ok', badChecksums: 0 },
    async run(world) {
      const { host, peer } = await world.pair();
      // Sending in bursts, with checksums made by the peer itself, gives the receiver something to merge and verify.
      sh(host, 'ethtool -K veth0 gro on rx-gro-list on > /dev/null');
      sh(
        host,
        `unshare -m sh -c 'mount -t sysfs sysfs /sys; echo 50000 > /sys/class/net/veth0/gro_flush_timeout'`,
      );
      sh(peer, 'ethtool -K veth0 tx off tso off > /dev/null');
      const { us, them } = await world.programs(host, peer);
      const talks = await bothWays(us, them, host, peer);
      return { talks, badChecksums: (await us.stats())?.drops.badChecksum ?? 0 };
    },
  },
  {
    name: 'Packets above 64 KiB (BIG TCP)',
    expected: 'ok',
    async run(world) {
      const { host, peer } = await world.pair();
      expect(await once(peer.namespace.spawn([...ALLOW_BIG_TCP, 'veth0', '400000']), 'exit')).toEqual([
        0,
        null,
      ]);
      nft(
        host,
        'table inet t { chain c { type filter hook input priority 0; meta length > 70000 counter; }; }',
      );
      const { us, them } = await world.programs(host, peer);
      return inBothFamilies(async (family) => {
        const before = counted(host, 'length');
        await them.connect('big', { host: host[family] });
        const result = await them.echo('big', 20e6);
        expect(counted(host, 'length') > before).toBe(world.kind !== 'udp');
        // The first batch that does not fit is lost, and makes the link read into larger buffers.
        expect((await us.stats())?.drops.truncated ?? 0).toBeLessThanOrEqual(8);
        return result;
      });
    },
  },
  {
    name: 'A router that fragments',
    expected: 'ok',
    async run(world) {
      const { host, peer: router } = await world.pair();
      const [outside, far] = router.namespace.link(await world.namespace(), 1);
      forward(router);
      routeAllVia(host, router);
      routeAllVia(far, outside);
      sh(router, 'ip route replace 10.77.0.0/24 dev veth0 mtu lock 1400');
      sysctl(far, 'ipv4/ip_no_pmtu_disc', 1);
      const { us, them } = await world.programs(host, far);
      return bothWays(us, them, host, far);
    },
  },
];

const changes = [
  {
    name: 'The interface is made anew',
    expected: { without: 'ENETUNREACH', old: 'ok', fresh: 'ok' },
    async run(world) {
      const { host, peer } = await world.pair();
      const { us, them } = await world.programs(host, peer);
      await inBothFamilies((family) => us.connect(family, { host: peer[family] }));
      sh(host, 'ip link delete veth0');
      const echoes = Promise.all([us.echo('v4'), us.echo('v6')]);
      const without = await us.talk({ host: peer.v4 });
      host.namespace.link(peer.namespace);
      return { without, old: [...new Set(await echoes)].join(), fresh: await bothWays(us, them, host, peer) };
    },
  },
  {
    name: 'An address is replaced',
    expected: { talks: 'ok', isNewSource: true, fromOld: 'EADDRNOTAVAIL' },
    async run(world) {
      const { host, peer } = await world.pair();
      const { us, them } = await world.programs(host, peer);
      await bothWays(us, them, host, peer);
      const next = { v4: '10.77.0.9', v6: 'fd77:1::9' };
      sh(host, `ip address flush dev veth0 scope global; ip address add ${next.v4}/24 dev veth0`);
      sh(host, `ip address add ${next.v6}/64 dev veth0 nodad`);
      const talks = await bothWays(us, them, next, peer);
      return inBothFamilies(async (family) => {
        await us.connect('new', { host: peer[family] });
        const isNewSource = (await us.ends('new')).localAddress === next[family];
        return {
          talks,
          isNewSource,
          fromOld: await us.talk({ host: peer[family], localAddress: host[family] }),
        };
      });
    },
  },
  ...[
    ["The interface's MTU is lowered", () => 'link set veth0 mtu 1400'],
    ["A route's MTU is lowered", (address) => `route add ${address} dev veth0 mtu 1400`],
  ].map(([name, change]) => ({
    name,
    expected: 'ok',
    async run(world) {
      const { host, peer } = await world.pair();
      const { us } = await world.programs(host, peer);
      await inBothFamilies(
        async (family) => (await us.connect(family, { host: peer[family] })) && us.echo(family),
      );
      ipBoth(host, (family) => change(peer[family]));
      // The peer is told too, as it would otherwise lose its own segments to the interface.
      ipBoth(peer, (family) => change(host[family]));
      return inBothFamilies(async (family) => {
        const result = await us.echo(family);
        const below = (family === 'v4' ? 40 : 60) + (world.kind === 'udp' ? 8 : 0);
        // A guess after timeouts would give a smaller size.
        if (KINDS[world.kind] !== 'linux') expect((await us.info(family)).mss).toBe(1400 - below);
        return result;
      });
    },
  })),
];

export const SET_UPS = [...plain, ...firewalls, ...routes, ...merging, ...changes];
