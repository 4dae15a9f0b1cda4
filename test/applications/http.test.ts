// Each HTTP message gets its own options and no other's.
import { scratchFolder } from '../support/decoders';
import { makeIdentity } from '../support/identity';
import { Namespace, setLoss } from '../support/namespaces';
import { NODE_MAJORS, nodeBinary } from '../support/nodes';
import { run } from '../support/remote';
import { COUNT } from './exchanges';

const scratch = scratchFolder();
const identity = makeIdentity(scratch('key'), scratch('cert'));
let namespace;

beforeAll(async () => {
  namespace = await Namespace.create();
  namespace.sh('ip link set lo mtu 1500');
  setLoss({ namespace, device: 'lo' }, 0.005);
});

afterAll(() => namespace.close());

describe.each(NODE_MAJORS)('on Node %i', (major) => {
  const inChild = (task, input = {}) => run(namespace, task, { identity, ...input }, nodeBinary(major));

  test.each(
    ['node', 'undici', 'undici7', 'fetch'].flatMap((client) =>
      ['http', 'https'].map((scheme) => [client, scheme]),
    ),
  )('%s over %s, with a pool, long bodies and loss', async (client, scheme) => {
    const task = (tools, input) => require('../applications/exchanges').exchange(tools, input);
    expect(await inChild(task, { client, scheme })).toEqual({ faults: [], length: COUNT });
  });

  test.each(['http', 'https'])(
    '%s requests that are written in a row, with options in their bodies too',
    async (scheme) => {
      const task = async ({ web, widetcp, once }, { scheme, identity }) => {
        const { mark, textsOf } = require('../applications/exchanges');
        const seen = {};
        const server = require(`node:${scheme}`).createServer(
          scheme === 'https' ? identity : {},
          (request, response) =>
            request.resume().on('end', () => {
              seen[request.url] = textsOf(web.optionsOf(request));
              response.end();
            }),
        );
        server.on('upgrade', (request, socket) => {
          seen.upgrade = textsOf(web.optionsOf(request));
          socket.end();
        });
        await once(web.serve(server, { optionSpace: 'edo' }).listen(0), 'listening');
        const where = {
          host: 'localhost',
          port: server.address().port,
          optionSpace: 'edo',
          ca: identity.cert,
        };
        const socket = (scheme === 'https' ? web.connectTls(where) : widetcp.connect(where)).resume();
        const head = (path, more = '') => `POST ${path} HTTP/1.1\r\nHost: x\r\n${more}\r\n`;
        socket.sendOption(mark('a')).write(head('/a') + head('/b') + head('/c', 'Content-Length: 2\r\n'));
        socket.sendOption(mark('body of c')).write(`xx${head('/d').slice(0, 9)}`);
        socket.sendOption(mark('head of d')).write(head('/d').slice(9));
        socket.sendOption(mark('e')).write(head('/e'));
        while (!seen['/e']) await once(socket, 'data');
        socket.sendOption(mark('upgrade')).write(head('/f', 'Connection: upgrade\r\nUpgrade: x\r\n'));
        await once(socket, 'close');
        server.close();
        return seen;
      };
      expect(await inChild(task, { scheme })).toEqual({
        '/a': ['a'],
        '/b': [],
        '/c': ['body of c'],
        '/d': ['head of d'],
        '/e': ['e'],
        upgrade: ['upgrade'],
      });
    },
  );

  test('HTTP/2 is refused by name, as is a connection that cannot carry the options', async () => {
    const task = async ({ web, once }, { identity }) => {
      const { mark } = require('../applications/exchanges');
      const { Client } = require('undici');
      const codeOf = (call) =>
        new Promise((resolve) => resolve(call())).then(
          () => 'allowed',
          (error) => (error.cause ?? error).code,
        );
      const codes = [];
      const server = require('node:http2').createSecureServer(
        { ...identity, allowHTTP1: true },
        async (request, response) => {
          codes.push(
            await codeOf(() => web.optionsOf(request)),
            await codeOf(() => web.bindOptions(response, [])),
          );
          response.end();
        },
      );
      await once(web.serve(server).listen(0), 'listening');
      const origin = `https://localhost:${server.address().port}`;
      const short = [{ exid: 1, data: Buffer.alloc(1) }];
      const attempts = [
        [web.connector({ ca: identity.cert, allowH2: true }), short],
        [web.connector({ ca: identity.cert, allowH2: true }), []],
        [web.connector({ ca: identity.cert }), short],
        [web.connector({ ca: identity.cert }), [mark('too long without a scheme')]],
        [web.connector({ ca: identity.cert }), 'no array'],
        [{ ca: identity.cert }, short],
      ];
      for (const [connect, tcpOptions] of attempts) {
        const client = new Client(origin, { connect });
        codes.push(
          await codeOf(() =>
            client.compose(web.interceptor).request({ path: '/', method: 'GET', tcpOptions }),
          ),
          '|',
        );
        await client.destroy();
      }
      const agent = new web.HttpsAgent({ ca: identity.cert });
      for (const tcpOptions of [[mark('too long')], [{}]])
        codes.push(
          await codeOf(() => once(require('node:https').get(origin, { agent, tcpOptions }), 'response')),
        );
      server.close();
      return codes.join(' ').split(' | ');
    };
    expect(await inChild(task)).toEqual([
      'ERR_OPTION_WITH_HTTP2',
      'ERR_OPTION_WITH_HTTP2 ERR_OPTION_WITH_HTTP2 allowed',
      'allowed allowed allowed',
      'ERR_OPTION_TOO_LARGE',
      'ERR_INVALID_ARG_TYPE',
      'ERR_INVALID_STATE',
      'ERR_OPTION_TOO_LARGE ERR_INVALID_ARG_VALUE',
    ]);
  });
});
