import fs from 'node:fs';
import { scratchFolder } from '../support/decoders';
import { makeIdentity } from '../support/identity';
import { Namespace } from '../support/namespaces';
import { NODE_MAJORS, nodeBinary } from '../support/nodes';
import { start } from '../support/remote';
import { noise } from '../support/streams';

const scratch = scratchFolder();
let namespace;
let identity;

beforeAll(async () => {
  namespace = await Namespace.create();
  identity = makeIdentity(scratch('key'), scratch('cert'));
});

afterAll(() => namespace.close());

describe.each(NODE_MAJORS)('on Node %i', (major) => {
  /** The process must also end by itself. */
  async function run(task, input = {}) {
    const { result, exit } = start(namespace, task, { identity, ...input }, nodeBinary(major));
    const value = await result;
    expect(await exit).toBe(0);
    return value;
  }

  test.each(['http', 'https'])(
    '%s: the agent reuses a socket, and parks it without holding the process',
    async (scheme) => {
      const result = await run(
        async ({ web, once, noise }, { scheme, identity }) => {
          const module = require(scheme);
          const server = module.createServer(identity, (request, response) => request.pipe(response));
          server.on('connection', (socket) => socket.unref()).keepAliveTimeout = 200_000;
          await once(server.listen(0).unref(), 'listening');
          const agent = new (scheme === 'http' ? web.Agent : web.HttpsAgent)({
            keepAlive: true,
            ca: identity.cert,
            optionSpace: 'edo',
          });
          const seen = [];
          for (const synOptions of [undefined, undefined, [{ exid: 1, data: Buffer.alloc(1) }]]) {
            const request = module.request({
              agent,
              host: 'localhost',
              port: server.address().port,
              method: 'PUT',
              synOptions,
            });
            const [response] = await once(request.end(noise(1e6)), 'response');
            const { remotePort, optionSpace } = request.socket;
            const declined = Object.keys(request.socket.info().declined);
            const intact = Buffer.concat(await response.toArray()).equals(noise(1e6));
            seen.push([
              request.reusedSocket,
              remotePort === server.address().port,
              optionSpace,
              declined,
              intact,
            ]);
          }
          return seen;
        },
        { scheme },
      );
      expect(result).toEqual([false, true, false].map((reused) => [reused, true, null, ['edo'], true]));
    },
  );

  test.each(['http', 'https', 'h2c', 'h2'])(
    '%s: curl fetches from a served server, whose handler sees the SYN',
    async (scheme) => {
      const result = await run(
        async ({ web, once, noise }, { scheme, identity, cert, body }) => {
          const { promisify } = require('node:util');
          const create = {
            http: require('node:http').createServer,
            https: require('node:https').createServer,
            h2c: require('node:http2').createServer,
            h2: require('node:http2').createSecureServer,
          }[scheme];
          let seen;
          const server = create(identity, ({ socket, httpVersionMajor }, response) => {
            seen = [
              httpVersionMajor,
              socket.remoteAddress,
              socket.peerSynOptions.map(({ kind }) => kind),
              socket.info().state,
            ];
            response.end(noise(3e6));
          });
          await once(web.serve(server).listen(0, '127.0.0.1'), 'listening');
          const url = `${['https', 'h2'].includes(scheme) ? 'https' : 'http'}://localhost:${server.address().port}/`;
          const version = scheme.startsWith('h2') ? '--http2-prior-knowledge' : '--http1.1';
          await promisify(require('node:child_process').execFile)('curl', [
            '-4sS',
            '--noproxy',
            '*',
            version,
            '--cacert',
            cert,
            '-o',
            body,
            url,
          ]);
          await new Promise((resolve) => server.close(resolve));
          return seen;
        },
        { scheme, cert: scratch('cert'), body: scratch('body') },
      );
      expect(result).toEqual([scheme.startsWith('h2') ? 2 : 1, '127.0.0.1', [2, 4, 8, 3], 'ESTABLISHED']);
      expect(fs.readFileSync(scratch('body')).equals(noise(3e6))).toBe(true);
    },
  );

  test('a served server keeps its timeouts, limits, errors and way of closing', async () => {
    const result = await run(async ({ web, net, once }) => {
      const http = require('node:http');
      const timeouts = { headersTimeout: 50, requestTimeout: 50, connectionsCheckingInterval: 20 };
      const server = web.serve(http.createServer(timeouts, (_request, response) => response.end()));
      await new Promise((resolve) => server.listen(0, resolve));
      const { port } = server.address();
      const slow = net.connect(port);
      slow.write('GET / HT');
      const timedOut = String(await slow.toArray()).split('\r')[0];
      const [taken] = await once(web.serve(http.createServer()).listen(port), 'error');
      const idle = net.connect(port);
      idle.write('GET / HTTP/1.1\r\nHost: a\r\n\r\n');
      await once(idle, 'data');
      const count = await new Promise((resolve) => server.getConnections((_error, count) => resolve(count)));
      server.maxConnections = 1;
      net.connect(port);
      const [{ localPort }] = await once(server, 'drop');
      const closed = await new Promise((resolve) => server.close(resolve));
      return [
        timedOut,
        taken.code,
        count,
        localPort === port,
        closed ?? 'closed',
        server.listening,
        server.address(),
      ];
    });
    expect(result).toEqual(['HTTP/1.1 408 Request Timeout', 'EADDRINUSE', 1, true, 'closed', false, null]);
  });

  test.each(['client', 'server'])(
    'tls as %s: many small and empty writes both ways, each called back once',
    async (role) => {
      const result = await run(
        async ({ web, once, noise, record }, { role, identity }) => {
          const tls = require('node:tls');
          const talk = async (socket) => {
            const got = record(socket);
            const calls = Array(3000).fill(0);
            const bytes = noise(6000);
            let at = 0;
            for (const index of calls.keys()) {
              socket.write(bytes.subarray(at, (at += index % 5)), () => calls[index]++);
              if (index % 7 === 0) await new Promise(setImmediate);
            }
            socket.end();
            await got.closed;
            return [got.data.equals(bytes), calls.every((count) => count === 1), got.error?.code ?? null];
          };
          const server = tls.createServer({ ...identity, allowHalfOpen: true });
          await once((role === 'server' ? web.serve(server) : server).listen(0), 'listening');
          const far = new Promise((resolve) =>
            server.on('secureConnection', (socket) => resolve(talk(socket))),
          );
          const connect = role === 'client' ? web.connectTls : tls.connect;
          const near = talk(
            connect({
              host: 'localhost',
              port: server.address().port,
              ca: identity.cert,
              allowHalfOpen: true,
            }),
          );
          return Promise.all([near, far]).finally(() => server.close());
        },
        { role },
      );
      expect(result).toEqual(Array(2).fill([true, true, null]));
    },
  );

  test('tls: options pass beside the records, and errors are those of the connection', async () => {
    const result = await run(async ({ web, once }, { identity }) => {
      const server = require('node:tls').createServer(identity, (socket) => {
        socket.on('option', ({ data }) => socket.end(`${socket.optionSpace} ${data.length}`)).resume();
      });
      await once(web.serve(server, { optionSpace: 'edo' }).listen(0), 'listening');
      const where = { host: 'localhost', port: server.address().port, optionSpace: 'edo' };
      const socket = web.connectTls({ ...where, ca: identity.cert });
      await once(socket, 'session');
      socket.sendOption({ exid: 1, data: Buffer.alloc(200) }).write('x');
      const answer = String(await socket.toArray());
      const [untrusted] = await once(web.connectTls(where), 'error');
      server.close();
      const [refused] = await once(web.connectTls({ host: '127.0.0.1', port: 1 }), 'error');
      return [answer, untrusted.code, refused.code];
    });
    expect(result).toEqual(['edo 200', 'DEPTH_ZERO_SELF_SIGNED_CERT', 'ECONNREFUSED']);
  });

  test.each(['http', 'https'])('http2 over %s: a client runs many streams at once', async (scheme) => {
    const result = await run(
      async ({ web, widetcp, once, noise }, { scheme, identity }) => {
        const http2 = require('node:http2');
        const server = (scheme === 'http' ? http2.createServer : http2.createSecureServer)(
          identity,
          (request, response) => request.pipe(response),
        );
        await once(server.listen(0), 'listening');
        const where = {
          host: 'localhost',
          port: server.address().port,
          ca: identity.cert,
          ALPNProtocols: ['h2'],
        };
        const createConnection = () => (scheme === 'http' ? widetcp.connect(where) : web.connectTls(where));
        const session = http2.connect(`${scheme}://localhost`, { createConnection });
        const echo = async (seed) =>
          Buffer.concat(await session.request({ ':method': 'PUT' }).end(noise(1e5, seed)).toArray()).equals(
            noise(1e5, seed),
          );
        const intact = await Promise.all(Array.from({ length: 20 }, (_, seed) => echo(seed)));
        session.close();
        server.close();
        return intact;
      },
      { scheme },
    );
    expect(result).toEqual(Array(20).fill(true));
  });

  test('tls: a FIN without close_notify is no error, by hand or not', async () => {
    const result = await run(async ({ web, widetcp, once, record }, { identity }) => {
      const tls = require('node:tls');
      const server = tls.createServer(identity, (socket) => socket.write('x', () => socket.destroy()));
      await once(server.listen(0), 'listening');
      const where = { host: 'localhost', port: server.address().port, ca: identity.cert };
      const over = () => ({ ...where, socket: widetcp.connect(where) });
      const sockets = [web.connectTls(where), web.connectTls(over()), tls.connect(over())];
      const states = sockets.map(({ readyState }) => readyState);
      const got = await Promise.all(sockets.map((socket) => record(socket).closed));
      server.close();
      return [states, got.map(({ data, error }) => error?.code ?? String(data))];
    });
    expect(result).toEqual([
      ['opening', 'opening', 'open'],
      ['x', 'x', 'x'],
    ]);
  });

  test('a signal closes a served server and its idle connections', async () => {
    const result = await run(async ({ web, net, once }) => {
      const controller = new AbortController();
      const server = web.serve(require('node:http').createServer((_request, response) => response.end()));
      await once(server.listen({ port: 0, signal: controller.signal }), 'listening');
      const idle = net.connect(server.address().port);
      idle.write('GET / HTTP/1.1\r\nHost: a\r\n\r\n');
      await once(idle, 'data');
      controller.abort();
      const { listening } = server;
      await Promise.all([once(server, 'close'), once(idle, 'close')]);
      return listening;
    });
    expect(result).toBe(false);
  });

  test('undici and fetch', async () => {
    const result = await run(async ({ web, widetcp, once, noise }, { identity }) => {
      const undici = require('undici');
      const stack = widetcp.createStack();
      const dispatcher = new undici.Agent({ connect: web.connector({ stack, ca: identity.cert }) });
      const intact = [];
      for (const scheme of ['http', 'https']) {
        const server = require(scheme).createServer(identity, (request, response) => request.pipe(response));
        await once(server.listen(0), 'listening');
        const url = `${scheme}://localhost:${server.address().port}/`;
        const init = { dispatcher, method: 'PUT', body: noise(1e6) };
        for (const body of [(await undici.request(url, init)).body, await fetch(url, init)])
          intact.push(Buffer.from(await body.arrayBuffer()).equals(noise(1e6)));
        server.close();
      }
      const refused = await fetch('http://127.0.0.1:2/', { dispatcher }).catch((error) => error.cause.code);
      return [intact, refused, stack.stats().segmentsIn > 50];
    });
    expect(result).toEqual([Array(4).fill(true), 'ECONNREFUSED', true]);
  });

  test.each(['client', 'server'])('ws as %s', async (role) => {
    const result = await run(
      async ({ web, widetcp, once, noise }, { role }) => {
        const { WebSocket, WebSocketServer } = require('ws');
        const server = require('node:http').createServer();
        let far;
        new WebSocketServer({ server }).on('connection', (peer, request) => {
          far = request.socket;
          peer.on('message', (message) => peer.send(message));
        });
        await once((role === 'server' ? web.serve(server) : server).listen(0), 'listening');
        const client = new WebSocket(
          `ws://localhost:${server.address().port}`,
          role === 'client' ? { agent: new web.Agent() } : {},
        );
        const [[{ socket: near }]] = await Promise.all([once(client, 'upgrade'), once(client, 'open')]);
        const intact = [];
        for (const length of [0, 5, 2e6]) {
          client.send(noise(length));
          intact.push((await once(client, 'message'))[0].equals(noise(length)));
        }
        client.close(4000);
        server.close();
        return [
          intact,
          (await once(client, 'close'))[0],
          (role === 'client' ? near : far) instanceof widetcp.Socket,
        ];
      },
      { role },
    );
    expect(result).toEqual([[true, true, true], 4000, true]);
  });

  test('Fastify listens, answers and closes', async () => {
    const result = await run(async ({ web }) => {
      const app = require('fastify')({
        serverFactory: (handler) => web.serve(require('node:http').createServer(handler)),
      });
      app.post('/', ({ body, ip, socket }) => ({ body, ip, mss: socket.peerSynOptions[0].kind }));
      const url = await app.listen({ port: 0, host: '127.0.0.1' });
      const response = await fetch(url, {
        method: 'POST',
        headers: { 'content-type': 'application/json' },
        body: '[1]',
      });
      return response.json().finally(() => app.close());
    });
    expect(result).toEqual({ body: [1], ip: '127.0.0.1', mss: 2 });
  });

  test('ioredis: a pipeline, a large value and a reconnection', async () => {
    const redis = namespace.spawn(
      ['redis-server', '--port', `63${major}`, '--bind', '127.0.0.1', '--save', ''],
      { cwd: scratch('.') },
    );
    await new Promise((resolve) =>
      redis.stdout.on('data', (text) => /Ready to accept/.test(text) && resolve()),
    );
    const result = await run(
      async ({ widetcp, once, noise }, { port }) => {
        const Redis = require('ioredis');
        class Connector extends Redis.AbstractConnector {
          async connect() {
            this.stream = widetcp.connect(port, '127.0.0.1');
            return this.stream;
          }
        }
        const client = new Redis({ Connector });
        const counts = await client.pipeline(Array(5000).fill(['incr', 'n'])).exec();
        await client.set('large', noise(5e6));
        await Promise.all([client.client('KILL', 'SKIPME', 'no'), once(client, 'ready')]);
        const intact = (await client.getBuffer('large')).equals(noise(5e6));
        return [counts.at(-1), intact, client.stream instanceof widetcp.Socket, await client.quit()];
      },
      { port: 6300 + major },
    ).finally(() => redis.kill());
    expect(result).toEqual([[null, 5000], true, true, 'OK']);
  });
});
