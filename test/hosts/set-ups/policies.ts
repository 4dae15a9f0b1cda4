import { addContainer, addFirewall, inBothFamilies, nft, sh } from '../world';
import { bothWays, SILENCE, talksAfter } from './common';

export const policies = [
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

  {
    name: 'Source NAT of our own connections, and a firewall that rejects',
    expected: 'ok',
    async run(world) {
      const { host, peer } = await world.pair();
      addFirewall(host, 'meta l4proto tcp reject with tcp reset');
      nft(
        host,
        'table inet nat { chain c { type nat hook postrouting priority 100; meta l4proto { tcp, udp } masquerade to :2000-2999; }; }',
      );
      const { us, them } = await world.programs(host, peer);
      return bothWays(us, them, host, peer);
    },
  },
  {
    name: 'An inbound IPsec policy that appears after root has been given up',
    expected: { before: 'ok', isHeard: false, after: 'silence' },
    packet: { before: 'ok', isHeard: false, after: 'ERR_IPSEC_POLICY' },
    async run(world) {
      const { host, peer } = await world.pair();
      const { us, them } = await world.programs(host, peer);
      await us.dropPrivileges();
      return inBothFamilies(async (family) => {
        const before = await us.talk({ host: peer[family] });
        sh(host, `ip xfrm policy add src ${peer[family]} dst ${host[family]} dir in tmpl proto esp`);
        const heard = us.hear('last', SILENCE);
        await us.stats();
        await them.push();
        return { before, isHeard: (await heard) === 'news', after: await us.echo('last', 1, SILENCE) };
      });
    },
  },
  {
    name: 'Loopback, under an IPsec policy for every peer',
    expected: 'ok',
    async run(world) {
      const { host } = await world.pair();
      sh(host, 'ip xfrm policy add dst 0.0.0.0/0 proto tcp dport 7000 dir out tmpl proto esp');
      const us = world.program(host);
      await us.listen({ port: 7000 });
      return inBothFamilies((family) => us.talk({ host: family === 'v4' ? '127.0.0.1' : '::1' }));
    },
  },
];
