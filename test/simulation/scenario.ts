// One generated conversation over one generated path, and what must hold when it is over.
import assert from 'node:assert/strict';
import * as testing from '../../lib/testing';
import { noise, record } from '../support/streams';
import { BOXES, HARMLESS_BOXES } from './generators';

const IN_SYN = 0xa003;
const BOUND = 0xa001;
const PER_SEGMENT = 0xa002;

/** Plays one side's steps on its socket. Returns what was sent, and what arrives. */
function play(socket, { steps, finish }, clock, seed) {
  const chunks = steps.map(({ write = 0, zeros }, index) => {
    const chunk = noise(write, seed + 2 * index);
    return zeros ? chunk.fill(0, 7) : chunk;
  });
  const end = {
    socket,
    bytes: Buffer.concat(chunks),
    bound: [],
    echoes: [],
    replies: [],
    got: record(socket),
    written: 0,
    hasLeft: false,
  };
  socket.on('echoReply', (data) => end.replies.push(data.toString('hex')));
  socket.on('modeSwitch', () => (end.hasLeft = true));
  const attempt = (call) => {
    try {
      call();
      return true;
    } catch (error) {
      assert.match(error.code, /^ERR_(OPTION_TOO_LARGE|ECHO_UNAVAILABLE)$/);
      return false;
    }
  };
  (async () => {
    for (const [index, { write, option, segmentOption, echo, leave, wait, pause }] of steps.entries()) {
      if (socket.destroyed) return;
      if (write !== undefined) {
        socket.write(chunks[index]);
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
      } else if (echo !== undefined) {
        end.echoes.push(noise(echo, index).toString('hex'));
        if (!socket.connecting) attempt(() => socket.echo(noise(echo, index)));
      } else if (leave !== undefined) {
        if (leave && socket.optionSpace === 'inner-space')
          end.hasLeft = attempt(() => socket.leaveInnerSpace()) || end.hasLeft;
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
  for (const reply of from.replies) assert.ok(from.echoes.includes(reply), 'an Echo Reply is not ours');
  if (!optionsSurvive) return;
  const bound = got.options
    .filter(({ exid }) => exid === BOUND)
    .map(({ offset, data }) => [offset, data.toString('hex')]);
  const due = complete ? from.bound.length : from.bound.filter(([offset]) => offset < got.length).length;
  assert.deepEqual(bound, from.bound.slice(0, Math.max(due, bound.length)));
}

const synOptionsOf = ({ synOptionBytes }) =>
  synOptionBytes > 0 ? [{ exid: IN_SYN, data: noise(synOptionBytes) }] : [];

/** Calls `open` with one side's settings, less what a SYN has no room for. */
function withSettings(side, shared, open) {
  const settings = { ...side.settings, ...(side.isLegacy ? {} : shared) };
  for (const attempt of [{ ...settings, synOptions: synOptionsOf(side) }, settings, side.settings]) {
    try {
      return Object.assign(open(attempt), { synOptions: attempt.synOptions ?? [] });
    } catch (error) {
      assert.equal(error.code, 'ERR_OPTION_TOO_LARGE');
    }
  }
  throw new Error('plain settings were refused');
}

function checkSynOptions(sent, { socket, got }) {
  if (socket.info().synCookie || got.length === 0) return;
  const seen = socket.peerSynOptions.filter(({ exid }) => exid === IN_SYN);
  assert.deepEqual(
    seen.map(({ data }) => data),
    sent.map(({ data }) => data),
  );
  assert.ok(!got.options.some(({ exid }) => exid === IN_SYN), 'an option of the SYN raised an event');
}

export async function checkScenario({
  family: { boxes, shared },
  v6,
  codepoints,
  synCookies,
  isWarm,
  path,
  client,
  server,
}) {
  const network = new testing.Network({ ...path, middleboxes: boxes.map((box) => BOXES[box](v6)) });
  const { clock } = network;
  const host = v6 ? '2001:db8::2' : '192.0.2.2';
  const stacks = [
    network.addClient(v6 ? '2001:db8::1' : '192.0.2.1', { ...client.stack, codepoints }),
    network.addServer(host, { ...server.stack, codepoints }),
  ];
  // Only keep-alive can tell an end that merely listens that its peer has gone.
  const common = { allowHalfOpen: true, keepAlive: true, keepAliveInitialDelay: 300_000 };
  const accepted = [];
  let isWarming = isWarm;
  const onConnection = (socket) =>
    isWarming
      ? socket
          .on('error', () => {})
          .end()
          .resume()
      : accepted.push(play(socket, server, clock, 2));
  const listener = withSettings(server, shared, (settings) =>
    stacks[1].createServer({ ...common, ...settings, synCookies }, onConnection),
  ).listen(80);
  const dial = () =>
    withSettings(client, shared, (settings) => stacks[0].connect({ ...common, ...settings, host, port: 80 }));
  if (isWarm) {
    await clock.until(record(dial().end('warm')).closed, 6 * 3_600_000);
    await clock.advance(200_000);
    isWarming = false;
  }
  const near = play(dial(), client, clock, 1);

  await clock.until(near.got.closed, 6 * 3_600_000);
  await clock.advance(6 * 3_600_000);
  listener.close();
  await clock.advance();
  for (const { got } of accepted) assert.ok(got.events.includes('close'), 'a server socket hangs');
  for (const stack of stacks)
    assert.deepEqual([stack.stats().connections, stack.stats().sendBufferBytes], [0, 0]);
  assert.equal(clock.pending, 0);

  const harmless = boxes.every((box) => HARMLESS_BOXES.includes(box));
  const isInner = (far) =>
    [near, far].every(({ socket, hasLeft }) => socket.optionSpace === 'inner-space' && !hasLeft);
  const refused =
    [near, ...accepted].some(({ got }) => got.error?.code === 'ERR_OPTION_TOO_LARGE') ||
    stacks[1].stats().drops.synOptionsTooLarge > 0;
  // A SYN-U that cannot pass is the only SYN repeated, even if the ordinary one was lost.
  const blocked =
    boxes.includes('dropSynData') &&
    near.got.error?.code === 'ETIMEDOUT' &&
    [shared.optionSpace].flat().includes('inner-space');
  // A burst is counted in packets, so one can outlast every retransmission and keep-alive, or a cookie.
  const isCookieLate =
    synCookies === 'always' && accepted.length === 0 && stacks[1].stats().drops.noConnection > 0;
  const outlasted =
    path.loss > 0 &&
    path.burst > 1 &&
    (isCookieLate || [near, ...accepted].some(({ got }) => got.error?.code === 'ETIMEDOUT'));
  const mustComplete =
    (harmless || (accepted.length > 0 && accepted.every(isInner))) &&
    !refused &&
    !outlasted &&
    !blocked &&
    client.finish === 'end' &&
    server.finish === 'end';
  if (mustComplete) assert.ok(accepted.length > 0, `no connection: ${near.got.error}`);
  // Without EDO or Inner Space, nothing can tell that a middlebox has removed or copied an option.
  const optionsSurvive = (far) =>
    harmless || isInner(far) || (near.socket.optionSpace === 'edo' && far.socket.optionSpace === 'edo');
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
  if (main && harmless) {
    checkSynOptions(near.socket.synOptions, main);
    checkSynOptions(listener.synOptions, near);
  }
  await network.close();
}
