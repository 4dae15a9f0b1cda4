// Hosts whose kernel hands over more, or less, than a segment.
import { once } from 'node:events';
import { ALLOW_BIG_TCP } from '../system-calls';
import { counted, forward, inBothFamilies, nft, routeAllVia, sh, sysctl } from '../world';
import { bothWays } from './common';

export const merging = [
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
        expect((await us.stats())?.drops.truncated ?? 0).toBeLessThanOrEqual(64);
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
