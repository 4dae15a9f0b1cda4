// Reads the client's address from the option that a load balancer added. Anyone can send these options,
// so believe them only from the balancer's own address.
const { createStack } = require('widetcp');

const BALANCERS = ['127.0.0.1'];
const HOST_ID = 0x0348;

/** The address in one option, if it has one. */
function addressIn({ kind, exid, data, raw }) {
  // HOST_ID (RFC 7974) is opaque. This balancer puts an IPv4 address in it.
  if (kind === 253 && exid === HOST_ID) return data.length === 4 ? data.join('.') : undefined;
  // TOA is kind 254, or 200, with a port and an IPv4 address. It has no ExID, so `raw` is the one to read.
  if ((kind === 254 || kind === 200) && raw.length === 8)
    return `${raw.subarray(4).join('.')}:${raw.readUInt16BE(2)}`;
  return undefined;
}

function onConnection(socket) {
  let client;
  if (BALANCERS.includes(socket.remoteAddress)) {
    // Some balancers mark the SYN, and others the segments that follow it.
    client = socket.peerSynOptions.map(addressIn).find(Boolean);
    socket.on('option', (option) => {
      client ??= addressIn(option);
    });
  }
  socket.once('data', () => socket.end(`You are ${client ?? socket.remoteAddress}`));
  socket.on('error', console.error);
}

async function main() {
  // The UDP link needs no privilege. createStack() gives real TCP.
  const stack = createStack({ link: { type: 'udp' } });
  // A SYN cookie would forget the SYN's options.
  stack.createServer({ synCookies: 'never' }, onConnection).listen(8080, '127.0.0.1');

  // The rest plays the balancer.
  const toa = { kind: 254, data: Buffer.from([0xc0, 0x00, 203, 0, 113, 7]) };
  const hostId = { kind: 253, exid: HOST_ID, data: Buffer.from([198, 51, 100, 23]) };
  const connect = (options) => stack.connect({ host: '127.0.0.1', port: 8080, ...options });
  const ask = async (socket) => console.log(String(await socket.end('Who am I?').toArray()));
  await ask(connect({ synOptions: [toa] }));
  await ask(connect().setSegmentOptions([toa]));
  await ask(connect({ synOptions: [hostId] }));
  await ask(connect({ synOptions: [toa], localAddress: '127.0.0.66' }));
  await stack.close();
}

main();
