// Carries a W3C trace context in a TCP option, beside HTTP that knows nothing of it.
const http = require('node:http');
const { once } = require('node:events');
const { createStack } = require('widetcp');
const { Agent, serve } = require('widetcp/http');

// Trace id (16 bytes), parent id (8) and flags (1). The ExID is for a network that you control.
const TRACE_CONTEXT = 0xa001;

const encode = (traceparent) => Buffer.from(traceparent.slice(3).replaceAll('-', ''), 'hex');
const decode = (data) =>
  [
    '00',
    ...[
      [0, 16],
      [16, 24],
      [24, 25],
    ].map((at) => data.toString('hex', ...at)),
  ].join('-');

function startServer(stack) {
  // An option arrives just before the byte that it was bound to, so the latest is this request's.
  const latest = new WeakMap();
  const server = http.createServer((request, response) => {
    response.end(`${request.url} is part of ${latest.get(request.socket) ?? 'no trace'}`);
    latest.delete(request.socket);
  });
  server.on('connection', (socket) => {
    socket.on('option', ({ exid, data }) => {
      if (exid === TRACE_CONTEXT && data.length === 25) latest.set(socket, decode(data));
    });
  });
  return serve(server, { stack, optionSpace: 'edo' }).listen(8080, '127.0.0.1');
}

async function get(agent, path, traceparent) {
  const request = http.request({ agent, host: '127.0.0.1', port: 8080, path });
  // 'socket' comes before the request's first byte is written.
  if (traceparent)
    request.on('socket', (socket) => socket.sendOption({ exid: TRACE_CONTEXT, data: encode(traceparent) }));
  const [response] = await once(request.end(), 'response');
  return String(Buffer.concat(await response.toArray()));
}

async function main() {
  // The UDP link needs no privilege. createStack() gives real TCP.
  const stack = createStack({ link: { type: 'udp' } });
  const server = startServer(stack);
  const agent = new Agent({ stack, optionSpace: 'edo', keepAlive: true });
  console.log(await get(agent, '/cart', '00-0123456789abcdef0123456789abcdef-00000000000000a1-01'));
  console.log(await get(agent, '/health'));
  console.log(await get(agent, '/pay', '00-fedcba9876543210fedcba9876543210-00000000000000b2-00'));
  agent.destroy();
  server.close();
  await stack.close();
}

main();
