import { brief, established, mss, SACK_PERMITTED, windowScale } from '../../support/peer';
import { noise } from '../../support/streams';

const full = (index) => ({ seq: 1 + 1000 * index, data: Buffer.alloc(1000, index) });
const withSack = { options: [mss(1000), SACK_PERMITTED] };

describe.each([true, false])('with fastPath: %p', (fastPath) => {
  test('one segment is acknowledged after 40 ms, and a second at once', async () => {
    const peer = await established({}, { fastPath });
    expect(await peer.send(full(0))).toEqual([]);
    expect(await peer.wait(100)).toMatchObject([{ at: 40, ack: 1001 }]);
    await peer.send(full(1));
    expect(brief(await peer.send(full(2)))).toEqual(['A 1 3001']);
    expect(peer.stack.stats().segmentsPredicted).toBe(fastPath ? 3 : 0);
  });

  test('a batch gets one ACK, and a reply carries it', async () => {
    const peer = await established({}, { fastPath });
    expect(brief(await peer.send(...[0, 1, 2, 3, 4].map(full)))).toEqual(['A 1 5001']);
    peer.socket.on('data', () => peer.socket.write('pong'));
    expect(brief(await peer.send(full(5)))).toEqual(['A 1:5 6001']);
  });

  test('a late ACK in a batch does not end its prediction', async () => {
    const peer = await established({}, { fastPath });
    await peer.send(full(0), { seq: 1 }, full(1), full(2));
    expect([peer.got.length, peer.stack.stats().segmentsPredicted]).toEqual([3000, fastPath ? 3 : 0]);
  });

  test('a gap draws an ACK for each segment, and so does filling it', async () => {
    const peer = await established({}, { fastPath });
    expect(brief(await peer.send(full(0), full(2), full(3)))).toEqual(['A 1 1001', 'A 1 1001']);
    expect(brief(await peer.send(full(1)))).toEqual(['A 1 4001']);
    expect(peer.got.data).toEqual(Buffer.concat([0, 1, 2, 3].map((index) => full(index).data)));
  });

  test('overlapping segments give each byte once, and the first copy stands', async () => {
    const peer = await established({}, { fastPath });
    await peer.send({ seq: 4, data: 'de' }, { seq: 8, data: 'h' }, { seq: 3, data: 'cXXfgXi' });
    await peer.send({ data: 'abX' }, { seq: 8, data: 'XXjk' });
    expect(peer.got.data.toString()).toBe('abcdefghijk');
  });

  test('urgent data stays in the stream', async () => {
    const peer = await established({}, { fastPath });
    await peer.send({ flags: 'UA', data: 'a!' }, { seq: 3, data: 'b' });
    expect(peer.got.data.toString()).toBe('a!b');
  });

  test('a paused reader closes the window, and resuming reopens it unprompted', async () => {
    const peer = await established(
      { highWaterMark: 1000 },
      { fastPath, limits: { receiveBufferBytes: 4000 } },
    );
    peer.socket.pause();
    let last;
    for (let index = 0; index < 5; index++) {
      await peer.send(full(index));
      last = (await peer.send({ seq: 1000 * (index + 1) })).at(-1);
    }
    expect(last).toMatchObject({ ack: 5001, window: 0 });
    expect(await peer.send(full(5))).toMatchObject([{ ack: 5001, window: 0 }]);
    peer.socket.resume();
    expect((await peer.wait()).at(-1)).toMatchObject({ ack: 5001, window: 4000 });
    expect(peer.got.length).toBe(5000);
  });

  test('a segment that passes the window is cut, and loses its FIN', async () => {
    const peer = await established({}, { fastPath, limits: { receiveBufferBytes: 2048 } });
    const data = noise(3000);
    expect((await peer.send({ flags: 'FA', data }))[0].ack).toBe(2049);
    expect([peer.got.data, peer.got.events]).toEqual([data.subarray(0, 2048), []]);
  });
});

test('the right edge does not creep forward in small steps', async () => {
  const peer = await established({}, { limits: { receiveBufferBytes: 4000 } });
  const edges = [];
  for (let seq = 1; seq < 1300; seq += 300) {
    await peer.send({ seq, data: Buffer.alloc(300) });
    for (const { ack, window } of await peer.wait(40)) edges.push(ack + window);
  }
  expect(edges).toEqual([4001, 4001, 4001, 5201, 5201]);
});

test('RFC 7323 2.4: a window that scaling has rounded down is still honoured', async () => {
  const peer = await established(
    { options: [mss(1000), windowScale(0)], highWaterMark: 1 },
    { mtu: 65535, limits: { receiveBufferBytes: 65536 } },
  );
  peer.socket.pause();
  await peer.send({ data: 'ab' });
  const [{ ack, window }] = await peer.wait(40);
  expect(ack + (window << 1)).toBe(65535);
  await peer.send({ seq: 3, data: Buffer.alloc(60_000) });
  expect((await peer.send({ seq: 60_003, data: Buffer.alloc(5533) }))[0].ack).toBe(65536);
});

describe('SACK', () => {
  // The figures are those of RFC 2018 7 and RFC 2883 4, where segments have 500 bytes.
  const at = (left, right = left + 500) => ({ seq: left + 1, data: Buffer.alloc(right - left) });
  const report = ({ ack, sack }) =>
    [ack - 1, ...sack.map(([left, right]) => `${left - 1}-${right - 1}`)].join(' ');

  async function reports(receivedUpTo, ...segments) {
    const peer = await established(withSack, { tsVal: 1 });
    await peer.send(at(0, receivedUpTo));
    return (await peer.send(...segments)).map(report);
  }

  test('RFC 2018 case 3: the latest block comes first', async () => {
    expect(await reports(5500, at(6000), at(7000), at(8000), at(6500), at(5500))).toEqual([
      '5500 6000-6500',
      '5500 7000-7500 6000-6500',
      '5500 8000-8500 7000-7500 6000-6500',
      '5500 6000-7500 8000-8500',
      '7500 8000-8500',
    ]);
  });

  test('RFC 2883 4.1: whole duplicates, below and above the ACK, are reported once', async () => {
    expect(await reports(4000, at(3000), at(4500), at(3000), at(5000), at(5000))).toEqual([
      '4000 3000-3500',
      '4000 4500-5000',
      '4000 3000-3500 4500-5000',
      '4000 4500-5500',
      '4000 5000-5500 4500-5500',
    ]);
  });

  test('RFC 2883 4.2: a partial duplicate', async () => {
    expect((await reports(1000, at(2000), at(1000), at(1000, 2000))).at(-1)).toBe('2500 1000-1500');
  });

  test('three blocks fit beside timestamps', async () => {
    expect((await reports(1000, at(2000), at(3000), at(4000), at(5000))).at(-1)).toBe(
      '1000 5000-5500 4000-4500 3000-3500',
    );
  });

  test('neighbours beyond a gap in one batch get one ACK', async () => {
    expect(await reports(1000, at(2000), at(2500), at(3000), at(4000))).toEqual([
      '1000 2000-3500',
      '1000 4000-4500 2000-3500',
    ]);
  });

  test('none goes to a peer that did not permit it', async () => {
    const peer = await established();
    expect((await peer.send(at(500)))[0].options).toEqual([]);
  });
});
