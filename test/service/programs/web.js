// Express, ws, HTTPS and HTTP/2 servers with their clients. It knows nothing of widetcp.
const { execFile } = require('node:child_process');
const { randomBytes } = require('node:crypto');
const { once } = require('node:events');
const fs = require('node:fs');
const http = require('node:http');
const http2 = require('node:http2');
const https = require('node:https');
const { buffer, text } = require('node:stream/consumers');
const { promisify } = require('node:util');
const express = require('express');
const { WebSocket, WebSocketServer } = require('ws');

const [key, cert] = process.argv.slice(2).map((file) => fs.readFileSync(file));
const large = randomBytes(3e6);
const app = express()
  .get('/ip', (request, response) => response.send(request.ip))
  .post('/echo', (request, response) => request.pipe(response));

async function listening(server) {
  await once(server.listen(0, 'localhost'), 'listening');
  return server.address().port;
}

async function post(module, port, options) {
  const request = module.request({ host: 'localhost', port, path: '/echo', method: 'POST', ...options });
  const [response] = await once(request.end(large), 'response');
  return [(await buffer(response)).equals(large), request.reusedSocket];
}

async function main() {
  const plain = http.createServer(app);
  const secure = https.createServer({ key, cert }, app);
  const multiplexed = http2.createSecureServer({ key, cert }, (request, response) => request.pipe(response));
  const [port, securePort, http2Port] = await Promise.all([plain, secure, multiplexed].map(listening));
  const curl = async (...args) => (await promisify(execFile)('curl', ['-sk4', ...args])).stdout;
  const result = {
    curl: [await curl(`http://localhost:${port}/ip`), await curl(`https://localhost:${securePort}/ip`)],
    http: [await post(http, port), await post(http, port)],
    https: [await post(https, securePort), await post(https, securePort)],
    fetch: [],
    untrusted: await post(https, securePort, { ca: [], agent: false }).catch(({ code }) => code),
    refused: await fetch('http://127.0.0.1:81/').catch(({ cause }) => cause.message),
  };
  for (const origin of [`http://localhost:${port}`, `https://localhost:${securePort}`]) {
    const response = await fetch(`${origin}/echo`, { method: 'POST', body: large });
    result.fetch.push(large.equals(Buffer.from(await response.arrayBuffer())));
  }

  const session = http2.connect(`https://localhost:${http2Port}`);
  const streams = ['a', 'b', 'c'].map((body) => text(session.request({ ':method': 'POST' }).end(body)));
  result.http2 = await Promise.all(streams);

  new WebSocketServer({ server: secure }).on('connection', (far) =>
    far.on('message', (data) => far.send(data)),
  );
  const near = new WebSocket(`wss://localhost:${securePort}`).on('open', () => near.send(large));
  result.ws = (await once(near, 'message'))[0].equals(large);

  // The kernel lists its own connections, which are none if all of these are widetcp's.
  result.inKernel = fs.readFileSync('/proc/net/tcp', 'latin1').match(/ 01 /g)?.length > 0;
  near.close();
  session.close();
  for (const server of [plain, secure, multiplexed]) server.close();
  console.log(JSON.stringify(result));
}

main();
