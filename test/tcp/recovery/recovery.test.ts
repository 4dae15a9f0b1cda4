import { brief, established, mss, SACK_PERMITTED } from '../../support/peer';

/** Segment n holds bytes 1000n + 1 to 1000n + 1000. */
const numbers = (segments) => segments.map(({ seq }) => (seq - 1) / 1000);
const upTo = (segment) => 1000 * segment + 1;
const block = (first, last = first) => [upTo(first), upTo(last + 1)];
const cwnd = (peer) => peer.socket.info().congestionWindow / 1000;

/** Sends `segments`, of which ten fit the first window. Returns one round trip later. */
async function sending(segments, { sack = true, rtt = 1, timestamps = false, ...options } = {}) {
  const synOptions = [mss(timestamps ? 1012 : 1000), ...(sack ? [SACK_PERMITTED] : [])];
  const peer = await established(
    { options: synOptions, rtt, congestionControl: 'reno', ...options },
    { tsVal: timestamps ? 1 : undefined },
  );
  peer.socket.write(Buffer.alloc(1000 * segments));
  await peer.wait(rtt);
  return peer;
}

describe('NewReno', () => {
  const duplicate = { ack: upTo(0) };

  test('two duplicates send new data, and the third retransmits', async () => {
    const peer = await sending(50, { sack: false });
    await peer.send({ ack: upTo(1) });
    const again = { ack: upTo(1) };
    expect(numbers(await peer.send(again))).toEqual([12]);
    expect(numbers(await peer.send(again))).toEqual([13]);
    expect(numbers(await peer.send(again))).toEqual([1]);
  });

  test('a partial ACK retransmits the next hole, and the window is halved once', async () => {
    const peer = await sending(10, { sack: false });
    expect(numbers(await peer.send(...Array(8).fill(duplicate)))).toEqual([0]);
    expect(numbers(await peer.send({ ack: upTo(4) }))).toEqual([4]);
    await peer.send({ ack: upTo(10) });
    expect([cwnd(peer), peer.socket.info().retransmits]).toEqual([5, 2]);
  });

  test('window updates and data are not duplicates', async () => {
    const peer = await sending(10, { sack: false });
    await peer.send(
      { window: 60_000 },
      { window: 61_000 },
      { window: 62_000 },
      { window: 62_000, data: 'x' },
    );
    expect(peer.socket.info().retransmits).toBe(0);
  });

  test('a timeout starts again from one segment, and its own duplicates start no recovery', async () => {
    const peer = await sending(10, { sack: false });
    expect(numbers(await peer.wait(250))).toEqual([0]);
    expect(numbers(await peer.send({ ack: upTo(1) }))).toEqual([1, 2]);
    expect(numbers(await peer.send(...Array(3).fill({ ack: upTo(1) })))).not.toContain(1);
  });
});

describe('RACK', () => {
  test('three SACKed segments mark every hole below them at once', async () => {
    const peer = await sending(10);
    expect(numbers(await peer.send({ sack: [block(4, 9), block(1, 2)] }))).toEqual([0, 3]);
  });

  test('fewer wait a quarter of a round trip', async () => {
    const peer = await sending(2, { rtt: 100 });
    expect(await peer.send({ sack: [block(1)] })).toEqual([]);
    expect(await peer.wait(50)).toMatchObject([{ seq: 1, at: 225 }]);
  });

  test('a segment that is merely late is not sent again, now or in a later round', async () => {
    const peer = await sending(2, { rtt: 100 });
    await peer.send({ sack: [block(1)] });
    await peer.wait(10);
    await peer.send({ ack: upTo(2) });
    peer.socket.write(Buffer.alloc(6000));
    await peer.wait(100);
    await peer.send({ ack: upTo(2), sack: [block(3, 7)] });
    await peer.wait(10);
    await peer.send({ ack: upTo(8) });
    expect(peer.socket.info().retransmits).toBe(0);
  });

  test('a lost retransmission is found without a timeout', async () => {
    const peer = await sending(12);
    expect(numbers(await peer.send({ sack: [block(1, 9)] }))).toEqual([0, 10, 11]);
    await peer.wait(1);
    expect(numbers(await peer.send({ sack: [block(1, 11)] }))).toEqual([0]);
  });

  test('after a peer reneges, the timeout sends SACKed data again', async () => {
    const peer = await sending(4);
    await peer.send({ sack: [block(1, 3)] });
    await peer.send({ ack: upTo(1) });
    expect(numbers(await peer.wait(250))).toEqual([1]);
    expect(numbers(await peer.send({ ack: upTo(2) }))).toEqual([2, 3]);
  });

  test('blocks that are reversed, unsent or part of a segment mark nothing', async () => {
    const peer = await sending(10);
    await peer.send({ sack: [[upTo(9), upTo(2)], block(5, 30), [upTo(7) + 1, upTo(8) + 999]] });
    expect(await peer.wait(5)).toEqual([]);
  });
});

describe('tail loss probe', () => {
  test('repeats the last segment well before the timeout, and its SACK repairs the rest', async () => {
    const peer = await sending(4, { rtt: 20 });
    const probes = await peer.wait(60);
    expect([numbers(probes), probes[0].at]).toEqual([[3], 20 + 2 * 20 + 25]);
    await peer.wait(5);
    expect(numbers([...(await peer.send({ sack: [block(3)] })), ...(await peer.wait(5))])).toEqual([0, 1]);
  });

  test('also covers a lost retransmission with nothing behind it', async () => {
    const peer = await sending(4);
    expect(numbers(await peer.send({ sack: [block(1, 3)] }))).toEqual([0]);
    expect(numbers(await peer.wait(10))).toEqual([0]);
  });

  test('on a path that has lost packets, repeats a segment though there is new data', async () => {
    const peer = await sending(100);
    await peer.send({ sack: [block(1, 9)] });
    const [last] = numbers(await peer.send({ ack: upTo(14) })).reverse();
    expect(numbers(await peer.wait(10))).toEqual([last]);
  });

  test('prefers new data, and is followed by the timeout, not by another probe', async () => {
    const peer = await sending(20, { rtt: 20 });
    expect(numbers(await peer.wait(300))).toEqual([10, 0]);
  });

  test.each([
    ['a repaired loss halves the window', [], 5],
    ['a D-SACK for the probe leaves it', [block(3)], 10],
  ])('%s', async (_name, sack, window) => {
    const peer = await sending(4, { rtt: 20 });
    await peer.wait(65);
    await peer.send({ ack: upTo(4), sack });
    peer.socket.write(Buffer.alloc(1000));
    await peer.wait(20);
    await peer.send({ ack: upTo(5) });
    expect(cwnd(peer)).toBe(window);
  });
});

test('PRR sends one segment for every two delivered, down to half the window', async () => {
  const peer = await sending(100);
  await peer.send({ ack: upTo(10) });
  await peer.wait(1);
  const sent = [];
  for (let last = 11; last < 30; last++)
    sent.push((await peer.send({ ack: upTo(10), sack: [block(11, last)] })).length);
  expect(sent.slice(0, 3)).toEqual([1, 1, 1]);
  expect(Math.max(...sent)).toBe(1);
  expect(sent.slice(2).reduce((sum, count) => sum + count)).toBe(8);
  await peer.send({ ack: upTo(39) });
  expect(cwnd(peer)).toBe(10);
});

describe.each(['reno', 'cubic'])('undo with %s', (congestionControl) => {
  test('a D-SACK for the only retransmission restores the window', async () => {
    const peer = await sending(10, { congestionControl });
    await peer.send({ sack: [block(1, 9)] });
    await peer.send({ ack: upTo(10) });
    expect(cwnd(peer)).toBe(congestionControl === 'reno' ? 5 : 7);
    await peer.send({ ack: upTo(10), sack: [block(0)] });
    expect(cwnd(peer)).toBe(10);
  });

  test('an echo of the original’s timestamp undoes a timeout, and nothing more is sent again', async () => {
    const peer = await sending(10, { congestionControl, sack: false, timestamps: true });
    const { tsEcr } = peer;
    expect(numbers(await peer.wait(250))).toEqual([0]);
    expect(await peer.send({ ack: upTo(1), tsEcr })).toEqual([]);
    expect(peer.socket.info().congestionWindow).toBeGreaterThanOrEqual(10 * 1012);
  });
});

test('an ACK that a duplicate drew is not timed', async () => {
  const peer = await sending(2, { rtt: 20, timestamps: true });
  const { tsEcr } = peer;
  await peer.wait(5000);
  await peer.send({ ack: upTo(2), sack: [block(0)], tsEcr });
  expect(peer.socket.info().rtt).toBe(20);
});

test('an echo from before the data was sent is not timed', async () => {
  const peer = await sending(1, { rtt: 20, timestamps: true });
  await peer.wait(300);
  await peer.send({ ack: upTo(1), tsEcr: peer.tsEcr - 1e9 });
  expect(peer.socket.info().rtt).toBe(20);
});

test('a timeout resends the first segment though a fresh one fills the window', async () => {
  const peer = await sending(1, { rtt: 100 });
  await peer.send({ ack: upTo(1) });
  peer.socket.setNoDelay().write('b');
  const { rto } = peer.socket.info();
  await peer.wait(2 * rto - 20);
  peer.socket.write('c');
  expect((await peer.wait(30)).map(({ data }) => data)).toEqual(['c', 'b']);
});

test('acknowledging a segment byte by byte earns no more window', async () => {
  const peer = await sending(100);
  for (let ack = 11; ack <= 1001; ack += 10) await peer.send({ ack });
  expect(cwnd(peer)).toBe(11);
});

test('the window does not grow while unused, and restarts after idling', async () => {
  const peer = await sending(2);
  await peer.send({ ack: upTo(2) });
  expect(cwnd(peer)).toBe(10);
  peer.socket.write(Buffer.alloc(10_000));
  await peer.wait();
  await peer.send({ ack: upTo(12) });
  expect(cwnd(peer)).toBe(20);
  await peer.wait(5000);
  peer.socket.write(Buffer.alloc(50_000));
  expect(await peer.wait()).toHaveLength(10);
});

test('on a long path, a window is spread over half its round trip', async () => {
  const peer = await sending(100, { rtt: 100 });
  expect(await peer.send({ ack: upTo(10) })).toHaveLength(10);
  const paced = await peer.wait(50);
  expect(brief(paced)).toHaveLength(10);
  expect(new Set(paced.map(({ at }) => at)).size).toBe(10);
});

describe.each(['reno', 'cubic'])(
  'with %s, the ACK that ends the recovery from a timeout',
  (congestionControl) => {
    test.each([
      { sack: false, timestamps: false },
      { sack: true, timestamps: false },
      { sack: true, timestamps: true },
    ])('opens the window to two segments for a sender that was idle: %j', async (terms) => {
      const peer = await sending(1, { ...terms, congestionControl });
      await peer.wait(1000);
      const windowInSegments = () => peer.socket.info().congestionWindow / peer.socket.info().mss;
      expect(windowInSegments()).toBe(1);
      await peer.send({ ack: upTo(1) });
      expect(windowInSegments()).toBe(2);
      peer.socket.write(Buffer.alloc(5000));
      expect(numbers(await peer.wait())).toEqual([1, 2]);
    });
  },
);
