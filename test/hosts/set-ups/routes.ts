import { counted, forward, inBothFamilies, ipBoth, nft, routeAllVia, sh, sysctl, UDP_PORT } from '../world';
import { bothWays, FAR } from './common';

export const routes = [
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

  {
    name: 'A rule for a port, to a gateway that only `onlink` reaches',
    expected: 'ok',
    raw: 'ERR_ROUTING_RULE',
    packet: 'ERR_ROUTING_RULE',
    async run(world) {
      const { host, peer } = await world.pair();
      const gateway = { v4: '10.66.0.1', v6: 'fd66::1' };
      const selector = world.kind === 'udp' ? `ipproto udp dport ${UDP_PORT}` : 'ipproto tcp dport 7000';
      sh(peer, `ip address add ${gateway.v4} dev veth0; ip address add ${gateway.v6} dev veth0 nodad`);
      ipBoth(peer, (family) => `address add ${FAR[family]} dev lo`);
      ipBoth(host, (family) => `route add ${FAR[family]} via ${gateway[family]} dev veth0 onlink table 5`);
      ipBoth(host, () => `rule add ${selector} table 5`);
      const { us } = await world.programs(host, peer);
      return inBothFamilies((family) => us.talk({ host: FAR[family] }));
    },
  },
  {
    name: "An MTU for IPv6 below the interface's",
    expected: { talks: 'ok', longer: 0 },
    async run(world) {
      const { host, peer } = await world.pair();
      sysctl(host, 'ipv6/conf/veth0/mtu', 1280);
      sh(host, 'ethtool -K veth0 tso off gso off tx-udp-segmentation off > /dev/null');
      nft(
        peer,
        'table ip6 t { chain c { type filter hook input priority 0; meta length > 1280 counter; }; }',
      );
      const { us } = await world.programs(host, peer);
      return { talks: await us.talk({ host: peer.v6 }), longer: counted(peer, 'length') };
    },
  },
];
