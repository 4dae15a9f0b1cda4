// RFC 3168. In a segment's flags, E is ECE and W is CWR.
import { once } from 'node:events';
import { Reno } from '../../../lib/tcp/congestion/reno';
import { encodePacket } from '../../../lib/testing';
import { brief, mss, Peer, SACK_PERMITTED } from '../../support/peer';
import { connectedPair, flood, service, tap } from '../../support/simulated';
import { noise, record } from '../../support/streams';

const [ECT, CE] = [2, 3];
const [SYN, RST, ACK, ECE, CWR] = [2, 4, 16, 64, 128];
const OPTIONS = [mss(1000), SACK_PERMITTED];
const flagsOf = (segments) => segments.map(({ flags }) => flags);
const fieldsOf = (segments) => segments.map(({ tcp }) => tcp.ecn ?? 0);
const windowOf = ({ socket }) => socket.info().congestionWindow / socket.info().mss;

async function agreed(settings = {}, stack = {}) {
  const peer = new Peer(stack);
  peer.listen({ congestionControl: 'reno', noDelay: true, ...settings });
  await peer.send({ flags: 'SEW', seq: 0, options: OPTIONS });
  await peer.send({});
  return peer;
}

/** Ten segments are in flight, and many more are waiting. */
async function sending(settings, stack) {
  const peer = await agreed(settings, stack);
  peer.socket.write(noise(60_000));
  expect(fieldsOf(await peer.wait())).toEqual(Array(10).fill(ECT));
  return peer;
}

describe('negotiation', () => {
  test.each([
    [undefined, 'SEW', 'SAE'],
    [true, 'SEW', 'SAE'],
    [false, 'SEW', 'SA'],
    [true, 'S', 'SA'],
    [true, 'SE', 'SA'],
    [true, 'SW', 'SA'],
  ])('a server with ecn: %p answers %s with %s', async (ecn, flags, answer) => {
    const peer = new Peer();
    peer.listen({ ecn });
    const synAck = await peer.send({ flags, seq: 0 });
    await peer.send({});
    expect([flagsOf(synAck), fieldsOf(synAck)]).toEqual([[answer], [0]]);
    expect(peer.socket.info().ecn).toBe(answer === 'SAE');
  });

  test.each([
    [undefined, 'S', 'SAE', false],
    [false, 'S', 'SAE', false],
    [true, 'SEW', 'SAE', true],
    [true, 'SEW', 'SA', false],
    [true, 'SEW', 'SAEW', false],
  ])('a client with ecn: %p sends %s, and after %s has ECN: %p', async (ecn, sent, flags, isOn) => {
    const peer = new Peer();
    const syn = await peer.connect({ ecn });
    expect([syn.flags, syn.tcp.ecn]).toEqual([sent, undefined]);
    expect(flagsOf(await peer.send({ flags, seq: 0 }))).toEqual(['A']);
    peer.socket.write('x');
    expect(fieldsOf(await peer.wait())).toEqual([isOn ? ECT : 0]);
    const { ecn: reported, declined } = peer.socket.info();
    expect([reported, 'ecn' in declined]).toEqual([isOn, ecn === true && !isOn]);
  });

  test('the setting must be a boolean', () => {
    expect(() => new Peer().listen({ ecn: 'yes' })).toThrow(/ecn/);
  });

  test('after a timeout the SYN does not ask, and a late agreement has marks echoed but sets no ECT', async () => {
    const peer = new Peer();
    await peer.connect({ ecn: true });
    expect(flagsOf(await peer.wait(1000))).toEqual(['S']);
    await peer.send({ flags: 'SAE', seq: 0 });
    expect(flagsOf(await peer.send({ data: 'a', ecn: CE }))).toEqual(['AE']);
    peer.socket.write('x');
    expect([fieldsOf(await peer.wait()), peer.socket.info().ecn]).toEqual([[0], false]);
  });

  test('a reset and its copy are answered once by a SYN that does not ask', async () => {
    const peer = new Peer();
    await peer.connect({ ecn: true });
    const reset = { flags: 'RA', seq: -peer.iss };
    expect(flagsOf(await peer.send(reset, reset))).toEqual(['S']);
    expect(await peer.send(reset)).toEqual([]);
    expect(peer.got.error.code).toBe('ECONNREFUSED');
  });

  test('a server whose client has stopped asking withdraws too', async () => {
    const peer = new Peer();
    peer.listen();
    await peer.send({ flags: 'SEW', seq: 0 });
    expect(flagsOf(await peer.send({ flags: 'S', seq: 0 }))).toEqual(['SA']);
    await peer.send({});
    expect(peer.socket.info().ecn).toBe(false);
  });

  test.each([true, undefined])('a simultaneous open with ecn: %p', async (ecn) => {
    const peer = new Peer();
    await peer.connect({ ecn });
    expect(flagsOf(await peer.send({ flags: 'SEW', seq: 0 }))).toEqual([ecn ? 'SAE' : 'SA']);
    await peer.send({ flags: ecn ? 'SAE' : 'SA', seq: 0 });
    expect(peer.socket.info()).toMatchObject({ state: 'ESTABLISHED', ecn: ecn === true });
  });

  describe.each(['drops', 'resets'])('behind a firewall that %s ECN-setup SYNs', (act) => {
    const firewall = (packet, { forward }, network) => {
      if ((packet.flags & (SYN | ECE)) !== (SYN | ECE)) return forward(packet);
      const { source, destination, sourcePort, destinationPort, seq } = packet;
      const ends = { source: destination, destination: source };
      const ports = { sourcePort: destinationPort, destinationPort: sourcePort };
      const reset = { ...ends, ...ports, seq: 0, ack: seq + 1, flags: RST | ACK, window: 0 };
      if (act === 'resets') network.toClient.send(encodePacket(reset));
    };

    test.each([
      {},
      { fastOpen: true },
      { ttcp: true },
      { optionSpace: 'edo' },
      { optionSpace: 'inner-space' },
    ])('each request is served once, with %j', async (settings) => {
      const { ask, served, network } = service({
        path: { middleboxes: [(packet, hop) => firewall(packet, hop, network)] },
        client: { ...settings, ecn: true },
      });
      for (const request of ['one', 'two']) expect(String((await ask(request)).data)).toBe(request);
      expect(served.map(({ atStart }) => atStart.ecn)).toEqual([false, false]);
    });
  });

  test.each([{}, { fastOpen: true }, { ttcp: true }, { optionSpace: 'inner-space' }])(
    'a closed port still refuses, with %j',
    async (settings) => {
      const { ask, listener } = service({ client: { ...settings, ecn: true } });
      await ask('one');
      listener.close();
      expect((await ask('two')).error.code).toBe('ECONNREFUSED');
    },
  );
});

describe('behind a cookie', () => {
  test.each([
    [{ ecn: true }, {}, true],
    [{ ecn: true, echoCookie: true }, { echoCookie: true }, true],
    [{ ecn: true, optionSpace: 'edo' }, { optionSpace: 'edo' }, true],
    [{}, { ecn: true }, false],
    [{ ecn: true }, { ecn: false }, false],
    [{ ecn: true, timestamps: false }, {}, false],
  ])('a client with %j and a server with %j both have ECN: %p', async (client, server, isOn) => {
    const { ask, served, wire } = service({ client, server: { ...server, synCookies: 'always' } });
    expect((await ask(noise(5000))).data).toEqual(noise(5000));
    const senders = new Set(wire.packets.filter(({ ecn }) => ecn).map(({ toServer }) => toServer));
    expect([served[0].atStart.ecn, senders.size]).toEqual([isOn, isOn ? 2 : 0]);
  });

  test.each([
    [true, 'SAE'],
    [undefined, 'SA'],
    [false, 'SA'],
  ])(
    'with a shared secret and ecn: %p, the answer is %s, and another server knows it',
    async (ecn, answer) => {
      const [first, second] = [0, 1].map(() => new Peer({ cookieSecret: noise(16) }));
      first.listen({ ecn, synCookies: 'always' });
      second.listen();
      const [synAck] = await first.send({ flags: 'SEW', seq: 0, tsVal: 7 });
      await second.turnTo(synAck).send({ tsVal: 8, tsEcr: synAck.tsVal });
      expect([synAck.flags, second.socket.info().ecn]).toEqual([answer, answer === 'SAE']);
      second.socket.write('x');
      expect((await second.wait())[0].tsVal).toBe(synAck.tsVal);
    },
  );

  test('the cookie is the same with ECN as without', async () => {
    const peer = new Peer();
    peer.listen({ synCookies: 'always' });
    const [plain] = await peer.send({ flags: 'S', seq: 0, tsVal: 7 });
    const [setup] = await peer.send({ flags: 'SEW', seq: 0, tsVal: 7 });
    expect([setup.flags, setup.tcp.seq]).toEqual(['SAE', plain.tcp.seq]);
  });
});

describe.each([
  [true, false],
  [true, true],
  [false, false],
])('with fastPath: %p and IPv6: %p', (fastPath, v6) => {
  const stack = { fastPath, v6 };
  const data = (index, more) => ({ seq: 1 + 10 * index, data: '0123456789', ...more });

  test.each([0, 1, 2])('a mark on segment %i of a batch is echoed until CWR', async (marked) => {
    const peer = await agreed({}, stack);
    const batch = [0, 1, 2].map((index) => data(index, { ecn: index === marked ? CE : ECT }));
    const acks = await peer.send(...batch);
    expect([brief(acks), fieldsOf(acks)]).toEqual([['AE 1 31'], [0]]);
    expect(brief(await peer.send(data(3), data(4)))).toEqual(['AE 1 51']);
    expect(brief(await peer.send(data(5), data(6, { flags: 'AW' }), data(7)))).toEqual(['A 1 81']);
    expect(peer.got.length).toBe(80);
  });

  test('a mark on the segment with CWR, or after it, is echoed', async () => {
    const peer = await agreed({}, stack);
    expect(flagsOf(await peer.send(data(0, { flags: 'AW', ecn: CE })))).toEqual(['AE']);
    expect(flagsOf(await peer.send(data(1, { flags: 'AW' }), data(2), data(3, { ecn: CE })))).toEqual(['AE']);
  });

  test('a mark beyond a gap is echoed', async () => {
    const peer = await agreed({}, stack);
    expect(flagsOf(await peer.send(data(1)))).toEqual(['A']);
    expect((await peer.send(data(2), data(3, { ecn: CE }), data(4))).at(-1).flags).toBe('AE');
  });

  test('a mark on a pure ACK, a duplicate or data outside the window is not', async () => {
    const peer = await agreed({}, stack);
    expect(flagsOf(await peer.send(data(0), { seq: 11, ecn: CE }, data(1)))).toEqual(['A']);
    expect(flagsOf(await peer.send(data(1, { ecn: CE }), data(1e6, { ecn: CE })))).toEqual(['A', 'A']);
  });

  test('without ECN, marks and flags mean nothing', async () => {
    const peer = await agreed({ ecn: false }, stack);
    peer.socket.write(noise(2000));
    expect(fieldsOf(await peer.wait())).toEqual([0, 0]);
    const answers = await peer.send(data(0, { flags: 'AE', ack: 2001, ecn: CE }), data(1, { ack: 2001 }));
    expect([flagsOf(answers), windowOf(peer)]).toEqual([['A'], 10]);
  });

  test.each([0, 1, 2])(
    'ECE on ACK %i of a batch halves the window, and one segment has CWR',
    async (index) => {
      const peer = await sending({}, stack);
      const sent = await peer.send(
        ...[1001, 2001, 10_001].map((ack, at) => ({ ack, flags: at >= index ? 'AE' : 'A' })),
      );
      expect(windowOf(peer)).toBe(index === 2 ? 6 : 5);
      expect(flagsOf(sent)).toEqual(['AW', ...Array(windowOf(peer) - 1).fill('A')]);
      expect(new Set(fieldsOf(sent))).toEqual(new Set([ECT]));
    },
  );

  test('an ECE between two ACKs without it is not lost', async () => {
    const peer = await sending({}, stack);
    const sent = await peer.send({ ack: 1001 }, { ack: 2001, flags: 'AE' }, { ack: 10_001 });
    expect([sent[0].flags, windowOf(peer) < 10]).toEqual(['AW', true]);
  });
});

test('data that goes on echoing a mark is still predicted', async () => {
  const peer = await agreed();
  await peer.send(...[1, 2, 3].map((seq) => ({ seq, flags: 'AE', data: 'x' })));
  expect(peer.stack.stats().segmentsPredicted).toBe(3);
});

describe('the sender', () => {
  test.each([
    ['reno', 5, 2],
    ['cubic', 7, 4],
  ])('with %s reduces once for each window', async (congestionControl, first, second) => {
    const peer = await sending({ congestionControl });
    for (const ack of [1001, 5001, 10_001]) {
      await peer.send({ flags: 'AE', ack });
      expect(windowOf(peer)).toBe(first);
    }
    await peer.send({ flags: 'AE', ack: 11_001 });
    expect([windowOf(peer), peer.socket.info().retransmits]).toEqual([second, 0]);
  });

  test('leaves the answer to an algorithm that has one, once a round trip', async () => {
    const heard = [];
    Reno.prototype.onEcnEcho = (flightSize) => heard.push(flightSize);
    try {
      const peer = await sending();
      expect(flagsOf(await peer.send({ flags: 'AE', ack: 1001 }))).toEqual(['AW', 'A']);
      await peer.send({ flags: 'AE', ack: 10_001 });
      expect([heard, windowOf(peer) > 10]).toEqual([[10], true]);
    } finally {
      delete Reno.prototype.onEcnEcho;
    }
  });

  test.each([
    ['before', 'AE', 'AE'],
    ['after', 'A', 'AE'],
    ['never', 'A', 'A'],
  ])('reduces once for a loss with a mark %s it, and resends without ECT or CWR', async (_, early, late) => {
    const peer = await sending();
    const sent = [
      ...(await peer.send({ flags: early, sack: [[1001, 5001]] })),
      ...(await peer.send({ flags: late, sack: [[1001, 10_001]] })),
    ];
    expect(sent.filter(({ seq }) => seq === 1).map(({ flags, tcp }) => [flags, tcp.ecn])).toEqual([
      ['A', undefined],
    ]);
    sent.push(...(await peer.send({ flags: late, ack: 10_001 })));
    expect([brief(sent.filter(({ flags }) => flags === 'AW')), windowOf(peer)]).toEqual([
      ['AW 10001:11001 1'],
      5,
    ]);
  });

  test('waits for the retransmission timeout when a window of one segment is marked', async () => {
    const peer = await sending();
    let ack = 10_001;
    const counts = [];
    for (let round = 0; round < 4; round++) {
      counts.push((await peer.send({ flags: 'AE', ack })).length);
      ack += 1000 * counts.at(-1);
    }
    expect(counts).toEqual([5, 2, 1, 0]);
    const { rto } = peer.socket.info();
    expect(await peer.wait(rto - 1)).toEqual([]);
    expect(flagsOf(await peer.wait(2))).toEqual(['AW']);
  });

  test('sets neither ECT nor CWR on a window probe or a bare FIN', async () => {
    const peer = await agreed();
    peer.socket.write('a');
    await peer.wait();
    await peer.send({ flags: 'AE', ack: 2, window: 0 });
    peer.socket.end();
    const sent = [...(await peer.wait(1000)), ...(await peer.send({ ack: 2 }))];
    expect([new Set(flagsOf(sent)), new Set(fieldsOf(sent))]).toEqual([new Set(['A', 'FA']), new Set([0])]);
  });

  test('keeps the type of service beside ECT', async () => {
    const peer = await agreed();
    peer.socket.setTypeOfService(0xb8).write('a');
    expect((await peer.wait())[0].packet[1]).toBe(0xb8 | ECT);
  });
});

describe('between two stacks', () => {
  test.each(['cubic', 'reno'])('%s fills a marking queue without a loss', async (congestionControl) => {
    const path = { rate: 1e7, delay: 10, queue: 300_000, markAbove: 30_000 };
    const { network, clock, client, server } = await connectedPair(path, { ecn: true, congestionControl });
    flood(client);
    server.resume();
    await clock.advance(10_000);
    expect([network.toServer.stats.overflowed, client.info().retransmits]).toEqual([0, 0]);
    expect(client.info().rtt).toBeLessThan(60);
    expect(server.bytesRead).toBeGreaterThan(11e6);
  });

  test.each(['edo', 'long-options', 'extended-segments', 'inner-space'])(
    '%s carries its stream through marks and losses, with ECT on nothing but new data',
    async (optionSpace) => {
      const wire = tap();
      const path = { mark: 0.1, loss: 0.02, middleboxes: [wire] };
      const { clock, client, server } = await connectedPair(path, { ecn: true, optionSpace });
      const got = record(server);
      client.sendOption({ exid: 0xa001, data: noise(200) }).end(noise(300_000));
      await clock.until(once(server, 'end'));
      expect([got.data.equals(noise(300_000)), got.options.length]).toEqual([true, 1]);
      const capable = wire.packets.filter(({ ecn }) => ecn);
      expect(capable.every(({ toServer, payload }) => toServer && payload.length > 0)).toBe(true);
      expect(new Set(capable.map(({ seq }) => seq)).size).toBe(capable.length);
      expect(capable.filter(({ flags }) => flags & CWR).length).toBeGreaterThan(5);
    },
  );
});
