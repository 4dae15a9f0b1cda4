// Hand-built segments for RFC 5482, by section.
import { established, hex, mss, Peer, word16 } from '../support/peer';
import { connectedPair, tap } from '../support/simulated';
import { record } from '../support/streams';

const ON = { userTimeoutOption: true };
const MINUTE = 60_000;
const seconds = (count) => hex(`1c04 ${word16(count)}`);
const minutes = (count) => seconds(0x8000 | count);
const advertised = ({ options }) => options.filter((option) => option.startsWith('1c'));

/** How many whole minutes the socket waits for an ACK that never comes. */
async function patienceOf({ socket, clock, got }) {
  const start = clock.now();
  socket.write('x');
  await clock.until(got.closed, 48 * 60 * MINUTE);
  expect(got.error.code).toBe('ETIMEDOUT');
  return Math.round((clock.now() - start) / MINUTE);
}

test.each([
  [undefined, '1c040384'],
  [1500, '1c040002'],
  [32_767_000, '1c047fff'],
  [32_768_000, '1c048223'],
  [Infinity, '1c04ffff'],
])(
  '3 and 3.3: a userTimeout of %p is %s in the SYN and the first ACK, and then no more',
  async (userTimeout, option) => {
    const peer = new Peer();
    const syn = await peer.connect({ ...ON, userTimeout });
    const [ack] = await peer.send({ flags: 'SA', seq: 0 });
    peer.socket.write('data');
    const [data] = await peer.wait();
    expect([syn, ack, data].map(advertised)).toEqual([[option], [option], []]);
  },
);

test.each([
  ['a longer one', {}, minutes(60), 60],
  ['one in seconds', {}, seconds(1800), 30],
  ['a shorter one', {}, seconds(5), 15],
  ['one above the limit', {}, minutes(0x7fff), 24 * 60],
  ['the reserved value', {}, minutes(0), 15],
  ['any, if the application has set its own', { userTimeout: 2 * MINUTE }, minutes(60), 2],
  ['any, with the option off', { userTimeoutOption: false }, minutes(60), 15],
])('3.1: after %s, a server waits as it should', async (_, settings, option, expected) => {
  const peer = await established({ ...ON, ...settings, options: [mss(1000), option] });
  expect(await patienceOf(peer)).toBe(expected);
});

test('3: behind a SYN cookie, the value comes from the final ACK', async () => {
  const peer = await established({ ...ON, synCookies: 'always', ackOptions: [minutes(40)] });
  expect([peer.socket.info().synCookie, await patienceOf(peer)]).toEqual([true, 40]);
});

test.each([true, false])(
  '3.1: a later value counts, and the application hears of each change (fastPath: %p)',
  async (fastPath) => {
    const peer = await established({ ...ON, options: [mss(1000), minutes(60)] }, { fastPath });
    const heard = [];
    peer.socket.on('peerUserTimeout', (value) => heard.push(value));
    await peer.send({ options: [minutes(60)] }, { options: [minutes(20)], data: 'ab' });
    await peer.send({ seq: 3, options: [hex('1c03 0001')], data: 'c' });
    expect([heard, String(peer.got.data), peer.got.options.map(({ data }) => data.length)]).toEqual([
      [20 * MINUTE],
      'abc',
      [1],
    ]);
    expect(await patienceOf(peer)).toBe(20);
  },
);

test.each([null, 'edo', 'long-options', 'extended-segments', 'inner-space', 'tcpct'])(
  'with the scheme %p, a server outlasts an outage as long as its client would',
  async (optionSpace) => {
    const wire = tap();
    const { clock, clientStack, listener } = await connectedPair(
      { middleboxes: [wire] },
      { ...ON, optionSpace },
    );
    const accepted = new Promise((resolve) => listener.once('connection', resolve));
    const client = clientStack.connect({
      ...ON,
      optionSpace,
      host: '192.0.2.2',
      port: 80,
      userTimeout: 90 * MINUTE,
    });
    const got = record(client);
    const server = await clock.until(accepted);
    await clock.advance(1000);
    wire.drops = ({ at }) => at < 60 * MINUTE;
    server.end('after the outage');
    await clock.until(got.closed, 90 * MINUTE);
    expect([String(got.data), client.optionSpace, got.options]).toEqual([
      'after the outage',
      optionSpace,
      [],
    ]);
  },
);

test('the setting must be a boolean, and reserves the kind', () => {
  const { stack, them } = new Peer();
  const connect = (more) => stack.connect({ host: them, port: 80, ...more });
  expect(() => connect({ userTimeoutOption: 60 })).toThrow(/userTimeoutOption.*boolean|true or false/);
  expect(() => connect(ON).sendOption({ kind: 28, data: hex('0001') })).toThrow(/28/);
});
