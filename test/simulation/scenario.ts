// One generated conversation over one generated path, and what must hold when it is over.
import assert from 'node:assert/strict';
import fc from 'fast-check';
import * as testing from '../../lib/testing';
import { noise, record } from '../support/streams';

const often = (usual, rare) =>
  fc.oneof({ arbitrary: fc.constant(usual), weight: 2 }, { arbitrary: rare, weight: 1 });
const chance = (percent) =>
  often(
    0,
    fc.integer({ min: 1, max: percent }).map((value) => value / 100),
  );

const step = fc.oneof(
  { weight: 3, arbitrary: fc.record({ write: fc.constantFrom(0, 1, 2, 4, 7, 100, 536, 1440, 1448, 2880) }) },
  { weight: 3, arbitrary: fc.record({ write: fc.integer({ min: 1, max: 70_000 }) }) },
  { weight: 3, arbitrary: fc.record({ option: fc.integer({ min: 0, max: 251 }) }) },
  { weight: 1, arbitrary: fc.record({ segmentOption: fc.integer({ min: -20, max: 100 }) }) },
  { weight: 1, arbitrary: fc.record({ wait: fc.integer({ min: 0, max: 300 }) }) },
  { weight: 1, arbitrary: fc.record({ pause: fc.integer({ min: 0, max: 5000 }) }) },
);

const side = fc.record({
  steps: fc.array(step, { maxLength: 30, size: 'max' }),
  finish: fc.constantFrom('end', 'end', 'end', 'end', 'end', 'end', 'destroy', 'resetAndDestroy'),
  stack: fc.record({
    fastPath: fc.boolean(),
    limits: fc.record({
      receiveBufferBytes: often(1 << 20, fc.constantFrom(2048, 10_000, 70_000)),
      sendBufferBytes: often(1 << 20, fc.constantFrom(2048, 50_000)),
    }),
  }),
  settings: fc.record({
    optionSpace: fc.constantFrom('edo', 'edo', 'edo', 'edo', null),
    timestamps: often(true, fc.boolean()),
    sack: often(true, fc.boolean()),
    windowScale: often(true, fc.boolean()),
    noDelay: fc.boolean(),
    congestionControl: fc.constantFrom('cubic', 'reno'),
  }),
});

const BOXES = {
  nat: (v6) => testing.translateAddresses(v6 ? '2001:db8::99' : '203.0.113.9'),
  shift: () => testing.shiftSequenceNumbers(0x7fff0000),
  strip: () => testing.stripOptions(),
  stripAfterSyn: () => testing.stripOptions('afterSyn'),
  stripAnswers: () => testing.stripOptions('afterSyn', 'toClient'),
  stripLater: () => testing.stripOptions(120),
  reflect: () => testing.reflectOptions(),
  split: () => testing.splitSegments(500),
  merge: () => testing.mergeSegments(),
  mergeAnswers: () => {
    const merge = testing.mergeSegments();
    return (packet, hop) => (hop.direction === 'toClient' ? merge(packet, hop) : hop.forward(packet));
  },
  dropSynData: () => testing.dropSynData(),
};
const HARMLESS_BOXES = ['nat', 'shift', 'dropSynData'];

/** Merging and then cutting anew can restore any length, so no length field catches it. See docs/edo.md. */
const isDetectable = (boxes) => !(boxes.includes('split') && boxes.some((name) => name.startsWith('merge')));

export const scenario = fc.record({
  v6: fc.boolean(),
  synCookies: often('auto', fc.constant('always')),
  boxes: often(
    [],
    fc.shuffledSubarray(Object.keys(BOXES), { minLength: 1, maxLength: 2 }).filter(isDetectable),
  ),
  path: fc.record({
    seed: fc.nat(),
    delay: fc.constantFrom(0.05, 1, 20, 150),
    rate: fc.constantFrom(Infinity, 1e8, 2e6),
    queue: fc.constantFrom(Infinity, 100_000, 8000),
    loss: chance(10),
    burst: fc.constantFrom(1, 1, 3),
    duplicate: chance(10),
    reorder: chance(20),
    corrupt: chance(5),
    mtu: often(1500, fc.constantFrom(1280, 1400)),
    icmp: often(true, fc.boolean()),
    batchInterval: fc.constantFrom(0, 1),
  }),
  client: side,
  server: side,
});

const BOUND = 0xa001;
const PER_SEGMENT = 0xa002;

/** Plays one side's steps on its socket. Returns what was sent, and what arrives. */
function play(socket, { steps, finish }, clock, seed) {
  const bytes = noise(
    steps.reduce((sum, { write = 0 }) => sum + write, 0),
    seed,
  );
  const end = { socket, bytes, bound: [], got: record(socket), written: 0 };
  const attempt = (call) => {
    try {
      call();
      return true;
    } catch (error) {
      assert.equal(error.code, 'ERR_OPTION_TOO_LARGE');
      return false;
    }
  };
  (async () => {
    for (const [index, { write, option, segmentOption, wait, pause }] of steps.entries()) {
      if (socket.destroyed) return;
      if (write !== undefined) {
        socket.write(bytes.subarray(end.written, end.written + write));
        end.written += write;
      } else if (option !== undefined) {
        const data = Buffer.alloc(option % 3 === 0 ? option % 8 : option, index);
        if (attempt(() => socket.sendOption({ exid: BOUND, data })))
          end.bound.push([end.written, data.toString('hex')]);
      } else if (segmentOption !== undefined) {
        attempt(() =>
          socket.setSegmentOptions(
            segmentOption < 0 ? [] : [{ exid: PER_SEGMENT, data: Buffer.alloc(segmentOption) }],
          ),
        );
      } else if (pause !== undefined) {
        socket.pause();
        clock.setTimeout(() => socket.resume(), pause);
      } else {
        await new Promise((resolve) => clock.setTimeout(resolve, wait));
      }
    }
    socket[finish]();
  })();
  return end;
}

function checkDirection(from, to, { optionsSurvive, mustComplete }) {
  const { got } = to;
  assert.ok(got.data.equals(from.bytes.subarray(0, got.length)), 'the stream is not what was written');
  assert.match(got.error?.code ?? 'ENONE', /^E[A-Z_]+$/);
  if (mustComplete)
    assert.ok(got.events.includes('end'), `the stream did not end: ${got.error ?? from.got.error}`);
  // A sender that is destroyed with writes waiting ends its stream early, as the kernel does.
  const complete = got.events.includes('end') && from.socket.writableFinished;
  if (complete) assert.equal(got.length, from.bytes.length);

  for (const { offset, seen } of got.options)
    assert.equal(seen, offset, 'an option is out of step with the data');
  if (!optionsSurvive) return;
  const bound = got.options
    .filter(({ exid }) => exid === BOUND)
    .map(({ offset, data }) => [offset, data.toString('hex')]);
  const due = complete ? from.bound.length : from.bound.filter(([offset]) => offset < got.length).length;
  assert.deepEqual(bound, from.bound.slice(0, Math.max(due, bound.length)));
}

export async function checkScenario({ v6, synCookies, boxes, path, client, server }) {
  const network = new testing.Network({ ...path, middleboxes: boxes.map((name) => BOXES[name](v6)) });
  const { clock } = network;
  const host = v6 ? '2001:db8::2' : '192.0.2.2';
  const stacks = [
    network.addClient(v6 ? '2001:db8::1' : '192.0.2.1', client.stack),
    network.addServer(host, server.stack),
  ];
  // Only keep-alive can tell an end that merely listens that its peer has gone.
  const common = { allowHalfOpen: true, keepAlive: true, keepAliveInitialDelay: 300_000 };
  const accepted = [];
  const listener = stacks[1].createServer({ ...common, ...server.settings, synCookies }, (socket) => {
    accepted.push(play(socket, server, clock, 2));
  });
  listener.listen(80);
  const near = play(stacks[0].connect({ ...common, ...client.settings, host, port: 80 }), client, clock, 1);

  await clock.until(near.got.closed, 6 * 3_600_000);
  await clock.advance(6 * 3_600_000);
  listener.close();
  await clock.advance();
  for (const { got } of accepted) assert.ok(got.events.includes('close'), 'a server socket hangs');
  for (const stack of stacks)
    assert.deepEqual([stack.stats().connections, stack.stats().sendBufferBytes], [0, 0]);
  assert.equal(clock.pending, 0);

  const harmless = boxes.every((name) => HARMLESS_BOXES.includes(name));
  const refused = [near, ...accepted].some(({ got }) => got.error?.code === 'ERR_OPTION_TOO_LARGE');
  // A burst is counted in packets, so one can outlast every retransmission and keep-alive.
  const outlasted =
    path.loss > 0 && path.burst > 1 && [near, ...accepted].some(({ got }) => got.error?.code === 'ETIMEDOUT');
  const mustComplete =
    harmless && !refused && !outlasted && client.finish === 'end' && server.finish === 'end';
  if (mustComplete) assert.ok(accepted.length > 0, `no connection: ${near.got.error}`);
  // Without EDO, nothing can tell that a middlebox has removed or copied an option.
  const optionsSurvive = (far) =>
    harmless || (near.socket.optionSpace === 'edo' && far.socket.optionSpace === 'edo');
  // A repeated ACK can bring back a connection from its SYN cookie, and the client may have dialled twice.
  const main = accepted.reduce(
    (best, far) => (far.got.events.includes('end') && !best.got.events.includes('end') ? far : best),
    accepted[0],
  );
  for (const far of accepted) {
    checkDirection(near, far, {
      optionsSurvive: optionsSurvive(far),
      mustComplete: mustComplete && far === main,
    });
  }
  if (main) checkDirection(main, near, { optionsSurvive: optionsSurvive(main), mustComplete });
  await network.close();
}
