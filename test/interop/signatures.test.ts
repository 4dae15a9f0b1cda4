// MD5 signatures against the kernel's TCP_MD5SIG and against BIRD, and TCP-AO over each real link.
import { once } from 'node:events';
import fs from 'node:fs';
import path from 'node:path';
import { createInterface } from 'node:readline';
import { scratchFolder } from '../support/decoders';
import { setLoss, vethPair } from '../support/namespaces';
import { run, start } from '../support/remote';

const scratch = scratchFolder();
const KEY = 'correct horse';
const LENGTH = 1 << 20;
let ours;
let theirs;
let nextPort = 7000;

beforeAll(async () => {
  [ours, theirs] = await vethPair();
});

afterAll(() => {
  for (const { namespace } of [ours, theirs]) namespace.close();
});

/** Sends noise, and reports whether it all came back. It listens unless it has a `host`. */
async function sendNoise(
  { open, acceptOne, exchange, digest, noise },
  { link, options, host, port, length },
) {
  const stack = open({ link });
  const socket = host
    ? stack.connect({ ...options, host, port, allowHalfOpen: true })
    : await acceptOne(stack, options, { port });
  const { error, digest: got } = await exchange(socket, length, 1);
  const drops = Object.keys(stack.stats().drops).filter((reason) => /Signature|KeyId/.test(reason));
  await stack.close();
  return { error, isIntact: got === digest(noise(length, 1)), drops };
}

const INTACT = { isIntact: true, drops: [] };

function kernelPeer(role, family, port, key = KEY) {
  const script = path.join(__dirname, 'md5-peer.py');
  return theirs.namespace.spawn([
    '/usr/bin/python3',
    script,
    role,
    theirs[family],
    ours[family],
    `${port}`,
    key,
  ]);
}

const kernelDrops = () =>
  theirs.namespace
    .sh(`nstat -asz | awk '/TCPMD5(Failure|NotFound|Unexpected)/ { n += $2 } END { print n }'`)
    .trim();

describe.each([
  ['raw', 'v4', 0],
  ['raw', 'v6', 0],
  ['packet', 'v4', 0],
  ['raw', 'v4', 0.01],
])('MD5 with Linux on the %s link, over %s, with a loss of %p', (type, family, loss) => {
  const link = type === 'packet' ? { type, interface: 'veth0' } : { type };
  const job = { link, options: { md5Key: KEY }, length: LENGTH };

  beforeAll(() => {
    for (const end of [ours, theirs]) setLoss(end, loss);
  });

  afterAll(() => {
    for (const end of [ours, theirs]) setLoss(end, 0);
  });

  test('as the client', async () => {
    const port = nextPort++;
    await once(kernelPeer('listen', family, port).stdout, 'data');
    expect(await run(ours.namespace, sendNoise, { ...job, host: theirs[family], port })).toEqual(INTACT);
    expect(kernelDrops()).toBe('0');
  });

  test('as the server', async () => {
    const port = nextPort++;
    const server = start(ours.namespace, sendNoise, { ...job, port });
    await server.ready;
    kernelPeer('connect', family, port);
    expect(await server.result).toEqual(INTACT);
    expect(kernelDrops()).toBe('0');
  });
});

test.each([
  ['raw', 'aes-128-cmac-96'],
  ['udp', 'hmac-sha-1-96'],
])('TCP-AO and EDO on the %s link, with %s', async (type, algorithm) => {
  const port = nextPort++;
  const keys = [{ sendId: 1, recvId: 1, secret: KEY, algorithm }];
  const options = { tcpAo: { keys }, optionSpace: 'edo', requireOptionSpace: true };
  const link = type === 'udp' ? { type, port: 9000, peerPort: 9000 } : { type };
  const job = { link, options, port, length: LENGTH };
  const server = start(ours.namespace, sendNoise, job);
  await server.ready;
  const results = await Promise.all([
    run(theirs.namespace, sendNoise, { ...job, host: ours.v4 }),
    server.result,
  ]);
  expect(results).toEqual([INTACT, INTACT]);
});

test('examples/bgp.js brings up a signed session with BIRD, and learns its routes', async () => {
  const [config, control] = [scratch('bird.conf'), scratch('bird.ctl')];
  fs.writeFileSync(
    config,
    `router id ${theirs.v4};
    debug protocols { states, events };
    log stderr all;
    protocol device {}
    protocol static { ipv4; route 198.51.100.0/24 blackhole; }
    protocol bgp peer {
      local ${theirs.v4} as 64500; neighbor ${ours.v4} as 64501; password "${KEY}"; passive; connect delay time 1;
      ipv4 { import none; export all; };
    }`,
  );
  const bird = theirs.namespace.spawn(['bird', '-d', '-c', config, '-s', control]);
  for await (const line of createInterface(bird.stderr)) if (/peer: Started/.test(line)) break;
  bird.stderr.resume();
  const example = path.join(__dirname, '../../examples/bgp.js');
  const child = ours.namespace.spawn([
    'env',
    `BGP_PASSWORD=${KEY}`,
    process.execPath,
    example,
    theirs.v4,
    '64501',
  ]);
  const lines = [];
  for await (const line of createInterface(child.stdout)) if (lines.push(line) === 2) break;
  expect(lines).toEqual(['The peer is AS 64500', 'Route 198.51.100.0/24']);
  expect(theirs.namespace.sh(`birdc -s ${control} show protocols peer`)).toMatch(/Established/);
});
