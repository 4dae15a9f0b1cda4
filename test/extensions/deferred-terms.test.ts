// SACK-permitted and window scale among the options that SLO defers (draft-eddy-tcp-loo-00 4).
import { trackConnections } from '../support/conntrack';
import { hex, mss, Peer, SACK_PERMITTED, splitOptions, windowScale, word16 } from '../support/peer';
import { mishaps, service } from '../support/simulated';
import { noise } from '../support/streams';

const BARE = { codepoints: { lo: { kind: 0xc0 }, slo: { kind: 0xc1 } } };
const BOTH = { optionSpace: 'long-options' };
const SLO_ONLY = { ...BOTH, longOptions: { lo: false }, noDelay: true };
const SLO_OK = hex('c102');
const SYN = [mss(1000), SLO_OK];
const TERMS = [SACK_PERMITTED, windowScale(7)];
const OFF = { sack: false, windowScale: null };
const ON = { sack: true, windowScale: { send: 7, receive: expect.any(Number) } };
const slo = (...options) => [hex(`c104 ${word16(Buffer.concat(options).length)}`), ...options];
const lengthOf = (segments) => segments.reduce((sum, { length }) => sum + length, 0);

async function server(settings = {}, deferred = TERMS, syn = {}, ack = {}) {
  const peer = new Peer(BARE);
  peer.listen({ ...SLO_ONLY, ...settings });
  const [synAck] = await peer.send({ flags: 'S', seq: 0, options: SYN, ...syn });
  return { peer, synAck, answers: await peer.send({ options: slo(...deferred), ...ack }) };
}

async function client(settings = {}) {
  const peer = new Peer(BARE);
  await peer.connect({ ...SLO_ONLY, ...settings });
  await peer.send({ flags: 'SA', seq: 0, options: SYN });
  return peer;
}

describe('from a client', () => {
  test.each(['never', 'always'])(
    "they are answered in the server's SLO, with synCookies %s",
    async (synCookies) => {
      const { peer, synAck, answers } = await server({ synCookies });
      const { receive } = peer.socket.info().windowScale;
      expect(peer.socket.info()).toMatchObject(ON);
      expect(synAck.options).toEqual(['020405b4', 'c102']);
      expect(answers.map(({ options }) => options)).toEqual([
        ['c1040005', '0402', `03030${receive.toString(16)}`],
      ]);
      expect(answers[0].window << receive).toBe(256 << 10);
    },
  );

  test('data beyond a gap draws a SACK block, beside the answer again', async () => {
    const { peer } = await server();
    const ack = (await peer.send({ seq: 3, data: 'c', options: slo(...TERMS) })).at(-1);
    expect([ack.sack, ack.options.slice(0, 2)]).toEqual([[[3, 4]], ['c1040005', '0402']]);
  });

  test('a window that may not be scaled yet is not overrun, and a later one is scaled', async () => {
    const { peer } = await server({}, TERMS, { window: 2000 }, { window: 2000 });
    peer.socket.write(noise(20_000));
    const first = lengthOf(await peer.wait());
    expect([first > 1000, first <= 2000]).toEqual([true, true]);
    const second = lengthOf(await peer.send({ ack: 1 + first, window: 40 }));
    expect(second).toBe(5000);
  });

  test.each([
    ['are turned off here', { sack: false, windowScale: false }, TERMS],
    ['have the wrong lengths', {}, [hex('0403 00'), hex('0304 0707')]],
    [
      'leave no room for the answer',
      { synOptions: [28, 30].map((length) => ({ kind: 77, data: noise(length) })) },
      TERMS,
    ],
  ])('terms that %s are not agreed', async (_, settings, deferred) => {
    const { peer, answers } = await server(settings, deferred);
    const kinds = [...answers, ...(await peer.send({ data: 'x', flags: 'FA' }))].flatMap(({ tcp }) =>
      splitOptions(tcp.options).map(([kind]) => kind),
    );
    expect([peer.socket.info(), kinds.includes(3), kinds.includes(4)]).toMatchObject([OFF, false, false]);
  });

  test('a shift over 14 counts as 14, and one in the SYN stands', async () => {
    const capped = await server({}, [windowScale(200)]);
    const settled = await server({}, [windowScale(9)], { options: [...SYN, windowScale(2)] });
    expect([capped, settled].map(({ peer }) => peer.socket.info().windowScale.send)).toEqual([14, 2]);
  });

  test('they are too late once our own SLO may have gone', async () => {
    const { peer } = await server({}, [], {}, { options: [] });
    await peer.send({ options: slo(...TERMS), data: 'x' });
    expect(peer.socket.info()).toMatchObject(OFF);
  });
});

describe('from a server', () => {
  test('the segment that brings the scale has a scaled window, and our next one does too', async () => {
    const peer = await client();
    expect(peer.socket.info()).toMatchObject(OFF);
    const [update] = await peer.send({ options: slo(...TERMS), window: 24 });
    peer.socket.write(noise(9000));
    expect(peer.socket.info()).toMatchObject(ON);
    expect(update.window << peer.socket.info().windowScale.receive).toBe(256 << 10);
    expect(lengthOf(await peer.wait())).toBe(3 * 996);
  });

  test('SACK blocks repair data that was sent before SACK was agreed', async () => {
    const peer = await client();
    peer.socket.write(noise(5 * 996));
    await peer.wait(10);
    const resent = await peer.send({ options: slo(...TERMS), sack: [[997, 1 + 5 * 996]] });
    expect(resent.filter(({ length }) => length > 0).map(({ seq }) => seq)).toEqual([1]);
  });

  test('only the first SLO counts, and only for what we offered', async () => {
    const peer = await client({ sack: false });
    await peer.send({ options: slo(...TERMS) }, { options: slo(windowScale(2)) });
    expect(peer.socket.info()).toMatchObject({ ...ON, sack: false });
  });

  test('in a simultaneous open, our SYN/ACK names them again', async () => {
    const peer = new Peer(BARE);
    await peer.connect(SLO_ONLY);
    const [synAck] = await peer.send({ flags: 'S', seq: 0, options: SYN });
    await peer.send({ options: slo(...TERMS) });
    expect([synAck.options, peer.socket.info()]).toMatchObject([
      expect.arrayContaining(['0402', expect.stringMatching(/^0303/)]),
      ON,
    ]);
  });
});

describe('our own', () => {
  /** With SLO-OK, the stack's own options come to 43 bytes. */
  const CROWDED = { ...BOTH, echo: true, echoCookie: true, rfc1072Echo: true };
  const CLIENT = { ...CROWDED, synOptions: [{ kind: 77, data: noise(50) }] };
  const BULK = noise(1 << 20);
  const kindsOf = ({ options }) => splitOptions(options).map(([kind]) => kind);
  const agreed = (got) => got.socket.info().windowScale;

  test('a SYN without room for the window scale defers it, and the window opens', async () => {
    const { ask, served, wire } = service({ client: CLIENT, server: BOTH });
    const got = await ask(BULK);
    const plain = await service({ client: { ...BOTH, windowScale: false } }).ask(BULK);
    expect(wire.packets.slice(0, 2).flatMap(kindsOf)).not.toContain(3);
    expect([got.data.equals(BULK), agreed(got).send > 0, agreed(got)]).toEqual([
      true,
      true,
      agreed(served[0]),
    ]);
    expect(got.took).toBeLessThan(plain.took * 0.7);
  });

  test.each(mishaps(8))('both ends agree when %s', async (_, mishap) => {
    const { ask, served } = service({ client: CLIENT, server: BOTH, path: { middleboxes: [mishap()] } });
    const request = BULK.subarray(0, 100_000);
    const got = await ask(request);
    expect([got.data.equals(request), agreed(got).send > 0, agreed(got)]).toEqual([
      true,
      true,
      agreed(served[0]),
    ]);
  });

  test.each([
    { inward: 'toServer', dropsInvalid: false },
    { inward: 'toClient', dropsInvalid: false },
    { inward: 'toServer', dropsInvalid: true },
  ])('a long stream passes a NAT with %j, which cannot see the scale', async (nat) => {
    const path = { middleboxes: [trackConnections(nat)] };
    const { ask, clientStack } = service({ client: CLIENT, server: BOTH, path });
    const got = await ask(BULK);
    expect([got.error, got.data.equals(BULK), clientStack.failures()]).toEqual([undefined, true, []]);
  });

  test('a peer that does not answer in its SLO gets no scaling', async () => {
    const { ask, served } = service({ client: CLIENT, server: { ...BOTH, windowScale: false } });
    const got = await ask(noise(100_000));
    expect([got.length, agreed(got), agreed(served[0])]).toEqual([100_000, null, null]);
  });

  test('a peer without SLO cannot have the synOptions, and the socket says so', async () => {
    const { ask } = service({ client: CLIENT, server: {} });
    expect((await ask(noise(10))).error.code).toBe('ERR_OPTION_TOO_LARGE');
  });

  test('a simultaneous open goes without what was deferred', async () => {
    const peer = new Peer();
    await peer.connect(CLIENT);
    const options = [mss(1000), hex('fe06 b701 000a fe04 b702'), ...TERMS];
    await peer.send({ flags: 'S', seq: 0, options });
    const [ack] = await peer.send({ flags: 'SA', seq: 0, options });
    expect([peer.socket.info().windowScale, ack.tcp.payload.subarray(0, 7)]).toEqual([
      null,
      hex('fe06 b702 0034 4d'),
    ]);
  });
});
