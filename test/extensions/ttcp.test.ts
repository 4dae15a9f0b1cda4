// The figures and rules of RFC 1644, with hand-built segments.
import { brief, hex, mss, Peer, THEM, word32 } from '../support/peer';
import { service } from '../support/simulated';
import { noise } from '../support/streams';

const cc = (count) => hex(`0b06 ${word32(count)}`);
const ccNew = (count) => hex(`0c06 ${word32(count)}`);
const ccEcho = (count) => hex(`0d06 ${word32(count)}`);
const NAMES = { '0b': 'cc', '0c': 'ccNew', '0d': 'ccEcho' };
const countsOf = ({ options }) =>
  Object.fromEntries(
    options
      .filter((each) => NAMES[each.slice(0, 2)])
      .map((each) => [NAMES[each.slice(0, 2)], hex(each).readUInt32BE(2)]),
  );
const TRUST = { ttcp: { trust: [THEM] } };
const MSL = 30_000;

/** B of the figures. Its cache has the count 100, from a first connection. */
async function hostB(settings = TRUST, stackOptions = {}) {
  const peer = new Peer(stackOptions);
  peer.listen(settings);
  await peer.send({ flags: 'S', seq: 0, options: [mss(1000), ccNew(100)] });
  await peer.send({ options: [cc(100)] }, { flags: 'R' });
  peer.sockets = [];
  peer.request = (count, more) =>
    peer.send({ flags: 'SF', seq: 0, options: [mss(1000), cc(count)], data: 'data1', ...more });
  peer.replyAtOnce = (reply = 'data2') =>
    peer.server.on('connection', (socket) => socket.on('end', () => socket.end(reply)));
  return peer;
}

/** A of the figures, which has met B before, 20 ms away. */
async function hostA(settings = { ttcp: true }) {
  const peer = new Peer();
  peer.ask = (request = 'data1', more = {}) => {
    peer
      .adopt(peer.stack.connect({ host: THEM, port: peer.port, timestamps: false, ...settings, ...more }))
      .end(request);
    return peer.wait();
  };
  const [first] = await peer.ask();
  await peer.wait(20);
  await peer.send({
    flags: 'SA',
    seq: 0,
    ack: 6,
    options: [mss(1000), cc(500), ccEcho(countsOf(first).ccNew)],
  });
  await peer.send({ flags: 'R' });
  return peer;
}

describe('the server', () => {
  test('figure 1: a count above the cached one delivers the data at once', async () => {
    const peer = await hostB();
    peer.server.on('connection', (socket) => socket.on('data', () => socket.write('data2')));
    const [answer, ...more] = await peer.request(101, { flags: 'S' });
    expect([String(peer.got.data), brief([answer]), countsOf(answer).ccEcho, more]).toEqual([
      'data1',
      ['SA 0:5 6'],
      101,
      [],
    ]);
    expect(peer.socket.info()).toMatchObject({ state: 'ESTABLISHED', halfSynchronized: true, earlyBytes: 5 });
  });

  test('figure 2: the SYN/ACK has the reply and FIN, and one ACK ends it all', async () => {
    const peer = await hostB();
    peer.replyAtOnce();
    expect([brief(await peer.request(101)), peer.state]).toEqual([['SFA 0:5 7'], 'LAST-ACK']);
    await peer.send({ seq: 7, ack: 7, options: [cc(101)] });
    expect([peer.got.events, peer.stack.stats().connections]).toEqual([['end', 'close'], 0]);
  });

  test('figure 3: a slow application gets its request at once, and the SYN/ACK goes on a timeout', async () => {
    const peer = await hostB();
    expect([await peer.request(101), String(peer.got.data), peer.state]).toEqual([[], 'data1', 'CLOSE-WAIT']);
    const [synAck] = await peer.wait(50);
    await peer.send({ flags: 'FA', seq: 6, options: [cc(101)] }, { seq: 7, options: [cc(101)] });
    expect([brief([synAck]), peer.socket.info().halfSynchronized]).toEqual([['SA 0 7'], false]);
    peer.socket.end('data2');
    const [reply] = await peer.wait();
    expect([brief([reply]), countsOf(reply)]).toEqual([['FA 1:6 7'], { cc: countsOf(synAck).cc }]);
  });

  test('figure 4: CC.NEW empties the cache and queues the data, and the handshake fills it again', async () => {
    const peer = await hostB();
    const [synAck] = await peer.request(0, { flags: 'S', options: [ccNew(0x7000_0000)] });
    expect([brief([synAck]), countsOf(synAck).ccEcho, peer.sockets]).toEqual([['SA 0 6'], 0x7000_0000, []]);
    const iss = peer.ourIss;
    await peer.request(101, { port: 9001 });
    expect(peer.sockets).toEqual([]);
    peer.ourIss = iss;
    await peer.send({ seq: 6, options: [cc(0x7000_0000)] });
    expect(String(peer.got.data)).toBe('data1');
    await peer.request(0x7000_0001, { port: 9002 });
    expect(peer.sockets).toHaveLength(2);
  });

  test('figure 5: a new SYN is an implicit ACK of the last reply', async () => {
    const peer = await hostB();
    peer.replyAtOnce();
    await peer.request(101);
    const first = peer.got;
    peer.iss += 1000;
    expect(brief(await peer.request(102, { data: 'data3' }))).toEqual(['SFA 0:5 7']);
    expect([first.events, String(peer.got.data), peer.stack.stats().connections]).toEqual([
      ['end', 'close'],
      'data3',
      1,
    ]);
  });

  test('figure 6: a request and a reply of two segments each', async () => {
    const peer = await hostB();
    peer.replyAtOnce(noise(1500));
    await peer.request(101, { flags: 'S' });
    const answers = await peer.send({ flags: 'F', seq: 6, options: [cc(101)], data: 'data2' });
    expect([String(peer.got.data), brief(answers)]).toEqual([
      'data1data2',
      ['SA 0:984 12', 'FA 985:1501 12'],
    ]);
  });

  test.each([
    ['the cached count', 100],
    ['a lower count', 99],
    ['a count half the space ahead', 100 + 2 ** 31],
  ])('R1.3: %s gets a three-way handshake', async (_, count) => {
    const peer = await hostB();
    expect([brief(await peer.request(count)), peer.sockets]).toEqual([['SA 0 7'], []]);
    await peer.send({ seq: 7, options: [cc(count)] });
    expect([String(peer.got.data), peer.got.events]).toEqual(['data1', ['end']]);
  });

  test('a copy of an accepted SYN is not delivered again, during its connection or after it', async () => {
    const peer = await hostB();
    peer.replyAtOnce();
    await peer.request(101);
    expect(brief(await peer.request(101))).toEqual(['SFA 0:5 7']);
    await peer.send({ seq: 7, ack: 7, options: [cc(101)] });
    expect([brief(await peer.request(101)), peer.sockets.length]).toEqual([['SA 0 7'], 1]);
  });

  test.each([{ ttcp: true }, { ttcp: { trust: ['10.0.0.0/8'] } }])(
    'with %j nobody skips the handshake',
    async (settings) => {
      const peer = await hostB(settings);
      expect([brief(await peer.request(101)), peer.sockets]).toEqual([['SA 0 1'], []]);
    },
  );

  test('nor is one that a busy server answered with a SYN cookie', async () => {
    const peer = await hostB(TRUST, { limits: { earlyConnections: 1, pendingHandshakes: 1 } });
    for (const count of [101, 102, 103]) await peer.request(count, { port: count });
    await peer.wait(70_000);
    await peer.request(103, { port: 103 });
    expect(peer.sockets).toHaveLength(1);
  });

  test('a request that was delivered and given up is reset when it comes again, however many there are', async () => {
    const peer = await hostB();
    for (let count = 101; count <= 400; count++) await peer.request(count, { port: count });
    await peer.wait(70_000);
    const answers = [
      ...(await peer.request(101, { port: 101 })),
      ...(await peer.request(400, { port: 400 })),
    ];
    expect(answers.map(({ flags }) => flags)).toEqual(['RA', 'RA']);
  });

  test('S2: a SYN without a count gets no options of T/TCP', async () => {
    expect(countsOf(await new Peer().accept(TRUST))).toEqual({});
  });

  test('R3.1 and R4: a segment with another count is an antique, unless it is a reset', async () => {
    const peer = await hostB();
    await peer.request(0, { flags: 'S', options: [ccNew(7)] });
    await peer.send({ seq: 6, options: [cc(8)] });
    expect(peer.sockets).toEqual([]);
    await peer.send({ seq: 6, options: [cc(7)] }, { seq: 6, options: [cc(6)], data: 'old' });
    expect([String(peer.got.data), peer.drops.ttcpAntique]).toEqual(['data1', 2]);
    await peer.send({ flags: 'R', seq: 6, options: [cc(6)] });
    expect(peer.got.error.code).toBe('ECONNRESET');
  });

  test('R1.5: in TIME-WAIT, a later count opens anew, but not after a connection longer than the MSL', async () => {
    for (const [age, answer] of [
      [0, 'SA'],
      [MSL, 'RA'],
    ]) {
      const peer = await hostB();
      await peer.request(101, { flags: 'S' });
      await peer.wait(50);
      await peer.send({ seq: 6, options: [cc(101)] });
      await peer.wait(age);
      peer.socket.end();
      await peer.wait();
      await peer.send({ flags: 'FA', seq: 6, ack: 2, options: [cc(101)] });
      peer.iss -= 1000;
      expect(await peer.request(101)).toHaveLength(age && 1);
      expect([...(await peer.request(102)), ...(await peer.wait(50))].map(({ flags }) => flags)).toEqual([
        answer,
      ]);
    }
  });

  test('R3.2: with no cached count, CC gets a handshake, which fills the cache', async () => {
    const peer = new Peer();
    peer.listen(TRUST);
    const syn = (count, port) => ({ flags: 'S', seq: 0, options: [cc(count)], data: 'data1', port });
    expect([brief(await peer.send(syn(5))), peer.sockets]).toEqual([['SA 0 6'], []]);
    await peer.send({ seq: 6, options: [cc(5)] });
    await peer.send(syn(6, 9001));
    expect(peer.sockets).toHaveLength(2);
  });
});

describe('the client', () => {
  const answer = (syn, more) => ({
    flags: 'SFA',
    seq: 0,
    ack: 7,
    options: [mss(1000), cc(501), ccEcho(countsOf(syn).cc)],
    data: 'data2',
    ...more,
  });

  test('S1 and figure 4: CC.NEW goes to a host that is not cached, and rising counts after that', async () => {
    const peer = new Peer();
    peer.adopt(peer.stack.connect({ host: THEM, port: 9000, ttcp: true })).end(noise(2000));
    const sent = await peer.wait();
    expect([brief(sent), Object.keys(countsOf(sent[0]))]).toEqual([['S 0:508'], ['ccNew']]);
    const known = await hostA();
    const [[one], [two]] = [await known.ask(), await known.ask()];
    expect(countsOf(two)).toEqual({ cc: countsOf(one).cc + 1 });
  });

  test('figure 2: three segments, and TIME-WAIT lasts eight RTOs', async () => {
    const peer = await hostA();
    const [syn] = await peer.ask();
    await peer.wait(20);
    const [ack, ...more] = await peer.send(answer(syn));
    expect([brief([syn, ack]), countsOf(ack), more]).toEqual([['SF 0:5', 'A 7 7'], countsOf(syn), []]);
    expect([String(peer.got.data), peer.got.events]).toEqual(['data2', ['connect', 'end', 'close']]);
    await peer.wait(8 * peer.socket.info().rto - 1);
    expect(peer.stack.stats().timeWait).toBe(1);
    await peer.wait(2);
    expect(peer.stack.stats().timeWait).toBe(0);
  });

  test('figure 5: a new SYN cuts TIME-WAIT short, and the last reply again draws no reset', async () => {
    const peer = await hostA();
    const [syn] = await peer.ask('data1', { localPort: 4000 });
    const reply = peer.build(answer(syn));
    await peer.send(reply);
    expect(brief(await peer.ask('data3', { localPort: 4000 }))).toEqual(['SF 0:5']);
    expect([await peer.send(reply), peer.state]).toEqual([[], 'SYN-SENT']);
  });

  test('figure 6: the rest of a request follows the SYN, in segments of the cached MSS', async () => {
    const peer = await hostA();
    const sent = await peer.ask(noise(1500));
    expect([brief(sent), countsOf(sent[1])]).toEqual([['S 0:984', 'F 985:1501'], countsOf(sent[0])]);
  });

  test('figure 7: simultaneous open and close', async () => {
    const peer = await hostA(TRUST);
    peer.ourPort = 80;
    peer.listen(TRUST);
    await peer.send({ flags: 'S', seq: 0, options: [ccNew(600)] });
    await peer.send({ options: [cc(600)] }, { flags: 'R' });
    const [syn] = await peer.ask();
    const crossed = [
      ...(await peer.send({ flags: 'SF', seq: 0, options: [cc(601)], data: 'data2' })),
      ...(await peer.wait(50)),
    ];
    expect([String(peer.got.data), peer.state]).toEqual(['data2', 'CLOSING']);
    expect(crossed.map((segment) => [segment.ack, countsOf(segment)])).toEqual([
      [7, { ...countsOf(syn), ccEcho: 601 }],
    ]);
    await peer.send(
      { flags: 'FA', seq: 6, ack: 7, options: [cc(601), ccEcho(countsOf(syn).cc)] },
      { seq: 7, ack: 7, options: [cc(601)] },
    );
    expect([peer.got.events, peer.stack.stats().timeWait]).toEqual([['connect', 'end', 'close'], 1]);
  });

  test('R2.2: a SYN/ACK that echoes another count is dropped', async () => {
    const peer = await hostA();
    const [syn] = await peer.ask();
    await peer.send(answer(syn, { options: [cc(501), ccEcho(1)] }));
    expect([peer.state, peer.drops.ttcpBadEcho]).toEqual(['SYN-SENT', 1]);
  });

  test('R2.3: one without CC.ECHO means plain TCP, and CC.NEW next time', async () => {
    const peer = await hostA();
    await peer.ask();
    const [again] = await peer.send({ flags: 'SA', seq: 0 });
    expect([brief([again]), countsOf(again)]).toEqual([['FA 1:6 1'], {}]);
    expect(Object.keys(countsOf((await peer.ask())[0]))).toEqual(['ccNew']);
  });

  test('4.3: the SYN is repeated by the cached round trip', async () => {
    const peer = await hostA();
    const [syn] = await peer.ask();
    expect((await peer.wait(300)).map(({ at, flags }) => [at - syn.at, flags])).toEqual([[220, 'SF']]);
  });

  test('a repeated request that meets a restarted server fails, and is not sent to it', async () => {
    const peer = await hostA();
    const [syn] = await peer.ask();
    await peer.wait(300);
    const options = [cc(0x6000_0000), ccEcho(countsOf(syn).cc)];
    expect(brief(await peer.send(answer(syn, { flags: 'SA', options, data: '' })))).toEqual(['R 7']);
    expect(peer.got.error).toMatchObject({
      code: 'ECONNRESET',
      message: expect.stringContaining('restarted'),
    });
  });
});

test('between two stacks, a repeated request takes three segments and one round trip', async () => {
  const { ask, wire } = service({ client: { ttcp: { trust: ['192.0.2.0/24'] } } });
  expect((await ask('first')).took).toBe(100);
  wire.take();
  const { took, data } = await ask('second');
  expect([took, String(data), wire.take()]).toEqual([50, 'second', ['> SF 6', '< SFA 6', '> A']]);
});

test.each([undefined, 'edo'])(
  'a request too long to go early takes no longer than on plain TCP, with %s',
  async (optionSpace) => {
    const { ask } = service({ client: { optionSpace, ttcp: { trust: ['192.0.2.0/24'] } } });
    await ask('first');
    expect((await ask(noise(5000))).took).toBe(100);
  },
);
