import { brief, established, mss, Peer } from '../../support/peer';
import { SERVER, twoStacks } from '../../support/simulated';
import { record } from '../../support/streams';

describe('closing', () => {
  test('active close: FIN-WAIT-1, FIN-WAIT-2, TIME-WAIT for 2 MSL', async () => {
    const peer = await established();
    peer.socket.end('bye');
    expect([brief(await peer.wait()), peer.state]).toEqual([['FA 1:4 1'], 'FIN-WAIT-1']);
    await peer.send({ ack: 5 });
    expect(peer.state).toBe('FIN-WAIT-2');
    expect(brief(await peer.send({ flags: 'FA', ack: 5, data: 'ok' }))).toEqual(['A 5 4']);
    expect(peer.got.events).toEqual(['end', 'close']);
    await peer.wait(59_999);
    expect(peer.stack.stats()).toMatchObject({ connections: 1, timeWait: 1 });
    await peer.wait(1);
    expect(peer.stack.stats()).toMatchObject({ connections: 0, timeWait: 0 });
  });

  test('passive close: CLOSE-WAIT, LAST-ACK, and a FIN that is repeated until acknowledged', async () => {
    const peer = await established();
    expect([brief(await peer.send({ flags: 'FA' })), peer.state]).toEqual([['A 1 2'], 'CLOSE-WAIT']);
    peer.socket.end();
    expect([brief(await peer.wait(200)), peer.state]).toEqual([['FA 1 2', 'FA 1 2'], 'LAST-ACK']);
    await peer.send({ seq: 2, ack: 2 });
    expect(peer.stack.stats().connections).toBe(0);
  });

  test('simultaneous close: CLOSING, then TIME-WAIT', async () => {
    const peer = await established();
    peer.socket.end();
    await peer.wait();
    expect([brief(await peer.send({ flags: 'FA' })), peer.state]).toEqual([['A 2 2'], 'CLOSING']);
    expect(await peer.send({ seq: 2, ack: 2 })).toEqual([]);
    expect(peer.stack.stats().timeWait).toBe(1);
  });

  test('a FIN that overtakes the last data gives every byte, then one end', async () => {
    const peer = await established();
    expect(brief(await peer.send({ flags: 'FA', seq: 7 }))).toEqual(['A 1 1']);
    await peer.send({ seq: 4, data: 'def' });
    expect(peer.got.events).toEqual([]);
    expect(brief(await peer.send({ data: 'abc' }))).toEqual(['A 1 8']);
    await peer.send({ flags: 'FA', seq: 7 }, { seq: 8, data: 'after' });
    expect([peer.got.data.toString(), peer.got.events]).toEqual(['abcdef', ['end']]);
  });

  test('destroy() still delivers what was written', async () => {
    const peer = await established();
    peer.socket.write('last words');
    peer.socket.destroy();
    expect(brief(await peer.wait(200))).toEqual(['FA 1:11 1', 'FA 1:11 1']);
    await peer.send({ ack: 12 });
    await peer.wait(60_000);
    expect(peer.stack.stats()).toMatchObject({ connections: 0, sendBufferBytes: 0 });
  });
});

describe('resets', () => {
  test('resetAndDestroy() sends one, after what can be sent at once', async () => {
    const peer = await established();
    peer.socket.write('bye');
    peer.socket.resetAndDestroy();
    expect(brief(await peer.wait(1000))).toEqual(['A 1:4 1', 'RA 4 1']);
    expect(peer.stack.stats()).toMatchObject({ connections: 0, sendBufferBytes: 0 });
  });

  test('data for a destroyed socket draws one', async () => {
    const peer = await established();
    peer.socket.destroy();
    await peer.wait();
    expect(brief(await peer.send({ data: 'late' }))).toEqual(['RA 2 1']);
  });

  test('destroying a socket with unread data sends one', async () => {
    const peer = await established({ highWaterMark: 1 });
    peer.socket.pause();
    await peer.send({ data: 'ab' });
    await peer.send({ seq: 3, data: 'cd' });
    peer.socket.destroy();
    expect(brief(await peer.wait())).toEqual(['RA 1 5']);
  });

  test('data that came before one is delivered before the error', async () => {
    const peer = await established();
    await peer.send({ data: 'sorry' }, { flags: 'R', seq: 6 });
    expect(peer.got.data.toString()).toBe('sorry');
    expect(peer.got.error).toMatchObject({ code: 'ECONNRESET', syscall: 'read' });
  });

  test('one after the FIN is EPIPE, and only for a writer', async () => {
    const peer = await established();
    await peer.send({ flags: 'FA' }, { flags: 'R', seq: 2 });
    expect(peer.got.events).toEqual(['end']);
    peer.socket.write('anyone?');
    await peer.wait();
    expect(peer.got.error).toMatchObject({ code: 'EPIPE', syscall: 'write' });
  });
});

describe('RFC 5961', () => {
  test.each([
    ['a reset inside the window', { flags: 'R', seq: 2 }, ['A 1 1'], 'badReset'],
    ['a reset outside the window', { flags: 'R', seq: 1e6 }, [], 'badReset'],
    ['a SYN inside the window', { flags: 'S', seq: 5 }, ['A 1 1'], 'unexpectedSyn'],
    ['a SYN outside the window', { flags: 'S', seq: 1e6 }, ['A 1 1'], 'unexpectedSyn'],
    ['data that acknowledges the future', { ack: 2, data: 'evil' }, ['A 1 1'], 'badAck'],
    ['data that acknowledges the distant past', { ack: -70_000, data: 'evil' }, ['A 1 1'], 'badAck'],
    ['data without an ACK', { flags: 'P', data: 'evil' }, [], 'noAck'],
  ])('%s changes nothing', async (_name, segment, answers, reason) => {
    const peer = await established();
    expect(brief(await peer.send(segment))).toEqual(answers);
    expect([peer.state, peer.got.length, peer.drops]).toEqual(['ESTABLISHED', 0, { [reason]: 1 }]);
  });

  test('challenge ACKs are throttled', async () => {
    const peer = await established({}, { limits: { challengeAcks: 3 } });
    const resets = Array(10).fill({ flags: 'R', seq: 2 });
    expect(await peer.send(...resets)).toHaveLength(3);
    await peer.wait(1000);
    expect(await peer.send(...resets)).toHaveLength(3);
  });
});

describe('TIME-WAIT', () => {
  /** The peer's FIN is at 1. */
  async function inTimeWait(tsVal, stackOptions = {}) {
    const peer = await established({}, { tsVal, ...stackOptions });
    peer.socket.end();
    await peer.wait();
    await peer.send({ flags: 'FA', ack: 2 });
    return peer;
  }

  test('a repeated FIN is acknowledged and restarts the wait', async () => {
    const peer = await inTimeWait();
    await peer.wait(50_000);
    expect(brief(await peer.send({ flags: 'FA', ack: 2 }))).toEqual(['A 2 2']);
    await peer.wait(50_000);
    expect(peer.stack.stats().timeWait).toBe(1);
  });

  test('RFC 1337: an old duplicate and the reset that follows it do not end the wait', async () => {
    const peer = await inTimeWait();
    expect(brief(await peer.send({ seq: -500, data: 'old' }))).toEqual(['A 2 2']);
    await peer.send({ flags: 'R', seq: 2 });
    expect(peer.stack.stats().timeWait).toBe(1);
  });

  test.each([
    [100, 101, -50, true],
    [100, 100, 2, true],
    [100, 100, 1, false],
    [100, 99, 50, false],
    [100, null, 2, true],
    [100, null, 1, false],
    [undefined, 5, -50, true],
    [undefined, null, 2, true],
    [undefined, null, 1, false],
  ])(
    'RFC 6191: after TSval %p, a SYN with TSval %p at %i is honoured: %p',
    async (before, tsVal, seq, honoured) => {
      const peer = await inTimeWait(before);
      const oldIss = peer.ourIss;
      const answers = await peer.send({ flags: 'S', seq, tsVal });
      expect(answers.map(({ flags }) => flags)).toEqual(honoured ? ['SA'] : ['A']);
      expect(peer.stack.stats()).toMatchObject({ connections: 1, timeWait: honoured ? 0 : 1 });
      if (honoured) expect((peer.ourIss - oldIss) | 0).toBeGreaterThan(2);
    },
  );

  test('RFC 6191: a timestamp does not count where the server has turned them off', async () => {
    const peer = await inTimeWait();
    peer.server.close();
    peer.listen({ timestamps: false });
    expect(brief(await peer.send({ flags: 'S', seq: -50, tsVal: 5 }))).toEqual(['A 2 2']);
  });

  test('a SYN that seems old is honoured only once its sender has reset the challenge and repeated it', async () => {
    const peer = await inTimeWait(100);
    const syn = { flags: 'S', seq: -50, tsVal: 5 };
    const answerTo = async (...segments) => (await peer.send(...segments)).map(({ flags }) => flags);
    expect(await answerTo(syn, syn)).toEqual(['A', 'A']);
    expect(await answerTo({ flags: 'R', seq: 3 }, syn)).toEqual(['A']);
    expect(await answerTo({ flags: 'R', seq: 2 }, { ...syn, seq: -60 }, syn)).toEqual(['A', 'A']);
    expect(await answerTo({ flags: 'R', seq: 2 }, syn)).toEqual(['SA']);
  });

  test('returns if the SYN turns out to be an old duplicate', async () => {
    const peer = await inTimeWait();
    await peer.send({ flags: 'S', seq: 10 });
    await peer.send({ flags: 'R', seq: 11 });
    expect(peer.stack.stats()).toMatchObject({ connections: 1, timeWait: 1, pendingHandshakes: 0 });
  });

  test.each([
    [1, 9, false],
    [1, 10, true],
    [undefined, 30_000, false],
  ])('our own port, with TSval %p, is free again after %i ms: %p', async (tsVal, wait, free) => {
    const peer = new Peer();
    peer.tsVal = tsVal;
    await peer.connect({ localPort: 1234 });
    peer.socket.end();
    await peer.send({ flags: 'SA', seq: 0, options: [mss(1000)] });
    await peer.send({ flags: 'FA', ack: 2 });
    await peer.wait(wait);
    const syn = await peer.connect({ localPort: 1234 });
    expect([syn?.flags, peer.got.error?.code]).toEqual(free ? ['S', undefined] : [undefined, 'EADDRINUSE']);
  });

  test('entries past the limit are not kept', async () => {
    const peer = await inTimeWait(undefined, { limits: { timeWait: 0 } });
    expect([peer.stack.stats().connections, peer.drops]).toEqual([0, { timeWaitFull: 1 }]);
  });
});

test('a busy client keeps its ports for the next connections, gives one up when asked, and lets all go', async () => {
  const { clientStack, serverStack, clock } = twoStacks();
  serverStack.createServer((socket) => socket.end()).listen(80);
  const ports = [];
  for (let count = 0; count < 1000; count++) {
    const socket = clientStack.connect(80, SERVER);
    await clock.until(record(socket).closed);
    ports.push(socket.localPort);
    await clock.advance(3);
  }
  expect(new Set(ports).size).toBeLessThan(400);
  const server = clientStack.createServer().listen(ports.at(-1));
  expect(server.address().port).toBe(ports.at(-1));
  server.close();
  await clock.advance(100_000);
  expect(clock.pending).toBe(0);
});
