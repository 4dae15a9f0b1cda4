import { once } from 'node:events';
import { PassThrough, Writable } from 'node:stream';
import { connectedPair } from '../support/simulated';

const WORDS = ['one', 'two', 'six'];
const IN_ORDER = ['@0', 'one', '@3', 'two', '@6', 'six', '@9'];
const TAG = { exid: 0xa001, data: Buffer.from('tag') };

/** The server has an 'option' listener, and is not being read. */
async function listening(options) {
  const pair = await connectedPair({}, options);
  const events = [];
  pair.server.on('option', ({ offset }) => events.push(`@${offset}`));
  const sleep = (milliseconds) => new Promise((resolve) => pair.clock.setTimeout(resolve, milliseconds));
  return { ...pair, events, sleep, note: (chunk) => events.push(String(chunk)) };
}

async function sendWords({ client, clock }) {
  for (const word of WORDS) client.sendOption(TAG).write(word);
  client.sendOption(TAG).end();
  await clock.advance(500);
}

describe.each([undefined, 'edo', 'inner-space'])('with optionSpace %s', (optionSpace) => {
  test.each([
    ["a 'data' listener", ({ server, note }) => server.on('data', note)],
    ['an encoding', ({ server, note }) => server.setEncoding('utf8').on('data', note)],
    [
      'a pipe to a slow stream',
      ({ server, note, sleep }) => {
        const write = (chunk, _encoding, done) => {
          note(chunk);
          sleep(5).then(() => done());
        };
        server.pipe(new Writable({ highWaterMark: 1, write }));
      },
    ],
  ])('an option follows the data before it, for a late reader with %s', async (_name, read) => {
    const pair = await listening({ optionSpace });
    await sendWords(pair);
    expect(pair.events).toEqual(['@0']);
    read(pair);
    await pair.clock.until(once(pair.server, 'end'));
    expect(pair.events).toEqual(IN_ORDER);
  });

  test.each([
    ['a pipe', (server) => server.pipe(new PassThrough()), (server) => server.unpipe()],
    ['a call of read', (server) => server.read(), () => {}],
  ])('an option waits between %s and the next reader', async (_name, start, stop) => {
    const pair = await listening({ optionSpace });
    start(pair.server);
    await pair.clock.advance(10);
    stop(pair.server);
    await sendWords(pair);
    await pair.clock.until(once(pair.server.on('data', pair.note).resume(), 'end'));
    expect(pair.events).toEqual(IN_ORDER);
  });

  test.each([
    ['for await', async ({ server }) => (await server.toArray()).join('')],
    [
      "read(9) after each 'readable'",
      async ({ server }) => {
        for (;;) {
          const chunk = server.read(9);
          if (chunk) return chunk;
          await once(server, 'readable');
        }
      },
    ],
    [
      'read(9) from a timer',
      async ({ server, sleep }) => {
        for (;;) {
          const chunk = server.read(9);
          if (chunk) return chunk;
          await sleep(5);
        }
      },
    ],
    [
      "a 'readable' listener that waits for readableLength",
      ({ server }) =>
        new Promise((resolve) =>
          server.on('readable', () => server.readableLength === 9 && resolve(server.read())),
        ),
    ],
    [
      'read and unshift',
      ({ server }) =>
        new Promise((resolve) =>
          server.on('readable', () => {
            const chunk = server.read();
            if (chunk?.length === 9) resolve(chunk);
            else if (chunk) server.unshift(chunk);
          }),
        ),
    ],
  ])('a waiting option does not hold up %s', async (_name, read) => {
    const pair = await listening({ optionSpace });
    await sendWords(pair);
    expect(String(await pair.clock.until(read(pair), 1000))).toBe('onetwosix');
    await pair.clock.advance(10);
    expect(pair.events).toEqual(['@0', '@3', '@6', '@9']);
  });

  test('resume() alone lets every option through', async () => {
    const pair = await listening({ optionSpace });
    await sendWords(pair);
    await pair.clock.until(once(pair.server.resume(), 'end'));
    expect(pair.events).toEqual(['@0', '@3', '@6', '@9']);
  });

  test('a socket that is never read still hears of a reset', async () => {
    const { clock, client, server, events } = await listening({ optionSpace });
    for (const word of WORDS) client.sendOption(TAG).write(word);
    await clock.advance(500);
    client.resetAndDestroy();
    const [error] = await clock.until(once(server, 'error'));
    expect([error.code, events]).toEqual(['ECONNRESET', ['@0']]);
  });
});
