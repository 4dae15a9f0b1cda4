// Hand-built segments for draft-eddy-tcp-loo-00. With bare kinds, the bytes are those of its figures.
import { reflectOptions, stripOptions } from '../../lib/testing';
import { brief, established, hex, mss, Peer, word16 } from '../support/peer';
import { service } from '../support/simulated';
import { noise } from '../support/streams';

const BARE = { codepoints: { lo: { kind: 0xc0 }, slo: { kind: 0xc1 } } };
const BOTH = { optionSpace: 'long-options' };
const LO_ONLY = { ...BOTH, longOptions: { slo: false } };
const SLO_ONLY = { ...BOTH, longOptions: { lo: false } };
const SLO_OK = hex('c102');
const loOf = (words) => hex(`c004 ${word16(words)}`);
const option = (kind, length) => ({ kind, data: Buffer.alloc(length - 2, kind) });
const bytesOf = ({ kind, data }) => Buffer.concat([Buffer.from([kind, data.length + 2]), data]);
const slo = (deferred) => Buffer.concat([hex(`c104 ${word16(deferred.length)}`), deferred]);
const kinds = (options) => options.map(({ kind }) => kind);

/** A segment with Data Offset 6, whose header goes on with `area`. */
function long(area = hex(''), data = '', more = {}) {
  const padded = Buffer.concat([area, Buffer.alloc(-area.length & 3)]);
  return {
    options: [loOf(6 + padded.length / 4)],
    data: Buffer.concat([padded, Buffer.from(data)]),
    ...more,
  };
}

const server = (settings = LO_ONLY, options = [mss(1000), loOf(7)]) =>
  established({ ...settings, options, ackOptions: [loOf(6)] }, BARE);

async function client(settings, options = [mss(1000), loOf(8), SLO_OK]) {
  const peer = new Peer(BARE);
  const syn = await peer.connect(settings);
  return { peer, syn, answers: await peer.send({ flags: 'SA', seq: 0, options }) };
}

describe('3: LO', () => {
  test('figure 1: in a SYN and a SYN/ACK, Header Length is the Data Offset', async () => {
    const syn = await new Peer(BARE).connect(LO_ONLY);
    const synAck = await new Peer(BARE).accept({ ...LO_ONLY, options: [mss(1000), loOf(7)] });
    expect([syn.options, syn.tcp.options.length, syn.length]).toEqual([
      expect.arrayContaining(['c004000f']),
      40,
      0,
    ]);
    expect(synAck.tcp.options).toEqual(hex('020405b4 c0040007'));
  });

  test('with an ExID it is six bytes and two NOPs, and is accepted under kind 253', async () => {
    const peer = new Peer();
    await peer.accept({ ...BOTH, options: [hex('fd06 b701 0007')], ackOptions: [hex('fd06 b701 0007')] });
    peer.socket.write('a');
    const [{ tcp }] = await peer.wait();
    expect([tcp.options, String(tcp.payload)]).toEqual([hex('fe06 b701 0007 0101'), 'a']);
  });

  test('every later segment has LO first and Data Offset 6, and is padded with zeros', async () => {
    const peer = await server();
    peer.socket.sendOption(option(77, 101));
    peer.socket.write('one');
    const sent = await peer.wait();
    sent.push(...(await peer.send(long(hex(''), 'x', { ack: 4 }))), ...(await peer.wait(100)));
    peer.socket.end();
    sent.push(...(await peer.wait()));
    peer.socket.resetAndDestroy();
    sent.push(...(await peer.wait()));
    expect(sent.map(({ flags, tcp }) => [flags, tcp.options.toString('hex')])).toEqual([
      ['A', 'c0040020'],
      ['A', 'c0040006'],
      ['FA', 'c0040006'],
      ['RA', 'c0040006'],
    ]);
    expect(sent[0].tcp.payload).toEqual(Buffer.concat([bytesOf(option(77, 101)), hex('000000 6f6e65')]));
  });

  test('Header Length overrides Data Offset, and the options take no sequence space', async () => {
    const peer = await server();
    const area = Buffer.concat([bytesOf(option(77, 255)), bytesOf(option(78, 255))]);
    const answers = await peer.send(long(area, 'abc'), long(hex(''), 'de', { seq: 4, flags: 'FA' }));
    expect([String(peer.got.data), kinds(peer.got.options), answers.at(-1).ack]).toEqual([
      'abcde',
      [77, 78],
      7,
    ]);
  });

  test.each([
    ['is missing', [], 'loMissing'],
    ['is not first', [hex('01010101'), loOf(7)], 'loMalformed'],
    ['is repeated', [loOf(7), loOf(7)], 'loMalformed'],
    ['has another length', [hex('c003 06')], 'loMalformed'],
    ['ends the header before Data Offset', [loOf(5)], 'loMalformed'],
    ['ends it after the segment', [loOf(9)], 'loMalformed'],
  ])('a segment whose LO %s is dropped', async (_, options, reason) => {
    const peer = await server();
    await peer.send({ options, data: 'abcdefgh' });
    expect([peer.got.length, peer.drops, peer.state]).toEqual([0, { [reason]: 1 }, 'ESTABLISHED']);
  });

  test('an option that runs past Header Length drops the segment', async () => {
    const peer = await server();
    await peer.send(long(hex('4d09 0000'), 'abcdefgh'));
    expect([peer.got.length, peer.drops]).toEqual([0, { malformedOption: 1 }]);
  });

  test('a peer that does not answer with LO gets plain TCP', async () => {
    const { peer, answers } = await client(BOTH, [mss(1000)]);
    expect([answers[0].options, peer.socket.optionSpace]).toEqual([[], null]);
    expect((await new Peer(BARE).accept(BOTH)).options).toEqual(['020405b4']);
  });

  test('simultaneous open agrees on LO and SLO', async () => {
    const peer = new Peer(BARE);
    await peer.connect({ ...BOTH, synOptions: [option(77, 100)] });
    const options = [mss(1000), loOf(8), SLO_OK];
    await peer.send({ flags: 'S', seq: 0, options });
    const [ack] = await peer.send({ flags: 'SA', seq: 0, options });
    await peer.send(long(slo(bytesOf(option(78, 60))), 'x'));
    expect(ack.tcp.payload).toEqual(slo(bytesOf(option(77, 100))));
    expect([peer.socket.optionSpace, kinds(peer.socket.peerSynOptions).at(-1)]).toEqual(['long-options', 78]);
  });
});

describe('4: SLO', () => {
  const SYN_OPTIONS = [option(77, 6), option(78, 200), option(79, 4)];
  const DEFERRED = Buffer.concat(SYN_OPTIONS.slice(1).map(bytesOf));

  test('figures 2 and 3: the SYN has the first options, and SLO follows LO with the rest', async () => {
    const { syn, answers } = await client({ ...BOTH, synOptions: SYN_OPTIONS });
    expect(syn.options).toEqual(expect.arrayContaining(['c102', '4d064d4d4d4d']));
    expect([answers[0].tcp.options, answers[0].tcp.payload]).toEqual([
      loOf(58),
      Buffer.concat([hex('c104 00cc'), DEFERRED]),
    ]);
  });

  test('SLO is on every segment until the first byte of data is acknowledged', async () => {
    const { peer } = await client({ ...BOTH, synOptions: SYN_OPTIONS });
    const hasSlo = (segments) => segments.map(({ tcp }) => tcp.payload.includes(DEFERRED));
    await peer.send(long(slo(hex('')), 'x'));
    expect(hasSlo(await peer.wait(100))).toEqual([true]);
    peer.socket.write('a');
    expect(hasSlo(await peer.wait(400))).toEqual([true, true]);
    await peer.send(long(hex(''), '', { seq: 2, ack: 2 }));
    peer.socket.write('b');
    expect((await peer.wait()).map(({ data }) => data)).toEqual(['b']);
  });

  test('a host with nothing deferred sends a count of zero', async () => {
    expect((await client(BOTH)).answers[0].tcp.payload).toEqual(hex('c104 0000'));
  });

  test('deferred options are processed once, as options of the SYN, and normal ones follow them', async () => {
    const peer = new Peer(BARE);
    peer.listen(BOTH);
    const [synAck] = await peer.send({ flags: 'S', seq: 0, options: [mss(1000), loOf(8), SLO_OK] });
    await peer.send(
      long(slo(Buffer.concat([DEFERRED, mss(700)]))),
      long(Buffer.concat([slo(bytesOf(option(80, 9))), bytesOf(option(81, 5))]), 'x'),
    );
    expect(synAck.options).toContain('c102');
    expect([kinds(peer.socket.peerSynOptions), kinds(peer.got.options), peer.socket.info().mss]).toEqual([
      [2, 0xc0, 0xc1, 78, 79, 2],
      [81],
      700,
    ]);
  });

  test('without LO, SLO comes first in the ordinary header', async () => {
    const synOptions = [option(77, 18), option(78, 20)];
    const { peer, answers } = await client({ ...SLO_ONLY, synOptions }, [mss(1000), SLO_OK]);
    expect([answers[0].tcp.options, answers[0].length]).toEqual([slo(bytesOf(synOptions[1])), 0]);
    await peer.send({ options: [slo(bytesOf(option(79, 30)))], data: 'x' });
    expect([kinds(peer.socket.peerSynOptions).at(-1), peer.got.options, peer.socket.optionSpace]).toEqual([
      79,
      [],
      null,
    ]);
  });

  test.each([
    ['counts past the header', hex('c104 0010 4d04 0000')],
    ['counts part of an option', hex('c104 0002 4d04 0000')],
    ['is repeated', hex('c104 0000 c104 0000')],
  ])('a segment whose SLO %s is dropped', async (_, area) => {
    const peer = await server(BOTH, [mss(1000), loOf(8), SLO_OK]);
    await peer.send(long(area, 'x'));
    expect([peer.got.length, peer.drops]).toEqual([0, { sloMalformed: 1 }]);
  });

  test("an option of another length is not SLO, and is the application's", async () => {
    const peer = await server(BOTH, [mss(1000), loOf(8), SLO_OK]);
    await peer.send(long(hex('c103 00'), 'x'));
    expect([String(peer.got.data), peer.got.options.map(({ kind }) => kind)]).toEqual(['x', [0xc1]]);
  });

  test('deferred options are never lost in silence', async () => {
    const { peer, answers } = await client({ ...BOTH, synOptions: SYN_OPTIONS }, [mss(1000), loOf(7)]);
    expect([brief(answers), peer.got.error.code]).toEqual([['R 1'], 'ERR_OPTION_TOO_LARGE']);
  });
});

test.each([
  ['reflects options', reflectOptions],
  ['strips them after the SYN', () => stripOptions('afterSyn')],
])('on a path that %s, no option byte reaches the stream', async (_, box) => {
  const { ask, served } = service({ client: BOTH, path: { middleboxes: [box()] } });
  const got = await ask(noise(5000));
  expect(got.error?.code ?? got.data).toEqual(got.error ? 'ERR_OPTION_SPACE_UNAVAILABLE' : noise(5000));
  for (const { data } of served) expect(data).toEqual(noise(5000).subarray(0, data.length));
});

test('behind a SYN cookie, a final ACK from which LO was cut out is not read as data', async () => {
  const peer = new Peer(BARE);
  peer.listen({ ...BOTH, synCookies: 'always' });
  await peer.send({ flags: 'S', seq: 0, options: [mss(1000), loOf(8), SLO_OK] });
  const answers = await peer.send({ data: long(slo(hex('')), 'x').data });
  expect([brief(answers), peer.sockets]).toEqual([['RA 1 1'], []]);
});
