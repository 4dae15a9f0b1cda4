// What a link owes to the hosts and NATs around it, beyond what node:net can be compared with.
import { scapy } from '../support/decoders';
import { addContainer, counted, KINDS, nft, sh, sysctl, UDP_PORT, until, World } from './world';

let world;

async function pairFor(kind) {
  world = new World(kind);
  return world.pair();
}

afterEach(() => world.close());

test.each(['raw', 'udp'])('on the %s link, absent neighbours do not fill the send queue', async (kind) => {
  const { host, peer } = await pairFor(kind);
  // The kernel would keep every SYN until ARP gives up, and each is charged to the link's socket.
  sysctl(host, 'ipv4/neigh/veth0/unres_qlen_bytes', 1e8);
  sysctl(host, 'ipv4/neigh/veth0/retrans_time_ms', 500);
  const { us } = await world.programs(host, peer);
  await us.talk({ host: peer.v4 });
  await us.flood(Array.from({ length: 12_000 }, (_, index) => ({ host: `10.77.0.${100 + (index % 20)}` })));
  expect(await us.echo('last')).toBe('ok');
  expect(await us.flooded()).toEqual(['EHOSTUNREACH']);
  const { drops } = await us.stats();
  expect([drops.sendQueueFull, drops.neighbourUnresolved > 0]).toEqual([undefined, true]);
});

test('the UDP link keeps an idle connection alive behind masquerade, unless told not to', async () => {
  const { host, peer } = await pairFor('udp');
  const container = await addContainer(world, host);
  for (const name of ['timeout', 'timeout_stream']) sysctl(host, `netfilter/nf_conntrack_udp_${name}`, 2);
  const clients = [];
  for (const [index, natKeepAlive] of [200, 0].entries()) {
    const peerPort = UDP_PORT + 1 + index;
    const server = world.program(peer, { kind: { link: { type: 'udp', port: peerPort, natKeepAlive: 0 } } });
    const client = world.program(container, { kind: { link: { type: 'udp', peerPort, natKeepAlive } } });
    await server.listen({ port: 7000 });
    expect(await client.talk({ host: peer.v4 })).toBe('ok');
    clients.push({ server, client });
  }
  await until(() => !sh(host, 'cat /proc/net/nf_conntrack').includes(`dport=${UDP_PORT + 2} `));
  const heard = clients.map(async ({ server, client }, index) => {
    const news = client.hear('last', index === 0 ? 20_000 : 300);
    await client.stats();
    await server.push();
    return news;
  });
  expect(await Promise.all(heard)).toEqual(['news', 'silence']);
});

test('the packet link finds a neighbour past an output rule, or names what stops it', async () => {
  const { host, peer } = await pairFor('packet');
  await world.peerProgram(peer);
  nft(host, 'table inet t { chain c { type filter hook output priority 0; meta l4proto tcp drop; }; }');
  expect(await world.program(host, { onlyNetRaw: true }).talk({ host: peer.v4 })).toBe('EPERM');
  const us = world.program(host);
  expect([await us.talk({ host: peer.v4 }), await us.talk({ host: peer.v6 })]).toEqual(['ok', 'ok']);
});

test('the packet link follows a device that leaves and comes back unseen, with the same index', async () => {
  const { host, peer } = await pairFor('packet');
  const { us, them } = await world.programs(host, peer);
  const away = await world.namespace();
  await us.blockOn(
    `ip link set veth0 netns ${away.pid} && nsenter -t ${away.pid} -n ip link set veth0 netns ${host.namespace.pid} &&
    ip address add ${host.v4}/24 dev veth0 && ip link set veth0 up`,
  );
  expect(await them.talk({ host: host.v4 })).toBe('ok');
});

test('a shared port serves local clients, and an interface that is made anew', async () => {
  const { host, peer } = await pairFor('packet');
  const servers = [world.program(host), world.program(host)];
  for (const server of servers) await server.listen({ port: 7000, reusePort: true });
  const [local, remote] = [host, peer].map((end) => world.program(end, { kind: KINDS['node:net'] }));
  expect([await local.talk({ host: '::1' }), await local.talk({ host: host.v4 })]).toEqual(['ok', 'ok']);
  sh(host, 'ip link delete veth0');
  // A call is answered only after the program has read the news.
  for (const server of servers) await server.connect('probe', { host: peer.v4 });
  host.namespace.link(peer.namespace);
  for (const server of servers) await server.connect('probe', { host: peer.v4 });
  expect(await remote.connectAll(Array(40).fill({ host: host.v4 }))).toEqual(['ok']);
  const counts = () => Promise.all(servers.map(async (server) => (await server.accepted()).length));
  await until(async () => (await counts()).reduce((sum, count) => sum + count) === 42);
  expect(Math.min(...(await counts()))).toBeGreaterThan(2);
});

test.each(['raw', 'packet'])('the %s link takes IPv6 extension headers and fragments', async (kind) => {
  const { host, peer } = await pairFor(kind);
  await world.program(host).listen({ port: 7000 });
  nft(
    peer,
    `table inet t { chain c { type filter hook input priority 0
      tcp dport 1 tcp flags syn,ack counter drop
      tcp dport 2 tcp flags syn,ack counter drop
    }; }`,
  );
  const packets = scapy(`
ip = IPv6(src='${peer.v6}', dst='${host.v6}')
syn = lambda port: TCP(sport=port, dport=7000, flags='S')
options = IPv6ExtHdrDestOpt(options=[PadN(optdata=bytes(2)), HBHOptUnknown(otype=30, optdata=bytes(20))])
packets = [ip / IPv6ExtHdrHopByHop() / options / syn(1)] + fragment6(ip / IPv6ExtHdrFragment() / syn(2) / bytes(2000), 1280)
result = [bytes(packet).hex() for packet in packets]`);
  const sender = `import socket, sys; [socket.socket(10, 3, 255).sendto(bytes.fromhex(p), ("${host.v6}", 0)) for p in sys.argv[1:]]`;
  const answered = () => [1, 2].map((port) => counted(peer, `dport ${port}`) > 0);
  // The packet link loses the first fragments that it sees, so they are sent again, as TCP would.
  await until(() => {
    sh(peer, `/usr/bin/python3 -c '${sender}' ${packets.join(' ')}`);
    return answered()[1];
  });
  expect(answered()).toEqual([true, true]);
});
