// Options from senders that we did not write: curl on the kernel's TCP, with Scapy adding options on the path.
import { once } from 'node:events';
import path from 'node:path';
import { sh, sysctl, UDP_PORT, World } from '../hosts/world';
import { scratchFolder, tshark } from '../support/decoders';
import { makeIdentity } from '../support/identity';
import { setOffloads } from '../support/namespaces';
import { run, start } from '../support/remote';

const scratch = scratchFolder();
const identity = makeIdentity(scratch('key'), scratch('cert'));
const world = new World('raw');
const HOSTS = { v4: '10.77.0.9', v6: 'fd77:1::9' };
let client;
let server;
let device;

beforeAll(async () => {
  const ends = await world.pair();
  client = ends.host;
  const [middle, far] = ends.peer.namespace.link(await world.namespace(), 1);
  server = far;
  sh(middle, 'ip address flush dev veth0; ip address flush dev veth1');
  sh(
    server,
    `ip address flush dev veth1 scope global; ip address add ${HOSTS.v4}/24 dev veth1; ip address add ${HOSTS.v6}/64 dev veth1 nodad`,
  );
  // The client's segments must have room for what is added, in the packet and in the header.
  sh(client, 'ip link set veth0 mtu 1400');
  for (const end of [client, server]) setOffloads(end, false);
  device = middle.namespace.spawn(['/usr/bin/python3', path.join(__dirname, 'path.py'), 'veth0', 'veth1']);

  const serve = ({ web, ready }, { identity, trust }) => {
    const { traceContext } = require('widetcp/options');
    const answer = (request, response) => {
      const { remoteAddress, remotePort } = request.socket;
      response.end(
        `${JSON.stringify({ remoteAddress, remotePort, traces: web.optionsOf(request).flatMap((option) => traceContext.decode(option) ?? []) })}\n`,
      );
    };
    const clientAddress = { format: 'toa', trust };
    web.serve(require('node:http').createServer(answer), { clientAddress }).listen(80);
    web
      .serve(require('node:https').createServer(identity, answer), { clientAddress })
      .listen(443, () => ready());
  };
  await start(server.namespace, serve, { identity, trust: [client.v4, client.v6] }).ready;
});

afterAll(() => world.close());

async function curl(rule, ...urls) {
  device.stdin.write(`${JSON.stringify(rule)}\n`);
  await once(device.stdout, 'data');
  return sh(client, `curl -sSkg --max-time 20 ${urls.join(' ')}`)
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
}

describe.each(['http', 'https'])('over %s', (scheme) => {
  test.each(['syn', 'ack', 'data'])('TOA on the first %s names the client', async (where) => {
    expect(await curl({ where, options: ['fe08c000cb007107'] }, `${scheme}://${HOSTS.v4}/`)).toMatchObject([
      { remoteAddress: '::ffff:203.0.113.7', remotePort: 49152 },
    ]);
    expect(
      await curl(
        { where, options: ['fe1401bb20010db8000000000000000000000007'] },
        `${scheme}://[${HOSTS.v6}]/`,
      ),
    ).toMatchObject([{ remoteAddress: '2001:db8::7', remotePort: 443 }]);
  });
});

test('each request on a connection gets the trace context that came with it', async () => {
  const traces = [1, 2, 3].map((digit) => ({
    traceId: String(digit).repeat(32),
    spanId: 'ab'.repeat(8),
    flags: digit % 2,
  }));
  const options = traces.map(({ traceId, spanId, flags }) =>
    flags ? `191a${traceId}${spanId}` : `191b${traceId}${spanId}00`,
  );
  const answers = await curl({ where: 'data', options }, ...Array(4).fill(`http://${HOSTS.v4}/`));
  expect(answers.map((answer) => answer.traces)).toEqual([...traces.map((trace) => [trace]), []]);
  expect(new Set(answers.map(({ remotePort }) => remotePort)).size).toBe(1);
});

describe('peerSyn', () => {
  async function listen(end, link, capture?) {
    const task = async ({ open, acceptOne }, { link, capture }) => {
      const show = ({ window, ttl, flags, dontFragment, rawOptions, options }) => ({
        window,
        ttl,
        flags,
        dontFragment,
        raw: rawOptions.toString('hex'),
        kinds: options.map(({ kind }) => kind),
      });
      let filtered;
      const stack = open({ link, capture });
      const socket = await acceptOne(stack, { filterSyn: (syn) => (filtered = show(syn)) }, { port: 7000 });
      await stack.close();
      return [filtered, show(socket.peerSyn)];
    };
    const started = start(end.namespace, task, { link, capture });
    await started.ready;
    return started;
  }

  test.each([
    ['raw', 'v4'],
    ['raw', 'v6'],
    ['packet', 'v4'],
    ['packet', 'v6'],
  ])('on the %s link, over %s, has what tshark reads in Linux’s SYN', async (type, family) => {
    const { host, peer } = await world.pair();
    sysctl(peer, 'ipv4/ip_default_ttl', 77);
    sysctl(peer, 'ipv6/conf/veth0/hop_limit', 77);
    sysctl(peer, 'ipv4/tcp_ecn', 1);
    const { result } = await listen(
      host,
      type === 'raw' ? { type } : { type, interface: 'veth0' },
      scratch('syn.pcapng'),
    );
    await run(
      peer.namespace,
      ({ net, once }, host) => once(net.connect(7000, host).end(), 'close').catch(() => {}),
      host[family],
    );
    const seen = await result;
    const [[window, raw]] = tshark(scratch('syn.pcapng'), 'tcp.flags == 0xc2', [
      'tcp.window_size_value',
      'tcp.options',
    ]);
    const expected = {
      window: Number(window),
      ttl: 77,
      flags: 0xc2,
      dontFragment: family === 'v4',
      raw,
      kinds: [2, 4, 8, 3],
    };
    expect([seen, raw.length]).toEqual([[expected, expected], 40]);
  });

  test.each(['v4', 'v6'])(
    'on the UDP link, over %s, has the datagram’s hop limit, and a client has the SYN/ACK',
    async (family) => {
      const { host, peer } = await world.pair();
      const link = { type: 'udp', port: UDP_PORT };
      const { result } = await listen(host, link);
      const connect = async ({ open, once }, { link, host }) => {
        const socket = open({ link })
          .connect(7000, host)
          .on('error', () => {});
        const before = socket.peerSyn;
        await once(socket, 'connect');
        return [before, socket.peerSyn.flags];
      };
      expect(await run(peer.namespace, connect, { link, host: host[family] })).toEqual([null, 0x12]);
      expect((await result)[1]).toMatchObject({ ttl: 64, flags: 2, window: 65535 });
    },
  );
});
