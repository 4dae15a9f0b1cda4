import { once } from 'node:events';
import { SERVER, twoStacks } from '../support/simulated';
import { noise, record } from '../support/streams';

const LENGTH = 100_000;

/** A lossy transfer from a fixed port, begun at `start`. Returns the client's SYN and the server's view. */
async function transfer(start, fastPath) {
  let syn;
  const spy = (packet, { forward }) => {
    syn ??= { seq: packet.seq, tsVal: packet.options.readUInt32BE(8) };
    forward(packet);
  };
  const { network, clock, clientStack, serverStack } = twoStacks(
    { start, delay: 10, middleboxes: [spy] },
    { fastPath },
  );
  const listener = serverStack.createServer().listen(80);
  const near = record(clientStack.connect({ host: SERVER, port: 80, localPort: 1234 }).end(noise(LENGTH)));
  const far = record((await clock.until(once(listener, 'connection')))[0]);
  network.set({ loss: 0.1, reorder: 0.05 });
  await clock.until(Promise.all([near.closed, far.closed]));
  expect([far.data.equals(noise(LENGTH)), near.events, far.events]).toEqual([
    true,
    ['connect', 'end', 'close'],
    ['end', 'close'],
  ]);
  return syn;
}

describe.each([
  [2 ** 31, true],
  [2 ** 32, true],
  [2 ** 32, false],
])('crossing %i under loss, with fastPath: %p', (boundary, fastPath) => {
  // With the seed fixed, both numbers move only with the clock.
  test.each([
    ['mid-stream', LENGTH / 2],
    ['at the FIN', LENGTH + 1],
    ['just after the FIN', LENGTH + 2],
  ])('sequence numbers, %s', async (_name, before) => {
    const wanted = (boundary - before) >>> 0;
    const ticks = (wanted - (await transfer(0, fastPath)).seq) >>> 0;
    expect((await transfer((ticks + 0.5) / 250, fastPath)).seq).toBe(wanted);
  });

  test('timestamps', async () => {
    const wanted = boundary - 60;
    expect((await transfer((wanted - (await transfer(0, fastPath)).tsVal) >>> 0, fastPath)).tsVal).toBe(
      wanted,
    );
  });
});
