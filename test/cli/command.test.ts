// `widetcp listen`, `connect`, `probe` and `doctor`, in network namespaces.
import { parseHex } from '../../lib/cli/values';
import { SCHEMES } from '../support/captures';
import { jsonLines, runCommand, startCommand } from '../support/command';
import { vethPair } from '../support/namespaces';
import { start } from '../support/remote';
import { noise } from '../support/streams';

const UNPRIVILEGED = [
  'setpriv',
  '--bounding-set',
  '-net_raw',
  '--inh-caps',
  '-net_raw',
  '--ambient-caps',
  '-net_raw',
];
let left;
let right;
let nextPort = 7000;

beforeAll(async () => {
  [left, right] = await vethPair();
});

afterAll(() => {
  for (const { namespace } of [left, right]) namespace.close();
});

async function listen(flags = [], input = '') {
  const port = nextPort++;
  const listener = startCommand(['listen', port, ...flags], { namespace: left.namespace, input });
  await listener.says(/listening/i);
  const client = (command, more = [], sent = '') =>
    runCommand([command, left.v4, port, ...more], { namespace: right.namespace, input: sent });
  return { ...listener, client };
}

test.each(['', 'listen', 'connect', 'probe', 'decode', 'doctor'])(
  'widetcp %s --help has examples',
  async (command) => {
    const { status, stdout } = await runCommand([command, '--help'].filter(Boolean));
    expect([status, stdout]).toEqual([0, expect.stringMatching(/Usage: widetcp.*Examples?:\n.*widetcp /s)]);
  },
);

test.each(['deadBEEF', '0xDEADBEEF', 'de ad be ef', 'DE:AD:BE:EF', ' 0xde 0Xad:beef '])(
  '%j is hex',
  (text) => {
    expect(parseHex(text).toString('hex')).toBe('deadbeef');
  },
);

test.each([
  ['lisen 80', 2, /Did you mean listen/],
  ['listen 70000', 2, /from 1 to 65535/],
  ['connect ::1 80 -o a001=abc', 2, /odd number of digits/],
  ['connect ::1 80 -o a001=zz', 2, /is not hex/],
  ['connect ::1 80 -o beef', 2, /needs an "="/],
  ['connect ::1 80 -s eod', 2, /list with commas from edo/],
  ['connect ::1 80 -o kind:8=00', 2, /--option must be .*not reserved/],
  [`connect ::1 80 -o a001=${'00'.repeat(99)}`, 2, /use --option-space edo/],
  ['connect ::1 80 -s tcpct --ttcp', 2, /ttcp.* cannot be offered with --option-space 'tcpct'/],
  ['connect ::1 80 --link packet', 2, /--interface/],
  ['connect ::1 80 -i nothing0', 2, /no such interface/],
  ['connect ::1 80 -w /nowhere/a.pcapng', 2, /cannot write the capture/],
  ['listen 80 -o kind:6=01', 2, /turn off the extension/],
  ['connect  80', 2, /host is empty/],
  ['listen 80 --trust everyone', 2, /--trust must be/],
  ['decode /nowhere/a.pcap', 2, /no such file/],
  ['connect 127.0.0.1 9', 1, /ECONNREFUSED/],
  ['listen 80 --host 192.0.2.1', 1, /EADDRNOTAVAIL/],
  ['probe 127.0.0.1 9 --link udp', 1, /Run "widetcp listen 9"/],
])('widetcp %s exits with %i and a message', async (line, status, message) => {
  const result = await runCommand(line.split(' '), { namespace: left.namespace });
  expect(result).toEqual({ status, stdout: '', stderr: expect.stringMatching(message) });
  expect(result.stderr).not.toMatch(/\n +at /);
});

test.each([...SCHEMES.map((scheme) => ['udp', scheme]), ['raw', 'edo'], ['packet', 'inner-space']])(
  'on the %s link with %s, a megabyte and options go each way',
  async (link, scheme) => {
    const flags = [
      '--link',
      link,
      ...(link === 'packet' ? ['-i', left.device] : []),
      '-s',
      scheme,
      '-o',
      `a001=${'0f'.repeat(200)}`,
    ];
    const listener = await listen(flags, noise(1e6, 1));
    const results = [await listener.client('connect', flags, noise(1e6, 2)), await listener.done];
    for (const [index, { status, stdout, stderr }] of results.entries()) {
      expect([status, stdout === noise(1e6, index + 1).toString('latin1')]).toEqual([0, true]);
      expect(stderr).toMatch(
        new RegExp(`with ${scheme}\n(.*\n)?Option at byte 0: a001=(0f){200}\nClosed: 1000000 bytes in`),
      );
    }
  },
);

test('--json gives events', async () => {
  const listener = await listen(['--json']);
  const flags = [
    '--json',
    '--syn-option',
    'kind:77=01',
    '--segment-option',
    '0xA002=02',
    '--send-echo',
    'ab:cd',
  ];
  const client = await listener.client('connect', flags, 'hi');
  expect(jsonLines(client.stdout)).toContainEqual({ event: 'echoReply', data: 'abcd' });
  expect(jsonLines((await listener.done).stdout)).toEqual(
    expect.arrayContaining([
      expect.objectContaining({
        event: 'connected',
        synOptions: expect.arrayContaining([{ kind: 77, data: '01' }]),
      }),
      { event: 'option', offset: 0, kind: 254, exid: 0xa002, data: '02' },
      { event: 'data', offset: 0, data: '6869' },
      { event: 'closed', bytesRead: 2, bytesWritten: 0 },
    ]),
  );
});

test('--keep-open serves clients in turn, until an interrupt', async () => {
  const listener = await listen(['-k'], '');
  for (const text of ['one ', '', 'two'])
    expect((await listener.client('connect', ['--ttcp'], text)).status).toBe(0);
  await listener.says(/one two/);
  listener.child.kill('SIGINT');
  expect(await listener.done).toMatchObject({ status: 130, stdout: 'one two' });
});

test('input that comes after the peer has finished is still sent', async () => {
  const listener = await listen([], null);
  const client = listener.client('connect');
  await listener.says(/Waiting for standard input/);
  listener.child.stdin.end('late');
  expect(await client).toMatchObject({ status: 0, stdout: 'late' });
});

describe('probe', () => {
  async function resultsOf(listener, ...flags) {
    const { stdout, stderr, status } = await listener.client('probe', ['--json', ...flags]);
    expect([status, stderr]).toEqual([0, expect.stringMatching(/Trying edo \(2 of 12\)/)]);
    const { trials, recommended } = JSON.parse(stdout);
    return { ...Object.fromEntries(trials.map(({ name, result }) => [name, result])), recommended };
  }

  /** The rule sees packets before either stack does. */
  async function behind(rule, work) {
    for (const { namespace, device } of [left, right])
      namespace.sh(`nft 'add table netdev box
        add chain netdev box in { type filter hook ingress device ${device} priority 0; }
        add rule netdev box in ${rule}'`);
    try {
      return await work();
    } finally {
      for (const { namespace } of [left, right]) namespace.sh('nft delete table netdev box');
    }
  }

  test('on a clear path everything works, and the listener then serves its client', async () => {
    const listener = await listen(['--trust', right.v4]);
    const { recommended, ...results } = await resultsOf(listener);
    expect([recommended, new Set(Object.values(results))]).toEqual(['edo', new Set(['works'])]);
    await listener.client('connect', [], 'after');
    expect(await listener.done).toMatchObject({ status: 0, stdout: 'after' });
  });

  test('what the listener has off falls back', async () => {
    const listener = await listen(['--link', 'udp', '-s', 'long-options', '--no-extensions']);
    expect(await resultsOf(listener, '--link', 'udp')).toMatchObject({
      edo: 'falls back',
      echo: 'falls back',
      recommended: 'long-options',
    });
  });

  test('a firewall that strips unknown options leaves Inner Space', async () => {
    const results = await behind('reset tcp option 254', async () => resultsOf(await listen()));
    expect(results).toMatchObject({
      options: 'stripped',
      edo: 'stripped',
      echo: 'stripped',
      echoCookie: 'stripped',
      'inner-space': 'works',
      recommended: 'inner-space',
    });
  });

  test('one that drops them blocks', async () => {
    const results = await behind('tcp option 253 exists drop', async () =>
      resultsOf(await listen(), '--timeout', '2'),
    );
    expect(results).toMatchObject({ tcpct: 'blocked', edo: 'works' });
  });

  test('a probe that was refused for its codepoints, or cut short, leaves the listener to its client', async () => {
    const listener = await listen();
    expect(await listener.client('probe', ['--codepoint', 'edo=kind:200'])).toMatchObject({
      status: 2,
      stderr: expect.stringMatching(/other codepoints/),
    });
    const probe = startCommand(['probe', left.v4, nextPort - 1], { namespace: right.namespace });
    await probe.says(/Trying tcpct/);
    probe.child.kill('SIGTERM');
    await probe.done;
    expect(await listener.client('connect', [], 'precious')).toMatchObject({ status: 0, stdout: '' });
    expect((await listener.done).stdout).toBe('precious');
  });

  test('another server is not taken for a listener', async () => {
    const serve = ({ net, ready }, port) =>
      void net
        .createServer((socket) =>
          socket
            .on('error', () => {})
            .resume()
            .end('220 hello\n'),
        )
        .listen(port, ready);
    const port = nextPort++;
    await start(left.namespace, serve, port).ready;
    expect(await runCommand(['probe', left.v4, port], { namespace: right.namespace })).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/is not "widetcp listen"/),
    });
  });
});

describe('doctor', () => {
  test('with the privilege, it finds every link and reads the offloads', async () => {
    left.namespace.sh(`ethtool -K ${left.device} gro off`);
    const { status, stdout } = await runCommand(['doctor', '--json'], { namespace: left.namespace });
    const report = JSON.parse(stdout);
    expect([status, report.recommended, report.fastestInterface]).toEqual([0, 'raw', left.device]);
    expect(report.checks).toContainEqual({
      name: `offloads of ${left.device}`,
      ok: true,
      detail: expect.stringMatching(/tso on.*gro off/),
    });
  });

  test('it says whether the raw link has offload, what would allow it, and whether IPsec can be seen', async () => {
    const { namespace, device } = left;
    const details = async (prefix = []) => {
      const { checks } = JSON.parse((await runCommand(['doctor', '--json'], { namespace, prefix })).stdout);
      return [`raw link's offload on ${device}`, 'IPsec policies'].map(
        (wanted) => checks.find(({ name }) => name === wanted).detail,
      );
    };
    expect(await details()).toEqual(['in use', expect.stringMatching(/^can be read/)]);
    expect(await details(['setpriv', '--bounding-set', '-net_admin'])).toEqual([
      expect.stringMatching(/^not in use.*CAP_NET_ADMIN.*offload: true/),
      expect.stringMatching(/^cannot be read.*in the clear/),
    ]);
    namespace.sh(`nft 'table ip t { chain c { type filter hook output priority 0; counter; }; }'`);
    const [withRule] = await details();
    namespace.sh('nft delete table ip t');
    expect(withRule).toMatch(/^not in use.*firewall rules.*offload: true/);
  });

  test('without it, it recommends the UDP link, and so does a failed listen', async () => {
    const options = { namespace: left.namespace, prefix: UNPRIVILEGED };
    expect(await runCommand(['doctor'], options)).toMatchObject({
      status: 0,
      stdout: expect.stringMatching(/!! +CAP_NET_RAW.*Use the udp link/s),
    });
    expect(await runCommand(['listen', 7999], options)).toMatchObject({
      status: 3,
      stderr: expect.stringMatching(/CAP_NET_RAW.*--link udp/),
    });
  });
});
