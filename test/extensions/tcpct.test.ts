// Hand-built segments for draft-simpson-tcpct-00, by section.
import { reflectOptions } from '../../lib/testing';
import { brief, hex, mss, Peer, SACK_PERMITTED, windowScale, word32 } from '../support/peer';
import { service } from '../support/simulated';
import { noise, record } from '../support/streams';

const using = (tcpct = {}, more = {}) => ({ optionSpace: 'tcpct', tcpct, ...more });
/** With this buffer the window shift is 5. */
const LIMITS = { limits: { receiveBufferBytes: 2 ** 20 } };
const UTO = hex('1c04 012c');
const COOKIE = Buffer.alloc(14, 0xc0);
const NONE = hex('');
const cookieOption = (cookie) => Buffer.concat([Buffer.from([253, 2 + cookie.length]), cookie]);
const cookieOf = ({ options }) => hex(options.find((option) => option.startsWith('fd'))?.slice(4) ?? '');
const stamps = (tsVal, tsEcr) => hex(`080a ${word32(tsVal)} ${word32(tsEcr)}`);
const marker = (pair, areaBytes = 0) => Buffer.from([253, 4, (pair.length + areaBytes) / 4, pair.length / 4]);
/** The SYN of figure A.1. */
const synWith = (cookie = COOKIE) => [
  mss(1000),
  UTO,
  SACK_PERMITTED,
  stamps(10, 0),
  cookieOption(cookie),
  windowScale(2),
];

/** Adds the builders of segments with a pair. `repeating` is A.2 without its SACK block. */
function withPair(peer, pair) {
  peer.pair = pair;
  peer.plain = (more) => ({ options: [hex('0101'), stamps(20, peer.tsEcr)], ...more });
  peer.paired = ({ area = NONE, data = '', pair = peer.pair, before = [], after = [], ...more } = {}) => ({
    options: [...before, stamps(20, peer.tsEcr), marker(pair, area.length), ...after],
    data: Buffer.concat([pair, area, Buffer.from(data)]),
    ...more,
  });
  peer.repeating = (more) =>
    peer.paired({ before: [mss(1000), UTO, SACK_PERMITTED], after: [windowScale(2)], ...more });
  return peer;
}

async function greeted(settings = using(), more = {}, peer = new Peer(LIMITS)) {
  if (!peer.server) peer.listen(settings);
  [peer.synAck] = await peer.send({ flags: 'S', seq: 0, options: synWith(), ...more });
  return withPair(peer, Buffer.concat([COOKIE, cookieOf(peer.synAck)]));
}

async function responder(settings) {
  const peer = await greeted(settings);
  peer.firstAnswers = await peer.send(peer.repeating());
  return peer;
}

async function initiator(settings = using(), { written = '', ...synAck } = {}) {
  const peer = new Peer(LIMITS);
  const synOptions = [{ kind: UTO[0], data: UTO.subarray(2) }];
  peer.adopt(peer.stack.connect({ host: peer.them, port: 9000, synOptions, ...settings })).write(written);
  [peer.syn] = await peer.wait();
  withPair(peer, Buffer.concat([cookieOf(peer.syn), COOKIE]));
  const options = [mss(1000), SACK_PERMITTED, stamps(10, peer.tsEcr), cookieOption(COOKIE), windowScale(2)];
  peer.acks = await peer.send({ flags: 'SA', seq: 0, options, ...synAck });
  return peer;
}

describe('appendix A', () => {
  test('A.1: our SYN fills 40 bytes with a 14-byte cookie, and we answer the figure’s in kind', async () => {
    const { syn } = await initiator();
    expect(syn.tcp.options).toEqual(
      Buffer.concat([
        mss(1460),
        SACK_PERMITTED,
        stamps(syn.tsVal, 0),
        cookieOption(cookieOf(syn)),
        windowScale(5),
        UTO,
        hex('00'),
      ]),
    );
    const peer = await greeted();
    expect([cookieOf(syn).length, cookieOf(peer.synAck).length, peer.stack.stats().connections]).toEqual([
      14, 14, 0,
    ]);
  });

  test('A.2: our ACK repeats the options, with Extend 10, Size 7, the pair and a SACK block', async () => {
    const { acks, pair, iss } = await initiator(using(), { data: 'early' });
    const [{ tcp, tsVal }] = acks;
    expect(tcp.options).toEqual(
      Buffer.concat([
        mss(1460),
        SACK_PERMITTED,
        stamps(tsVal, 10),
        hex('fd04 0a07'),
        windowScale(5),
        UTO,
        hex('00'),
      ]),
    );
    expect([brief(acks), tcp.payload]).toEqual([
      ['A 1:41 1'],
      Buffer.concat([pair, hex(`0101 050a ${word32(iss + 1)} ${word32(iss + 6)}`)]),
    ]);
  });

  test('A.2: the figure’s ACK makes a connection, with the options that it repeats', async () => {
    const peer = await greeted();
    const [answer] = await peer.send(
      peer.repeating({ area: hex('0101 050a 00000001 00000002'), data: 'abc' }),
    );
    expect(peer.socket.info()).toMatchObject({
      optionSpace: 'tcpct',
      mss: 1000,
      sack: true,
      windowScale: { send: 2 },
    });
    expect([String(peer.got.data), peer.got.options, answer.tcp.payload, answer.ack]).toEqual([
      'abc',
      [],
      peer.pair,
      4,
    ]);
    expect(peer.socket.peerSynOptions.map(({ raw }) => raw)).toContainEqual(UTO);
  });

  const figureA3 = (peer, upper = 'bbbbbbbb') => ({
    options: [mss(1000), UTO, hex('fe03 0c 01'), windowScale(2)],
    data: Buffer.concat([
      hex(`aaaaaaaa 00000014 ${upper} ${word32(peer.tsEcr)} 0402`),
      cookieOption(peer.pair),
      Buffer.from('abc'),
    ]),
  });

  test('A.3: 64-bit timestamps are echoed whole, before the standard Cookie-Pair', async () => {
    const peer = await greeted(using({ timestamps64: true }));
    const [{ options, tcp }] = await peer.send(figureA3(peer));
    expect([String(peer.got.data), peer.socket.info().sack, options]).toEqual([
      'abc',
      true,
      ['020405b4', '0402', 'fe030c', '030305'],
    ]);
    expect([
      tcp.payload.toString('hex', 0, 4),
      tcp.payload.toString('hex', 8, 16),
      tcp.payload.subarray(16, 46),
    ]).toEqual(['bbbbbbbb', 'aaaaaaaa00000014', cookieOption(peer.pair)]);
  });

  test('3.5: a responder may refuse them, and an initiator then stops', async () => {
    const peer = await greeted();
    const [answer] = await peer.send(figureA3(peer));
    expect([answer.tsEcr, answer.tcp.payload]).toEqual([20, peer.pair]);
    const client = await initiator(using({ timestamps64: true }));
    expect(client.acks[0].options).toContain('fe030c');
    client.tsEcr = client.syn.tsVal;
    await client.send(client.paired());
    client.socket.write('a');
    expect((await client.wait()).map(({ data, tsEcr }) => [data, tsEcr])).toEqual([['a', 20]]);
  });
});

describe('3: formats', () => {
  test.each([8, 10, 12, 14, 16])('a cookie of %i bytes', async (cookieSize) => {
    const { ask, wire } = service({ client: using({ cookieSize }) });
    expect((await ask('a')).socket.optionSpace).toBe('tcpct');
    expect(wire.packets.slice(0, 2).map(({ options }) => [...options.subarray(16, 18)])).toEqual(
      Array(2).fill([253, 2 + cookieSize]),
    );
  });

  test.each([6, 9])('a cookie of %i bytes is ignored', async (length) => {
    const peer = await greeted(using(), { options: synWith(noise(length)) });
    expect([cookieOf(peer.synAck), peer.stack.stats().pendingHandshakes]).toEqual([NONE, 1]);
  });

  test('a SYN with two cookies, or two Timestamps options, is dropped', async () => {
    const peer = new Peer();
    peer.listen(using());
    const short = cookieOption(noise(8));
    for (const options of [
      [stamps(1, 0), short, short],
      [stamps(1, 0), stamps(1, 0), short],
    ])
      expect(await peer.send({ flags: 'S', seq: 0, options })).toEqual([]);
    expect(peer.drops).toEqual({ tcpctMalformed: 2 });
  });

  test.each([
    ['an Extend below Size', 'fd04 0607'],
    ['an Extend past the segment', 'fd04 ff07'],
    ['a Size below 4', 'fd04 0703'],
    ['a Size above 8', 'fd04 0909'],
    ['two Cookie-Pair options', 'fd04 0707 fd04 0707'],
    ['both extended options', 'fd04 0707 fe03 0c'],
    ['both Timestamps options', 'fe03 0c'],
  ])('a segment with %s is dropped', async (_, options) => {
    const peer = await responder();
    const data = Buffer.concat([peer.pair, noise(40)]);
    await peer.send({ options: [stamps(20, peer.tsEcr), hex(options)], data });
    expect([peer.got.length, peer.drops]).toEqual([0, { tcpctMalformed: 1 }]);
  });

  test('data needs only timestamps, and the header extension carries long options', async () => {
    const peer = await responder();
    const long = Buffer.concat([hex('4dc8'), noise(198)]);
    await peer.send(peer.plain({ data: 'a' }), peer.paired({ seq: 2, area: long, data: 'b' }));
    expect([String(peer.got.data), peer.got.options.map(({ raw, offset }) => [raw, offset])]).toEqual([
      'ab',
      [[long, 1]],
    ]);
    peer.socket.setNoDelay().write('c');
    peer.socket.sendOption({ kind: 77, data: noise(198) }).write('d');
    expect((await peer.wait()).map(({ tcp }) => tcp.payload)).toEqual([
      hex('63'),
      Buffer.concat([peer.pair, long, hex('64')]),
    ]);
  });

  test('3.4 and 8.4: Cookie-less gives the extension without cookies, and a cookie beside MD5 is ignored', async () => {
    const { ask, wire } = service({ client: using({ cookieless: true }) });
    expect([(await ask('a')).socket.optionSpace, wire.packets[1].options.includes(hex('fd02'))]).toEqual([
      'tcpct',
      true,
    ]);
    const options = [stamps(1, 0), cookieOption(noise(8)), hex('1312'), noise(16)];
    expect(cookieOf((await greeted(using(), { options })).synAck)).toEqual(NONE);
  });

  test('3: each connection has its own cookie and timestamp offset', async () => {
    const peer = new Peer();
    const [one, two] = [await peer.connect(using()), await peer.connect(using())];
    expect([cookieOf(one).equals(cookieOf(two)), Math.abs(one.tsVal - two.tsVal) < 1000]).toEqual([
      false,
      false,
    ]);
  });
});

describe('3.6 and 4: the exchange', () => {
  test('a responder keeps nothing, and never repeats its SYN/ACK', async () => {
    const peer = await greeted();
    expect([await peer.wait(100_000), peer.clock.pending]).toEqual([[], 0]);
  });

  test('a pair with any byte changed is refused, as is another port, sequence number or timestamp', async () => {
    const peer = await greeted();
    for (let at = 0; at < 28; at++)
      await peer.send(
        peer.repeating({ pair: peer.pair.map((byte, index) => (index === at ? byte ^ 1 : byte)) }),
      );
    const answers = await peer.send(...[{ port: 9001 }, { seq: 2 }, { ack: 2 }].map(peer.repeating));
    peer.tsEcr--;
    await peer.send(peer.repeating());
    expect([answers, peer.sockets, peer.drops]).toEqual([[], [], { tcpctBadCookie: 32 }]);
  });

  test('an expired cookie is refused', async () => {
    const peer = await greeted();
    await peer.wait(120_001);
    await peer.send(peer.repeating());
    expect([peer.sockets, peer.drops]).toEqual([[], { tcpctBadCookie: 1 }]);
  });

  test('a replayed one is refused, during its connection and after it', async () => {
    const peer = await greeted();
    const ack = peer.build(peer.repeating({ data: 'pay' }));
    await peer.send(ack, ack);
    peer.socket.resetAndDestroy();
    await peer.send(ack);
    expect([peer.sockets.length, String(peer.got.data), peer.drops.tcpctReplayedCookie]).toEqual([
      1,
      'pay',
      1,
    ]);
  });

  test.each([30_000, 630_000])(
    '3.6.3: at %i ms the secret changes, and cookies of both are accepted',
    async (at) => {
      const peer = await greeted();
      await peer.wait(30_000 - 1);
      if (at > 30_000) {
        await peer.wait(1);
        await greeted(using(), {}, peer);
        await peer.wait(600_000 - 1);
      }
      const acks = [];
      for (const port of [9001, 9002]) {
        await greeted(using(), { port }, peer);
        acks.unshift(peer.build(peer.repeating({ port })));
        await peer.wait(1);
      }
      await peer.send(...acks);
      expect([peer.sockets.length, peer.drops]).toEqual([2, {}]);
    },
  );

  test('4.2: a new SYN leaves a connection alone, until its cookie comes back', async () => {
    const peer = await responder();
    const old = peer.got;
    peer.iss += 50_000;
    await greeted(using(), {}, peer);
    expect([peer.synAck.flags, old.events]).toEqual(['SA', []]);
    await peer.send(peer.repeating({ data: 'new' }));
    expect([old.error.code, String(peer.got.data)]).toEqual(['ECONNRESET', 'new']);
  });

  test('4.3: the initiator repeats its ACK and options until the responder shows the pair', async () => {
    const peer = await initiator();
    expect((await peer.wait(2000)).map(({ tcp }) => tcp.payload)).toEqual([peer.pair, peer.pair]);
    await peer.send(peer.paired());
    expect(await peer.wait(100_000)).toEqual([]);
  });

  test('4.3: a SYN/ACK that echoes another timestamp is dropped', async () => {
    const peer = await initiator(using(), { options: [stamps(10, 12345), cookieOption(COOKIE)] });
    expect([peer.state, peer.drops]).toEqual(['SYN-SENT', { tcpctBadEcho: 1 }]);
  });

  test('4.3: a reflected cookie is noticed', async () => {
    const { ask, clientStack } = service({ client: using(), path: { middleboxes: [reflectOptions()] } });
    const { socket, data } = await ask(noise(5000));
    expect([data, socket.optionSpace, clientStack.stats().drops]).toEqual([
      noise(5000),
      null,
      { tcpctReflected: 1 },
    ]);
  });

  test('2.5: an updated option takes effect on receipt, and is answered with the pair', async () => {
    const peer = await responder();
    const [answer] = await peer.send(
      peer.paired({ before: [mss(600)], after: [windowScale(4)], window: 1000 }),
    );
    expect([answer.tcp.payload, answer.options[0]]).toEqual([peer.pair, '020405b4']);
    expect(peer.socket.info()).toMatchObject({ mss: 600, sendWindow: 16_000 });
  });

  test.each([
    [8000, ['SA']],
    [9500, []],
  ])('4.5: in a simultaneous open from port %i to 9000, we send %j', async (localPort, flags) => {
    const peer = new Peer();
    await peer.connect(using({}, { localPort }));
    const answers = await peer.send({ flags: 'S', seq: 0, options: synWith() });
    expect(answers.map((answer) => answer.flags)).toEqual(flags);
    if (flags.length === 0) return;
    withPair(peer, Buffer.concat([COOKIE, cookieOf(answers[0])]));
    await peer.send(peer.repeating({ data: 'abc' }));
    expect([String(peer.got.data), peer.socket.optionSpace]).toEqual(['abc', 'tcpct']);
  });

  test('100,000 SYNs leave no connection, timer or peer behind', async () => {
    const peer = new Peer();
    peer.listen(using());
    const batch = Array.from({ length: 1000 }, (_, index) =>
      peer.build({ flags: 'S', seq: index, port: 10_000 + index, options: synWith() }),
    );
    for (let round = 0; round < 100; round++) {
      peer.stack.input(batch);
      await peer.clock.advance(1);
      peer.packets.length = 0;
    }
    expect(peer.stack.stats()).toMatchObject({
      segmentsOut: 100_000,
      connections: 0,
      pendingHandshakes: 0,
      sendBufferBytes: 0,
    });
    expect(peer.clock.pending).toBe(0);
    await greeted(using(), {}, peer);
    await peer.send(peer.repeating());
    expect(peer.sockets).toHaveLength(1);
  }, 120_000);
});

describe('5 and 7: closing', () => {
  test.each(['client', 'server'])(
    'when the %s closes first, only the initiator has TIME-WAIT',
    async (first) => {
      const { listener, clientStack, serverStack, clock, wire } = service({ client: using() });
      const socket = clientStack.connect({ host: '192.0.2.2', port: 80, ...using() }).resume();
      if (first === 'client') socket.end('a');
      else
        listener.removeAllListeners('connection').on('connection', (accepted) => accepted.end('a').resume());
      await clock.advance(1000);
      expect([clientStack.stats().timeWait, serverStack.stats().connections]).toEqual([1, 0]);
      const closing = wire.packets.slice(wire.packets.findIndex(({ letters }) => letters.includes('F')));
      expect(
        closing
          .filter(({ letters }) => letters.includes('F'))
          .concat(closing.at(-1))
          .every(({ options }) => options.includes(hex('fd04 0808'))),
      ).toBe(true);
    },
  );

  test.each(['R', 'RA', 'FA'])(
    '%s without the pair, or with another, does not end a connection',
    async (flags) => {
      const peer = await responder();
      const answers = await peer.send(
        { flags },
        peer.plain({ flags }),
        peer.paired({ flags, pair: noise(28) }),
      );
      // A reset is advisory, and draws a probe that has the pair.
      expect([answers.map(({ seq, tcp }) => [seq, tcp.payload]), peer.state, peer.drops]).toEqual([
        flags === 'FA' ? [] : [[0, peer.pair]],
        'ESTABLISHED',
        { tcpctNoPair: 2, tcpctBadPair: 1 },
      ]);
      await peer.send(peer.paired({ flags }));
      expect(peer.got.events[0]).toBe(flags === 'FA' ? 'end' : 'error');
    },
  );

  test('a reset for no connection copies the timestamps and the pair', async () => {
    const peer = await greeted();
    const answers = await peer.send(peer.paired({ flags: 'FA', seq: 9 }));
    expect(answers.map(({ flags, tsEcr, tcp }) => [flags, tsEcr, tcp.payload])).toEqual([
      ['R', 20, peer.pair],
    ]);
  });
});

describe('6: accelerated open', () => {
  const RESPOND = using({ respond: (request) => `re: ${request}` });

  test('6.1: a request goes in the SYN if all of it is within the limit, without FIN', async () => {
    const sent = async (synDataLimit) =>
      brief([(await initiator(using({ synDataLimit }), { written: 'abcde' })).syn]);
    expect([await sent(0), await sent(4), await sent(5)]).toEqual([['S 0'], ['S 0'], ['S 0:5']]);
  });

  test('6.2: a whole reply has FIN, and leaves nothing at the responder', async () => {
    const peer = await greeted(RESPOND, { data: 'ping' });
    expect([brief([peer.synAck]), peer.synAck.data, peer.stack.stats().connections]).toEqual([
      ['SFA 0:8 5'],
      're: ping',
      0,
    ]);
  });

  test('6.3: the initiator then goes straight to TIME-WAIT', async () => {
    const { ask, wire, clientStack, served } = service({
      client: using({ synDataLimit: 496 }),
      server: RESPOND,
    });
    const { data, took, events } = await ask('ping');
    expect([String(data), took, events, wire.take()]).toEqual([
      're: ping',
      50,
      ['connect', 'end', 'close'],
      ['> S 4', '< SFA 8'],
    ]);
    expect([clientStack.stats().timeWait, served]).toEqual([1, []]);
  });

  test('6.4: a longer reply begins in the SYN/ACK, within the limit, and each byte arrives once', async () => {
    const server = using({ synAckDataLimit: 500, respond: () => noise(20_000) });
    const { ask, wire, serverStack } = service({ client: using({ synDataLimit: 496 }), server });
    const { data, error } = await ask('ping');
    expect([data.equals(noise(20_000)), error, wire.take()[1], serverStack.stats().connections]).toEqual([
      true,
      undefined,
      '< SA 500',
      0,
    ]);
  });

  test('6.4: a reply that is not the same the second time fails the socket', async () => {
    let calls = 0;
    const server = using({ respond: () => noise(5000, calls++) });
    const { data, error } = await service({ client: using({ synDataLimit: 496 }), server }).ask('ping');
    expect([data, error.code]).toEqual([noise(1220, 0), 'ECONNRESET']);
  });

  test.each([10, 20_000])(
    'bytes written after the SYN fail the socket, with a reply of %i bytes',
    async (length) => {
      const client = using({ synDataLimit: 496 });
      const { clientStack, clock } = service({
        client,
        server: using({ respond: () => noise(length) }),
        path: { delay: 600 },
      });
      const socket = clientStack.connect({ host: '192.0.2.2', port: 80, ...client });
      socket.write('abc');
      clock.setTimeout(() => socket.end('def'), 100);
      expect((await clock.until(record(socket).closed)).error.code).toBe('ECONNRESET');
    },
  );

  test.each([1, 2])('respond may close the server in call %i', async (closingCall) => {
    let calls = 0;
    const respond = () => {
      if (++calls === closingCall) listener.close();
      return noise(5000);
    };
    const { ask, listener } = service({ client: using({ synDataLimit: 496 }), server: using({ respond }) });
    expect((await ask('ping')).error.code).toMatch(/^(ECONNRESET|ETIMEDOUT)$/);
  });

  test('a request that respond declines, or throws on, goes to a socket', async () => {
    const respond = jest
      .fn()
      .mockReturnValueOnce(undefined)
      .mockImplementation(() => {
        throw new Error('oops');
      });
    const { ask, listener } = service({ client: using({ synDataLimit: 496 }), server: using({ respond }) });
    const errors = [];
    listener.on('error', ({ message }) => errors.push(message));
    expect([String((await ask('one')).data), String((await ask('two')).data), errors]).toEqual([
      'one',
      'two',
      ['oops'],
    ]);
  });

  test('a SYN, or the ACK with the pair, that has FIN and no data is dropped', async () => {
    const peer = await greeted();
    await peer.send({ flags: 'SF', seq: 0, options: synWith() }, peer.repeating({ flags: 'FA' }));
    expect([peer.sockets, peer.drops]).toEqual([[], { tcpctBareFin: 2 }]);
  });
});

describe('operational settings', () => {
  test('requireCookie drops a SYN without one in silence', async () => {
    const peer = new Peer();
    peer.listen(using({ requireCookie: true }));
    expect([await peer.send({ flags: 'S', seq: 0 }), peer.drops]).toEqual([[], { tcpctNoCookie: 1 }]);
  });

  test.each([{ sendCookie: false }, { cookieSize: 0 }])('%j sends none', async (tcpct) => {
    expect(cookieOf(await new Peer().connect(using(tcpct)))).toEqual(NONE);
  });
});

describe('Rapid Restart', () => {
  const client = using({ synDataLimit: 496, rapidRestart: true });
  /** The request is the length of the reply. */
  const server = using({ rapidRestart: true, respond: (request) => noise(Number(request)) });

  /** After a transfer that has opened the window, and `idle` ms more. */
  async function retained(idle = 0, settings = {}) {
    const stacks = service({ client, server, ...settings });
    const { clientStack, clock, wire } = stacks;
    const fetch = async (length) => {
      const start = clock.now();
      const chunks = [];
      const socket = clientStack.connect({ host: '192.0.2.2', port: 80, ...client }).end(String(length));
      await clock.until(
        new Promise((resolve, reject) =>
          socket
            .on('data', (chunk) => chunks.push([clock.now() - start, chunk]))
            .on('close', resolve)
            .on('error', reject),
        ),
      );
      expect(Buffer.concat(chunks.map(([, chunk]) => chunk)).equals(noise(length))).toBe(true);
      return chunks.reduce((sum, [at, chunk]) => sum + (at === 50 ? chunk.length : 0), 0);
    };
    await fetch(100_000);
    await clock.advance(idle);
    wire.cookie = wire.packets[0].options.subarray(18, 34);
    wire.lastStamp = wire.packets.findLast(({ toServer }) => !toServer).options;
    wire.take();
    return { ...stacks, fetch };
  }

  const burstOf = ({ packets }) => {
    const ack = packets.findIndex(({ toServer, letters }) => toServer && letters !== 'S');
    return packets.slice(0, ack).filter(({ toServer, letters }) => !toServer && letters === 'A');
  };

  test('2.1, first exchange: one more segment follows the SYN/ACK, and the SYN has the old cookie and echo', async () => {
    const { fetch, wire } = await retained();
    expect(await fetch(2000)).toBe(2000);
    const [syn, synAck, extra, ack] = wire.packets;
    expect([syn.options.subarray(18, 34), wire.lastStamp.includes(syn.options.subarray(12, 16))]).toEqual([
      wire.cookie,
      true,
    ]);
    expect([synAck.letters, extra.letters, extra.flags, extra.options.subarray(2)]).toEqual([
      'SA',
      'A',
      16,
      synAck.options.subarray(6, 16),
    ]);
    // By 3.4, it is acknowledged only by SACK, after the pair.
    expect([ack.ack, ack.payload.toString('hex', 32, 40)]).toEqual([
      (synAck.seq + 1) >>> 0,
      `0101050a${word32(synAck.seq + 1)}`,
    ]);
  });

  test('2.1, second exchange: many segments come in the first round trip, and the rest after the pair', async () => {
    const { fetch, wire, serverStack } = await retained();
    expect(await fetch(200_000)).toBeGreaterThan(10_000);
    expect([burstOf(wire).every(({ flags }) => flags === 16), serverStack.stats().retransmits]).toEqual([
      true,
      0,
    ]);
  });

  test('3.1: the window halves with each idle round trip, until nothing is kept', async () => {
    const early = [];
    for (const idle of [50, 100, 150, 1000]) early.push(await (await retained(idle)).fetch(200_000));
    expect(early).toEqual([early[0], early[0] >> 1, early[0] >> 2, 1220]);
  });

  test('3.3: a repeated SYN brings no second burst', async () => {
    const { fetch, wire } = await retained();
    let syns = 0;
    wire.drops = ({ toServer, letters }) => {
      if (letters === 'S') syns++;
      return !toServer && syns < 2;
    };
    await fetch(50_000);
    const second = wire.packets.findLastIndex(({ letters }) => letters === 'S');
    expect([burstOf(wire).length > 5, burstOf({ packets: wire.packets.slice(second) })]).toEqual([true, []]);
  });

  test('3.3: a burst has an older timestamp than the answer to a copy of its SYN, so PAWS keeps them apart', async () => {
    const copySyns = (packet, { forward }) =>
      [packet, ...(packet.flags === 2 ? [packet] : [])].forEach(forward);
    const { fetch, wire } = await retained(0, { path: { middleboxes: [copySyns] } });
    await fetch(3000);
    const [burst, plain] = wire.packets
      .filter(({ letters }) => letters === 'SA')
      .map(({ options }) => options.readInt32BE(8));
    expect(plain - burst).toBe(1);
  });

  test('without it at the server, nothing follows the SYN/ACK', async () => {
    const { fetch } = await retained(0, { server: using({ respond: server.tcpct.respond }) });
    expect(await fetch(50_000)).toBe(1220);
  });
});
