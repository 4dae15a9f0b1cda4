// RFC 4821's probes, through a Linux router that drops large packets and sends no ICMP.
import { Namespace, setOffloads } from '../support/namespaces';
import { run, start } from '../support/remote';

let namespaces;

afterEach(() => {
  for (const namespace of namespaces) namespace.close();
});

async function serve({ net, acceptOne, record, digest }, host) {
  const got = await record(await acceptOne(net, { allowHalfOpen: false }, { host, port: 7000 })).closed;
  return digest(got.data);
}

/** Writes 40,000 bytes every 50 ms, until the MSS has been `wanted` for two seconds or half a minute has passed. */
async function dial({ open, once, noise, digest }, { host, link, wanted }) {
  const tcp = open({ link });
  const socket = tcp.connect({ host, port: 7000 }).resume();
  await once(socket, 'connect');
  const chunks = [];
  const sizes = new Set();
  for (let steady = 0; steady < 40 && chunks.length < 600; ) {
    chunks.push(noise(40_000, chunks.length));
    socket.write(chunks.at(-1));
    await new Promise((resolve) => setTimeout(resolve, 50));
    sizes.add(socket.info().mss);
    steady = socket.info().mss === wanted ? steady + 1 : 0;
  }
  await once(socket.end(), 'close');
  await tcp.close();
  return { sizes: [...sizes], digest: digest(Buffer.concat(chunks)) };
}

test.each([
  ['raw', 'v4', 40],
  ['packet', 'v6', 60],
])('on the %s link over %s, a guess of 1,280 rises to 1,400', async (type, family, headerBytes) => {
  const router = await Namespace.create();
  namespaces = [router, await Namespace.create(router), await Namespace.create(router)];
  const [[nearGate, near], [farGate, far]] = [0, 1].map((subnet) =>
    router.link(namespaces[subnet + 1], subnet),
  );
  for (const [end, gate] of [
    [near, nearGate],
    [far, farGate],
  ]) {
    end.namespace.sh(`ip route add default via ${gate.v4}; ip -6 route add default via ${gate.v6}`);
    setOffloads(end, false);
  }
  router.sh(`
    echo 1 > /proc/sys/net/ipv4/ip_forward
    echo 1 > /proc/sys/net/ipv6/conf/all/forwarding
    nft 'add table inet hole
      add chain inet hole through { type filter hook forward priority 0; }
      add rule inet hole through meta length > 1400 drop'`);
  const server = start(far.namespace, serve, far[family]);
  await server.ready;
  const link = type === 'packet' ? { type, interface: near.device } : { type };
  const { sizes, digest } = await run(near.namespace, dial, {
    host: far[family],
    link,
    wanted: 1400 - headerBytes,
  });
  const mtus = sizes.map((mss) => mss + headerBytes);
  expect([mtus.slice(0, 2), mtus.at(-1)]).toEqual([[1500, 1280], 1400]);
  expect(await server.result).toBe(digest);
});
