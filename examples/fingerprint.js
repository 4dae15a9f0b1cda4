// Logs a signature of each client's TCP, from its SYN. Operating systems differ in these fields.
// It needs CAP_NET_RAW. Usage: node examples/fingerprint.js [port], and then connect with anything, such as curl.
const { createServer } = require('widetcp');

const NAMES = { 0: 'eol', 1: 'nop', 2: 'mss', 3: 'ws', 4: 'sok', 8: 'ts' };
const USUAL_TTLS = [32, 64, 128, 255];

/** The order of the options and their padding. */
function layoutOf(rawOptions) {
  const names = [];
  for (
    let at = 0;
    at < rawOptions.length && names.at(-1) !== 'eol';
    at += rawOptions[at] > 1 ? rawOptions[at + 1] : 1
  )
    names.push(NAMES[rawOptions[at]] ?? rawOptions[at]);
  return names.join(',');
}

function signatureOf({ ttl, window, dontFragment, rawOptions }) {
  const initialTtl = USUAL_TTLS.find((usual) => usual >= ttl);
  return `ttl ${initialTtl}, ${initialTtl - ttl} hops, window ${window}, ${dontFragment ? 'DF, ' : ''}${layoutOf(rawOptions)}`;
}

// A SYN cookie would forget the SYN.
const server = createServer({ synCookies: 'never' }, (socket) => {
  console.log(`${socket.remoteAddress}: ${signatureOf(socket.peerSyn)}`);
  socket.on('error', () => {}).once('data', () => socket.end('HTTP/1.1 204 No Content\r\n\r\n'));
});
server.listen(Number(process.argv[2] ?? 8080), () =>
  console.log(`Listening on port ${server.address().port}`),
);
