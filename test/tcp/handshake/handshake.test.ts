import { encodePacket } from '../../../lib/testing';
import { brief, established, hex, mss, Peer, SACK_PERMITTED, US, windowScale } from '../../support/peer';

describe('CLOSED and LISTEN', () => {
  test('a closed port resets everything but a reset', async () => {
    const peer = new Peer();
    expect(brief(await peer.send({ flags: 'S', seq: 0, data: 'abc' }))).toEqual(['RA 0 4']);
    expect(brief(await peer.send({ ack: 77 }))).toEqual(['R 77']);
    expect(await peer.send({ flags: 'R' })).toEqual([]);
    expect(peer.drops).toEqual({ noConnection: 3 });
  });

  test('a listener resets an ACK, and ignores a reset and a bare FIN', async () => {
    const peer = new Peer();
    peer.listen();
    expect(brief(await peer.send({ ack: 9 }, { flags: 'R' }, { flags: 'F' }))).toEqual(['R 9']);
    expect(peer.stack.stats().connections).toBe(0);
  });

  test.each([
    ['224.0.0.1', '192.0.2.2', 'badAddress'],
    ['255.255.255.255', '192.0.2.2', 'badAddress'],
    [US, '224.0.0.1', 'badAddress'],
    [US, '0.0.0.0', 'badAddress'],
    ['192.0.2.77', '192.0.2.2', 'noRoute'],
  ])('a SYN to %s from %s is dropped in silence', async (destination, source, reason) => {
    const peer = new Peer();
    peer.listen({}, { host: '0.0.0.0' });
    const syn = {
      source,
      destination,
      sourcePort: 1,
      destinationPort: 80,
      seq: 0,
      ack: 0,
      flags: 2,
      window: 1,
    };
    expect(await peer.send(encodePacket(syn))).toEqual([]);
    expect(peer.drops).toEqual({ [reason]: 1 });
  });
});

describe('passive open', () => {
  test('takes three segments, and answers only the options that were offered', async () => {
    const peer = new Peer();
    peer.listen();
    const answers = await peer.send({ flags: 'S', seq: 0 });
    expect(brief(answers)).toEqual(['SA 0 1']);
    expect(answers[0].options).toEqual(['020405b4']);
    expect(peer.sockets).toHaveLength(0);
    expect(await peer.send({})).toEqual([]);
    expect(peer.socket.info()).toMatchObject({
      state: 'ESTABLISHED',
      mss: 536,
      sack: false,
      windowScale: null,
    });
    expect(Object.keys(peer.socket.info().declined)).toEqual(['timestamps', 'sack', 'windowScale']);
  });

  test('assumes an MSS of 1220 over IPv6', async () => {
    expect((await established({ options: [] }, { v6: true })).socket.info().mss).toBe(1220);
  });

  test('agrees on everything offered, unless turned off', async () => {
    const options = [mss(1400), SACK_PERMITTED, windowScale(7)];
    const on = await established({ options }, { tsVal: 1 });
    expect(on.socket.info()).toMatchObject({
      mss: 1400,
      sack: true,
      timestamps: true,
      windowScale: { send: 7 },
      declined: {},
    });
    const off = await established(
      { options, sack: false, timestamps: false, windowScale: false },
      { tsVal: 1 },
    );
    expect(off.socket.info()).toMatchObject({
      sack: false,
      timestamps: false,
      windowScale: null,
      declined: {},
    });
  });

  test('repeats the SYN/ACK for a repeated SYN and on a timer, then forgets', async () => {
    const peer = new Peer();
    peer.listen();
    await peer.send({ flags: 'S', seq: 0 });
    expect(brief(await peer.send({ flags: 'S', seq: 0 }))).toEqual(['SA 0 1']);
    expect((await peer.wait(100_000)).map(({ at }) => at)).toEqual([1000, 3000, 7000, 15_000, 31_000]);
    expect(peer.stack.stats()).toMatchObject({ connections: 0, pendingHandshakes: 0 });
  });

  test('a repeated SYN in the same batch makes one connection', async () => {
    const peer = new Peer();
    peer.listen();
    await peer.send({ flags: 'S', seq: 0 }, { flags: 'S', seq: 0 });
    expect(peer.stack.stats().connections).toBe(1);
  });

  test('answers to unacceptable segments are throttled, so two listeners cannot be set on each other', async () => {
    const peer = new Peer({ limits: { challengeAcks: 3 } });
    peer.listen();
    await peer.send({ flags: 'S', seq: 0 });
    expect(await peer.send(...Array(10).fill({ flags: 'SA', seq: 1e6 }))).toHaveLength(3);
  });

  test('a wrong ACK is reset, and the right one still works', async () => {
    const peer = new Peer();
    peer.listen();
    await peer.send({ flags: 'S', seq: 0 });
    expect(brief(await peer.send({ ack: 2 }))).toEqual(['R 2']);
    await peer.send({ flags: 'FA', data: 'hello' });
    expect([peer.got.data.toString(), peer.state]).toEqual(['hello', 'CLOSE-WAIT']);
  });

  test.each([[{ flags: 'R' }], [{ flags: 'S', seq: 10 }]])('%j returns it to LISTEN', async (segment) => {
    const peer = new Peer();
    peer.listen();
    await peer.send({ flags: 'S', seq: 0 });
    await peer.send(segment);
    expect([peer.stack.stats().connections, peer.sockets.length]).toEqual([0, 0]);
  });

  test('data in a SYN is not acknowledged, and is delivered once', async () => {
    const peer = new Peer();
    peer.listen();
    expect(brief(await peer.send({ flags: 'S', seq: 0, data: 'early' }))).toEqual(['SA 0 1']);
    await peer.send({ data: 'early' });
    expect(peer.got.data.toString()).toBe('early');
  });

  test.each(['0200', '0201', 'fe09 0000', '010101 02'])(
    'a SYN with the options %s is dropped',
    async (options) => {
      const peer = new Peer();
      peer.listen();
      expect(await peer.send({ flags: 'S', seq: 0, options: [hex(options)] })).toEqual([]);
      expect(peer.drops).toEqual({ malformedOption: 1 });
    },
  );
});

describe('active open', () => {
  test('offers MSS, SACK, timestamps and window scale, and sends early data with the final ACK', async () => {
    const peer = new Peer();
    const syn = await peer.connect();
    expect(syn.options.map((option) => option.slice(0, 4))).toEqual(['0204', '0402', '080a', '0303']);
    expect([syn.flags, syn.tsEcr, peer.state]).toEqual(['S', 0, 'SYN-SENT']);
    peer.socket.write('hi');
    expect(brief(await peer.send({ flags: 'SA', seq: 0 }))).toEqual(['A 1:3 1']);
    expect(peer.got.events).toEqual(['connect']);
  });

  test('takes data in the SYN/ACK, and answers a repeat of it', async () => {
    const peer = new Peer();
    await peer.connect();
    const synAck = { flags: 'SA', seq: 0, data: 'hey' };
    expect(brief(await peer.send(synAck))).toEqual(['A 1 4']);
    expect(brief(await peer.send(synAck))).toEqual(['A 1 4']);
    expect(peer.got.data.toString()).toBe('hey');
  });

  test('only a reset that acknowledges the SYN refuses it', async () => {
    const peer = new Peer();
    await peer.connect();
    expect(await peer.send({ flags: 'R' }, { flags: 'RA', ack: 2 })).toEqual([]);
    expect(brief(await peer.send({ flags: 'SA', seq: 0, ack: 2 }))).toEqual(['R 2', 'S 0']);
    await peer.send({ flags: 'RA' });
    expect(peer.got.error).toMatchObject({
      code: 'ECONNREFUSED',
      syscall: 'connect',
      address: peer.them,
      port: 9000,
      errno: -111,
    });
    expect(peer.got.events).toEqual(['error', 'close']);
  });

  test('backs off for three minutes, then times out', async () => {
    const peer = new Peer();
    await peer.connect();
    expect((await peer.wait(180_000)).map(({ at }) => at / 1000)).toEqual([1, 3, 7, 15, 31, 63, 123]);
    expect(peer.got.error).toBeUndefined();
    await peer.wait(10_000);
    expect(peer.got.error.code).toBe('ETIMEDOUT');
  });

  test('after a lost SYN, the RTO is three seconds and the window one segment', async () => {
    const peer = new Peer();
    await peer.connect();
    await peer.wait(1000);
    peer.socket.write(Buffer.alloc(5000));
    expect(brief(await peer.send({ flags: 'SA', seq: 0, options: [mss(1000)] }))).toEqual(['A 1:1001 1']);
    expect(peer.socket.info().rto).toBe(3000);
  });

  test.each([
    ['SYN/ACK', { flags: 'SA', seq: 0 }],
    ['ACK', {}],
  ])('a simultaneous open ends with the peer’s %s', async (_name, last) => {
    const peer = new Peer();
    await peer.connect();
    expect(brief(await peer.send({ flags: 'S', seq: 0 }))).toEqual(['SA 0 1']);
    expect(peer.state).toBe('SYN-RECEIVED');
    await peer.send(last);
    await peer.send({ data: 'both' });
    expect([peer.state, peer.got.data.toString()]).toEqual(['ESTABLISHED', 'both']);
  });

  test('a reset refuses a simultaneous open', async () => {
    const peer = new Peer();
    await peer.connect();
    await peer.send({ flags: 'S', seq: 0 }, { flags: 'R' });
    expect(peer.got.error.code).toBe('ECONNREFUSED');
  });
});

describe('unpredictable numbers', () => {
  test('ports and ISNs are spread out, and differ between stacks', async () => {
    const draw = async () => {
      const peer = new Peer();
      const syns = [];
      for (let count = 0; count < 200; count++) syns.push((await peer.connect()).tcp);
      return syns;
    };
    const [first, second] = [await draw(), await draw()];
    for (const field of ['sourcePort', 'seq']) {
      const steps = first.slice(1).map((syn, index) => syn[field] - first[index][field]);
      expect(new Set(steps).size).toBeGreaterThan(180);
      expect(first.map((syn) => syn[field])).not.toEqual(second.map((syn) => syn[field]));
    }
  });

  test('on one path the ISN rises every four microseconds', async () => {
    const peer = new Peer();
    const first = await peer.connect({ localPort: 1234 });
    peer.socket.destroy();
    await peer.wait(10);
    const second = await peer.connect({ localPort: 1234 });
    expect((second.tcp.seq - first.tcp.seq) | 0).toBe(2500);
  });
});
