// Cases in which an option could go astray. Each runs in a child process. See ownership.test.ts.
const { once } = require('node:events');
const http = require('node:http');
const { text } = require('node:stream/consumers');
const widetcp = require('../..');
const web = require('widetcp/http');

const { bindOptions, optionsOf } = web;
const stack = widetcp.createStack({ link: { type: 'udp' } });
const agent = new web.Agent({ stack, keepAlive: true, maxSockets: 1 });
const marks = (...texts) => texts.map((data) => ({ exid: 0xa001, data: Buffer.from(data) }));
const seen = (message) =>
  optionsOf(message)
    .map(({ data }) => String(data))
    .join();
const TOO_LARGE = marks('a', 'x'.repeat(24));
const HOST = '127.0.0.1';

async function listen(server, scheme = 'http') {
  await once(web.serve(server, { stack }).listen(0, HOST), 'listening');
  return `${scheme}://${HOST}:${server.address().port}`;
}

const site = (handler) => listen(http.createServer(handler));
const where = (origin) => ({ host: HOST, port: Number(new URL(origin).port) });
const head = (method, path, more = '') => `${method} ${path} HTTP/1.1\r\nHost: x\r\n${more}\r\n`;

async function answerTo(request) {
  const [response] = await once(request, 'response');
  return [await text(response), seen(response)];
}

const get = (url, options) => answerTo(http.get(url, { agent, ...options }));

async function codeOf(call) {
  try {
    await call();
    return 'allowed';
  } catch (error) {
    return (error.cause ?? error).code;
  }
}

/** Returns all that the socket reads, with each option in angle brackets. */
async function transcript(socket, decode = String) {
  let all = '';
  socket.on('option', ({ data }) => (all += `<${data}>`)).on('data', (data) => (all += decode(data)));
  await once(socket.resume(), 'end');
  return all;
}

/** Sends `requests` in one write, and returns the reply with each head cut down to a bar. */
async function pipeline(origin, requests) {
  const socket = stack.connect(where(origin));
  socket.write(requests + head('GET', '/last', 'Connection: close\r\n'));
  return (await transcript(socket)).replace(/HTTP\/1.1 .*?\r\n\r\n/gs, '|');
}

function dispatcherFor({ name, order = ['ours'] }, settings = {}) {
  const { Agent, interceptors } = require(name);
  const all = {
    ours: web.interceptor,
    retry: interceptors.retry({ minTimeout: 1 }),
    redirect: interceptors.redirect({ maxRedirections: 3 }),
  };
  const connect = web.connector({ stack, ...settings });
  return new Agent({ connect, allowH2: settings.allowH2 }).compose(order.map((key) => all[key]));
}

const cases = {
  async hungUp() {
    const server = http.createServer();
    const socket = stack.connect(where(await listen(server)));
    socket.write(head('GET', '/'));
    const [request, response] = await once(server, 'request');
    socket.end();
    await once(request.socket, 'end');
    return codeOf(() => {
      bindOptions(response, marks('late'));
      response.end('x');
    });
  },

  async noByteLeft() {
    const origin = await site((request, response) => {
      if (request.url === '/last') return response.end('last');
      response.setHeader('content-length', 3).flushHeaders();
      response.write('one');
      bindOptions(response, marks('stray'));
      response.end();
    });
    return pipeline(origin, head('GET', '/') + head('HEAD', '/') + head('GET', '/'));
  },

  async nextByte() {
    const origin = await site((request, response) => {
      if (request.url === '/last') return response.end();
      if (request.url === '/corked') response.cork();
      else response.setHeader('content-length', 2);
      bindOptions(response, marks('head'));
      response.write(Buffer.from('a'));
      bindOptions(response, marks('1'));
      response.write('');
      bindOptions(response, marks('2'));
      response.write('b');
      response.uncork();
      response.end();
    });
    return pipeline(origin, head('GET', '/') + head('GET', '/') + head('GET', '/corked'));
  },

  async queuedRequest() {
    const origin = await site(async (request, response) => {
      await text(request);
      const size = request.socket.bytesRead;
      response.end(String(optionsOf(request).map(({ offset }) => offset && size - offset)));
    });
    const headers = { 'content-length': 5, expect: '100-continue' };
    const request = http.request(origin, { agent, method: 'PUT', headers, tcpOptions: marks('first') });
    request.write('abc');
    bindOptions(request, marks('next'));
    return (await answerTo(request.end('de')))[0];
  },

  async tooLarge() {
    const origin = await site(async (request, response) => {
      bindOptions(response, marks('kept'));
      response.end(seen(request) + (await codeOf(() => bindOptions(response, TOO_LARGE))));
    });
    const refusal = await codeOf(() => get(origin, { tcpOptions: TOO_LARGE }));
    return [refusal, await get(origin), await pipeline(origin, head('GET', '/'))];
  },

  async addedMembers() {
    const origin = await site((request, response) => {
      for (const message of [request, response]) Object.assign(message, { session: {}, stream: {}, raw: {} });
      bindOptions(response, marks('back'));
      response.end(seen(request) + seen({ raw: request, session: {} }));
    });
    return [await get(origin), await get(origin, { tcpOptions: marks('a') })];
  },

  async interim() {
    const origin = await site((request, response) => {
      if (request.url === '/plain') return response.end();
      bindOptions(response, marks('100'));
      response.writeContinue();
      bindOptions(response, marks('103'));
      response.writeEarlyHints({ link: '</a>; rel=preload' });
      bindOptions(response, marks('200'));
      response.end();
    });
    return [(await get(origin))[1], (await get(`${origin}/plain`))[1]];
  },

  async encoded({ identity, encoding, isLate }) {
    const server = require('node:tls').createServer(identity);
    const origin = await listen(server, 'https');
    const client = web.connectTls({ stack, ...where(origin), servername: 'localhost', ca: identity.cert });
    const [socket] = await once(server, 'secureConnection');
    if (!isLate) socket.setEncoding(encoding);
    const offsets = [];
    socket.on('option', ({ offset }) => offsets.push(offset)).pause();
    client.write('éééé');
    for (const [index, piece] of ['ü', 'éééé', 'z'].entries())
      client.sendOption(marks(String(index))[0]).write(piece);
    client.end();
    while (socket.bytesRead < 19) await new Promise(setImmediate);
    if (isLate) socket.setEncoding(encoding);
    return [await transcript(socket, (data) => Buffer.from(data, encoding)), offsets];
  },

  async retried(input) {
    let count = 0;
    const origin = await site((request, response) => {
      bindOptions(response, marks(`try ${++count}`));
      response.writeHead(count < 3 ? 503 : 200).end(seen(request));
    });
    const options = { dispatcher: dispatcherFor(input), tcpOptions: marks('token') };
    const response = await require(input.name).request(origin, options);
    return [await response.body.text(), seen(response)];
  },

  async redirected(input) {
    const hops = [];
    const handler = (request, response) => {
      const hop = hops.push(seen(request));
      bindOptions(response, marks(`hop ${hop}`));
      if (hop < 3) response.writeHead(302, { location: hop === 1 ? `${home}/next` : away });
      else if (hop === 3 && input.order.includes('retry')) response.writeHead(503);
      response.end();
    };
    const [home, away] = [await site(handler), await site(handler)];
    const { request } = require(input.name);
    const options = { dispatcher: dispatcherFor(input), tcpOptions: marks('token'), ...input.more };
    const response = await request(home, options);
    await response.body.text();
    const isFromLastHop = seen(response) === `hop ${hops.length}`;
    const followed = [...hops.slice(0, 2), hops.slice(2).join('')];
    await (await request(away, options)).body.text();
    return { followed, isFromLastHop, direct: hops.at(-1) };
  },

  async http2(input) {
    const paths = [];
    const server = require('node:http2').createSecureServer(input.identity, (request, response) => {
      paths.push(request.url);
      response.end();
    });
    const origin = await listen(server, 'https');
    const dispatcher = dispatcherFor(input, {
      ca: input.identity.cert,
      servername: 'localhost',
      allowH2: true,
    });
    const { request } = require(input.name);
    const codes = [];
    for (const more of [{ method: 'DELETE' }, { method: 'POST', body: 'pay' }])
      codes.push(
        await codeOf(() => request(`${origin}/no`, { dispatcher, tcpOptions: marks('a'), ...more })),
      );
    const response = await request(`${origin}/plain`, { dispatcher });
    codes.push(await codeOf(() => optionsOf(response)));
    await dispatcher.close();
    return { codes, paths };
  },

  async upgraded(input) {
    const server = http.createServer().on('upgrade', (_request, socket) => {
      const pieces = ['HTTP/1.1 101 X\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\na', 'b', 'c'];
      for (const [index, piece] of pieces.entries()) socket.sendOption(marks(String(index))[0]).write(piece);
      socket.once('data', () => socket.sendOption(marks('3')[0]).end('d'));
    });
    const options = { dispatcher: dispatcherFor(input), protocol: 'x' };
    const response = await require(input.name).upgrade(await listen(server), options);
    response.socket.write('go');
    return [await transcript(response.socket), seen(response)];
  },
};

async function runCase({ which, ...input }) {
  const result = await cases[which](input);
  await stack.close();
  return result;
}

module.exports = { runCase };
