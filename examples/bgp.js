// Brings up a BGP session (RFC 4271) that is signed with MD5, and prints the IPv4 routes that the peer announces.
// It needs CAP_NET_RAW, and runs until the peer closes or you stop it.
//
//   BGP_PASSWORD=secret node examples/bgp.js PEER_ADDRESS OUR_AS_NUMBER
const net = require('widetcp');

const [host, asNumber] = process.argv.slice(2);
const md5Key = process.env.BGP_PASSWORD;
if (!host || !asNumber || !md5Key) {
  console.error('Usage: BGP_PASSWORD=secret node examples/bgp.js PEER_ADDRESS OUR_AS_NUMBER');
  process.exit(2);
}

const [OPEN, UPDATE, NOTIFICATION, KEEPALIVE] = [1, 2, 3, 4];
const HEADER_BYTES = 19;
const HOLD_SECONDS = 90;

const short = (value) => [value >> 8, value & 0xff];

function send(type, body = []) {
  socket.write(Buffer.from([...Buffer.alloc(16, 0xff), ...short(HEADER_BYTES + body.length), type, ...body]));
}

/** The routes come last in an UPDATE, after the withdrawn routes and the attributes. */
function printRoutes(body) {
  let at = 2 + body.readUInt16BE(0);
  at += 2 + body.readUInt16BE(at);
  while (at < body.length) {
    const bits = body[at++];
    const prefix = body.subarray(at, at + Math.ceil(bits / 8));
    at += prefix.length;
    console.log(`Route ${Buffer.concat([prefix], 4).join('.')}/${bits}`);
  }
}

function onMessage(type, body) {
  if (type === OPEN) {
    console.log(`The peer is AS ${body.readUInt16BE(1)}`);
    send(KEEPALIVE);
    const holdSeconds = Math.min(HOLD_SECONDS, body.readUInt16BE(3) || HOLD_SECONDS);
    setInterval(() => socket.writable && send(KEEPALIVE), (1000 * holdSeconds) / 3).unref();
  } else if (type === UPDATE) printRoutes(body);
  else if (type === NOTIFICATION) console.log(`The peer ended the session with error ${body[0]}.${body[1]}`);
}

const socket = net.connect({ host, port: 179, family: 4, md5Key }, () => {
  const identifier = socket.localAddress.split('.').map(Number);
  send(OPEN, [4, ...short(Number(asNumber)), ...short(HOLD_SECONDS), ...identifier, 0]);
});

let pending = Buffer.alloc(0);
socket.on('data', (chunk) => {
  pending = Buffer.concat([pending, chunk]);
  while (pending.length >= HEADER_BYTES) {
    const length = Math.max(HEADER_BYTES, pending.readUInt16BE(16));
    if (pending.length < length) return;
    onMessage(pending[18], pending.subarray(HEADER_BYTES, length));
    pending = pending.subarray(length);
  }
});
