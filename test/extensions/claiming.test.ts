// Whose option it is, and where a header ends: no option byte may reach the stream.
import { once } from 'node:events';
import { encodePacket } from '../../lib/testing';
import { Decoder } from '../../lib/wire';
import { hex, mss, Peer, SACK_PERMITTED, word16 } from '../support/peer';
import { CLIENT, SERVER, tap, twoStacks } from '../support/simulated';
import { noise, record } from '../support/streams';

const FILLING = noise(255);
const tcpct = (settings) => ({ optionSpace: 'tcpct', tcpct: settings });

/** Options that take `total` bytes together. */
function optionsOf(total) {
  const options = [];
  for (let left = total; left > 0; ) {
    const length = left <= 255 ? left : Math.min(255, left - 2);
    options.push({ kind: 77, data: FILLING.subarray(0, length - 2) });
    left -= length;
  }
  return options;
}

/** The option bytes before each byte of the stream, and before its end. */
function totalsOf(options) {
  const totals = new Map();
  for (const { seen, raw } of options) totals.set(seen, (totals.get(seen) ?? 0) + raw.length);
  return [...totals.values()];
}

/** What `widetcp/wire` makes of the packets that went to the server, in the form that `record` gives. */
function decodeAll(packets, decoder) {
  const read = { data: '', options: [] };
  for (const packet of packets.splice(0)) {
    const [{ options, payload }] = decoder.decode(encodePacket(packet));
    if (!packet.toServer) continue;
    for (const { kind, raw } of options) if (kind === 77) read.options.push({ seen: read.data.length, raw });
    read.data += payload.toString('latin1');
  }
  return read;
}

describe.each([
  { optionSpace: 'edo' },
  { optionSpace: 'edo', edo: { segmentLength: false } },
  { optionSpace: 'long-options' },
  { optionSpace: 'extended-segments' },
  { optionSpace: 'inner-space' },
  ...[8, 10, 12, 14, 16].map((cookieSize) => tcpct({ cookieSize })),
  tcpct({ cookieSize: 8, timestamps64: true }),
  tcpct({ timestamps64: true }),
  tcpct({ cookieless: true }),
])('every total of option bytes with %j', (settings) => {
  function start() {
    const wire = tap();
    const { clock, clientStack, serverStack } = twoStacks({ middleboxes: [wire] });
    const listener = serverStack.createServer(settings).listen(80);
    const decoder = new Decoder();
    const connect = () => clientStack.connect({ host: SERVER, port: 80, ...settings }).resume();
    const accept = async () => record((await clock.until(once(listener, 'connection')))[0]);
    return { clock, connect, accept, decode: () => decodeAll(wire.packets, decoder) };
  }

  async function roomOf({ clock, connect, accept, decode }) {
    const socket = connect().end('a');
    await clock.until((await accept()).closed);
    decode();
    return socket.info().optionRoom;
  }

  test('goes with data', async () => {
    const path = start();
    const totals = Array.from({ length: (await roomOf(path)) - 1 }, (_, index) => index + 2);
    const socket = path.connect();
    socket.write('a');
    const got = await path.accept();
    await path.clock.advance(100);
    for (const total of totals) {
      for (const option of optionsOf(total)) socket.sendOption(option);
      socket.write('b');
      await path.clock.advance(50);
    }
    expect(totals.length).toBeGreaterThan(240);
    for (const { data, options } of [got, path.decode()])
      expect([String(data), totalsOf(options)]).toEqual([`a${'b'.repeat(totals.length)}`, totals]);
  });

  test('goes with a FIN', async () => {
    const path = start();
    const wrong = [];
    for (let total = await roomOf(path); total >= 2; total--) {
      const socket = path.connect();
      socket.write('a');
      const got = await path.accept();
      await path.clock.advance(50);
      for (const option of optionsOf(total)) socket.sendOption(option);
      socket.end();
      await path.clock.until(got.closed);
      for (const { data, options } of [got, path.decode()])
        if (String(data) !== 'a' || String(totalsOf(options)) !== String(total)) wrong.push(total);
    }
    expect(wrong).toEqual([]);
  });
});

describe('in a simultaneous open', () => {
  const NAMES = ['edo', 'long-options', 'tcpct'];
  const lists = NAMES.flatMap((first) => [
    [first],
    ...NAMES.filter((second) => second !== first).map((second) => [first, second]),
  ]);
  const choices = lists.flatMap((optionSpace) => [
    { optionSpace },
    ...(optionSpace.includes('long-options') ? [{ optionSpace, longOptions: { lo: false } }] : []),
  ]);

  test.each(choices)('%j and any other list agree on one scheme', async (ours) => {
    for (const theirs of choices) {
      const { clock, clientStack, serverStack } = twoStacks({ delay: 10 });
      const ends = [
        clientStack.connect({ host: SERVER, port: 2000, localPort: 1000, sack: false, ...ours }),
        serverStack.connect({ host: CLIENT, port: 1000, localPort: 2000, sack: false, ...theirs }),
      ];
      const got = ends.map(record);
      for (const socket of ends) socket.write('a');
      await clock.advance(300);
      const schemes = ends.map(({ optionSpace }) => optionSpace);
      for (const socket of ends) socket.sendOption(optionsOf(socket.optionSpace ? 200 : 8)[0]).end('b');
      await clock.advance(1000);
      expect([
        theirs,
        schemes[0],
        ...got.map(({ data, options, error }) => [String(data), options.length, error]),
      ]).toEqual([theirs, schemes[1], ...Array(2).fill(['ab', 1, undefined])]);
      const inCommon = ({ optionSpace, longOptions }, name) =>
        optionSpace.includes(name) && !(name === 'long-options' && longOptions);
      expect(schemes[0] !== null).toBe(NAMES.some((name) => inCommon(ours, name) && inCommon(theirs, name)));
    }
  });
});

describe('TOA from a port that spells one of our ExIDs', () => {
  const PORTS = [0x0ed0, 0xb701, 0xb702, 0xb703, 0xb704, 0xb705, 0xb706, 0xb707, 0xec01, 0xec02, 0xeeee];
  const ADDRESSES = ['cb007107', '0a4080c0', '20010db8000000000000000000000007'];
  const EVERYTHING = {
    optionSpace: ['edo', 'long-options', 'extended-segments', 'inner-space', 'tcpct'],
    ...Object.fromEntries(
      ['aggregate', 'echo', 'echoCookie', 'fastOpen', 'ttcp'].map((name) => [name, true]),
    ),
  };

  test.each([
    ['the default server', {}],
    ['a server with everything on', EVERYTHING],
    ['the same with SYN cookies', { ...EVERYTHING, synCookies: 'always' }],
  ])('reaches the application of %s', async (_, settings) => {
    const lost = [];
    for (const port of PORTS)
      for (const address of ADDRESSES)
        for (const place of settings.synCookies ? ['ack', 'data'] : ['syn', 'ack', 'data']) {
          const toa = hex(
            `fe${(4 + address.length / 2).toString(16).padStart(2, '0')}${word16(port)}${address}`,
          );
          const at = (where) => (place === where ? [toa] : []);
          const peer = new Peer();
          await peer.accept({
            ...settings,
            options: [mss(1000), SACK_PERMITTED, ...at('syn')],
            ackOptions: at('ack'),
          });
          await peer.send({ options: at('data'), data: 'GET' });
          const options = [...(peer.socket?.peerSynOptions ?? []), ...(peer.got?.options ?? [])];
          if (String(peer.got?.data) !== 'GET' || !options.some(({ raw }) => raw.equals(toa)))
            lost.push(`${toa.toString('hex')} on the ${place}`);
        }
    expect(lost).toEqual([]);
  });
});

test("behind a SYN cookie, an option that looks like TCPCT's does not cost a plain client its connection", async () => {
  for (const option of [hex('fd04 1234'), hex(`fd12 ${'12'.repeat(16)}`)]) {
    const peer = new Peer();
    await peer.accept({ optionSpace: 'tcpct', synCookies: 'always', ackOptions: [option] });
    expect(peer.got.options.map(({ raw }) => raw)).toEqual([option]);
  }
});
