import { once } from 'node:events';
import { established, hex, mss, Peer } from '../support/peer';
import { CLIENT, connectedPair, SERVER, twoStacks } from '../support/simulated';
import { noise, record } from '../support/streams';

const EDO = { optionSpace: 'edo' };
const tag = (text, length = text.length) => ({ exid: 0xa001, data: Buffer.alloc(length, text) });
const short = ({ offset, data }) => `${data.toString('latin1', 0, 1)}@${offset}`;
const coded = (code, message) => expect.objectContaining({ code, message: expect.stringMatching(message) });

/** Options and data as one list, with neighbouring chunks joined. */
function trace(socket) {
  const events = [];
  socket.on('option', (option) => events.push({ option: short(option) }));
  socket.on('data', (chunk) => events.push((typeof events.at(-1) === 'string' ? events.pop() : '') + chunk));
  socket.on('end', () => events.push({ end: true }));
  return events;
}

describe('sendOption', () => {
  test.each([
    ['in the ordinary 40 bytes', {}, 5],
    ['by EDO', EDO, 251],
  ])('%s, before connect, corked, and on the FIN', async (_name, options, length) => {
    const { clock, clientStack, serverStack } = twoStacks();
    let events;
    serverStack.createServer(options, (socket) => (events = trace(socket))).listen(80);
    const socket = clientStack.connect({ ...options, host: SERVER, port: 80 });
    socket.sendOption(tag('a', length)).sendOption(tag('b', length)).write('é');
    socket.cork();
    socket.write('two');
    socket.sendOption(tag('c', length)).write('');
    socket.write('three');
    socket.sendOption(tag('d', length)).end();
    await clock.advance(1000);
    expect(events).toEqual([
      { option: 'a@0' },
      { option: 'b@0' },
      'étwo',
      { option: 'c@5' },
      'three',
      { option: 'd@10' },
      { end: true },
    ]);
  });

  test('an event has kind, exid, data and raw', async () => {
    const { clock, client, server } = await connectedPair();
    const got = record(server);
    client.sendOption({ kind: 77, data: hex('0102') }).sendOption({ kind: 254, data: hex('ff') });
    client
      .sendOption({ kind: 253, data: hex('abcd01') })
      .sendOption({ exid: 1, data: new Uint8Array() })
      .write('x');
    await clock.advance(10);
    expect(got.options.map(({ seen, ...option }) => option)).toStrictEqual([
      { kind: 77, data: hex('0102'), raw: hex('4d040102'), offset: 0 },
      { kind: 254, data: hex('ff'), raw: hex('fe03ff'), offset: 0 },
      { kind: 253, exid: 0xabcd, data: hex('01'), raw: hex('fd05abcd01'), offset: 0 },
      { kind: 254, exid: 1, data: hex(''), raw: hex('fe040001'), offset: 0 },
    ]);
  });

  test.each([true, false])(
    'repeated and reordered segments give each option once, with fastPath: %p',
    async (fastPath) => {
      const peer = await established({}, { fastPath });
      const events = trace(peer.socket);
      const segment = (seq, name, data, flags = 'A') => ({
        seq,
        flags,
        data,
        options: [hex('fe05a001'), Buffer.from(name)],
      });
      const [a, b, fin] = [segment(1, 'a', '12'), segment(3, 'b', '34'), segment(5, 'f', '', 'FA')];
      await peer.send(fin, b, b, fin, a, a, segment(3, 'b', '34'), fin);
      expect(events).toEqual([
        { option: 'a@0' },
        '12',
        { option: 'b@2' },
        '34',
        { option: 'f@4' },
        { end: true },
      ]);
    },
  );

  test('options wait with the data for a reader that starts late, and keep step with a slow one', async () => {
    const { clock, client, server } = await connectedPair({}, EDO);
    for (let index = 0; index < 50; index++) {
      client.write(noise(3000));
      client.sendOption(tag('o', 200));
    }
    client.end();
    await clock.advance(1000);
    const got = record(server);
    server.on('data', () => {
      server.pause();
      clock.setTimeout(() => server.resume(), 5);
    });
    await clock.until(once(server, 'end'));
    expect(got.options.map(({ offset, seen }) => [offset, seen])).toEqual(
      Array.from({ length: 50 }, (_, n) => [3000 * (n + 1), 3000 * (n + 1)]),
    );
  });

  test('a reader that asks for more than lies before an option gets it', async () => {
    const { clock, client, server } = await connectedPair();
    const got = record(server.pause());
    client.write('ab');
    client.sendOption(tag('o')).write('cd');
    await clock.advance(100);
    expect(String(server.read(4) ?? server.read(4))).toBe('abcd');
    expect(got.options.map(short)).toEqual(['o@2']);
  });

  test('a late iterator gets past an option that nobody wants', async () => {
    const { clock, client, server } = await connectedPair();
    client.write('a');
    client.sendOption(tag('o')).end('b');
    await clock.advance(100);
    expect((await clock.until(server.toArray())).join('')).toBe('ab');
  });

  test('an option listener works without a reader, and a reader without a listener', async () => {
    const { clock, client, server } = await connectedPair();
    for (const socket of [client, server]) socket.sendOption(tag('o')).end('data');
    await clock.advance(100);
    expect(short((await clock.until(once(server, 'option')))[0])).toBe('o@0');
    expect(String(await clock.until(client.toArray()))).toBe('data');
  });
});

describe('setSegmentOptions', () => {
  test('puts them on data and ACKs until changed, within the MSS', async () => {
    const peer = await established({ options: [mss(1000)] }, { tsVal: 1 });
    peer.socket.setSegmentOptions([tag('abcdefgh')]).write(Buffer.alloc(1952));
    peer.socket.setSegmentOptions([{ kind: 77, data: hex('') }]);
    const segments = [...(await peer.wait()), ...(await peer.send({ seq: 0 }))];
    peer.socket.setSegmentOptions([]);
    segments.push(...(await peer.send({ seq: 0 })));
    expect(segments.map(({ length, options }) => [length, options[1]?.slice(0, 4)])).toEqual([
      [976, 'fe0c'],
      [976, 'fe0c'],
      [0, '4d02'],
      [0, undefined],
    ]);
  });

  test('with bound options, SACK blocks and loss, no packet passes the MTU', async () => {
    const { clock, network, client, server } = await connectedPair(
      { loss: 0.05, mtu: 1500, icmp: false, delay: 10 },
      EDO,
    );
    const got = [client, server].map(record);
    for (const socket of [client, server]) {
      socket.setSegmentOptions([tag('s', 200)]);
      for (let index = 0; index < 20; index++) socket.sendOption(tag('b', 251)).write(noise(10_000));
      socket.end();
    }
    const lanes = [network.toServer, network.toClient].map((lane) => jest.spyOn(lane, 'send'));
    await clock.until(Promise.all(got.map(({ closed }) => closed)));
    expect(Math.max(...lanes.flatMap(({ mock }) => mock.calls.map(([packet]) => packet.length)))).toBe(1500);
    for (const { length, options } of got) {
      expect([length, options.filter(({ data }) => data.length === 251).length]).toEqual([200_000, 20]);
      expect(options.length).toBeGreaterThan(150);
    }
  });
});

describe('options that do not fit', () => {
  test('throw, and leave the socket as it was', async () => {
    const { clock, client, server } = await connectedPair();
    const events = trace(server);
    const tooLarge = coded('ERR_OPTION_TOO_LARGE', /room for 30\..*optionSpace: 'edo'/);
    expect(() => client.sendOption(tag('x', 27))).toThrow(tooLarge);
    expect(() => client.setSegmentOptions([tag('x', 27)])).toThrow(tooLarge);
    client.sendOption(tag('a', 26));
    expect(() => client.sendOption(tag('', 0))).toThrow(tooLarge);
    expect(() => client.setSegmentOptions([tag('', 0)])).toThrow(tooLarge);
    expect(() => client.sendOption(tag('x', 252))).toThrow(
      coded('ERR_OPTION_TOO_LARGE', /at most 251\. Split/),
    );
    expect(() => client.sendOption({ kind: 77, data: Buffer.alloc(254) })).toThrow(
      coded('ERR_OPTION_TOO_LARGE', /at most 253/),
    );
    client.end('fine');
    await clock.advance(100);
    expect(events).toEqual([{ option: 'a@0' }, 'fine', { end: true }]);
  });

  test('fail the socket when the handshake shows that there is no room, before any data is sent', async () => {
    const { clock, clientStack, serverStack } = twoStacks();
    const accepted = jest.fn();
    serverStack.createServer(accepted).listen(80);
    const got = record(
      clientStack
        .connect({ ...EDO, host: SERVER, port: 80 })
        .sendOption(tag('x', 200))
        .end('data'),
    );
    await clock.advance(100);
    expect(got.error).toEqual(
      coded('ERR_OPTION_TOO_LARGE', /edo is off: the peer's SYN\/ACK did not confirm/),
    );
    expect([got.events, accepted.mock.calls]).toEqual([['error', 'close'], []]);
  });

  test('throw for a SYN, which has 21 bytes free, or 17 with EDO', () => {
    const { clientStack, serverStack } = twoStacks();
    const to = { host: SERVER, port: 80 };
    clientStack.connect({ ...to, synOptions: [tag('x', 17)] });
    expect(() => clientStack.connect({ ...to, synOptions: [tag('x', 18)] })).toThrow(
      coded('ERR_OPTION_TOO_LARGE', /room for 21.*sendOption/),
    );
    expect(() => serverStack.createServer({ ...EDO, synOptions: [tag('x', 14)] })).toThrow(
      coded('ERR_OPTION_TOO_LARGE', /room for 17/),
    );
  });
});

describe('options in SYNs', () => {
  test('each end reads the other’s in wire order, and they raise no event', async () => {
    const { clock, clientStack, serverStack } = twoStacks();
    const synOptions = jest.fn((syn) => [{ exid: 2, data: Buffer.from(syn.options.at(-1).data).reverse() }]);
    const listener = serverStack.createServer({ ...EDO, synOptions }).listen(80);
    const client = clientStack.connect({
      ...EDO,
      host: SERVER,
      port: 80,
      synOptions: [tag('thirteen byte')],
    });
    const [server] = await clock.until(once(listener, 'connection'));
    const got = [client, server].map((socket) => record(socket.end('x')));
    await clock.advance(100);
    expect(server.peerSynOptions.map(({ kind, exid }) => exid ?? kind)).toEqual([2, 4, 8, 0x0ed0, 3, 0xa001]);
    expect(client.peerSynOptions.at(-1).data.toString()).toBe('etyb neetriht');
    expect(synOptions.mock.calls).toMatchObject([
      [{ remoteAddress: CLIENT, remotePort: client.localPort, localAddress: SERVER, localPort: 80 }],
    ]);
    expect(got.map(({ options }) => options)).toEqual([[], []]);
  });

  test('filterSyn drops in silence, and keeps nothing', async () => {
    const peer = new Peer();
    peer.listen({
      filterSyn: ({ options }) => options.some(({ raw }) => raw.equals(hex('fe08 1f90 c0000207'))),
    });
    expect(await peer.send({ flags: 'S', seq: 0 })).toEqual([]);
    expect(peer.stack.stats()).toMatchObject({ connections: 0, drops: { synFiltered: 1 } });
    expect(await peer.send({ flags: 'S', seq: 0, options: [hex('fe08 1f90 c0000207')] })).toHaveLength(1);
  });

  test.each([
    [{ filterSyn: ({ options }) => options[0].data }, /undefined/],
    [{ filterSyn: async () => false }, /async/],
    [{ synOptions: () => [tag('x', 30)] }, /room for 21/],
  ])('a callback that fails drops the SYN and is reported: %#', async (options, message) => {
    const peer = new Peer();
    const failed = once(peer.listen(options), 'error');
    expect(await peer.send({ flags: 'S', seq: 0 })).toEqual([]);
    expect([(await failed)[0].message, peer.drops]).toEqual([
      expect.stringMatching(message),
      { synCallbackFailed: 1 },
    ]);
  });
});

test('fastPath: false gives the application the same bytes, options and events', async () => {
  const converse = async (fastPath) => {
    const path = {
      seed: 7,
      delay: 5,
      rate: 5e7,
      loss: 0.01,
      reorder: 0.01,
      duplicate: 0.01,
      batchInterval: 1,
    };
    const { clock, client, server, serverStack } = await connectedPair(path, EDO, { fastPath });
    const events = trace(server);
    for (let index = 0; index < 100; index++)
      client.sendOption(tag(String(index % 10), 200)).write(noise(4000, index).toString('hex'));
    client.end();
    await clock.until(once(server, 'end'));
    return { events, predicted: serverStack.stats().segmentsPredicted };
  };
  const [fast, slow] = [await converse(true), await converse(false)];
  expect(fast.events).toHaveLength(201);
  expect(slow.events).toEqual(fast.events);
  expect([fast.predicted > 100, slow.predicted]).toEqual([true, 0]);
});
