import { usualPorts } from '../../../lib/link/ephemeral-ports';
import { FlowTable } from '../../../lib/tcp/flows/flow-table';
import { PortTable } from '../../../lib/tcp/flows/port-table';
import { seededRandom } from '../../../lib/testing/random';
import { Peer } from '../../support/peer';

const [FIRST, COUNT] = [32768, 28232];
const LOCALS = [{ address: [0, 0, 0xffff, 1], scope: 0 }];

afterEach(() => jest.restoreAllMocks());

test('connect costs the same when a destination’s ports run out, and finds each one that comes free', async () => {
  const peer = new Peer();
  let lookups = 0;
  const { find } = FlowTable.prototype;
  jest.spyOn(FlowTable.prototype, 'find').mockImplementation(function (path) {
    lookups++;
    return find.call(this, path);
  });
  const connect = (options) =>
    peer.stack.connect({ host: peer.them, port: peer.port, ...options }).on('error', () => {});
  const lookupsPerConnect = (count) => {
    lookups = 0;
    for (let index = 0; index < count; index++) connect();
    return lookups / count;
  };
  peer.tsVal = 1;
  const syn = await peer.connect();
  await peer.send({ flags: 'SA', seq: 0 });
  const other = connect();
  lookupsPerConnect(COUNT - 202);
  expect(lookupsPerConnect(200)).toBeLessThan(20);
  expect(peer.stack.stats().connections).toBe(COUNT);
  expect(lookupsPerConnect(200)).toBeLessThan(5);
  const refused = connect();
  await peer.clock.advance();
  expect(refused.errored.code).toBe('EADDRNOTAVAIL');
  expect(connect({ port: 9001 }).localPort).toBeDefined();

  const { localPort } = other;
  other.destroy();
  expect(connect().localPort).toBe(localPort);

  peer.socket.end();
  await peer.clock.advance();
  peer.packets.length = 0;
  await peer.send({ flags: 'FA', ack: 2 });
  expect(connect().localPort).toBeUndefined();
  await peer.clock.advance(10);
  expect(connect({ timestamps: false }).localPort).toBeUndefined();
  expect(connect().localPort).toBe(syn.tcp.sourcePort);
});

/** A table over a kernel that holds the ports in `held`. */
function tableBeside(held) {
  const random = seededRandom(1);
  const scheduler = { now: 0, readClock() {}, timers: { fireBy() {} } };
  const link = {
    calls: 0,
    ephemeralPorts: usualPorts,
    reserve(_local, port) {
      link.calls++;
      return held.has(port) ? 'EADDRINUSE' : undefined;
    },
    release() {},
  };
  const table = new PortTable(link, { random: () => Math.floor(random() * 2 ** 32) }, scheduler);
  const take = () => {
    const port = table.bindUnused(LOCALS, 0);
    if (typeof port === 'number') table.hold(port);
    return port;
  };
  return { table, link, scheduler, take };
}

const allPorts = () => new Set(Array.from({ length: COUNT }, (_, index) => FIRST + index));

test('ports that the kernel holds are tried again only now and then, and found once it lets go', () => {
  const held = allPorts();
  const { link, scheduler, take } = tableBeside(held);
  expect(take()).toBe('EADDRNOTAVAIL');
  link.calls = 0;
  expect([take(), link.calls]).toEqual(['EADDRNOTAVAIL', 0]);
  scheduler.now = 1000;
  expect([take(), link.calls]).toEqual(['EADDRNOTAVAIL', 16]);
  held.clear();
  scheduler.now = 2000;
  expect(new Set(Array.from({ length: COUNT }, take))).toEqual(allPorts());
});

test('the last free ports come in no order, even those that were freed in order', () => {
  const { table, scheduler, take } = tableBeside(new Set());
  while (take() !== 'EADDRNOTAVAIL');
  for (let port = 40_000; port < 41_000; port++, scheduler.now += 50) table.letGo(port);
  const ports = Array.from({ length: 1000 }, take);
  expect(ports.toSorted()).toEqual(Array.from({ length: 1000 }, (_, index) => 40_000 + index));
  const neighbours = ports.filter((port, index) => Math.abs(port - ports[index - 1]) === 1);
  expect(neighbours.length).toBeLessThan(10);
});

test('only the 32 latest destinations keep a list', () => {
  const { table } = tableBeside(new Set());
  const lookupsFor = (destination) => {
    let lookups = 0;
    const usableAt = () => {
      lookups++;
      return Infinity;
    };
    table.bindAny(LOCALS, { key: () => String(destination), usableAt });
    return lookups;
  };
  for (let destination = 0; destination <= 32; destination++) lookupsFor(destination);
  expect([lookupsFor(1), lookupsFor(32), lookupsFor(0)]).toEqual([0, 0, 16 + COUNT]);
});
