// Options on TLS sockets, in virtual time, on a path that loses packets.
import { once } from 'node:events';
import tls from 'node:tls';
import { connectTls, serve } from '../../lib/http';
import { OptionReader } from '../../lib/options';
import { scratchFolder } from '../support/decoders';
import { makeIdentity } from '../support/identity';
import { SERVER, twoStacks } from '../support/simulated';
import { noise, record } from '../support/streams';

const scratch = scratchFolder();
const identity = makeIdentity(scratch('key'), scratch('cert'));
const mark = (index) => ({ exid: 0xa001, data: Buffer.from(String(index).padEnd(200)) });
const SIZES = [10, 1, 40_000, 300, 16_384, 2, 100_000, 7];
const OFFSETS = SIZES.map((_, index) => SIZES.slice(0, index).reduce((sum, size) => sum + size, 0));
const TOTAL = OFFSETS.at(-1) + SIZES.at(-1);

/** Node's TLS finishes its writes in real turns of the event loop, so those must pass between virtual steps. */
async function settle(clock, promise) {
  let isSettled = false;
  promise.finally(() => (isSettled = true)).catch(() => {});
  for (let step = 0; !isSettled && step < 20_000; step++) {
    await clock.advance(5);
    await new Promise(setImmediate);
  }
  return promise;
}

function setUp({ optionSpace = 'edo', version = 'TLSv1.3' }, onSecure) {
  const { clock, clientStack, serverStack } = twoStacks({ delay: 5, loss: 0.03, seed: 3 });
  const settings = { optionSpace, minVersion: version, maxVersion: version, allowHalfOpen: true };
  serve(tls.createServer({ ...identity, ...settings }, onSecure), { stack: serverStack, optionSpace }).listen(
    443,
  );
  const connect = (more?) =>
    connectTls({
      stack: clientStack,
      host: SERVER,
      port: 443,
      servername: 'localhost',
      ca: identity.cert,
      ...settings,
      ...more,
    });
  return { connect, until: (promise) => settle(clock, promise) };
}

/** Writes each piece behind its option, and binds a last one to the end. */
function sendAll(socket, isCorked = false) {
  const data = noise(TOTAL);
  if (isCorked) socket.cork();
  for (const [index, offset] of OFFSETS.entries()) {
    const piece = data.subarray(offset, offset + SIZES[index]);
    socket.sendOption(mark(index)).write('');
    if (index % 2) socket.write(piece.toString('hex'), 'hex');
    else socket.write(piece);
  }
  socket.sendOption(mark(SIZES.length)).end();
}

function expectAll({ data, options }) {
  expect(data.equals(noise(TOTAL))).toBe(true);
  expect(options.map(({ data, offset, seen }) => [Number(data), offset, seen])).toEqual(
    [...OFFSETS, TOTAL].map((offset, index) => [index, offset, offset]),
  );
}

describe.each([
  ['TLSv1.2', 'edo'],
  ['TLSv1.3', 'edo'],
  ['TLSv1.3', 'inner-space'],
])('with %s and %s', (version, optionSpace) => {
  test.each([false, true])(
    'each option comes just before its plaintext, in new and resumed sessions (corked: %s)',
    async (isCorked) => {
      const served = [];
      const { connect, until } = setUp({ version, optionSpace }, (socket) => {
        served.push(record(socket));
        sendAll(socket, isCorked);
      });
      let session;
      for (const index of [0, 1]) {
        const socket = connect({ session }).on('session', (given) => (session = given));
        const got = record(socket);
        const isReused = once(socket, 'secureConnect').then(() => socket.isSessionReused());
        // These writes come during the handshake.
        sendAll(socket, isCorked);
        await until(got.closed.then(() => served[index].closed));
        expect(await isReused).toBe(index === 1);
        expectAll(got);
        expectAll(served[index]);
      }
    },
  );
});

test('a reader that pauses still gets each option in its place', async () => {
  const { connect, until } = setUp({}, (socket) => sendAll(socket.resume()));
  const socket = connect();
  const got = record(socket.on('end', () => socket.end()));
  socket.on('data', () => {
    socket.pause();
    setImmediate(() => setImmediate(() => socket.resume()));
  });
  expectAll(await until(got.closed));
});

test('an OptionReader matches them for a reader that pulls', async () => {
  const { connect, until } = setUp({}, (socket) => sendAll(socket.resume()));
  const read = async (socket) => {
    const starts = [];
    let offset = 0;
    for await (const { data, options } of new OptionReader(socket)) {
      for (const option of options) starts.push([Number(option.data), offset]);
      offset += data.length;
    }
    return starts;
  };
  expect(await until(read(connect()))).toEqual([...OFFSETS, TOTAL].map((offset, index) => [index, offset]));
});

test('a bad option is refused by the call, and loses nothing', async () => {
  let got;
  const { connect, until } = setUp({}, (socket) => (got = record(socket.end())));
  const socket = connect().resume();
  await until(once(socket, 'secureConnect'));
  const coded = (code) => expect.objectContaining({ code });
  expect(() => socket.sendOption({ kind: 2, data: Buffer.alloc(2) })).toThrow(coded('ERR_INVALID_ARG_VALUE'));
  let accepted = 0;
  expect(() => {
    for (;;) accepted += socket.sendOption(mark(accepted)) && 1;
  }).toThrow(coded('ERR_OPTION_TOO_LARGE'));
  socket.end('x');
  expect(() => socket.sendOption(mark(0))).toThrow(coded('ERR_STREAM_WRITE_AFTER_END'));
  await until(once(socket, 'close').then(() => got.closed));
  expect([String(got.data), got.options.length, accepted]).toEqual(['x', 6, 6]);
});
