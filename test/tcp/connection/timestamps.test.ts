import { brief, established, Peer } from '../../support/peer';

const DAY = 24 * 3600 * 1000;
const letter = (name, tsVal) => ({ seq: name.charCodeAt(0) - 64, data: name, tsVal });

describe.each([true, false])('RFC 7323, with fastPath: %p', (fastPath) => {
  test('4.3: a delayed ACK echoes the earliest segment that it covers', async () => {
    const peer = await established({}, { tsVal: 0, fastPath });
    expect(await peer.send(letter('A', 1), letter('B', 2), letter('C', 3))).toMatchObject([
      { ack: 4, tsEcr: 1 },
    ]);
  });

  test('4.3: with gaps, the echo is of the segment that last moved the left edge', async () => {
    const peer = await established({}, { tsVal: 0, fastPath });
    const echoes = [];
    for (const [name, tsVal] of Object.entries({ A: 1, C: 3, B: 2, E: 5, D: 4 })) {
      const answers = [...(await peer.send(letter(name, tsVal))), ...(await peer.wait(40))];
      echoes.push(answers[0].tsEcr);
    }
    expect(echoes).toEqual([1, 1, 2, 2, 4]);
  });

  test('5.3: PAWS drops an old duplicate that is next in sequence, and acknowledges it', async () => {
    const peer = await established({}, { tsVal: 100, fastPath });
    expect(brief(await peer.send(letter('A', 99)))).toEqual(['A 1 1']);
    expect([peer.got.length, peer.drops]).toEqual([0, { paws: 1 }]);
  });

  test('5.3: queued segments are not checked again', async () => {
    const peer = await established({}, { tsVal: 1, fastPath });
    await peer.send(letter('B', 1), letter('A', 2));
    expect(peer.got.data.toString()).toBe('AB');
  });

  test.each([
    [23, ''],
    [25, 'A'],
  ])('5.5: after %i idle days, a timestamp that has wrapped delivers %p', async (days, data) => {
    const peer = await established({}, { tsVal: 100, fastPath });
    await peer.wait(days * DAY);
    await peer.send(letter('A', 100 + 2 ** 31 + 5));
    expect(peer.got.data.toString()).toBe(data);
  });

  test('a segment without the option is accepted, as in Linux, and PAWS still holds for the others', async () => {
    const peer = await established({}, { tsVal: 100, fastPath });
    await peer.send(letter('A', null));
    await peer.send({ seq: 2, data: 'B', tsVal: 99 });
    expect([String(peer.got.data), peer.drops]).toEqual(['A', { paws: 1 }]);
    const answers = await peer.send({ seq: 1, tsVal: null });
    expect(answers.map(({ ack, tsEcr }) => [ack, tsEcr])).toEqual([[2, 100]]);
  });

  test('3.2: the option is ignored where it was not agreed', async () => {
    const peer = await established({}, { fastPath });
    await peer.send(letter('A', 9), letter('B', 1));
    expect([peer.got.data.toString(), peer.got.options]).toEqual(['AB', []]);
  });
});

test('5.2: a reset is not subject to PAWS', async () => {
  const peer = await established({}, { tsVal: 100 });
  await peer.send({ flags: 'R', tsVal: 1 });
  expect(peer.got.error.code).toBe('ECONNRESET');
});

test('5.2: resets carry timestamps', async () => {
  expect(await new Peer().send({ flags: 'S', tsVal: 77 })).toMatchObject([
    { flags: 'RA', tsVal: 0, tsEcr: 77 },
  ]);
  const peer = await established({}, { tsVal: 5 });
  peer.socket.resetAndDestroy();
  expect(await peer.wait()).toMatchObject([{ flags: 'RA', tsEcr: 5 }]);
});

test('4.1: a timestamp times a retransmission', async () => {
  const peer = await established({ rtt: 100 }, { tsVal: 1 });
  peer.socket.write('x');
  expect(await peer.wait(300)).toHaveLength(2);
  await peer.wait(180);
  await peer.send({ ack: 2 });
  expect(peer.socket.info().rtt).toBe(110);
});

test('appendix G: many samples in a window move the estimate as far as one would', async () => {
  const peer = await established({ rtt: 100 }, { tsVal: 1 });
  peer.socket.write(Buffer.alloc(100_000));
  await peer.wait(180);
  await peer.send({ ack: 1977 });
  expect(peer.socket.info().rtt).toBe(100 + 80 / 8 / 5);
});

test('7.1: the offset is random, yet timestamps rise from one connection to the next', async () => {
  const peer = new Peer();
  const first = await peer.connect();
  await peer.wait(250);
  expect(((await peer.connect()).tsVal - first.tsVal) | 0).toBe(250);
  expect((await peer.connect({ host: '192.0.2.3' })).tsVal).not.toBe(first.tsVal + 250);
  expect((await new Peer().connect()).tsVal).not.toBe(first.tsVal);
});
