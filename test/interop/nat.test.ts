// Every mechanism through Linux's own connection tracking, with DNAT and masquerade.
import { dockerLikeNat } from '../support/nat';
import { run, start } from '../support/remote';

/** The lengths of a connection's two streams. With `ends`, the client's FIN follows its request at once. */
const SHORT = { request: 100, reply: 100, ends: true };
const OPEN = { request: 100, reply: 100 };
const LONG_REQUEST = { request: 4000, reply: 4000, ends: true };
const LONG_REPLY = { request: 100, reply: 30_000 };
/** The server closes first, so that the client has no TIME-WAIT and may use its port again. */
const SAME_PORT = { ...OPEN, isPortFixed: true };
/** Many times what a window field can say without its scale. */
const BULK = { request: 1 << 20, reply: 1 << 20, isDuplex: true, reader: 'blocks' };
const WITH_OPTIONS = { request: 400_000, reply: 400_000, isDuplex: true, hasOptions: true, reader: 'pauses' };
const USUAL = [SHORT, SHORT, SAME_PORT, SAME_PORT, LONG_REQUEST, LONG_REPLY, BULK, WITH_OPTIONS];

const scheme = (optionSpace, more = {}) => ({ settings: { optionSpace, ...more }, on: optionSpace });
const extension = (name) => ({ settings: { [name]: true }, on: name });
const RESPONDING = { synDataLimit: 496, rapidRestart: true };

/**
 * `on` is in use on every connection, unless `falls` names what the client comes to remember as failed. That is
 * after the exchange at index `at`, or at `whenReset` if the NAT resets what it rejects.
 */
const MECHANISMS = Object.entries({
  'plain TCP': { settings: {} },
  EDO: scheme('edo'),
  'Long Options': scheme('long-options'),
  'SLO alone': { settings: { optionSpace: 'long-options', longOptions: { lo: false } }, hasLongSyn: true },
  'extended segments': { ...scheme('extended-segments'), falls: { name: 'extended-segments', at: 0 } },
  'Inner Space': scheme('inner-space'),
  TCPCT: scheme('tcpct'),
  'TCPCT without cookies': scheme('tcpct', { tcpct: { cookieless: true } }),
  'TCPCT with 64-bit timestamps': scheme('tcpct', { tcpct: { timestamps64: true } }),
  'TCPCT with respond and Rapid Restart': {
    ...scheme('tcpct', { tcpct: RESPONDING }),
    exchanges: [LONG_REPLY, { ...LONG_REPLY, ends: true }, LONG_REPLY, SHORT, SHORT, LONG_REPLY],
    falls: { name: 'tcpct.synDataLimit', at: 3 },
    responds: 3,
  },
  Aggregated: {
    ...extension('aggregate'),
    exchanges: [SHORT, SAME_PORT, SAME_PORT, LONG_REQUEST, BULK, BULK, WITH_OPTIONS],
    falls: { name: 'aggregate', at: 4 },
  },
  Echo: extension('echo'),
  // A SYN that ends a TIME-WAIT gets no cookie.
  EchoCookie: { ...extension('echoCookie'), exchanges: USUAL.filter((each) => each !== SAME_PORT) },
  'RFC 1072 Echo': extension('rfc1072Echo'),
  // The first connection fetches the cookie.
  'Fast Open': { ...extension('fastOpen'), exchanges: USUAL.slice(0, -1), from: 1, isEarly: true },
  'T/TCP without FIN': {
    ...extension('ttcp'),
    exchanges: [SHORT, OPEN, SAME_PORT, SAME_PORT, LONG_REPLY],
    from: 1,
    isEarly: true,
  },
  'T/TCP with FIN in the SYN': {
    ...extension('ttcp'),
    exchanges: [SHORT, OPEN, SHORT, SHORT, LONG_REQUEST],
    falls: { name: 'ttcp', at: 2 },
  },
  'T/TCP with segments after the SYN': {
    ...extension('ttcp'),
    exchanges: [SHORT, LONG_REQUEST, LONG_REQUEST, LONG_REQUEST, SHORT],
    falls: { name: 'ttcp', at: 2, whenReset: 1 },
  },
}).map(([name, mechanism], index) => ({ name, port: 7000 + index, exchanges: USUAL, ...mechanism }));

/** Either end: the client if it has a `host`. It returns what arrived on each connection of each mechanism. */
async function converse({ open, once, noise, record, ready }, { host, mechanisms }) {
  const OPTION_INTERVAL = 5000;
  const isClient = host !== undefined;
  /** The first byte tells the server which exchange this is. */
  const bytesOf = (exchange, part) => noise(exchange[part], exchange.index).fill(exchange.index, 0, 1);

  const send = (socket, exchange, part) => {
    const bytes = bytesOf(exchange, part);
    if (!exchange.hasOptions || !socket.optionSpace) return socket.write(bytes);
    for (let at = 0; at < bytes.length; at += OPTION_INTERVAL)
      socket.sendOption({ exid: 1, data: noise(200, at) }).write(bytes.subarray(at, at + OPTION_INTERVAL));
  };

  /** A blocked process acknowledges nothing, so a whole window passes the NAT. A paused reader closes its window. */
  const readBadly = (socket, got, { reader }) => {
    const hinder = () => {
      if (got.length < 100_000) return;
      socket.off('data', hinder);
      if (reader === 'blocks') Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 20);
      else setTimeout(() => socket.resume(), 100, socket.pause());
    };
    if (reader) socket.on('data', hinder);
  };

  const summarize = (socket, got, exchange, part) => {
    const expected = exchange.hasOptions && socket.optionSpace ? exchange[part] / OPTION_INTERVAL : 0;
    const options = got.options.filter(({ offset, data }) => data.equals(noise(200, offset)));
    return {
      index: exchange.index,
      error: got.error?.code ?? null,
      isIntact: got.data.equals(bytesOf(exchange, part)) && options.length === expected,
    };
  };

  const serve = async (stack, { port, settings, exchanges, responds }) => {
    const own = { ...settings, allowHalfOpen: true };
    const respond = ([index]) => bytesOf(exchanges[index], 'reply');
    if (responds) own.tcpct = { rapidRestart: true, respond };
    if (own.ttcp) own.ttcp = { trust: ['10.77.0.0/16'] };
    if (own.echoCookie) own.synCookies = 'always';
    const served = [];
    const server = stack.createServer(own, (socket) => {
      const got = record(socket);
      socket.once('data', ([index]) => {
        const exchange = exchanges[index];
        const synOptions = socket.peerSynOptions.filter(({ exid }) => exid === 1 || exid === 2).length;
        served.push(got.closed.then(() => ({ ...summarize(socket, got, exchange, 'request'), synOptions })));
        const finish = () => {
          if (got.length !== exchange.request) return;
          if (!exchange.isDuplex) send(socket, exchange, 'reply');
          socket.end();
        };
        readBadly(socket, got, exchange);
        if (exchange.isDuplex) send(socket, exchange, 'reply');
        socket.on('data', finish);
        finish();
      });
    });
    await once(server.listen(port), 'listening');
    await once(process, 'message');
    return Promise.all(served);
  };

  const ask = async (stack, { port, settings, exchanges, hasLongSyn }) => {
    const synOptions = hasLongSyn ? [1, 2].map((exid) => ({ exid, data: noise(10) })) : undefined;
    const replies = [];
    for (const exchange of exchanges) {
      const localPort = exchange.isPortFixed ? port + 1000 : undefined;
      const socket = stack.connect({ ...settings, synOptions, host, port, localPort });
      const got = record(socket);
      let usedPort;
      socket.once('connect', () => (usedPort = socket.localPort));
      // A stall should fail its own mechanism by name, and not the whole run.
      socket.setTimeout(20_000, () => socket.destroy(Object.assign(new Error(), { code: 'stalled' })));
      readBadly(socket, got, exchange);
      if (settings.echo) socket.echo(noise(20));
      if (exchange.hasOptions) await Promise.race([once(socket, 'connect').catch(() => {}), got.closed]);
      if (!socket.destroyed) send(socket, exchange, 'request');
      if (exchange.ends) socket.end();
      await got.closed;
      // The port is free once the last ACK has come.
      while (localPort && stack.stats().connections > stack.stats().timeWait)
        await new Promise((resolve) => setTimeout(resolve, 1));
      replies.push({
        ...summarize(socket, got, exchange, 'reply'),
        localPort: usedPort,
        info: socket.info(),
        failures: stack.failures().map(({ extension }) => extension),
      });
    }
    return replies;
  };

  process.setMaxListeners(0);
  const stacks = mechanisms.map(() =>
    open({ link: { type: 'raw' }, limits: { receiveBufferBytes: 1 << 18 } }),
  );
  const tasks = mechanisms.map(({ exchanges, ...mechanism }, at) => {
    const numbered = exchanges.map((exchange, index) => ({ ...exchange, index }));
    return () => (isClient ? ask : serve)(stacks[at], { ...mechanism, exchanges: numbered });
  });
  const results = [];
  if (isClient) for (const task of tasks) results.push(await task());
  else {
    const serving = tasks.map((task) => task());
    setImmediate(ready);
    results.push(...(await Promise.all(serving)));
  }
  await Promise.all(stacks.map((stack) => stack.close()));
  return results;
}

async function play(way, dropsInvalid) {
  const nat = await dockerLikeNat(way, dropsInvalid);
  try {
    const serving = start(nat.server, converse, { mechanisms: MECHANISMS });
    await serving.ready;
    const asked = await run(nat.client, converse, { mechanisms: MECHANISMS, host: nat.host });
    serving.child.send('stop');
    return { asked, served: await serving.result, invalid: nat.invalidPorts() };
  } finally {
    nat.close();
  }
}

const NATS = ['DNAT', 'masquerade'].flatMap((way) => [false, true].map((drops) => ({ way, drops })));
let plays;

// The fallbacks wait for timeouts, so the four NATs run side by side.
beforeAll(async () => {
  plays = await Promise.allSettled(NATS.map(({ way, drops }) => play(way, drops)));
});

describe.each(NATS)('$way, dropping invalid packets: $drops', (nat) => {
  test.each(MECHANISMS)('$name', (mechanism) => {
    const { value, reason } = plays[NATS.indexOf(nat)];
    if (reason) throw reason;
    const { port, exchanges, on, from = 0, falls, responds = 0 } = mechanism;
    const [asked, served] = [value.asked, value.served].map((all) => all[MECHANISMS.indexOf(mechanism)]);

    // Each request reaches one socket, unless `respond` has answered it.
    const intact = exchanges.map((_, index) => ({ index, error: null, isIntact: true }));
    expect(asked).toMatchObject(intact);
    expect(served).toMatchObject(intact.slice(responds));
    if (mechanism.hasLongSyn) expect(served).toMatchObject(exchanges.map(() => ({ synOptions: 2 })));

    const isResetting = nat.way === 'DNAT' && !nat.drops;
    const fallsAt = (isResetting ? falls?.whenReset : undefined) ?? falls?.at ?? Infinity;
    expect(asked.map(({ failures }) => failures)).toEqual(
      exchanges.map((_, index) => (index < fallsAt ? [] : [falls.name])),
    );
    for (const { index, info } of asked.slice(from)) {
      if (on && (index < fallsAt || falls.name !== on)) expect(info.extensions).toContain(on);
      else if (index > fallsAt) expect(info.extensions).toEqual([]);
      if (mechanism.isEarly || index < responds) expect(info.earlyBytes).toBeGreaterThan(0);
    }

    // The abandoned half of a dual handshake has another port, and its SYN/ACK may be rejected after the reset.
    const rejected = new Set(value.invalid.filter((ports) => ports.includes(port)).flat());
    const suffered = asked.filter(({ localPort }) => rejected.has(localPort)).map(({ index }) => index);
    expect(suffered.filter((index) => !falls || index > fallsAt)).toEqual([]);
    if (falls) expect(rejected).toContain(port);
  });
});
