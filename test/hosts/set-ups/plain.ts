import { addFirewall, UDP_PORT } from '../world';
import { talksAfter } from './common';

export const plain = [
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
