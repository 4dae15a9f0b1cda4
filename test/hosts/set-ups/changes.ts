import { inBothFamilies, ipBoth, KINDS, sh } from '../world';
import { bothWays } from './common';

export const changes = [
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
