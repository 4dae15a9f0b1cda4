// Hostile peers. Memory is judged by what the stack keeps, and time by counting steps, never by a stopwatch.
import { once } from 'node:events';
import { Scoreboard } from '../../../lib/tcp/recovery/scoreboard';
import { encodePacket } from '../../../lib/testing';
import { synWave } from '../../support/flood';
import { brief, established, hex, mss, Peer, SACK_PERMITTED, windowScale } from '../../support/peer';
import { connectedPair, flood, SERVER, twoStacks } from '../../support/simulated';
import { noise, record } from '../../support/streams';

const syn = (port, options = []) => ({ flags: 'S', seq: 0, port, options });

describe('the backlog', () => {
  test('without cookies, SYNs past it are dropped until there is room', async () => {
    const peer = new Peer();
    peer.listen({ synCookies: 'never' }, { backlog: 2 });
    expect(await peer.send(syn(1), syn(2), syn(3))).toHaveLength(2);
    expect(peer.stack.stats()).toMatchObject({ pendingHandshakes: 2, drops: { backlogFull: 1 } });
    await peer.send({ port: 2 });
    expect(await peer.send(syn(3))).toHaveLength(1);
  });

  test('limits.pendingHandshakes and limits.connections hold over the whole stack', async () => {
    const peer = new Peer({ limits: { pendingHandshakes: 1, connections: 2 } });
    peer.listen({ synCookies: 'never' });
    await peer.send(syn(1), syn(2));
    await peer.connect();
    peer.ourPort = 80;
    await peer.send(syn(3));
    await peer.connect();
    expect(peer.drops).toEqual({ backlogFull: 1, connectionLimit: 1 });
    expect(peer.got.error).toMatchObject({
      code: 'ENOBUFS',
      message: expect.stringContaining('limits.connections'),
    });
  });
});

describe('SYN cookies', () => {
  async function offered(serverOptions = {}, options = [mss(1460), SACK_PERMITTED, windowScale(7)]) {
    const peer = new Peer({ cookieSecret: Buffer.alloc(16) });
    peer.tsVal = 1;
    peer.listen({ synCookies: 'always', ...serverOptions });
    await peer.send(syn(peer.port, options));
    expect(peer.stack.stats().connections).toBe(0);
    return peer;
  }

  test('keep no state, and recover what was negotiated', async () => {
    const peer = await offered();
    await peer.wait(30);
    await peer.send({ data: 'hello', window: 100 });
    expect(peer.socket.info()).toMatchObject({
      synCookie: true,
      mss: 1460,
      sack: true,
      timestamps: true,
      sendWindow: 12_800,
      rtt: 30,
    });
    expect([peer.got.data.toString(), peer.socket.peerSynOptions]).toEqual(['hello', []]);
  });

  test('never overstate the peer’s MSS', async () => {
    const peer = await offered({}, [mss(1219)]);
    await peer.send({});
    expect(peer.socket.info()).toMatchObject({ mss: 536, sack: false, windowScale: null });
  });

  test('work with EDO', async () => {
    const { client, server } = await connectedPair(
      {},
      { optionSpace: 'edo', requireOptionSpace: true, synCookies: 'always' },
    );
    expect([client.optionSpace, server.optionSpace, server.info().synCookie]).toEqual(['edo', 'edo', true]);
  });

  test('any changed bit, another port, or age makes one worthless', async () => {
    const peer = await offered();
    const cookie = peer.ourIss;
    await peer.send(
      ...Array.from({ length: 32 }, (_, bit) => ({ ack: (cookie ^ (1 << bit)) - cookie + 1 })),
      { port: 1 },
    );
    await peer.wait(128_000);
    expect([brief(await peer.send({})), peer.sockets]).toEqual([['R 1'], []]);
  });

  test('a later segment cannot open the connection and so skip the first', async () => {
    const peer = await offered();
    for (let seq = 2; seq <= 65_536; seq++) peer.stack.input(peer.build({ seq, data: 'x' }));
    expect([await peer.wait(), peer.sockets]).toEqual([[], []]);
    await peer.send({ data: 'abc' }, { seq: 4, data: 'def' });
    expect([peer.got.data.toString(), peer.drops]).toEqual(['abcdef', { badCookie: 65_535 }]);
  });

  test('nor can one a multiple of 64 KiB further on, or one whose ACK has moved as far as it has', async () => {
    const peer = await offered();
    await peer.send(
      ...Array.from({ length: 256 }, (_, index) => ({ seq: 1 + 65_536 * (index + 1), data: 'tail' })),
    );
    await peer.send(...[1, 1000, 1448].map((moved) => ({ seq: 1 + moved, ack: 1 + moved, data: 'tail' })));
    expect(peer.sockets).toEqual([]);
  });

  test.each([
    [1, true],
    [2, false],
  ])('a server with secret %i accepts a cookie made with secret 1: %p', async (fill, accepted) => {
    const first = new Peer({ cookieSecret: Buffer.alloc(16, 1) });
    first.tsVal = 1;
    first.listen({ synCookies: 'always' });
    const [synAck] = await first.send(syn(first.port, [mss(1460)]));

    const second = Object.assign(new Peer({ cookieSecret: Buffer.alloc(16, fill) }), {
      ourIss: first.ourIss,
      tsVal: 2,
      tsEcr: synAck.tsVal,
    });
    second.listen();
    const [answer] = await second.send({ flags: 'FA' });
    expect([answer.flags, answer.tsVal]).toEqual(accepted ? ['A', synAck.tsVal] : ['R', 0]);
  });

  test('while 100,000 SYNs go unfinished, real clients connect and the state stays flat', async () => {
    const { network, clock, clientStack, serverStack } = twoStacks(
      { batchInterval: 1 },
      { limits: { pendingHandshakes: 500 } },
    );
    serverStack.createServer((socket) => socket.pipe(socket)).listen(80);
    for (let wave = 0; wave < 100; wave++) {
      for (const syn of synWave(encodePacket, SERVER, wave)) network.toServer.send(syn);
      const got = await clock.until(record(clientStack.connect(80, SERVER).end('real')).closed, 10);
      await clock.advance(5);
      expect([String(got.data), serverStack.stats().connections]).toEqual(['real', 500]);
    }
    expect(serverStack.stats().segmentsIn).toBeGreaterThan(100_000);
    await clock.advance(64_000);
    expect([serverStack.stats().connections, clock.pending]).toEqual([0, 0]);
  });
});

test('tiny out-of-order segments are charged for their memory, and the stream still completes', async () => {
  const peer = await established(
    { options: [mss(1000), SACK_PERMITTED] },
    { limits: { receiveBufferBytes: 65_535 } },
  );
  const data = noise(40_000);
  await peer.send(
    ...Array.from({ length: 20_000 }, (_, index) => ({
      seq: 2 + 2 * index,
      data: data.subarray(1 + 2 * index, 2 + 2 * index),
    })),
  );
  expect(20_000 - peer.drops.reassemblyFull).toBeLessThan(1000);
  await peer.send({ data });
  expect(peer.got.data.equals(data)).toBe(true);
});

test('SACK blocks cost the same with thousands of holes as with a few', () => {
  const stepsPerAck = (holes) => {
    const scoreboard = new Scoreboard();
    const observer = { onDelivered() {} };
    scoreboard.addSent(0, 2000 * holes, 1000, false, 0);
    let steps = 0;
    const insert = scoreboard.spans.insert.bind(scoreboard.spans);
    scoreboard.spans.insert = (span) => {
      let { start } = span;
      const get = () => {
        steps++;
        return start;
      };
      insert(Object.defineProperty(span, 'start', { get, set: (value) => (start = value) }));
    };
    for (let hole = holes - 1; hole >= 0; hole--)
      scoreboard.sack(2000 * hole + 1000, 2000 * hole + 2000, observer);
    expect([scoreboard.sacked, scoreboard.inFlight]).toEqual([holes, holes]);
    for (let count = 0; count < holes; count++) scoreboard.sack(1000, 2000 * holes, observer);
    expect([scoreboard.sacked, scoreboard.inFlight]).toEqual([2 * holes - 1, 1]);
    return steps / holes;
  };
  expect(stepsPerAck(16_000) / stepsPerAck(250)).toBeLessThan(2);
});

test.each([true, false])(
  'segments full of options cannot pile up behind a paused reader (fastPath: %p)',
  async (fastPath) => {
    const peer = await established(
      { highWaterMark: 1 },
      { fastPath, limits: { receiveBufferBytes: 10_000 } },
    );
    const options = [Buffer.concat([hex('4d28'), Buffer.alloc(38)])];
    peer.socket.pause();
    let last;
    for (let seq = 1; seq <= 1000; seq++)
      last = (await peer.send({ seq, data: 'x', options }, { seq: seq + 1, options })).at(-1) ?? last;
    expect(last.window).toBe(0);
    expect(last.ack).toBeLessThan(100);
    peer.socket.resume();
    expect((await peer.wait()).at(-1).window).toBeGreaterThan(5000);
    expect(peer.got.length).toBe(last.ack - 1);
  },
);

test('one-byte segments for a paused reader are gathered, not kept one by one', async () => {
  const peer = await established({ highWaterMark: 1 });
  const chunks = [];
  peer.socket.pause().on('data', (chunk) => chunks.push(chunk));
  for (const [index, byte] of noise(20_000).entries())
    peer.stack.input(peer.build({ seq: 1 + index, data: [byte] }));
  peer.socket.resume();
  await peer.wait();
  expect([chunks.length < 10, Buffer.concat(chunks).equals(noise(20_000))]).toEqual([true, true]);
});

test('a peer that never reads costs one send buffer, and nothing once the socket is destroyed', async () => {
  const { clock, client, clientStack, server } = await connectedPair(
    {},
    {},
    { limits: { sendBufferBytes: 200_000 } },
  );
  flood(client);
  await clock.advance(3_600_000);
  expect([client.destroyed, clientStack.stats().sendBufferBytes <= 200_000 + 2 * 65_536]).toEqual([
    false,
    true,
  ]);
  client.destroy();
  const failed = once(server, 'error');
  await clock.advance(901_000);
  expect(clientStack.stats()).toMatchObject({ connections: 0, sendBufferBytes: 0 });
  server.resume();
  expect((await failed)[0].code).toBe('ECONNRESET');
});
