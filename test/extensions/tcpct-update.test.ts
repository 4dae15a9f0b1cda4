// Updated SYN options (draft-simpson-tcpct-00, 2.5), from the end that sends them.
import { forEachPacket, MISHAPS } from '../support/mishaps';
import { splitOptions } from '../support/peer';
import { connectedPair, SERVER, tap, twoStacks } from '../support/simulated';
import { noise, record } from '../support/streams';

const ON = { optionSpace: 'tcpct', noDelay: true };
const label = (text) => [{ kind: 77, data: Buffer.from(text) }];
const labelOf = (socket) => socket.peerSynOptions.find(({ kind }) => kind === 77)?.data.toString();
const inEffect = (server) => [server.info().mss, labelOf(server)];
const mssOf = ({ options }) =>
  splitOptions(options)
    .find(([kind]) => kind === 2)
    ?.readUInt16BE(2);

async function pair(settings = {}, middleboxes = []) {
  const wire = tap();
  const both = await connectedPair(
    { delay: 10, middleboxes: [wire, ...middleboxes] },
    { ...ON, synOptions: label('syn'), ...settings },
  );
  const [got, gotBack] = [record(both.server), record(both.client)];
  /** The MSS option of each segment that the client sends in the next `milliseconds`. */
  const sent = async (milliseconds) => {
    await both.clock.advance(milliseconds);
    return wire.packets
      .splice(0)
      .filter(({ toServer }) => toServer)
      .map(mssOf);
  };
  await sent(100);
  return { ...both, wire, got, gotBack, sent };
}

test.each([{}, { tcpct: { timestamps64: true } }, { echo: true }, { sack: false, windowScale: false }])(
  'an update takes effect on receipt, and changes nothing else: %j',
  async (settings) => {
    const { client, server, sent, got, gotBack, wire, clock } = await pair({ synOptions: [], ...settings });
    const { windowScale, sack, extensions } = server.info();
    expect(client.updateSynOptions({ mss: 600, synOptions: label('new') })).toBe(client);
    expect([await sent(10), inEffect(server)]).toEqual([[600], [600, 'new']]);
    server.write(noise(20_000));
    await clock.advance(500);
    const sizes = wire.packets.map(({ options, payload }) => options.length + payload.length);
    expect([Math.max(...sizes), gotBack.data, got.options]).toEqual([600, noise(20_000), []]);
    expect([server.info(), client.info().mss]).toMatchObject([{ windowScale, sack, extensions }, 1460]);
  },
);

test('what an update leaves out stays as it was', async () => {
  const { client, server, sent } = await pair();
  for (const [update, expected] of [
    [{ mss: 600 }, [600, 'syn']],
    [{ synOptions: label('new') }, [600, 'new']],
    [{ mss: 1460 }, [1460, 'new']],
    [{ synOptions: [] }, [1460, undefined]],
  ]) {
    client.updateSynOptions(update);
    await sent(50);
    expect(inEffect(server)).toEqual(expected);
  }
});

test('it is in every segment until it has gone with data, and that is acknowledged', async () => {
  const { client, server, sent } = await pair();
  client.updateSynOptions({ mss: 600 });
  expect(await sent(60_000)).toEqual([600]);
  server.write('draws an ACK');
  expect(await sent(100)).toEqual([600]);
  client.write('a');
  expect(await sent(5)).toEqual([600]);
  client.write('b');
  expect(await sent(100)).toEqual([600]);
  client.write('c');
  expect(await sent(100)).toEqual([undefined]);
});

test('an ACK of data that went before it does not end it, and an ACK of the FIN does', async () => {
  const { client, server, sent } = await pair();
  client.write('before');
  await sent(5);
  client.updateSynOptions({ mss: 600 });
  await sent(100);
  client.end();
  expect(await sent(100)).toEqual([600]);
  server.write('draws an ACK');
  expect(await sent(100)).toEqual([undefined]);
});

test('an idle client repeats it on a timer, six times at most, and does not fail', async () => {
  const { client, server, sent, wire, gotBack } = await pair();
  wire.drops = () => true;
  client.updateSynOptions({ mss: 600 });
  expect([await sent(600_000), gotBack.error]).toEqual([Array(7).fill(600), undefined]);
  wire.drops = () => false;
  client.write('a');
  await sent(100);
  expect(server.info().mss).toBe(600);
});

test("in 'connect', it waits until the server has a connection", async () => {
  const { clientStack, serverStack, clock } = twoStacks({ delay: 10 });
  const accepted = [];
  serverStack.createServer(ON, (socket) => accepted.push(socket, inEffect(socket))).listen(80);
  const client = clientStack.connect({ host: SERVER, port: 80, ...ON, synOptions: label('syn') }, () =>
    client.updateSynOptions({ mss: 600, synOptions: label('new') }),
  );
  await clock.advance(100);
  expect([accepted[1], inEffect(accepted[0])]).toEqual([
    [1460, 'syn'],
    [600, 'new'],
  ]);
});

test('a segment that fills a gap does not bring earlier options back', async () => {
  const late = (packet, hop) =>
    mssOf(packet) === 600 ? MISHAPS.overtaken(packet, hop) : hop.forward(packet);
  const { client, server, sent, got } = await pair({}, [late]);
  client.updateSynOptions({ mss: 600 }).write('a');
  await sent(1);
  client.updateSynOptions({ mss: 700 }).write('b');
  await sent(13);
  expect([String(got.data), server.info().mss]).toEqual(['ab', 700]);
});

test('a server that has lost the connection is still found out', async () => {
  const { client, server, sent, wire, gotBack } = await pair();
  wire.drops = () => true;
  server.resetAndDestroy();
  await sent(100);
  wire.drops = () => false;
  client.updateSynOptions({ mss: 600 }).write('a');
  await sent(3000);
  expect(gotBack.error?.code).toBe('ECONNRESET');
});

describe.each(Object.keys(MISHAPS))('with any one packet %s', (mishap) => {
  test.each([
    ['alone', 0, ''],
    ['with data', 1, noise(2000)],
    ['with data in the same millisecond', 0.25, 'x'],
  ])('the later of two updates %s stays in effect', (_, pause, data) =>
    forEachPacket(mishap, async (box) => {
      const { client, server, sent, got, gotBack } = await pair({}, [box]);
      client.updateSynOptions({ mss: 600, synOptions: label('one') }).write(data);
      await sent(pause);
      client.updateSynOptions({ mss: 700, synOptions: label('two') }).write(data);
      await sent(5000);
      expect(inEffect(server)).toEqual([700, 'two']);
      client.end();
      server.end(noise(1500));
      await sent(5000);
      expect([got.data, gotBack.data]).toEqual([
        Buffer.concat([data, data].map((each) => Buffer.from(each))),
        noise(1500),
      ]);
      expect([got.events, gotBack.events, got.options]).toEqual([['end', 'close'], ['end', 'close'], []]);
    }),
  );
});

describe('errors', () => {
  const failure = (code, words) => expect.objectContaining({ code, message: expect.stringMatching(words) });

  test.each([
    [undefined, 'ERR_INVALID_ARG_TYPE', /update/],
    [{ windowScale: 3 }, 'ERR_INVALID_ARG_VALUE', /mss, synOptions/],
    [{ mss: 255 }, 'ERR_OUT_OF_RANGE', /256.*1460/],
    [{ mss: 1461 }, 'ERR_OUT_OF_RANGE', /256.*1460/],
    [{ synOptions: null }, 'ERR_INVALID_ARG_TYPE', /synOptions/],
    [{ synOptions: [{ kind: 253, data: Buffer.alloc(2) }] }, 'ERR_INVALID_ARG_VALUE', /reserved/],
    [{ mss: 600, synOptions: label('x'.repeat(16)) }, 'ERR_OPTION_TOO_LARGE', /need 18 .* room for 17/],
  ])('%j throws %s, and sends nothing', async (update, code, words) => {
    const { client, server, sent } = await pair();
    expect(() => client.updateSynOptions(update)).toThrow(failure(code, words));
    expect(await sent(100)).toEqual([]);
    client.updateSynOptions({ synOptions: label('x'.repeat(15)) });
    await sent(100);
    expect(inEffect(server)).toEqual([1460, 'x'.repeat(15)]);
  });

  test('only an open client that has exchanged cookies can send one', async () => {
    const refuses = (socket, words, code = 'ERR_INVALID_STATE') =>
      expect(() => socket.updateSynOptions({ mss: 600 })).toThrow(failure(code, words));
    const { client, server, clientStack, serverStack, clock } = await pair();
    refuses(server, /on the client/);
    refuses(client.end(), /after end/, 'ERR_STREAM_WRITE_AFTER_END');
    refuses((await pair({ tcpct: { cookieless: true } })).client, /cookieless/);
    refuses((await pair({ optionSpace: 'edo' })).client, /optionSpace is 'tcpct'/);
    serverStack.createServer().listen(81);
    const declined = clientStack.connect({ host: SERVER, port: 81, ...ON });
    refuses(declined, /wait for 'connect'/);
    await clock.advance(100);
    refuses(declined, /TCPCT is off: .*cookie/);
  });
});
