// node:cluster, with a primary that never loads widetcp.
import { once } from 'node:events';
import fs from 'node:fs';
import path from 'node:path';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import { until } from '../hosts/world';
import { scratchFolder } from '../support/decoders';
import { vethPair } from '../support/namespaces';
import { NODE_MAJORS, nodeBinary } from '../support/nodes';
import { run } from '../support/remote';

const scratch = scratchFolder();
const root = path.join(__dirname, '../..');
let ends;

beforeEach(async () => {
  ends = await vethPair();
});

afterEach(() => {
  for (const { namespace } of ends) namespace.close();
});

test.each(NODE_MAJORS)('on Node %i, workers share port 0 and disconnect as with node:net', async (major) => {
  fs.writeFileSync(
    scratch('worker.js'),
    `const tcp = require(process.argv[2]);
    const { id } = require('node:cluster').worker;
    const serve = (where) => tcp.createServer((socket) => socket.pipe(socket).write(String(id))).listen(where);
    serve({ port: 0 }).on('listening', () => serve({ port: 0, host: '127.0.0.1' }).on('listening', () => serve(7000)));
    serve({ port: 0, exclusive: true }).unref();`,
  );
  const task = async ({ net, once }, { exec, module }) => {
    const cluster = require('node:cluster');
    cluster.setupPrimary({ exec, args: [module] });
    const launch = async () => {
      const worker = cluster.fork();
      const heard = [];
      await new Promise((resolve) => worker.on('listening', (where) => heard.push(where) === 3 && resolve()));
      return {
        worker,
        heard: heard.map(({ address, addressType, port }) => ({ address, addressType, port })),
      };
    };
    const [first, second] = await Promise.all([launch(), launch()]);
    const greeted = async (port) => {
      const socket = net.connect(port, '127.0.0.1');
      return Object.assign(socket, { id: Number(await once(socket, 'data')) });
    };
    const many = (port) => Promise.all(Array.from({ length: 40 }, () => greeted(port)));
    const idsOf = (sockets) => [...new Set(sockets.map(({ id }) => id))].sort();
    const held = await Promise.all(first.heard.map(({ port }) => many(port)));

    let isGone = false;
    const gone = once(first.worker.disconnect(), 'disconnect').then(() => (isGone = true));
    const later = [];
    do later.push(await many(7000));
    while (idsOf(later.at(-1)).includes(1));
    const sockets = [...held, ...later].flat();
    const echoes = await Promise.all(sockets.map((socket) => socket.write('x') && once(socket, 'data')));
    const wasGoneEarly = isGone;
    for (const socket of sockets) socket.end();
    const [[code]] = await Promise.all([once(first.worker, 'exit'), gone]);
    await new Promise((resolve) => cluster.disconnect(resolve));
    return {
      areSame: JSON.stringify(first.heard) === JSON.stringify(second.heard),
      ports: new Set(first.heard.map(({ port }) => port)).size,
      addresses: first.heard.map(({ address, addressType }) => [address, addressType]),
      servers: held.map(idsOf),
      echoes: [...new Set(echoes.map(String))],
      wasGoneEarly,
      exit: [code, first.worker.exitedAfterDisconnect],
    };
  };
  const [theirs, ours] = await Promise.all(
    ['node:net', root].map((module, index) =>
      run(ends[index].namespace, task, { exec: scratch('worker.js'), module }, nodeBinary(major)),
    ),
  );
  expect(theirs).toMatchObject({
    areSame: true,
    ports: 3,
    wasGoneEarly: false,
    servers: Array(3).fill([1, 2]),
  });
  expect(ours).toEqual(theirs);
});

test.each([
  ['kept open', []],
  ['closed after each request', ['-H', 'Connection: close']],
])(
  'examples/cluster.js replaces every worker under wrk, with connections %s, and no request fails',
  async (_, flags) => {
    const [host, peer] = ends;
    const primary = host.namespace.spawn([
      process.execPath,
      path.join(root, 'examples/cluster.js'),
      '8080',
      '2',
    ]);
    const lines = createInterface(primary.stdout)[Symbol.asyncIterator]();
    await lines.next();
    const url = `http://${host.v4}:8080/`;
    const workers = () =>
      new Set(peer.namespace.sh(`for i in $(seq 20); do curl -s ${url}; done`).match(/\d+/g));
    const before = workers();

    const wrk = peer.namespace.spawn(['wrk', '-t1', '-c64', '-d100s', '--timeout=20s', ...flags, url]);
    const report = text(wrk.stdout);
    await until(() => Number(peer.namespace.sh('nstat -asz TcpInSegs').match(/ (\d+) /)[1]) > 2000);
    primary.kill('SIGHUP');
    expect((await lines.next()).value).toBe('Replaced every worker');
    wrk.kill('SIGINT');
    expect(await report).toMatch(/\d{3,} requests in/);
    expect(await report).not.toMatch(/Socket errors|Non-2xx/);
    expect([before.size, new Set([...before, ...workers()]).size]).toEqual([2, 4]);
    primary.kill();
    await once(primary, 'exit');
  },
);
