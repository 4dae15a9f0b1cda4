// `widetcp/options`, and the server setting `clientAddress`.
import { once } from 'node:events';
import fc from 'fast-check';
import { clientAddress, OptionReader, traceContext } from '../../lib/options';
import { decodeOptions } from '../../lib/packet/options';
import { CLIENT, connectedPair, SERVER, twoStacks } from '../support/simulated';

const received = (hex) => decodeOptions(Buffer.from(hex.replaceAll(' ', ''), 'hex'));
const V6 = '20010db8000000000000000000000007';
const TOA = received('fe08 c000 cb007107');
const ids = { traceId: '0af7651916cd43dd8448eb211c80319c', spanId: 'b7ad6b7169203331' };

test.each([
  ['fe08 c000 cb007107', 'toa', { address: '203.0.113.7', port: 49152 }],
  ['020405b4 c808 0050 cb007107', 'toa', { address: '203.0.113.7', port: 80 }],
  [`fe14 01bb ${V6}`, 'toa', { address: '2001:db8::7', port: 443 }],
  ['fd08 0348 c6336417', 'host-id', { address: '198.51.100.23' }],
  [`fd14 0348 ${V6}`, 'host-id', { address: '2001:db8::7' }],
  ['fd08 0348 c6336417', 'toa', undefined],
  ['fe08 c000 cb007107', 'host-id', undefined],
  ['fd06 0348 1234', 'host-id', undefined],
  ['fe07 c000 cb0071', 'toa', undefined],
  ['fe02', 'toa', undefined],
])('clientAddress(%s, %s)', (hex, format, expected) => {
  expect(clientAddress(received(hex), format)).toStrictEqual(expected);
});

test('a trace context has 26 bytes if it is sampled, and otherwise 27', () => {
  const both = ids.traceId + ids.spanId;
  const wire = ({ kind, data }) => [kind, data.toString('hex')];
  expect([1, 0, undefined].map((flags) => wire(traceContext.encode({ ...ids, flags })))).toEqual([
    [25, both],
    [25, `${both}00`],
    [25, both],
  ]);
  expect(
    received(
      `191a${both} 191b${both}02 1919${both.slice(2)} 191c${both}0000 1a1a${both} 191a${'0'.repeat(48)}`,
    ).map(traceContext.decode),
  ).toEqual([{ ...ids, flags: 1 }, { ...ids, flags: 2 }, ...Array(4).fill(undefined)]);
  expect(traceContext.decode(traceContext.encode({ ...ids, flags: 0 }))).toEqual({ ...ids, flags: 0 });
  expect(() => traceContext.encode({ ...ids, spanId: 'xyz' })).toThrow(
    /"spanId" must be 16 hexadecimal digits/,
  );
});

test('nothing that claims to be an option makes them throw', () => {
  const bytes = fc.uint8Array({ maxLength: 30 });
  const option = fc.oneof(
    fc.anything(),
    fc.record({ raw: bytes }),
    fc.record({ kind: fc.constantFrom(25, 200, 253, 254), data: bytes }),
  );
  const isHandled = (each) =>
    [clientAddress([each], 'toa'), clientAddress(each, 'host-id'), traceContext.decode(each)].every(
      (result) => result !== null,
    );
  fc.assert(fc.property(option, isHandled), { seed: 1, numRuns: 3000 });
  expect(() => clientAddress(TOA, 'proxy')).toThrow(/"format" must be one of 'toa', 'host-id'/);
});

describe('the setting clientAddress', () => {
  const behind = { format: 'toa', trust: ['192.0.2.0/28'] };

  async function addressSeen(setting, connect, host = '0.0.0.0') {
    const { clock, clientStack, serverStack } = twoStacks();
    const server = serverStack.createServer({ clientAddress: setting }).listen(80, host);
    connect((options) => clientStack.connect({ host: SERVER, port: 80, localPort: 5000, ...options }));
    const [socket] = await clock.until(once(server, 'connection'));
    await clock.until(once(socket.resume(), 'end'));
    return `${socket.remoteFamily} ${socket.remoteAddress} ${socket.remotePort}`;
  }

  const inSyn = (synOptions) => (connect) => connect({ synOptions }).end('x');

  test('takes the option from the SYN, or from a later segment up to the first data', async () => {
    const inFirstData = (connect) => {
      const socket = connect({}).on('connect', () => socket.sendOption(TOA[0]).end('x'));
    };
    for (const connect of [inSyn(TOA), (connect) => connect({}).setSegmentOptions(TOA).end('x'), inFirstData])
      expect(await addressSeen(behind, connect)).toBe('IPv4 203.0.113.7 49152');
    expect(await addressSeen(behind, inSyn(TOA), '::')).toBe('IPv6 ::ffff:203.0.113.7 49152');
    expect(await addressSeen(behind, inSyn(received(`fe14 01bb ${V6}`)))).toBe('IPv6 2001:db8::7 443');
    expect(await addressSeen({ ...behind, format: 'host-id' }, inSyn(received('fd08 0348 c6336417')))).toBe(
      'IPv4 198.51.100.23 5000',
    );
  });

  test('believes no other peer, no later option and no second one', async () => {
    const later = (connect) => {
      const socket = connect({});
      socket.write('x');
      socket.sendOption(TOA[0]).end('y');
    };
    const second = (connect) =>
      connect({ synOptions: TOA }).sendOption(received('fe08 0001 0a000001')[0]).end('x');
    expect(await addressSeen({ ...behind, trust: ['192.0.2.16/28'] }, inSyn(TOA))).toBe(
      `IPv4 ${CLIENT} 5000`,
    );
    expect(await addressSeen(behind, later)).toBe(`IPv4 ${CLIENT} 5000`);
    expect(await addressSeen(behind, second)).toBe('IPv4 203.0.113.7 49152');
  });

  test.each([
    [{ format: 'toa' }, /"clientAddress.trust" must be the balancers' addresses/],
    [{ trust: [] }, /"clientAddress.format" must be one of/],
    [{ ...behind, trust: ['balancer'] }, /CIDR/],
  ])('refuses %j', (clientAddress, message) => {
    expect(() => twoStacks().serverStack.createServer({ clientAddress })).toThrow(message);
  });
});

describe.each([undefined, 'edo', 'inner-space'])('an OptionReader, with %s', (optionSpace) => {
  const MESSAGES = Array.from({ length: 50 }, (_, index) => String(index).padEnd(100));
  /** Every third message has no option. */
  const EXPECTED = MESSAGES.map((text, index) => [text, index % 3 ? [String(index)] : []]);
  const textsOf = (options) => options.map(({ data }) => String(data));

  async function sending() {
    const pair = await connectedPair({ delay: 5, loss: 0.05, seed: 5 }, { optionSpace });
    const reader = new OptionReader(pair.server);
    for (const [text, options] of EXPECTED) {
      for (const option of options) pair.client.sendOption({ exid: 1, data: Buffer.from(option) });
      pair.client.write(text);
    }
    pair.client.sendOption({ exid: 1, data: Buffer.from('FIN') }).end();
    return { ...pair, reader };
  }

  test('gives each message its own options through read(size)', async () => {
    const { server, clock, reader } = await sending();
    const got = [];
    server.on('readable', () => {
      for (let next = reader.read(100); next; next = reader.read(100))
        got.push([String(next.data), textsOf(next.options)]);
    });
    await clock.until(once(server, 'end'));
    expect(got).toEqual(EXPECTED);
  });

  test('starts a piece at each option through for await, however slow, and leaves the socket open for a reply', async () => {
    const { server, clock, reader } = await sending();
    const starts = [];
    let text = '';
    const read = async () => {
      for await (const { data, options } of reader) {
        if (options.length > 0) starts.push([text.length / 100, textsOf(options)]);
        text += data;
        await new Promise((resolve) => clock.setTimeout(resolve, 50));
      }
    };
    await clock.until(read());
    const expected = EXPECTED.flatMap(([, options], index) => (options.length > 0 ? [[index, options]] : []));
    expect([text, starts, server.writable]).toEqual([MESSAGES.join(''), [...expected, [50, ['FIN']]], true]);
  });
});

test('an option on a bare ACK belongs to no data', async () => {
  const { client, server, clock } = await connectedPair();
  const reader = new OptionReader(server);
  const heard = [];
  server.on('option', (option) => heard.push(option)).on('readable', () => {});
  client.resume().setSegmentOptions([{ exid: 1, data: Buffer.from('ack') }]);
  server.write('draws an ACK');
  await clock.advance(500);
  client.setSegmentOptions([]).write('data');
  await clock.advance(500);
  expect([heard.length, reader.read()]).toEqual([1, { data: Buffer.from('data'), options: [] }]);
});
