// The handshakes of draft-briscoe-tcpm-inspace-mode-tcpbis-00, by section.
import { dropSynData, stripOptions } from '../../lib/testing';
import { frame, synData } from '../support/frames';
import { brief, hex, mss, Peer } from '../support/peer';
import { service } from '../support/simulated';
import { noise } from '../support/streams';

const BARE = { codepoints: { inSpaceO: { kind: 0xd1 }, inSpaceU: { kind: 0xd2 } } };
const ON = { optionSpace: 'inner-space' };
const using = (innerSpace) => ({ ...ON, innerSpace });
const EXPLICIT = using({ handshake: 'explicit' });
const UPGRADED = { flags: 'SA', seq: 0, data: synData() };
const LEGACY = { flags: 'SA', seq: 0 };
const RESET = { flags: 'RA', seq: 0 };

/** A client that has sent both SYNs. `log` has what it sends next, as "U R" for a reset of the upgraded one. */
async function dual(settings = ON, written = '') {
  const peer = new Peer(BARE);
  peer.adopt(peer.stack.connect({ host: peer.them, port: peer.port, ...settings })).write(written);
  const [upgraded, ordinary] = await peer.wait();
  const names = { [upgraded.tcp.sourcePort]: 'U', [ordinary?.tcp.sourcePort]: 'O' };
  const log = [];
  const note = (segments) => {
    for (const { tcp, flags } of segments) {
      const entry = `${names[tcp.sourcePort] ?? 'new'} ${flags}`;
      if (flags !== 'R' || log.at(-1) !== entry) log.push(entry);
    }
    return segments;
  };
  return {
    peer,
    upgraded,
    ordinary,
    log,
    U: (segment) => peer.turnTo(upgraded).send(segment).then(note),
    O: (segment) => peer.turnTo(ordinary).send(segment).then(note),
    wait: (milliseconds) => peer.wait(milliseconds).then(note),
  };
}

describe('2.1.1: the dual handshake', () => {
  test('figure 3a: the SYN-U has long options and payload, and the other SYN differs in its port', async () => {
    const small = { exid: 1, data: hex('aabbccdd') };
    const { upgraded, ordinary } = await dual({ ...ON, synOptions: [small] }, 'GET');
    expect(upgraded.tcp.payload).toEqual(hex('f7a1c3e9 0017 000a 9d5b 0000 fe080001aabbccdd 474554'));
    expect([ordinary.length, ordinary.options.at(-1)]).toEqual([0, 'fe080001aabbccdd']);
    expect(upgraded.tcp.sourcePort).not.toBe(ordinary.tcp.sourcePort);
    // EchoCookie is implied (2.5), and the header has nothing that a middlebox would not know.
    expect(upgraded.options.map((option) => option.slice(0, 2))).toEqual(['02', '04', '08', '03']);
  });

  test.each([
    ['upgraded, U first', (d) => d.U({ ...UPGRADED, ack: 13 }), ['O R', 'U A'], 'inner-space'],
    [
      'upgraded, O first',
      (d) => d.O(LEGACY).then(() => d.U({ ...UPGRADED, ack: 13 })),
      ['O R', 'U A'],
      'inner-space',
    ],
    ['legacy, U first', (d) => d.U(LEGACY).then(() => d.O(LEGACY)), ['U R', 'O A'], null],
    ['legacy, O first', (d) => d.O(LEGACY).then(() => d.U(LEGACY)), ['U R', 'O A'], null],
    [
      'legacy and takes SYN data',
      (d) => d.U({ ...LEGACY, ack: 13 }).then(() => d.O(LEGACY)),
      ['U R', 'O A'],
      null,
    ],
    ['legacy and resets U', (d) => d.U(RESET).then(() => d.O(LEGACY)), ['O A'], null],
  ])('the server is %s', async (_, answer, log, optionSpace) => {
    const race = await dual();
    await answer(race);
    const { socket, got, stack } = race.peer;
    const winner = optionSpace ? race.upgraded : race.ordinary;
    expect([race.log, socket.optionSpace, got.events, socket.localPort, stack.stats().connections]).toEqual([
      log,
      optionSpace,
      ['connect'],
      winner.tcp.sourcePort,
      1,
    ]);
  });

  test('two resets are one refusal', async () => {
    const race = await dual();
    await race.U(RESET);
    await race.O(RESET);
    expect([race.peer.got.error.code, race.peer.got.events]).toEqual(['ECONNREFUSED', ['error', 'close']]);
  });

  test.each([
    ['space', /^U S,U S(,O S)+$/],
    ['latency', /^O S(,O S)+$/],
  ])('with no answer, preferring %s repeats one SYN at a time', async (prefer, repeated) => {
    const race = await dual(using({ prefer }));
    await race.wait(200_000);
    expect(String(race.log.filter((entry) => entry.endsWith('S')))).toMatch(repeated);
    expect(race.peer.got.error.code).toBe('ETIMEDOUT');
  });

  test.each([
    ['space', ['U S', 'U S', 'U R', 'O A']],
    ['latency', ['U R', 'O A']],
  ])('when only the ordinary SYN is answered, preferring %s gives %j', async (prefer, log) => {
    const race = await dual(using({ prefer }));
    await race.O(LEGACY);
    expect(race.log).toEqual([]);
    await race.wait(3000);
    expect([race.log, race.peer.got.events]).toEqual([log, ['connect']]);
  });

  test('a lost SYN-U is repeated byte for byte, and still wins', async () => {
    const race = await dual(ON, 'GET');
    await race.O(LEGACY);
    const [again] = await race.wait(200);
    await race.U({ ...UPGRADED, ack: 16 });
    expect([again.tcp.payload, race.peer.socket.optionSpace]).toEqual([
      race.upgraded.tcp.payload,
      'inner-space',
    ]);
  });

  test('a lost ordinary SYN is repeated once the SYN-U has failed', async () => {
    const race = await dual();
    await race.U(LEGACY);
    await race.wait(1000);
    await race.O(LEGACY);
    expect(race.log).toEqual(['U R', 'O S', 'O A']);
  });

  test('5.3: from a fixed port the SYN-U goes alone, and an ordinary SYN follows its reset', async () => {
    const race = await dual({ ...ON, localPort: 4000 }, 'GET');
    const sent = await race.U(LEGACY);
    expect([race.ordinary, race.log, sent.at(-1).length]).toEqual([undefined, ['U R', 'U S'], 0]);
  });

  test('5.3: a late answer to that SYN-U is not taken for an answer to the ordinary SYN', async () => {
    const race = await dual({ ...ON, localPort: 4000 }, noise(250));
    await race.wait(1);
    await race.U({ ...LEGACY, ack: 263 });
    await race.U({ ...LEGACY, ack: 263 });
    expect(race.peer.state).toBe('SYN-SENT');
  });

  test('3.1: a known server gets a single SYN, until it stops answering as one', async () => {
    const { ask, wire, listener, serve, serverStack, served } = service({ client: ON });
    const syns = async () => {
      const { data } = await ask('a');
      return [String(data), wire.take().filter((line) => line.startsWith('> S'))];
    };
    expect([await syns(), await syns()]).toEqual([
      ['a', ['> S 13', '> S']],
      ['a', ['> S 13']],
    ]);
    listener.close();
    serve(serverStack, {});
    expect([await syns(), served.length]).toEqual([['a', ['> S 13', '> S']], 3]);
  });
});

describe('2.3.2.1: reading a SYN', () => {
  async function answerTo(data, settings = ON, options = [mss(1000)]) {
    const peer = new Peer(BARE);
    peer.listen(settings);
    const [synAck] = await peer.send({ flags: 'S', seq: 0, options, data });
    return { peer, synAck };
  }

  test('a SYN-U gets a SYN/ACK-U, and its payload waits for the handshake to end', async () => {
    const data = synData({ prefix: hex('4d04 0001'), suffix: hex('4e04 0002'), data: 'early' });
    const { peer, synAck } = await answerTo(data, { ...ON, synOptions: [{ kind: 79, data: noise(98) }] });
    expect([brief([synAck]), synAck.tcp.payload, peer.sockets]).toEqual([
      ['SA 0:112 26'],
      synData({ suffix: Buffer.concat([hex('4f64'), noise(98)]) }),
      [],
    ]);
    await peer.send({ seq: 26, ack: 113, data: frame(25, ' late') });
    expect([String(peer.got.data), peer.socket.peerSynOptions.map(({ kind }) => kind)]).toEqual([
      'early late',
      [2, 77, 78],
    ]);
  });

  test.each([
    ['Magic Number A', 0],
    ['SDS', 5],
    ['Len', 7],
    ['Magic Number B', 9],
    ['the length of an option', 13],
  ])('with a wrong %s it is ordinary, and its data is not taken', async (_, at) => {
    const data = synData({ suffix: hex('4e04 0002') });
    data[at] ^= 1;
    expect(brief([(await answerTo(data)).synAck])).toEqual(['SA 0 1']);
  });

  test('2.5: under pressure a SYN-U gets an EchoCookie that it did not ask for, in no more bytes', async () => {
    const synOptions = [{ exid: 1, data: noise(100) }];
    const { ask, served, wire } = service({
      client: { ...ON, synOptions },
      server: { ...ON, synCookies: 'always' },
    });
    const { data } = await ask(noise(3000));
    const [syn, synAck] = wire.packets.filter(({ letters }) => letters.includes('S'));
    const size = ({ options, payload }) => options.length + payload.length;
    expect([data, synAck.payload.includes(hex('eeee')), size(synAck) <= size(syn)]).toEqual([
      noise(3000),
      true,
      true,
    ]);
    expect(served[0].socket.peerSynOptions.at(-1)).toMatchObject(synOptions[0]);
  });

  test('C.1: a SYN-O is reset, and an Alternative SYN-U gets a SYN/ACK-U', async () => {
    expect(brief([(await answerTo('', ON, [hex('d102')])).synAck])[0]).toMatch(/^RA/);
    expect((await answerTo('', ON, [hex('d202')])).synAck.tcp.payload).toEqual(synData());
  });

  test('C.3: the InSpace option may end the SYN, and the next comes SDS bytes later', async () => {
    const { peer } = await answerTo(synData({ suffix: hex('4e04 0002'), data: 'GET ', payloadFirst: true }));
    const raw = '/index.html HTTP/1.1';
    await peer.send({ seq: 21, ack: 13, data: Buffer.concat([Buffer.from(raw), frame(40, '\r\n')]) });
    expect([String(peer.got.data), peer.socket.peerSynOptions.at(-1).kind]).toEqual([`GET ${raw}\r\n`, 78]);
  });
});

describe('C.1: the explicit dual handshake', () => {
  test('figure 6: the ordinary SYN has InSpaceO, and its reset is no failure', async () => {
    const race = await dual(EXPLICIT);
    await race.O(RESET);
    await race.U({ ...UPGRADED, ack: 13 });
    expect([race.ordinary.options.includes('d102'), race.log, race.peer.got.events]).toEqual([
      true,
      ['U A'],
      ['connect'],
    ]);
  });

  test('C.1.2: a repeated ordinary SYN goes without the option', async () => {
    const race = await dual(using({ handshake: 'explicit', prefer: 'latency' }));
    expect((await race.wait(1000)).map(({ options }) => options.includes('d102'))).toEqual([false]);
  });

  test('C.1.3: the connection that answers last is aborted', async () => {
    const [first, second] = [
      await dual(EXPLICIT),
      await dual(using({ handshake: 'explicit', prefer: 'latency' })),
    ];
    await first.U({ ...UPGRADED, ack: 13 });
    expect(brief(await first.O(LEGACY))).toEqual(['R 1']);
    await second.O(LEGACY);
    await second.wait(100);
    expect((await second.U({ ...UPGRADED, ack: 13 })).map(({ flags }) => flags)).toEqual(['R']);
    expect([first, second].map(({ peer }) => peer.socket.optionSpace)).toEqual(['inner-space', null]);
  });

  test('C.1.3 and figure 7: when both are aborted, an Alternative SYN-U follows', async () => {
    const race = await dual(EXPLICIT, 'GET');
    await race.O(RESET);
    const syn = (await race.U(LEGACY)).at(-1);
    expect([race.log, syn.length, syn.options.includes('d202')]).toEqual([['U R', 'new S'], 0, true]);
    expect((await race.peer.send(UPGRADED)).at(-1).tcp.payload).toEqual(frame(0, 'GET'));
  });

  test.each([
    ['drops SYNs with data', dropSynData, null],
    ['strips InSpaceO', stripOptions, 'inner-space'],
  ])('it connects on a path that %s', async (_, box, optionSpace) => {
    const { ask, served } = service({ client: EXPLICIT, path: { middleboxes: [box()] } });
    const { data, socket } = await ask('a');
    expect([String(data), socket.optionSpace, served.length]).toEqual(['a', optionSpace, 1]);
  });
});

test('C.3: with dpiTraversal, the SYN-U and the first segment begin with the request', async () => {
  const request = `GET /${'a'.repeat(300)} HTTP/1.1\r\n\r\n`;
  const { ask, wire } = service({ client: using({ dpiTraversal: true }) });
  const { data } = await ask(request);
  const [syn, first] = wire.packets.filter(({ toServer, payload }) => toServer && payload.length > 0);
  const inSyn = syn.payload.length - 12;
  expect([String(data), syn.payload, first.payload.toString('latin1', 0, syn.payload.length)]).toEqual([
    request,
    synData({ data: request.slice(0, inSyn), payloadFirst: true }),
    request.slice(inSyn, inSyn + syn.payload.length),
  ]);
});

test('2.3.1.1: Fast Open goes inside the SYN-U, and nowhere outside', async () => {
  const { ask, wire, served } = service({ client: { ...ON, fastOpen: true } });
  await ask('first');
  const { took, data } = await ask('second');
  const outer = wire.packets
    .filter(({ letters }) => letters === 'S')
    .map(({ options }) => options.subarray(16));
  expect([String(data), served[1].atStart.halfSynchronized, took <= 100]).toEqual(['second', true, true]);
  expect(outer.filter((options) => options.includes(34))).toEqual([]);
});
