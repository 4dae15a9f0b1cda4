// ECN against the kernel's own TCP and over UDP, with nftables as the congested router.
import { createHash } from 'node:crypto';
import { dissect, scratchFolder } from '../support/decoders';
import { setOffloads, vethPair } from '../support/namespaces';
import { run, start } from '../support/remote';
import { noise } from '../support/streams';

const LENGTH = 2 << 20;
const UDP_PORT = 6000;
const digests = [1, 2].map((seed) => createHash('sha256').update(noise(LENGTH, seed)).digest('hex'));
const scratch = scratchFolder();
let left;
let right;

beforeEach(async () => {
  [left, right] = await vethPair();
  for (const { namespace } of [left, right]) namespace.sh('echo 1 > /proc/sys/net/ipv4/tcp_ecn');
});

afterEach(() => {
  for (const { namespace } of [left, right]) namespace.close();
});

function onArrival({ namespace, device }, rules) {
  namespace.sh(`nft 'add table netdev marks
    add chain netdev marks in { type filter hook ingress device ${device} priority 0; }
    ${rules.map((rule) => `add rule netdev marks in ${rule}`).join('\n')}'`);
}

/** Marks one in ten of the ECN-capable packets that arrive, and returns a function that reads the counters. */
function congest(end, family, isUdp = false) {
  const ip = family === 'v4' ? 'ip' : 'ip6';
  const flag = (bit) =>
    isUdp ? `meta l4proto udp @th,${168 + bit},1 1` : `meta l4proto tcp @th,${104 + bit},1 1`;
  const notSyn = isUdp ? '@th,174,1 0' : '@th,110,1 0';
  const counted = {
    capableAcks: `${ip} ecn != not-ect meta length <= ${(family === 'v4' ? 52 : 72) + (isUdp ? 8 : 0)} counter`,
    marks: `${ip} ecn ect0 numgen inc mod 10 == 3 ${ip} ecn set ce counter`,
    cwr: `${flag(0)} ${notSyn} counter`,
    ece: `${flag(1)} ${notSyn} counter`,
  };
  onArrival(end, Object.values(counted));
  return () => {
    const counts = [...end.namespace.sh('nft list table netdev marks').matchAll(/packets (\d+)/g)];
    return Object.fromEntries(Object.keys(counted).map((name, index) => [name, Number(counts[index][1])]));
  };
}

async function serve({ open, acceptOne, exchange }, { kind, host, length, options }) {
  const tcp = open(kind);
  const result = await exchange(await acceptOne(tcp, options, { host, port: 7000 }), length, 1);
  await tcp.close?.();
  return result;
}

async function dial({ open, exchange }, { kind, host, length, options }) {
  const tcp = open(kind);
  const result = await exchange(
    tcp.connect({ host, port: 7000, allowHalfOpen: true, ...options }),
    length,
    2,
  );
  await tcp.close?.();
  return result;
}

/** The server is on the left. Returns the `info()` of each end that is ours. */
async function exchange(family, server, client) {
  const job = { host: left[family], length: LENGTH };
  const serving = start(left.namespace, serve, { ...job, ...server });
  await serving.ready;
  const results = [await run(right.namespace, dial, { ...job, ...client }), await serving.result];
  expect(results.map(({ digest }) => digest)).toEqual(digests);
  return results.flatMap(({ info }) => info ?? []);
}

/** Each end's data was marked, each echoed that, and each answered the other's echo. */
function expectSignals(counters) {
  for (const { capableAcks, marks, cwr, ece } of counters.map((read) => read())) {
    expect(capableAcks).toBe(0);
    expect(Math.min(marks, cwr, ece)).toBeGreaterThan(0);
  }
}

const LINUX = { kind: 'linux' };
const ours = (type, options, stack) => ({
  kind: { link: type === 'packet' ? { type, interface: left.device } : { type }, ...stack },
  options,
});

describe.each(['v4', 'v6'])('over %s', (family) => {
  describe.each(['raw', 'packet'])('on the %s link', (type) => {
    test.each([
      ['a server', () => [ours(type), LINUX]],
      ['a server with SYN cookies', () => [ours(type, { synCookies: 'always' }), LINUX]],
      ['a client', () => [LINUX, ours(type, { ecn: true })]],
    ])('%s and Linux both answer marks', async (_name, ends) => {
      const counters = [left, right].map((end) => congest(end, family));
      expect(await exchange(family, ...ends())).toMatchObject([{ ecn: true }]);
      expectSignals(counters);
    });
  });

  test.each([false, true])('so do two stacks on the UDP link, with reusePort: %p', async (reusePort) => {
    const counters = [left, right].map((end) => congest(end, family, true));
    const server = { kind: { link: { type: 'udp', port: UDP_PORT, reusePort } } };
    const client = { kind: { link: { type: 'udp', peerPort: UDP_PORT } }, options: { ecn: true } };
    expect(await exchange(family, server, client)).toMatchObject([{ ecn: true }, { ecn: true }]);
    expectSignals(counters);
  });
});

test('when the kernel cuts our bursts, each CWR is still on one segment', async () => {
  const capture = scratch('ecn.pcapng');
  setOffloads(right, false);
  const counters = [left, right].map((end) => congest(end, 'v4'));
  await exchange('v4', LINUX, ours('packet', { ecn: true }, { capture }));
  const sent = dissect(capture, 'tcp.dstport == 7000 && tcp.flags.cwr == 1 && tcp.len > 0', ['tcp.len']);
  expect(sent.every(([length]) => Number(length) <= 1448)).toBe(true);
  expect(counters[0]().cwr).toBe(sent.length);
  expect(dissect(capture, 'tcp.flags.ece == 1 && tcp.flags.syn == 0').length).toBeGreaterThan(0);
  expectSignals(counters);
});

test.each(['drop', 'reject with tcp reset'])('a firewall may %s on an ECN-setup SYN', async (verdict) => {
  left.namespace.sh(`nft 'add table inet wall
    add chain inet wall in { type filter hook input priority 0; }
    add rule inet wall in tcp flags & (syn | ecn | cwr) == syn | ecn | cwr ${verdict}'`);
  const [info] = await exchange('v4', LINUX, ours('raw', { ecn: true }));
  expect([info.ecn, Object.keys(info.declined)]).toEqual([false, ['ecn']]);
});

test('the ACK that announces a burst to connection tracking is not ECN-capable', async () => {
  right.namespace.sh(`nft 'add table inet wall
    add chain inet wall in { type filter hook input priority 0; }
    add rule inet wall in meta l4proto tcp ct state invalid reject with tcp reset'`);
  const counters = [left, right].map((end) => congest(end, 'v4'));
  await exchange('v4', LINUX, ours('packet', { ecn: true }));
  expectSignals(counters);
});
