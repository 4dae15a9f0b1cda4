// Admits only SYNs that carry a token. Others get no answer, and cost the server no state.
// A token can be read on the path and used until it expires, so this hides a port and replaces no login.
const { createHmac, randomBytes, timingSafeEqual } = require('node:crypto');
const { createStack } = require('widetcp');

// The ExID is for a network that you control.
const TOKEN = 0xa002;
const TOKEN_BYTES = 12;
const PERIOD = 30_000;
const secret = randomBytes(32);

function tokenFor(address, periodsAgo = 0) {
  const period = Math.floor(Date.now() / PERIOD) - periodsAgo;
  return createHmac('sha256', secret).update(`${address} ${period}`).digest().subarray(0, TOKEN_BYTES);
}

function filterSyn({ remoteAddress, options }) {
  const token = options.find(({ exid }) => exid === TOKEN)?.data;
  return (
    token?.length === TOKEN_BYTES &&
    [0, 1].some((ago) => timingSafeEqual(token, tokenFor(remoteAddress, ago)))
  );
}

async function knock(stack, who, data) {
  const synOptions = data ? [{ exid: TOKEN, data }] : [];
  const socket = stack.connect({ host: '127.0.0.1', port: 2222, synOptions, userTimeout: 500 });
  console.log(`${who}: ${await socket.toArray().catch((error) => error.code)}`);
}

async function main() {
  // The UDP link needs no privilege. createStack() gives real TCP.
  const stack = createStack({ link: { type: 'udp' } });
  stack.createServer({ filterSyn }, (socket) => socket.end('welcome')).listen(2222, '127.0.0.1');
  await knock(stack, 'A good token', tokenFor('127.0.0.1'));
  await knock(stack, 'An old token', tokenFor('127.0.0.1', 2));
  await knock(stack, 'No token');
  console.log(`SYNs dropped: ${stack.stats().drops.synFiltered}`);
  await stack.close();
}

main();
