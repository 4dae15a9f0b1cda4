// Hand-built segments for Echo, EchoCookie and RFC 1072's Echo. With bare kinds, the bytes are those of the figures.
import { once } from 'node:events';
import { brief, established, hex, mss, Peer, SACK_PERMITTED, windowScale, word32 } from '../support/peer';
import { connectedPair, mishaps, SERVER, service } from '../support/simulated';
import { noise } from '../support/streams';

const BARE = { codepoints: { echo: { kind: 0xca }, echoReply: { kind: 0xcb }, echoCookie: { kind: 0xcc } } };
const optionsOf = (segments) => segments.map(({ options }) => options);

describe('Echo and Echo Reply', () => {
  const ON = { echo: true };
  const server = () => established({ ...ON, options: [hex('ca02')] }, BARE);

  test('an empty Echo in the SYN gets an empty reply, and any other its own bytes', async () => {
    expect((await new Peer(BARE).connect(ON)).options).toContain('ca02');
    expect((await new Peer().connect(ON)).options).toContain('fe04ec01');
    for (const value of ['02', '05aabbcc'])
      expect((await new Peer(BARE).accept({ ...ON, options: [hex(`ca${value}`)] })).options).toEqual([
        '020405b4',
        `cb${value}`,
      ]);
  });

  test('a SYN/ACK may ask, and the ACK replies', async () => {
    const [client, server] = [new Peer(BARE), new Peer(BARE)];
    await client.connect(ON);
    expect(optionsOf(await client.send({ flags: 'SA', seq: 0, options: [hex('ca03 99')] }))).toEqual([
      ['cb0399'],
    ]);
    expect((await server.accept({ ...ON, ackOptions: [hex('cb02')] })).options).toContain('ca02');
    expect((await new Peer(BARE).accept({ echo: { ask: false } })).options).toEqual(['020405b4']);
    server.socket.echo(hex('01'));
    expect(optionsOf(await server.wait())).toEqual([['ca0301']]);
  });

  test('it is not used unless the handshake agreed, and a host without it ignores it', async () => {
    const peer = await established(ON, BARE);
    expect(() => peer.socket.echo(hex('01'))).toThrow(
      expect.objectContaining({ code: 'ERR_ECHO_UNAVAILABLE' }),
    );
    const legacy = await established({ options: [hex('ca02')] }, BARE);
    const answers = await legacy.send({ flags: 'FA', options: [hex('ca03 01')], data: 'x' });
    expect([optionsOf(answers), String(legacy.got.data)]).toEqual([[[]], 'x']);
  });

  test('the next segment has the reply, once', async () => {
    const peer = await server();
    await peer.send({ options: [hex('ca04 0102')], data: 'x' });
    peer.socket.write('y');
    const sent = await peer.wait();
    peer.socket.end();
    expect(optionsOf([...sent, ...(await peer.wait())])).toEqual([['cb040102'], [], []]);
  });

  test('the most recent wins, whatever its sequence number', async () => {
    const peer = await server();
    await peer.send({ options: [hex('ca03 01')], data: 'x' });
    const answers = await peer.send({ seq: 2, options: [hex('ca03 02'), hex('ca03 03')], data: 'y' });
    expect(optionsOf([...answers, ...(await peer.wait(100))]).flat()).toEqual(['cb0303']);
  });

  test('an older Echo is not answered in place of one that is too long to return', async () => {
    const peer = await established(
      { ...ON, options: [hex('ca02 c102')], optionSpace: 'long-options', longOptions: { lo: false } },
      { codepoints: { ...BARE.codepoints, slo: { kind: 0xc1 } } },
    );
    await peer.send({ options: [hex('ca03 01')], data: 'x' });
    const answers = await peer.send({
      seq: 2,
      options: [Buffer.concat([hex('ca28'), noise(38)])],
      data: 'y',
    });
    expect([optionsOf(answers), peer.drops]).toEqual([[['c1040000']], { echoTooLarge: 1 }]);
  });

  test('a segment has at most one Echo', async () => {
    const peer = await server();
    peer.socket.echo(hex('01'));
    peer.socket.echo(hex('02'));
    expect(optionsOf(await peer.wait())).toEqual([['ca0302']]);
  });

  test('an Echo outside the window gets no reply', async () => {
    const peer = await server();
    expect(optionsOf(await peer.send({ seq: 1e6, options: [hex('ca03 01')] }))).toEqual([[]]);
  });

  test.each(['edo', 'long-options', 'extended-segments', 'inner-space', 'tcpct'])(
    'the longest value comes back over %s, and raises no option event',
    async (optionSpace) => {
      const { client, server, clock } = await connectedPair({}, { ...ON, optionSpace });
      const onOption = jest.fn();
      for (const socket of [client, server]) {
        socket.on('option', onOption).resume();
        socket.echo(noise(251));
        expect(await clock.until(once(socket, 'echoReply'))).toEqual([noise(251)]);
      }
      expect(onOption).not.toHaveBeenCalled();
    },
  );

  test('without a scheme, a long value is refused', async () => {
    const { client } = await connectedPair({}, ON);
    expect(() => client.echo(noise(27))).toThrow(expect.objectContaining({ code: 'ERR_OPTION_TOO_LARGE' }));
  });
});

describe("the application's Echo in the SYN", () => {
  const ON = { echo: true };
  const echoesOf = (segments) =>
    segments.flatMap(({ options }) => options.filter((each) => each.startsWith('ca')));

  function repliesTo(socket, values) {
    const replies = [];
    for (const value of values) socket.echo(value);
    socket.on('echoReply', (data) => replies.push(socket.connecting ? 'too early' : data));
    return replies;
  }

  async function connectWith(values, settings = {}) {
    const peer = new Peer(BARE);
    const socket = peer.adopt(peer.stack.connect({ host: peer.them, port: peer.port, ...ON, ...settings }));
    const replies = repliesTo(socket, values);
    return { peer, replies, syns: await peer.wait() };
  }

  async function exchange(value, client, server = client, path = {}) {
    const { clientStack, clock, wire, served } = service({ server: { ...ON, ...server }, path });
    const socket = clientStack.connect({ host: SERVER, port: 80, ...ON, ...client });
    const replies = repliesTo(socket, [value]);
    await clock.advance(5000);
    const isInSyn =
      wire.packets[0].letters === 'S' &&
      Buffer.concat([wire.packets[0].options, wire.packets[0].payload]).includes(value);
    return { replies, isInSyn, connections: served.length, scheme: socket.optionSpace };
  }

  test('the SYN/ACK brings the reply, once, and nothing is sent again', async () => {
    const { peer, replies, syns } = await connectWith([hex('0102')]);
    const synAck = { flags: 'SA', seq: 0, options: [hex('cb04 0102')] };
    const later = [...(await peer.send(synAck)), ...(await peer.send(synAck)), ...(await peer.wait(1000))];
    expect([echoesOf(syns), echoesOf(later), replies]).toEqual([['ca040102'], [], [hex('0102')]]);
  });

  test('an empty value has its reply too', async () => {
    const { peer, replies } = await connectWith([hex('')]);
    await peer.send({ flags: 'SA', seq: 0, options: [hex('cb02')] });
    expect(replies).toEqual([hex('')]);
  });

  test('a repeated SYN keeps its value, and of the calls since then the last follows the handshake', async () => {
    const { peer, replies, syns } = await connectWith([hex('01'), hex('02')]);
    peer.socket.echo(hex('03')).echo(hex('04'));
    syns.push(...(await peer.wait(1000)));
    const later = await peer.send({ flags: 'SA', seq: 0, options: [hex('cb03 02')] });
    await peer.send({ options: [hex('cb03 04')] });
    expect([echoesOf(syns), echoesOf(later), replies]).toEqual([
      ['ca0302', 'ca0302'],
      ['ca0304'],
      [hex('02'), hex('04')],
    ]);
  });

  test("a call from a 'connect' listener is later than any before it", async () => {
    const { peer } = await connectWith([]);
    peer.socket.echo(hex('01')).prependListener('connect', () => peer.socket.echo(hex('02')));
    expect(echoesOf(await peer.send({ flags: 'SA', seq: 0, options: [hex('cb02')] }))).toEqual(['ca0302']);
  });

  test('a SYN/ACK that asks, and does not reply, has the value sent again', async () => {
    const { peer, replies } = await connectWith([hex('01')]);
    const later = await peer.send({ flags: 'SA', seq: 0, options: [hex('ca02')] });
    expect([echoesOf(later), replies]).toEqual([['ca0301'], []]);
  });

  test('a peer without Echo fails the socket after one handshake', async () => {
    const { peer } = await connectWith([noise(19)]);
    peer.tsVal = 1;
    const later = await peer.send({
      flags: 'SA',
      seq: 0,
      options: [mss(1000), SACK_PERMITTED, windowScale(7)],
    });
    expect([peer.got.error.code, later.some(({ flags }) => flags === 'S')]).toEqual([
      'ERR_ECHO_UNAVAILABLE',
      false,
    ]);
  });

  test('in a simultaneous open, a reply that does not fit gives way to an empty Echo', async () => {
    const { peer, replies } = await connectWith([hex('01')], { synOptions: [{ kind: 77, data: noise(16) }] });
    const answers = await peer.send({
      flags: 'S',
      seq: 0,
      options: [Buffer.concat([hex('ca1e'), noise(28)])],
    });
    await peer.send({ flags: 'SA', seq: 0, options: [hex('cb03 01')] });
    expect([echoesOf(answers), replies]).toEqual([['ca02'], [hex('01')]]);
  });

  test.each([
    [{}, 17, true],
    [{}, 18, false],
    [{ synOptions: [{ kind: 77, data: Buffer.alloc(8) }] }, 8, false],
    [{ aggregate: true, sack: false, windowScale: false }, 17, true],
    [{ aggregate: true, sack: false, windowScale: false }, 18, false],
    [{ optionSpace: 'edo' }, 13, true],
    [{ optionSpace: 'long-options' }, 3, true],
    [{ optionSpace: 'long-options' }, 4, false],
    [{ optionSpace: 'extended-segments' }, 251, true],
    [{ optionSpace: 'inner-space' }, 251, true],
    [{ optionSpace: 'tcpct' }, 4, false],
    [{ fastOpen: true }, 4, false],
  ])('with %j, a value of %i bytes comes back; in the SYN: %s', async (settings, length, isInSyn) => {
    expect(await exchange(noise(length), settings)).toEqual({
      replies: [noise(length)],
      isInSyn,
      connections: 1,
      scheme: settings.optionSpace ?? null,
    });
  });

  test.each([
    ['its SYN/ACK', {}, { synOptions: [{ kind: 77, data: noise(12) }] }],
    ['its EchoCookie', { echoCookie: true }, { echoCookie: true, synCookies: 'always' }],
  ])(
    'a server with no room for the value in %s gets it after a second handshake',
    async (_, client, server) => {
      const sparse = { ...client, timestamps: !client.echoCookie };
      expect(await exchange(noise(13), sparse, server)).toMatchObject({
        replies: [noise(13)],
        isInSyn: true,
        connections: 1,
      });
    },
  );

  test.each(mishaps(4))('there is one reply when %s', async (_, mishap) => {
    expect((await exchange(noise(8), {}, {}, { middleboxes: [mishap()] })).replies).toEqual([noise(8)]);
  });
});

describe('EchoCookie', () => {
  const PRESSED = { echoCookie: true, synCookies: 'always' };
  const TERMS = [mss(1234), windowScale(7), SACK_PERMITTED];
  const SYN = { flags: 'S', seq: 0, options: [...TERMS, hex('4d03 09'), hex('cc02'), Buffer.alloc(26, 1)] };
  const cookieOf = ({ options }) => options.find((option) => option.startsWith('cc'));

  async function answeredWithCookie(syn = SYN) {
    const peer = new Peer(BARE);
    peer.listen(PRESSED);
    const [synAck] = await peer.send(syn);
    return { peer, synAck, cookie: hex(cookieOf(synAck) ?? '') };
  }

  test('a client offers it with an empty option, and returns an identical cookie until it hears back', async () => {
    const peer = new Peer(BARE);
    expect(cookieOf(await peer.connect({ echoCookie: true }))).toBe('cc02');
    const sent = await peer.send({ flags: 'SA', seq: 0, options: [hex('cc07 0102030405')] });
    peer.socket.write('a');
    sent.push(...(await peer.wait()));
    await peer.send({ ack: 2 });
    peer.socket.write('b');
    expect([...sent, ...(await peer.wait())].map(cookieOf)).toEqual([
      'cc070102030405',
      'cc070102030405',
      undefined,
    ]);
  });

  test('a server sends one only under pressure', async () => {
    const peer = new Peer(BARE);
    peer.listen({ echoCookie: true }, { backlog: 1 });
    const answers = await peer.send(SYN, { ...SYN, port: 9001 });
    expect(answers.map((answer) => cookieOf(answer) !== undefined)).toEqual([false, true]);
  });

  test('it keeps nothing, and recovers the exact terms and the other options', async () => {
    const { peer, synAck, cookie } = await answeredWithCookie();
    expect([peer.stack.stats().connections, synAck.packet.length <= peer.build(SYN).length]).toEqual([
      0,
      true,
    ]);
    await peer.send({ options: [cookie], data: 'x' });
    expect(peer.socket.info()).toMatchObject({ mss: 1234, sack: true, windowScale: { send: 7 } });
    expect([peer.socket.peerSynOptions.at(-1).raw, String(peer.got.data), peer.got.options]).toEqual([
      hex('4d03 09'),
      'x',
      [],
    ]);
  });

  test('a cookie with any byte changed, from another port, or too old is refused', async () => {
    const { peer, cookie } = await answeredWithCookie();
    for (let at = 2; at < cookie.length; at++)
      await peer.send({ options: [cookie.map((byte, index) => (index === at ? byte ^ 1 : byte))] });
    await peer.send({ options: [cookie], port: 9001 });
    await peer.wait(200_000);
    await peer.send({ options: [cookie] });
    expect([peer.sockets, peer.drops]).toEqual([[], { badEchoCookie: cookie.length }]);
  });

  test.each([
    ['would be outgrown by its SYN/ACK', [...TERMS, hex('cc02')]],
    ['does not offer it', [...TERMS, Buffer.alloc(31, 1)]],
  ])('a SYN that %s gets an ordinary SYN cookie', async (_, options) => {
    const { peer, cookie } = await answeredWithCookie({ ...SYN, options });
    await peer.send({ data: 'x' });
    expect([cookie.length, peer.socket.info().synCookie, String(peer.got.data)]).toEqual([0, true, 'x']);
  });

  test('data in the SYN is not acknowledged', async () => {
    expect(brief([(await answeredWithCookie({ ...SYN, data: 'early' })).synAck])).toEqual(['SA 0 1']);
  });

  test('a scheme comes through it', async () => {
    const { ask, served } = service({
      client: { echoCookie: true, optionSpace: 'edo' },
      server: { ...PRESSED, optionSpace: 'edo' },
    });
    expect([(await ask(noise(9000))).data, served[0].atStart]).toMatchObject([
      noise(9000),
      { optionSpace: 'edo', synCookie: false },
    ]);
  });
});

describe('RFC 1072 Echo', () => {
  const ON = { rfc1072Echo: true };
  const echo = (value) => hex(`0606 ${word32(value)}`);
  const reply = (value) => hex(`0706 ${word32(value)}`);
  const valuesOf = (kind, segments) =>
    segments.flatMap(({ options }) =>
      options.filter((each) => each.startsWith(kind)).map((each) => hex(each).readUInt32BE(2)),
    );
  const replies = (segments) => valuesOf('0706', segments);
  const server = () => established({ ...ON, options: [mss(1000), echo(100)] });

  test('4.1: each SYN has an Echo, and it is not sent unless the peer’s had one', async () => {
    const synAck = await new Peer().accept({ ...ON, options: [echo(100)] });
    expect([valuesOf('0606', [synAck]).length, replies([synAck])]).toEqual([1, [100]]);
    const peer = new Peer();
    expect(valuesOf('0606', [await peer.connect(ON)])).toHaveLength(1);
    expect(optionsOf(await peer.send({ flags: 'SA', seq: 0 }))).toEqual([[]]);
    expect((await new Peer().accept(ON)).options).toEqual(['020405b4']);
  });

  test('4.2: the reply is for the earliest of delayed ACKs (A), past a hole (B), and for what fills it (C)', async () => {
    const peer = await server();
    const data = (seq, value) => ({ seq, options: [echo(value)], data: 'x' });
    expect(replies([...(await peer.send(data(1, 101), data(2, 102))), ...(await peer.wait(100))])).toEqual([
      101,
    ]);
    expect(replies(await peer.send(data(4, 104)))).toEqual([104]);
    expect(replies(await peer.send(data(3, 105)))).toEqual([105]);
    peer.socket.write('y');
    expect(replies(await peer.wait())).toEqual([]);
  });

  test('a reply times a retransmission, which Karn’s rule alone could not', async () => {
    const peer = await established({ ...ON, options: [echo(100)], rtt: 80 });
    peer.socket.write('x');
    const sent = await peer.wait(700);
    const rttBefore = peer.socket.info().rtt;
    await peer.send({ ack: 2, options: [reply(valuesOf('0606', sent)[0])] });
    expect([sent.length > 1, rttBefore, peer.socket.info().rtt]).toEqual([true, 80, 80 + (700 - 80) / 8]);
  });

  test('RFC 1185 2.3.1: a segment with an older Echo is an old duplicate', async () => {
    const peer = await server();
    await peer.send({ options: [echo(500)], data: 'new' });
    const answers = await peer.send({ seq: 4, options: [echo(499)], data: 'old' });
    await peer.send({ seq: 4, data: '!' });
    expect([String(peer.got.data), brief(answers), peer.drops]).toEqual(['new!', ['A 1 4'], { paws: 1 }]);
  });

  test('an option of another length is ignored', async () => {
    const peer = await server();
    const answers = await peer.send({ flags: 'FA', options: [hex('0604 0001')], data: 'x' });
    expect([String(peer.got.data), replies(answers)]).toEqual(['x', []]);
  });
});
