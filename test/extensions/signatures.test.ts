// MD5 signatures and TCP-AO on a simulated path, with Scapy as the judge of every signature.
import dgram from 'node:dgram';
import { once } from 'node:events';
import fs from 'node:fs';
import { inspect } from 'node:util';
import { createStack } from '../../lib';
import { Agent } from '../../lib/http';
import { encodeTooBig } from '../../lib/packet/packet';
import { encodePacket, Network } from '../../lib/testing';
import { scapy, scratchFolder } from '../support/decoders';
import { CLIENT, connectedPair, mishaps, SERVER, service, tap, twoStacks } from '../support/simulated';
import { noise, record } from '../support/streams';

const scratch = scratchFolder();
const SECRET = 'correct horse';
const key = (id, more = {}) => ({
  sendId: id,
  recvId: id,
  secret: SECRET,
  algorithm: 'hmac-sha-1-96',
  ...more,
});
const ao = (more) => ({ tcpAo: { keys: [key(1, more)] } });
const MD5 = { md5Key: SECRET };
const AES = { algorithm: 'aes-128-cmac-96' };
const BOTH = [
  ['MD5', MD5],
  ['TCP-AO', ao()],
];
const [FIN, SYN, RST, ACK] = [1, 2, 4, 16];

/** Where the signature option is among a packet's options. */
function signatureAt({ options }) {
  for (let at = 0; at < options.length; at += options[at] === 1 ? 1 : options[at + 1])
    if (options[at] === 19 || options[at] === 29) return at;
  return -1;
}

/** For each packet of one connection, whether Scapy computes the same signature, and with which SNE. */
function judge(packets, { md5Key, tcpAo }) {
  const file = scratch('packets.json');
  fs.writeFileSync(file, JSON.stringify(packets.map((packet) => encodePacket(packet).toString('hex'))));
  const code = `
import hashlib
from scapy.contrib import tcpao
settings, isn, result = json.loads(sys.argv[2]), {}, []
for text in json.load(open(sys.argv[1])):
    p = (IP if text[0] == '4' else IPv6)(bytes.fromhex(text))
    tcp, options = p[TCP], dict(p[TCP].options)
    if 'md5Key' in settings:
        # Scapy's calc_tcp_md5_hash is for a segment that has no options yet.
        signed = tcp_pseudoheader(tcp) + bytes(tcp)[:16] + bytes(4) + bytes(tcp.payload) + settings['md5Key'].encode()
        result.append(0 if options['MD5'] == hashlib.md5(signed).digest() else None)
        continue
    if tcp.flags.S: isn[tcp.sport] = tcp.seq
    key = settings['tcpAo']['keys'][0]
    alg = tcpao.get_alg(key['algorithm'].upper())
    other = 0 if tcp.flags.S and not tcp.flags.A else isn[tcp.dport]
    traffic = tcpao.calc_tcpao_traffic_key(p, alg, key['secret'].encode(), isn[tcp.sport], other)
    sne = int(tcp.seq < isn[tcp.sport])
    mac = tcpao.calc_tcpao_mac(p, alg, traffic, key.get('includeOptions', True), sne)
    result.append(sne if mac == bytes(options['AO'])[2:] else None)`;
  return scapy(code, file, JSON.stringify({ md5Key, tcpAo }));
}

/** Sends `length` bytes each way, and returns what was on the wire. */
async function converse(settings, { v6, length = 30_000, path, server: more } = {}) {
  const wire = tap();
  const network = new Network({ delay: 5, loss: 0.03, ...path, middleboxes: [wire] });
  const [from, host] = v6 ? ['2001:db8::1', '2001:db8::2'] : [CLIENT, SERVER];
  const stacks = [network.addClient(from), network.addServer(host)];
  stacks[1].createServer({ ...settings, ...more }, (socket) => socket.pipe(socket)).listen(80);
  const socket = stacks[0].connect({ ...settings, host, port: 80 });
  if (settings.optionSpace) socket.sendOption({ exid: 0xa001, data: noise(200) });
  const got = await network.clock.until(record(socket.end(noise(length))).closed);
  expect([got.error, got.data.equals(noise(length)), got.options]).toEqual([undefined, true, []]);
  for (const stack of stacks) expect(Object.keys(stack.stats().drops).join()).not.toMatch(/Signature/);
  return wire.packets;
}

describe.each([false, true])('Scapy agrees with every signature (IPv6: %p)', (v6) => {
  test.each([
    ['MD5', MD5],
    ['HMAC-SHA-1', ao()],
    ['HMAC-SHA-1 without options', ao({ includeOptions: false })],
    ['AES-CMAC', ao(AES)],
    [
      'AES-CMAC with a key of 16 bytes, without options',
      ao({ ...AES, secret: 'sixteen bytes ok', includeOptions: false }),
    ],
    ['TCP-AO over EDO’s extension area', { ...ao(), optionSpace: 'edo', requireOptionSpace: true }],
  ])('%s', async (_, settings) => {
    const packets = await converse(settings, { v6 });
    expect(packets.length).toBeGreaterThan(50);
    expect(new Set(judge(packets, settings))).toEqual(new Set([0]));
  });
});

test('6.2: the SNE counts a wrap of the sequence numbers, also for segments that are resent across it', async () => {
  // An ISN grows by 250 each millisecond, so the start of the clock can place it.
  const [{ seq }] = await converse(ao(), { length: 1, path: { loss: 0 } });
  const start = Math.floor((2 ** 32 - 40_000 - seq) / 250);
  const packets = await converse(ao(), { length: 100_000, path: { start, loss: 0.1, reorder: 0.1 } });
  const snes = judge(packets, ao()).filter((_, index) => packets[index].toServer);
  expect(new Set(snes)).toEqual(new Set([0, 1]));
  expect(snes.lastIndexOf(0)).toBeGreaterThan(snes.indexOf(1));
});

describe.each(BOTH)('%s', (_, settings) => {
  test('passes through a SYN cookie', async () => {
    const packets = await converse(settings, { server: { synCookies: 'always' } });
    expect(new Set(judge(packets, settings))).toEqual(new Set([0]));
  });

  test.each(mishaps(8))('%s', async (_, mishap) => {
    const { ask } = service({ client: settings, path: { middleboxes: [mishap()] } });
    const { data, error } = await ask('request');
    expect([String(data), error]).toEqual(['request', undefined]);
  });

  test.each([
    ['a reset', { flags: RST }],
    ['data', { payload: Buffer.from('forged') }],
    ['a FIN', { flags: FIN | ACK }],
    ['a SYN', { flags: SYN }],
  ])('%s without the right signature changes nothing, draws no answer, and is counted', async (_, fields) => {
    const wire = tap();
    const { clock, client, server, serverStack } = await connectedPair({ middleboxes: [wire] }, settings);
    const got = record(server);
    await clock.advance(500);
    const last = wire.packets.findLast(({ toServer }) => toServer);
    const at = signatureAt(last);
    const option = last.options.subarray(at, at + last.options[at + 1]);
    const unsigned = Buffer.from(last.options).fill(1, at, at + option.length);
    wire.take();
    for (const options of [unsigned, last.options, Buffer.concat([option, option])])
      serverStack.input(encodePacket({ ...last, ...fields, options }));
    await clock.advance(500);
    expect([wire.take(), serverStack.stats().drops]).toEqual([[], { noSignature: 1, badSignature: 2 }]);
    client.write('real');
    await clock.advance(500);
    expect([String(got.data), got.events]).toEqual(['real', []]);
  });

  test('our reset is signed, and ends the connection', async () => {
    const { clock, client, server } = await connectedPair({}, settings);
    const got = record(server);
    client.resetAndDestroy();
    expect((await clock.until(got.closed)).error.code).toBe('ECONNRESET');
  });

  test('a server’s refusal is signed, and it never drops the signature to make room', async () => {
    const synOptions = [{ kind: 77, data: Buffer.alloc(12) }];
    const { ask, wire } = service({
      client: settings,
      server: { ...settings, userTimeoutOption: true, synOptions },
    });
    expect([(await ask('x')).error.code, wire.take()]).toEqual(['ECONNREFUSED', ['> S', '< RA']]);
  });

  test.each([
    ['no key', {}, 'noSignature'],
    ['another key', settings.md5Key ? { md5Key: 'other' } : ao({ secret: 'other' }), 'badSignature'],
    ['the other kind of key', settings.md5Key ? ao() : MD5, 'badSignature'],
  ])('a SYN with %s gets no answer, and the application never sees it', async (_, client, reason) => {
    const filterSyn = jest.fn(() => true);
    const { ask, wire, serverStack } = service({ client, server: { ...settings, filterSyn } });
    expect((await ask('x', { userTimeout: 2500 })).error.code).toBe('ETIMEDOUT');
    expect([wire.take(), serverStack.stats().drops]).toEqual([['> S', '> S'], { [reason]: 2 }]);
    expect(filterSyn).not.toHaveBeenCalled();
  });

  test('a client never falls back to a server that does not sign', async () => {
    const { ask, clientStack } = service({ client: settings, server: {} });
    expect((await ask('x', { userTimeout: 2500 })).error.code).toBe('ETIMEDOUT');
    expect(Object.keys(clientStack.stats().drops)).toEqual(['noSignature']);
  });

  test('a path can be used again at once, and a replayed SYN does not disturb it', async () => {
    const { clock, clientStack, serverStack, wire } = service({ client: settings });
    serverStack.createServer(settings, (socket) => socket.end('hello').resume()).listen(81);
    let old;
    for (let round = 0; round < 3; round++) {
      const socket = clientStack.connect({ ...settings, host: SERVER, port: 81, localPort: 5000 });
      const got = record(socket);
      await clock.until(once(socket, 'connect'));
      if (old) await clock.advance(30).then(() => serverStack.input(encodePacket(old)));
      old ??= wire.packets[0];
      await clock.until(got.closed);
      await clock.advance(200);
      expect([String(got.data), got.error]).toEqual(['hello', undefined]);
    }
    expect(Object.keys(serverStack.stats().drops).join()).not.toMatch(/Signature/);
  });

  test('a replayed SYN does not keep the real client from its port', async () => {
    const { ask, wire, serverStack, clock } = service({
      client: { ...settings, localPort: 5000 },
      server: settings,
    });
    await ask('first');
    await clock.advance(200_000);
    serverStack.input(encodePacket(wire.packets[0]));
    expect((await ask('second')).took).toBe(100);
  });

  test('TIME-WAIT lets in a new connection that has a new key', async () => {
    const { clock, clientStack, serverStack } = twoStacks({ delay: 5 });
    const [name] = Object.keys(settings);
    let current = settings;
    serverStack
      .createServer({ [name]: () => current[name] }, (socket) => socket.end('hi').resume())
      .listen(80);
    for (current of [settings, settings.md5Key ? { md5Key: 'new' } : ao({ secret: 'new' })]) {
      const socket = clientStack.connect({
        ...current,
        host: SERVER,
        port: 80,
        localPort: 5000,
        userTimeout: 900,
      });
      expect(String((await clock.until(record(socket).closed)).data)).toBe('hi');
      await clock.advance(100);
    }
  });

  test('on the UDP link, an echo of our own segments is not a peer', async () => {
    const echo = dgram.createSocket('udp4').bind(0, '127.0.0.1');
    await once(echo, 'listening');
    echo.on('message', (message, { port }) => echo.send(message, port, '127.0.0.1'));
    const stack = createStack({ link: { type: 'udp', port: 0, peerPort: echo.address().port } });
    const socket = stack.connect({
      ...settings,
      host: '127.0.0.1',
      port: 179,
      localPort: 179,
      userTimeout: 300,
    });
    const { events } = await record(socket).closed;
    await stack.close();
    echo.close();
    expect(events).toEqual(['error', 'close']);
  });

  test('a simultaneous open', async () => {
    const { clock, clientStack, serverStack } = twoStacks({ delay: 10 });
    const ends = [
      clientStack.connect({ ...settings, host: SERVER, port: 2000, localPort: 1000 }),
      serverStack.connect({ ...settings, host: CLIENT, port: 1000, localPort: 2000 }),
    ];
    const got = await clock.until(Promise.all(ends.map((socket) => record(socket.end('hi')).closed)));
    expect(got.map(({ data }) => String(data))).toEqual(['hi', 'hi']);
  });

  test('the secret shows in no capture, info(), inspected socket or agent', async () => {
    const capture = scratch('secret.pcapng');
    const { clientStack, client, listener } = await connectedPair({}, settings, { capture });
    const shown = [client.info(), client, listener].map((each) =>
      inspect(each, { depth: 12, showHidden: true }),
    );
    await clientStack.close();
    const all = [...shown, fs.readFileSync(capture, 'latin1'), new Agent().getName(settings)].join();
    expect(all).not.toMatch(/correct horse|63 6f 72 72 65 63 74/);
    expect(client.info().extensions).toEqual(Object.keys(settings));
  });
});

test('a server looks keys up by peer, and may have both kinds', async () => {
  const { network, clock, serverStack } = twoStacks();
  const peers = {
    '192.0.2.11': MD5,
    '192.0.2.12': ao(),
    '192.0.2.13': {},
    '192.0.2.14': { ...MD5, ...ao() },
  };
  const errors = [];
  serverStack
    .createServer(
      { md5Key: (address) => peers[address].md5Key, tcpAo: (address) => peers[address].tcpAo },
      (socket) => socket.end(socket.info().extensions.join()),
    )
    .on('error', (error) => errors.push(error.message))
    .listen(80, SERVER);
  const answers = [];
  for (const [address, { md5Key, tcpAo }] of Object.entries(peers)) {
    const settings = tcpAo ? { tcpAo } : { md5Key };
    const socket = network
      .addClient(address)
      .connect({ ...settings, host: SERVER, port: 80, userTimeout: 900 });
    const { data, error } = await clock.until(record(socket).closed);
    answers.push(error?.code ?? String(data));
  }
  expect(answers).toEqual(['md5Key', 'tcpAo', '', 'ETIMEDOUT']);
  expect([errors, serverStack.stats().drops]).toEqual([
    [expect.stringMatching(/md5Key.*tcpAo/)],
    { keyLookupFailed: 1 },
  ]);
});

describe('TCP-AO', () => {
  const ids = (socket) => ['keyId', 'nextKeyId', 'peerKeyId'].map((name) => socket.info().tcpAo[name]);

  test('6.1: keys change under a transfer, with no segment dropped for its signature', async () => {
    const [old, next] = [key(1), key(2, { ...AES, secret: 'next' })];
    const pair = await connectedPair({ delay: 10, rate: 2e6, loss: 0.01 }, { tcpAo: { keys: [old] } });
    const { clock, client, server } = pair;
    server.pipe(server);
    const got = record(client.end(noise(1 << 20)));
    const steps = [
      [client, [next, old], [1, 2, 1]],
      [server, [old, next], [1, 2, 2]],
      [server, [next, old], [2, 2, 2]],
      [client, [next], [2, 2, 2]],
      [server, [next], [2, 2, 2]],
    ];
    for (const [socket, keys, expected] of steps) {
      socket.setTcpAoKeys(keys);
      await clock.advance(600);
      expect(ids(client)).toEqual(expected);
    }
    expect(got.length).toBeLessThan(1 << 20);
    expect((await clock.until(got.closed)).data.equals(noise(1 << 20))).toBe(true);
    for (const stack of [pair.clientStack, pair.serverStack])
      expect(Object.keys(stack.stats().drops).join()).not.toMatch(/Signature|KeyId/);
  });

  test('6.1: an idle connection changes keys too, and a bad list changes nothing', async () => {
    const { clock, client, server } = await connectedPair({}, { tcpAo: { keys: [key(1), key(2)] } });
    expect(() => client.setTcpAoKeys([key(2), key(2)])).toThrow(/sendId of their own/);
    expect(() => client.setTcpAoKeys([key(1, { secret: 'other' })])).toThrow(/Give a new key new IDs/);
    expect(ids(client)).toEqual([1, 1, 1]);
    client.setTcpAoKeys([key(2), key(1)]);
    await clock.advance(100);
    expect(ids(server)).toEqual([2, 1, 1]);
  });

  test.each([true, false])(
    'a replayed ACK does not bring an old key back (timestamps: %p)',
    async (timestamps) => {
      const wire = tap();
      const keys = [key(2), key(1)];
      const settings = { timestamps, tcpAo: { keys: [key(1)] } };
      const { clock, client, server, serverStack } = await connectedPair({ middleboxes: [wire] }, settings);
      const old = wire.packets.findLast(({ toServer }) => toServer);
      for (const socket of [client, server, client])
        await clock.advance(100).then(() => socket.setTcpAoKeys(keys));
      await clock.advance(100);
      serverStack.input(encodePacket(old));
      await clock.advance(100);
      expect(ids(server.setTcpAoKeys(keys))).toEqual([2, 2, 2]);
    },
  );

  test('7.5: a server answers with the key that the client has, and counts a KeyID that it lacks', async () => {
    const { ask, serverStack } = service({ client: ao(), server: { tcpAo: { keys: [key(7), key(1)] } } });
    expect(String((await ask('hi')).data)).toBe('hi');
    await ask('hi', { tcpAo: { keys: [key(9)] }, userTimeout: 900 });
    expect(serverStack.stats().drops).toEqual({ unknownKeyId: 1 });
  });

  test.each([
    [undefined, 1460],
    [true, 960],
  ])('7.8: with acceptIcmp %p, "fragmentation needed" leaves an MSS of %p', async (acceptIcmp, mss) => {
    const wire = tap();
    const settings = { tcpAo: { keys: [key(1)], acceptIcmp } };
    const { clock, client, clientStack } = await connectedPair({ delay: 50, middleboxes: [wire] }, settings);
    client.write(noise(1400));
    await clock.advance(1);
    clientStack.input(encodeTooBig(encodePacket(wire.packets.at(-1)), 1000));
    await clock.advance(1);
    expect(client.info().mss).toBe(mss);
  });

  test('setTcpAoKeys needs TCP-AO', async () => {
    const { client } = await connectedPair({}, MD5);
    expect(() => client.setTcpAoKeys([key(1)])).toThrow(/made with tcpAo/);
  });
});

test.each([
  [{ md5Key: '' }, /at least one byte/],
  [{ md5Key: false }, /"md5Key" must be a string/],
  [{ md5Key: [SECRET] }, /"md5Key" must be a string/],
  [{ md5Key: () => SECRET }, /Only a server takes a function/],
  [{ tcpAo: SECRET }, /"tcpAo" must be an object/],
  [{ tcpAo: [key(1)] }, /"tcpAo" must be an object/],
  [{ tcpAo: { keys: key(1) } }, /array of at least one key/],
  [{ tcpAo: { keys: [SECRET] } }, /keys\[0\]" must be an object/],
  [ao({ password: SECRET }), /It has "password"/],
  [ao({ sendId: 256 }), /sendId/],
  [ao({ algorithm: 'md5' }), /hmac-sha-1-96/],
  [{ ...MD5, ...ao() }, /both "md5Key" and "tcpAo"/],
  [{ ...MD5, optionSpace: 'edo' }, /'edo' cannot be offered with "md5Key"/],
  [{ ...ao(), optionSpace: 'inner-space' }, /'inner-space' cannot be offered with "tcpAo"/],
  [{ ...ao(), fastOpen: true }, /"fastOpen" cannot be offered with "tcpAo"/],
  [
    { ...ao({ includeOptions: false }), optionSpace: 'edo' },
    /includeOptions: false beside optionSpace 'edo'/,
  ],
  [{ ...MD5, synOptions: [{ kind: 29, data: Buffer.alloc(0) }] }, /29/],
])('connect refuses %j by name, and does not show the secret', (settings, message) => {
  const connect = () => twoStacks().clientStack.connect({ host: SERVER, port: 80, ...settings });
  expect(connect).toThrow(message);
  expect(connect).not.toThrow(SECRET);
});
