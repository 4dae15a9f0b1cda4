// Writes that are sent from the application's own memory, and reads and writes that pass by the stream.
import { once } from 'node:events';
import { Socket } from '../../lib';
import { connectedPair, tap } from '../support/simulated';
import { noise, record } from '../support/streams';

const LOSSY = { delay: 5, loss: 0.05, seed: 7 };
const SCHEMES = [undefined, 'edo', 'inner-space'];
const SIZES = [70_000, 5, 16_384, 3000, 16_383, 200_000, 1, 49_152, 65_536];

test.each(SCHEMES)('with %s, a buffer may be reused as soon as its write calls back', async (optionSpace) => {
  const { client, server, clock } = await connectedPair(LOSSY, { optionSpace });
  const got = record(server);
  const scratch = Buffer.alloc(Math.max(...SIZES));
  const sent = [...SIZES, ...SIZES].map((size, seed) => noise(size, seed));
  for (const bytes of sent) {
    const chunk = scratch.subarray(0, bytes.copy(scratch));
    await clock.until(new Promise((resolve) => client.write(chunk, resolve)));
    scratch.fill(0);
  }
  client.end();
  await clock.until(once(server, 'end'));
  expect(got.data.equals(Buffer.concat(sent))).toBe(true);
});

test.each(SCHEMES)('with %s, immutable writes keep their bytes and options', async (optionSpace) => {
  const { client, server, clock, serverStack } = await connectedPair(LOSSY, {
    optionSpace,
    immutableWrites: true,
  });
  const got = record(client);
  const sent = SIZES.map((size, seed) => noise(size, seed));
  const offsets = sent.map((bytes) => {
    const offset = server.bytesWritten;
    server.sendOption({ exid: 0xa001, data: Buffer.from('mark') }).write(bytes);
    return offset;
  });
  server.end();
  await clock.until(once(client, 'end'));
  await clock.advance(5000);
  expect(got.data.equals(Buffer.concat(sent))).toBe(true);
  expect(got.options.map(({ offset }) => offset)).toEqual(offsets);
  expect(serverStack.stats().sendBufferBytes).toBe(0);
});

test.each([
  ['a buffer', false, Buffer.alloc(20_000), 65_536],
  ['an immutable buffer', true, Buffer.alloc(20_000), 20_000],
  ['a string', false, 'x'.repeat(20_000), 20_000],
])(
  '%s takes a block of the send buffer only if it must be copied',
  async (_, immutableWrites, chunk, bytes) => {
    const { client, clientStack } = await connectedPair({}, { immutableWrites });
    client.write(chunk);
    expect(clientStack.stats().sendBufferBytes).toBe(bytes);
  },
);

test('a long string is encoded as the stream would', async () => {
  const { client, server, clock } = await connectedPair();
  const got = record(server);
  const text = 'é0'.repeat(10_000);
  expect(() => client.write(text, 'klingon')).toThrow(
    expect.objectContaining({ code: 'ERR_UNKNOWN_ENCODING' }),
  );
  client.write(text);
  client.write(text, 'utf16le');
  client.setDefaultEncoding('latin1').end(text, () => {});
  await clock.until(once(server, 'end'));
  const expected = Buffer.concat(['utf8', 'utf16le', 'latin1'].map((name) => Buffer.from(text, name)));
  expect([got.data.equals(expected), client.bytesWritten]).toEqual([true, expected.length]);
});

test('transferring an immutable buffer fails the socket, and nothing is sent in its place', async () => {
  const { client, server, clock } = await connectedPair({}, { immutableWrites: true });
  const [ours, theirs] = [record(client), record(server)];
  const bytes = Buffer.from(new ArrayBuffer(30_000));
  client.write(bytes);
  structuredClone(bytes.buffer, { transfer: [bytes.buffer] });
  await clock.until(Promise.all([ours.closed, theirs.closed]));
  expect(ours.error).toMatchObject({ code: 'EFAULT', message: expect.stringMatching(/immutableWrites/) });
  expect([theirs.length, theirs.error.code]).toEqual([0, 'ECONNRESET']);
});

test('immutableWrites must be true or false', () => {
  expect(() => new Socket({ immutableWrites: 'yes' })).toThrow(/"immutableWrites" must be true or false/);
});

test('a replaced `_write` or `push` still sees every chunk', async () => {
  const { client, server, clock } = await connectedPair();
  const [write, push] = [jest.spyOn(client, '_write'), jest.spyOn(server, 'push')];
  server.on('data', () => {});
  for (let count = 0; count < 3; count++) {
    client.write(Buffer.from('x'));
    await clock.until(once(server, 'data'));
  }
  expect([write.mock.calls.length, push.mock.calls.length]).toEqual([3, 3]);
});

test('with EDO, the segment that has the options takes the remainder, so that the rest are full', async () => {
  const wire = tap();
  const { client, server, clock } = await connectedPair({ middleboxes: [wire] }, { optionSpace: 'edo' });
  const got = record(server);
  await clock.advance(500);
  wire.take();
  client.sendOption({ exid: 0xa001, data: Buffer.alloc(200) }).write(noise(6 * 1440 + 500));
  await clock.advance(500);
  const lengths = wire.packets.filter(({ toServer }) => toServer).map(({ payload }) => payload.length);
  expect(lengths).toEqual([204 + 500, ...Array(6).fill(1440)]);
  expect([got.length, got.options.length]).toEqual([6 * 1440 + 500, 1]);
});
