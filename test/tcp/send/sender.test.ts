import { brief, established, mss, windowScale } from '../../support/peer';

const times = (segments) => segments.map(({ at }) => at);

describe('segmentation', () => {
  test('the initial window is ten segments of the peer’s MSS, and slow start doubles it', async () => {
    const peer = await established();
    peer.socket.write(Buffer.alloc(100_000));
    expect((await peer.wait()).map(({ length }) => length)).toEqual(Array(10).fill(1000));
    expect(await peer.send({ ack: 10_001 })).toHaveLength(20);
  });

  test('the buffer may be reused once the write has called back', async () => {
    const peer = await established();
    const buffer = Buffer.from('first');
    peer.socket.write(buffer, () => buffer.write('later'));
    expect((await peer.wait(200)).map(({ data }) => data)).toEqual(['first', 'first']);
  });

  test('Nagle holds a second short segment until the first is acknowledged', async () => {
    const peer = await established();
    peer.socket.write('a');
    expect(brief(await peer.wait())).toEqual(['A 1:2 1']);
    peer.socket.write('b');
    await peer.wait();
    peer.socket.write('c');
    expect(await peer.wait()).toEqual([]);
    expect(brief(await peer.send({ ack: 2 }))).toEqual(['A 2:4 1']);
    peer.socket.write('d');
    peer.socket.setNoDelay();
    expect(brief(await peer.wait())).toEqual(['A 4:5 1']);
  });

  test('a small usable window is used only after the override timeout', async () => {
    const peer = await established();
    await peer.send({ window: 100 });
    peer.socket.write(Buffer.alloc(5000));
    expect(await peer.wait(300)).toMatchObject([{ at: 200, length: 100 }]);
  });

  test('an old segment does not set the window', async () => {
    const peer = await established();
    await peer.send({ seq: 5, data: 'x', window: 3000 }, { seq: 2, data: 'x', window: 50 });
    expect(peer.socket.info().sendWindow).toBe(3000);
  });

  test('RFC 7323 2.3: a shift above 14 counts as 14', async () => {
    const peer = await established({ options: [mss(1000), windowScale(15)] });
    await peer.send({ window: 2 });
    expect(peer.socket.info()).toMatchObject({ sendWindow: 32768, windowScale: { send: 14 } });
  });
});

describe('RFC 6298', () => {
  test('the estimator follows section 2', async () => {
    const peer = await established({ rtt: 400 });
    expect(peer.socket.info()).toMatchObject({ rtt: 400, rttVariance: 200, rto: 1200 });
    peer.socket.write('x');
    await peer.wait(800);
    await peer.send({ ack: 2 });
    expect(peer.socket.info()).toMatchObject({ rtt: 450, rttVariance: 250, rto: 1450 });
  });

  test('the timer doubles up to a minute, and a retransmission is not timed', async () => {
    const peer = await established({ rtt: 400 });
    peer.socket.write('x');
    const sent = times(await peer.wait(200_000));
    expect(sent.slice(1).map((at, index) => at - sent[index])).toEqual([
      1200, 2400, 4800, 9600, 19_200, 38_400, 60_000, 60_000,
    ]);
    await peer.send({ ack: 2 });
    expect(peer.socket.info()).toMatchObject({ rtt: 400, rto: 60_000, retransmits: 8 });
    expect(await peer.wait(200_000)).toEqual([]);
  });

  test('when only the first of two segments is acknowledged, the second is sent again', async () => {
    const peer = await established();
    peer.socket.write(Buffer.alloc(2000));
    await peer.wait();
    await peer.send({ ack: 1001 });
    expect(brief(await peer.wait(200))).toEqual(['A 1001:2001 1']);
  });

  test.each([
    [undefined, 900_000],
    [5000, 5000],
  ])('with userTimeout %p, silence ends in ETIMEDOUT after %i ms', async (userTimeout, limit) => {
    const peer = await established({ userTimeout });
    peer.socket.write('x');
    await peer.wait(limit - 1);
    expect(peer.got.error).toBeUndefined();
    await peer.wait(1);
    expect(peer.got.error.code).toBe('ETIMEDOUT');
  });
});

describe('a closed window', () => {
  async function blocked() {
    const peer = await established({ userTimeout: 100_000 });
    await peer.send({ window: 0 });
    peer.socket.write('waiting');
    return peer;
  }

  test('is probed with backoff, for as long as the peer answers', async () => {
    const peer = await blocked();
    const probes = await peer.wait(3000);
    expect([times(probes), brief(probes)[0]]).toEqual([[200, 600, 1400, 3000], 'A 0 1']);
    for (let minute = 0; minute < 60; minute++) {
      await peer.send({ window: 0 });
      expect(await peer.wait(60_000)).not.toEqual([]);
    }
    expect(brief(await peer.send({ window: 1000 }))).toEqual(['A 1:8 1']);
  });

  test('that opens a little is used without the probes’ backoff', async () => {
    const peer = await blocked();
    await peer.wait(60_000);
    await peer.send({ window: 3 });
    expect(brief(await peer.wait(200))).toEqual(['A 1:4 1']);
  });

  test('times out if the probes go unanswered', async () => {
    const peer = await blocked();
    await peer.wait(101_000);
    expect(peer.got.error.code).toBe('ETIMEDOUT');
  });

  test('that shrank over sent data neither times out nor delays once it opens', async () => {
    const peer = await established({ userTimeout: 100_000 });
    peer.socket.write(Buffer.alloc(3000));
    await peer.wait();
    for (let minute = 0; minute < 10; minute++) {
      await peer.send({ ack: 1001, window: 0 });
      await peer.wait(60_000);
    }
    expect(brief(await peer.send({ ack: 1001, window: 5000 }))).toEqual(['A 1001:2001 1', 'A 2001:3001 1']);
  });
});

describe('keep-alive', () => {
  test('is off by default, and waits two hours unless told otherwise', async () => {
    const peer = await established();
    expect(await peer.wait(7_199_000)).toEqual([]);
    peer.socket.setKeepAlive(true);
    expect(times(await peer.wait(1000))).toEqual([7_200_000]);
  });

  test('goes on while answered, and gives ETIMEDOUT after ten probes', async () => {
    const peer = await established({ keepAlive: true, keepAliveInitialDelay: 5000 });
    await peer.send({ data: 'x' });
    await peer.wait(40);
    for (let round = 0; round < 20; round++) {
      expect(brief(await peer.wait(5000))).toEqual(['A 0 2']);
      await peer.send({ seq: 2 });
    }
    expect(brief(await peer.wait(15_000))).toEqual([...Array(10).fill('A 0 2'), 'RA 1 2']);
    expect(peer.got.error.code).toBe('ETIMEDOUT');
  });
});
