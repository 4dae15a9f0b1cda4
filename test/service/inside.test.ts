// What a running service shows of itself.
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { once } from 'node:events';
import path from 'node:path';
import { nearestSetting } from '../../lib/net/near-miss';
import { Namespace } from '../support/namespaces';
import { CLIENT, connectedPair, SERVER, twoStacks } from '../support/simulated';

test('connections() lists handshakes and connections, with the fields of info()', async () => {
  const { client, server, clientStack, serverStack, clock } = await connectedPair({}, { optionSpace: 'edo' });
  const silent = clientStack.connect({ host: '192.0.2.99', port: 81 });
  const near = { localAddress: CLIENT, localPort: client.localPort, remoteAddress: SERVER, remotePort: 80 };
  expect([...clientStack.connections()]).toEqual([
    { ...near, ...client.info() },
    expect.objectContaining({ remoteAddress: '192.0.2.99', remotePort: 81, state: 'SYN-SENT', rtt: 0 }),
  ]);
  expect([...serverStack.connections()]).toMatchObject([
    { remotePort: client.localPort, optionSpace: 'edo' },
  ]);

  const takenEarlier = clientStack.connections();
  silent.destroy();
  client.destroy();
  await clock.advance(100);
  expect([...takenEarlier]).toMatchObject([{ ...near, state: 'FIN-WAIT-2' }]);
  server.end();
  await clock.advance(100);
  expect([[...clientStack.connections()], clientStack.stats().timeWait]).toEqual([[], 1]);
});

test('sockets and servers appear on the diagnostics channels of node:net', async () => {
  const { clientStack, serverStack, clock } = twoStacks();
  const listen = ['asyncStart', 'asyncEnd', 'error'].map((event) => `tracing:net.server.listen:${event}`);
  const names = ['net.client.socket', 'net.server.socket', ...listen];
  const heard = [];
  const note = (message, name) => heard.push([name.split(':').at(-1), message]);
  for (const name of names) subscribe(name, note);
  const server = serverStack.createServer().listen({ port: 80, extra: 1 });
  const second = serverStack.createServer().listen(80);
  const [error] = await once(second, 'error');
  const near = clientStack.connect(80, SERVER);
  const [far] = await clock.until(once(server, 'connection'));
  for (const name of names) unsubscribe(name, note);
  const actors = new Map([server, second, error, near, far].map((actor, index) => [actor, index]));
  expect(
    heard.map(([name, message]) => [
      name,
      ...Object.entries(message).map(([key, value]) => `${key} ${actors.get(value) ?? value.port}`),
    ]),
  ).toEqual([
    ['asyncStart', 'server 0', 'options 80'],
    ['asyncEnd', 'server 0'],
    ['asyncStart', 'server 1', 'options 80'],
    ['error', 'server 1', 'error 2'],
    ['net.client.socket', 'socket 3'],
    ['net.server.socket', 'socket 4'],
  ]);
});

test('examples/prometheus.js serves the stack’s figures to curl', async () => {
  const namespace = await Namespace.create();
  const example = namespace.spawn([process.execPath, path.join(__dirname, '../../examples/prometheus.js')]);
  await once(example.stdout, 'data');
  const scrape = () => namespace.sh('curl -s http://127.0.0.1:9464/metrics');
  const [first, second] = [scrape(), scrape()];
  namespace.close();
  const received = (page) => Number(/^widetcp_segments_received_total (\d+)/m.exec(page)[1]);
  expect(first).toMatch(/^widetcp_connections\{state="ESTABLISHED"\} 1$/m);
  expect(received(second) - received(first)).toBeGreaterThan(2);
  expect(received(second)).toBeLessThan(20);
});

test('a misspelt setting draws one warning, and another library’s draws none', () => {
  const warn = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
  const { clientStack, serverStack } = twoStacks();
  const foreign = {
    stack: 1,
    keepalive: 60,
    timeout: 5,
    servername: 'a',
    path: undefined,
    options: {},
    session: null,
  };
  for (let count = 0; count < 2; count++)
    clientStack.connect({ host: SERVER, port: 80, optionspace: 'edo', ...foreign }).destroy();
  serverStack.createServer({ synCookie: 'always' }).listen({ port: 80, reuseport: true });
  expect(warn.mock.calls.map(([message]) => message.match(/"\w+"/g).join())).toEqual([
    '"optionspace","optionSpace"',
    '"synCookie","synCookies"',
    '"reuseport","reusePort"',
  ]);
  warn.mockRestore();
});

test.each([
  ['option_space', 'optionSpace'],
  ['optoinSpace', 'optionSpace'],
  ['congestonContol', 'congestionControl'],
  ['SACK', 'sack'],
  ['stack', undefined],
  ['optionState', undefined],
])('%s is taken for %s', (key, meant) => {
  expect(nearestSetting(key, ['optionSpace', 'congestionControl', 'sack'])).toBe(meant);
});
