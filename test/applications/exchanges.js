// Requests that each carry their own number in an option, by every kind of client. See http.test.ts.
const { once } = require('node:events');
const { buffer } = require('node:stream/consumers');
const { setTimeout: sleep } = require('node:timers/promises');

const COUNT = 40;
const SETTINGS = { optionSpace: 'edo' };
const mark = (text) => ({ exid: 0xa001, data: Buffer.from(text.padEnd(200)) });
const textsOf = (options) => options.map(({ data }) => String(data).trim());

/** Every third request has no option, and every fourth a body that is long enough to pause a parser. */
const requestFor = (index) => ({
  path: `/${index}`,
  method: 'PUT',
  body: Buffer.alloc(index % 4 ? 10 : 150_000),
  tcpOptions: index % 3 ? [mark(`request ${index}`), mark('second')] : undefined,
});

const expectedFor = (index) => [
  index % 3 ? [`request ${index}`, 'second'] : [],
  index % 5 ? [`response ${index}`] : [],
];

async function startServer({ web }, scheme, identity) {
  const server = require(`node:${scheme}`).createServer(
    scheme === 'https' ? identity : {},
    async (request, response) => {
      const index = Number(request.url.slice(1));
      const atStart = textsOf(web.optionsOf(request));
      const body = await buffer(request);
      // Later responses are ready first, and must wait for their turn on the socket.
      await sleep(3 - (index % 4));
      if (index % 5) web.bindOptions(response, [mark(`response ${index}`)]);
      const isSame = String(atStart) === String(textsOf(web.optionsOf(request)));
      response.setHeader('seen', JSON.stringify(isSame ? atStart : 'changed')).end(body);
    },
  );
  await once(web.serve(server, SETTINGS).listen(0, '127.0.0.1'), 'listening');
  return server;
}

/** Each client returns `ask`, which resolves with the header "seen" and the response, and `close`. */
const clients = {
  node({ web }, origin, { cert }) {
    const isSecure = origin.startsWith('https');
    const agent = new (isSecure ? web.HttpsAgent : web.Agent)({
      ...SETTINGS,
      ca: cert,
      keepAlive: true,
      maxSockets: 3,
    });
    const ask = async ({ body, ...options }) => {
      const request = require(isSecure ? 'node:https' : 'node:http').request(origin, { agent, ...options });
      const [response] = await once(request.end(body), 'response');
      await buffer(response);
      return [response.headers.seen, response];
    };
    return { ask, close: () => agent.destroy() };
  },

  undici({ web }, origin, { cert }, name = 'undici') {
    const connect = web.connector({ ...SETTINGS, ca: cert });
    const pool = new (require(name).Pool)(origin, { connect, connections: 2, pipelining: 8 });
    const dispatcher = pool.compose(web.interceptor);
    const ask = async (options) => {
      const response = await dispatcher.request({ origin, ...options, idempotent: true, blocking: false });
      await sleep(2);
      await response.body.arrayBuffer();
      return [response.headers.seen, response];
    };
    return { ask, close: () => pool.close() };
  },

  undici7: (tools, origin, identity) => clients.undici(tools, origin, identity, 'undici7'),

  fetch({ web }, origin, { cert }) {
    const dispatcher = new (require('undici').Agent)({
      connect: web.connector({ ...SETTINGS, ca: cert }),
      connections: 3,
    });
    const ask = async ({ path, ...init }) => {
      const response = await web.fetch(origin + path, { ...init, dispatcher });
      await response.arrayBuffer();
      return [response.headers.get('seen'), response];
    };
    return { ask, close: () => dispatcher.close() };
  },
};

/** Returns what went wrong. */
async function exchange(tools, { client, scheme, identity }) {
  // Node's HTTPS server fails with HPE_PAUSED if pipelined requests make it pause, on the kernel's TCP too.
  if (scheme === 'https' && client.startsWith('undici'))
    require('node:stream').setDefaultHighWaterMark(false, 1 << 24);
  const server = await startServer(tools, scheme, identity);
  const faults = [];
  server.on('request', ({ rawHeaders }) => /widetcp/.test(rawHeaders) && faults.push(rawHeaders));
  const { ask, close } = clients[client](tools, `${scheme}://localhost:${server.address().port}`, identity);
  const check = async (_, index) => {
    const [seen, response] = await ask(requestFor(index));
    const got = [JSON.parse(seen), textsOf(tools.web.optionsOf(response))];
    if (JSON.stringify(got) !== JSON.stringify(expectedFor(index))) faults.push([index, got]);
    return index;
  };
  const { length } = await Promise.all(Array.from({ length: COUNT }, check));
  await close();
  server.close();
  return { faults, length };
}

module.exports = { exchange, mark, textsOf, COUNT };
