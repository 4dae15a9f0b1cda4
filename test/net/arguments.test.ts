import { createStack, Socket } from '../../lib';
import { connectedPair, SERVER, twoStacks } from '../support/simulated';

const TYPE = 'ERR_INVALID_ARG_TYPE';
const VALUE = 'ERR_INVALID_ARG_VALUE';
const RANGE = 'ERR_OUT_OF_RANGE';
const coded = (code, message) => expect.objectContaining({ code, message: expect.stringMatching(message) });
const link = { type: 'custom', addresses: ['192.0.2.1'], send() {} };
const data = Buffer.alloc(2);

test.each([
  [null, TYPE, /"options" must be an object/],
  [{ fastpath: false }, VALUE, /keys among .*fastPath.*'fastpath'/],
  [{ link: 'udp' }, TYPE, /"link" must be an object/],
  [{ link: { type: 'tun' } }, VALUE, /"link.type" must be one of 'raw', .*'udp'/],
  [{ link: { type: 'udp', port: 70_000 } }, RANGE, /"link.port".*0 to 65535/],
  [{ link: { type: 'udp', peerPort: '9' } }, TYPE, /"link.peerPort" must be a number/],
  [{ link: { ...link, addresses: [] } }, TYPE, /"link.addresses"/],
  [{ link: { ...link, addresses: ['localhost'] } }, VALUE, /"link.addresses".*'localhost'/],
  [{ link: { ...link, send: undefined } }, TYPE, /"link.send" must be a function/],
  [{ link: { ...link, mtu: 20 } }, RANGE, /"link.mtu"/],
  [{ link, clock: { now: () => 0 } }, TYPE, /"clock.setTimeout" must be a function/],
  [{ link: { type: 'packet' } }, TYPE, /"link.interface" must be a string/],
  [{ link: { type: 'packet', interface: 'nope0' } }, 'ENODEV', /no interface 'nope0'.*one of lo/],
  [{ link, cookieSecret: 'hunter2' }, TYPE, /at least 16 random bytes. Received 'string of length 7'/],
  [{ link, fastPath: 'no' }, TYPE, /"fastPath" must be true or false/],
  [{ link, limits: { conections: 1 } }, VALUE, /keys among connections/],
  [{ link, limits: { sendBufferBytes: 1 } }, RANGE, /"limits.sendBufferBytes".*2048/],
  [{ link, codepoints: { edo: 5 } }, TYPE, /"codepoints.edo" must be an object/],
  [{ link, codepoints: { edo: { kind: 8 } } }, VALUE, /other than 0 to 5, 8/],
  [{ link, capture: '/nonexistent/x.pcapng' }, 'ENOENT', /"capture" must name a file/],
])('createStack(%j)', (options, code, message) => {
  expect(() => createStack(options)).toThrow(coded(code, message));
});

test.each([
  [{ port: undefined }, 'ERR_MISSING_ARGS', /"port".*must be specified/],
  [{ port: 65_536 }, 'ERR_SOCKET_BAD_PORT', />= 0 and < 65536/],
  [{ port: undefined, path: '/tmp/s' }, VALUE, /Use node:net for IPC/],
  [{ host: 5 }, TYPE, /"host" must be a string/],
  [{ localAddress: 'here' }, 'ERR_INVALID_IP_ADDRESS', /Invalid IP address: here/],
  [{ optionSpace: 'EDO' }, VALUE, /"optionSpace" must be one of 'edo'/],
  [{ requireOptionSpace: true }, VALUE, /"optionSpace" must be set/],
  [{ optionSpace: 'edo', edo: { variant: 4 } }, VALUE, /keys among segmentLength/],
  [{ timestamps: 0 }, TYPE, /"timestamps" must be true or false/],
  [{ congestionControl: 'vegas' }, VALUE, /'cubic', 'reno', 'bbr'/],
  [{ userTimeout: -1 }, RANGE, /"userTimeout"/],
  [{ synOptions: { exid: 1, data } }, TYPE, /"synOptions" must be an array/],
  [{ synOptions: [{ kind: 2, data }] }, VALUE, /"synOptions\[0\]".*Choose another.*kind 2/],
])('connect(%j) throws, and starts nothing', (options, code, message) => {
  const { clientStack } = twoStacks();
  expect(() => clientStack.connect({ host: SERVER, port: 80, ...options })).toThrow(coded(code, message));
  expect(clientStack.stats().connections).toBe(0);
});

test.each([
  [{ filterSyn: true }, TYPE, /"filterSyn" must be a function/],
  [{ synCookies: true }, VALUE, /'auto', 'always', 'never'/],
  [{ optionSpace: ['edo', 'other'] }, VALUE, /'other'/],
])('createServer(%j)', (options, code, message) => {
  expect(() => twoStacks().serverStack.createServer(options)).toThrow(coded(code, message));
});

test.each([
  [undefined, TYPE, /"option" must be an object/],
  [{ data }, VALUE, /\{ exid, data \} or \{ kind, data \}/],
  [{ kind: 77, exid: 1, data }, VALUE, /\{ exid, data \} or \{ kind, data \}/],
  [{ exid: 0x10000, data }, RANGE, /"option.exid".*0 to 65535/],
  [{ exid: 1, data: 'text' }, TYPE, /"option.data" must be a Buffer/],
  ...[0, 1, 2, 3, 4, 5, 8].map((kind) => [{ kind, data }, VALUE, /reserved.*Choose another/]),
  [{ exid: 0x0ed0, data }, VALUE, /reserved.*ExID 0x0ed0/],
  [{ kind: 253, data: Buffer.from([0x0e, 0xd0]) }, VALUE, /reserved.*ExID 0x0ed0/],
])('sendOption(%j)', (option, code, message) => {
  expect(() => new Socket().sendOption(option)).toThrow(coded(code, message));
});

test('a codepoint is reserved where the stack has moved to it, and free where it has left', async () => {
  const { client } = await connectedPair({}, {}, { codepoints: { edo: { kind: 200 } } });
  expect(() => client.sendOption({ kind: 200, data })).toThrow(coded(VALUE, /kind 200/));
  expect(client.sendOption({ exid: 0x0ed0, data })).toBe(client);
});

test('calls out of turn', async () => {
  const { client, listener, clientStack } = await connectedPair();
  expect(() => client.connect(80, SERVER)).toThrow(coded('ERR_INVALID_STATE', /new one/));
  expect(() => client.end().sendOption({ exid: 1, data })).toThrow(
    coded('ERR_STREAM_WRITE_AFTER_END', /Call it first/),
  );
  expect(() => listener.listen(81)).toThrow(coded('ERR_SERVER_ALREADY_LISTEN', /without closing/));
  expect(() => clientStack.input('packet')).toThrow(coded(TYPE, /Buffer/));
  await clientStack.close();
  expect(() => clientStack.connect(80, SERVER)).toThrow(coded('ERR_STACK_CLOSED', /createStack/));
});
