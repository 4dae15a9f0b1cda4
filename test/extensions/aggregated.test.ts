// Hand-built segments for draft-nishida-tcpm-agg-syn-ext-04. With a bare kind, the bytes are those of its figures.
import { reflectOptions } from '../../lib/testing';
import { established, hex, mss, Peer, SACK_PERMITTED, windowScale } from '../support/peer';
import { service } from '../support/simulated';

// With this buffer the window shift is 5.
const BARE = { codepoints: { aggregated: { kind: 0xc2 } }, limits: { receiveBufferBytes: 2 ** 20 } };
const ON = { aggregate: true, timestamps: false };
const BITS = [
  { group: 2, bit: 0, option: 'edo' },
  { group: 4, bit: 5, option: { kind: 77 } },
];
const FLAG = { kind: 77, data: Buffer.alloc(0) };
const block = (gid, bits) => Number.parseInt(`${gid}${bits}`.replaceAll(' ', ''), 2);
const aggregated = (...blocks) => Buffer.from([0xc2, 2 + blocks.length, ...blocks]);
const written = (...blocks) => aggregated(...blocks).toString('hex');

describe('3.2: group 1', () => {
  test('figure 4: one block stands for window scale, SACK and an MSS of 1460', async () => {
    expect((await new Peer(BARE).connect(ON)).options).toEqual([written(block('00', '0101 1 1'))]);
    expect((await new Peer({ limits: BARE.limits }).connect(ON)).options).toEqual(['fe05b70317']);
  });

  test('what is not aggregated has a shift of 15, or a clear bit', async () => {
    const syn = await new Peer({ ...BARE, mtu: 1400 }).connect({ ...ON, sack: false, windowScale: false });
    expect(syn.options).toEqual(['02040550', written(block('00', '1111 0 0'))]);
  });

  test('a server reads it, and answers with GID 1', async () => {
    const peer = new Peer(BARE);
    const synAck = await peer.accept({ ...ON, options: [aggregated(block('00', '1001 1 1'))] });
    expect(synAck.options).toEqual([written(block('01', '0101 1 1'))]);
    expect(peer.socket.info()).toMatchObject({
      mss: 1460,
      sack: true,
      windowScale: { send: 9, receive: 5 },
      extensions: ['aggregate'],
    });
  });

  test('options in the original format count beside it', async () => {
    const options = [mss(900), windowScale(2), SACK_PERMITTED, aggregated(block('00', '1111 0 0'))];
    expect((await established({ ...ON, options }, BARE)).socket.info()).toMatchObject({
      mss: 900,
      sack: true,
      windowScale: { send: 2 },
    });
  });

  test.each([
    ['aggregated', [aggregated(block('01', '0011 1 1'))]],
    ['original', [mss(1460), windowScale(3), SACK_PERMITTED]],
  ])('a client takes an answer in the %s format', async (_, options) => {
    const peer = new Peer(BARE);
    await peer.connect(ON);
    await peer.send({ flags: 'SA', seq: 0, options });
    expect(peer.socket.info()).toMatchObject({ mss: 1460, sack: true, windowScale: { send: 3 } });
    expect(peer.stack.failures()).toEqual([]);
  });
});

describe('3.1: blocks', () => {
  const settings = { ...ON, aggregate: { bits: BITS }, optionSpace: 'edo', synOptions: [FLAG] };

  test('figures 1 to 3: three blocks, with other group numbers in the SYN/ACK', async () => {
    const syn = await new Peer(BARE).connect(settings);
    expect(syn.options).toEqual([
      written(block('00', '010111'), block('01', '100000'), block('11', '000001')),
    ]);
    const peer = new Peer(BARE);
    const synAck = await peer.accept({ ...settings, options: [hex(syn.options[0])] });
    expect(synAck.options).toEqual([
      written(block('01', '010111'), block('10', '100000'), block('00', '000001')),
    ]);
    expect(peer.socket.peerSynOptions.map(({ raw }) => raw.toString('hex')).slice(1)).toEqual([
      'fe040ed0',
      '4d02',
    ]);
  });

  test('an extension and the application both get their bits through', async () => {
    const { ask, served } = service({ client: settings });
    const { socket } = await ask('a');
    expect(
      [socket, served[0].socket].map((each) => [each.optionSpace, each.peerSynOptions.at(-1).kind]),
    ).toEqual(Array(2).fill(['edo', 77]));
  });

  test.each([
    ['no block', [aggregated()]],
    ['one group twice', [aggregated(0x01, 0x02)]],
    ['two options', [aggregated(0x01), aggregated(0x41)]],
  ])('a SYN with %s is dropped', async (_, options) => {
    const peer = new Peer(BARE);
    peer.listen(ON);
    expect([await peer.send({ flags: 'S', seq: 0, options }), peer.drops]).toEqual([
      [],
      { aggregatedMalformed: 1 },
    ]);
  });

  test('any other segment that has the option is dropped in silence', async () => {
    const peer = await established({ ...ON, options: [aggregated(0x17)] }, BARE);
    const answers = await peer.send({ options: [aggregated(0x17)], data: 'x' });
    expect([answers, peer.got.length, peer.drops]).toEqual([[], 0, { aggregatedOutsideSyn: 1 }]);
  });
});

describe('all four groups at once', () => {
  const OTHER = { kind: 78, data: Buffer.alloc(0) };
  const bits = [...BITS, { group: 3, bit: 2, option: { kind: 78 } }];
  const settings = { ...ON, aggregate: { bits }, optionSpace: 'edo', synOptions: [FLAG, OTHER] };
  const firstThree = [block('00', '010111'), block('01', '100000'), block('10', '001000')];

  test('take four blocks, and a repeated SYN has the three of figure 1', async () => {
    const peer = new Peer(BARE);
    expect((await peer.connect(settings)).options).toEqual([written(...firstThree, block('11', '000001'))]);
    expect((await peer.wait(1000))[0].options).toEqual([written(...firstThree), '4d02']);
  });

  test('reach both ends', async () => {
    const { ask, served } = service({ client: settings });
    const { socket } = await ask('a');
    for (const each of [socket, served[0].socket]) {
      expect(each.info()).toMatchObject({ optionSpace: 'edo', sack: true, extensions: ['edo', 'aggregate'] });
      expect(each.peerSynOptions.map(({ kind }) => kind)).toEqual(expect.arrayContaining([77, 78]));
    }
  });

  test.each([0, 1])('are not confirmed by a copy of SYN %i', async (index) => {
    const peer = new Peer(BARE);
    const syns = [await peer.connect(settings), ...(await peer.wait(1000))];
    await peer.send({ flags: 'SA', seq: 0, options: [hex(syns[index].options[0])] });
    expect(peer.socket.info()).toMatchObject({ optionSpace: null, windowScale: null, extensions: [] });
  });
});

test.each([
  ['a legacy peer', { server: {} }],
  ['a path that reflects the option', { path: { middleboxes: [reflectOptions()] } }],
])('%s costs one connection its aggregated options, and is then remembered', async (_, setting) => {
  const { ask } = service({ client: { aggregate: true }, ...setting });
  const [first, second] = [await ask('a'), await ask('b')].map(({ socket }) => socket.info());
  expect(first).toMatchObject({
    sack: false,
    windowScale: null,
    declined: { aggregate: expect.stringContaining('cost this connection windowScale, sack, its MSS') },
  });
  expect(second).toMatchObject({
    sack: true,
    mss: 1460,
    declined: { aggregate: expect.stringContaining('before') },
  });
});
