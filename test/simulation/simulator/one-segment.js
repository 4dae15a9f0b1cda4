// Every extension, and every pair that may be combined, with each segment in turn lost, repeated or delayed.
const { playConversation } = require('./check-conversation');
const { Dice } = require('./dice');
const { EVERYONE, clash } = require('./draw-settings');
const { tracer } = require('./trace');
const { World } = require('./world');

const DELAY = 20;
/** Longer than two timeouts in a row. */
const STALL = 4500;
const MISHAPS = [
  { act: 'lose' },
  { act: 'repeat', after: 0 },
  { act: 'repeat', after: 7 * DELAY },
  { act: 'delay', after: 3 * DELAY },
  { act: 'delay', after: 1200 },
];

const scheme = (optionSpace, more) => ({ optionSpace, ...more });
/** For each extension, the client's settings, and the server's where they differ. */
const EXTENSIONS = {
  edo: [scheme('edo')],
  'long-options': [scheme('long-options')],
  'extended-segments': [scheme('extended-segments')],
  'inner-space': [scheme('inner-space')],
  tcpct: [scheme('tcpct')],
  aggregate: [{ aggregate: true }],
  echo: [{ echo: true }],
  echoCookie: [{ echoCookie: true }, { echoCookie: true, synCookies: 'always' }],
  rfc1072Echo: [{ rfc1072Echo: true }],
  fastOpen: [{ fastOpen: true }],
  userTimeoutOption: [{ userTimeoutOption: true }],
  ttcp: [{ ttcp: true }, { ttcp: { trust: EVERYONE } }],
};
const ALONE = {
  'plain TCP': [{}],
  'SYN cookies': [{}, { synCookies: 'always' }],
  'SLO alone': [scheme('long-options', { longOptions: { lo: false } })],
  'a server that asks for extended segments': [
    scheme('extended-segments', { extendedSegments: { ask: false } }),
    scheme('extended-segments', { extendedSegments: { ask: true } }),
  ],
  'tcpct with Rapid Restart': [
    scheme('tcpct', { tcpct: { synDataLimit: 496, rapidRestart: true } }),
    scheme('tcpct', { tcpct: { respond: () => undefined, rapidRestart: true } }),
  ],
};

function merge(one, other) {
  const schemes = [one.optionSpace, other.optionSpace].filter(Boolean);
  return { ...one, ...other, ...(schemes.length > 1 && { optionSpace: schemes }) };
}

/** By name, the settings of a client and of a server. */
function combinations() {
  const all = Object.entries({ ...ALONE, ...EXTENSIONS }).map(([name, [client, server = client]]) => ({
    name,
    client,
    server,
  }));
  const singles = all.filter(({ name }) => name in EXTENSIONS);
  const pairs = singles.flatMap((one, index) =>
    singles
      .slice(index + 1)
      .filter((other) => !clash(one.name, other.name))
      .map((other) => ({
        name: `${one.name} and ${other.name}`,
        client: merge(one.client, other.client),
        server: merge(one.server, other.server),
      })),
  );
  return [...all, ...pairs];
}

const script = (finish, ...steps) => ({ reads: 'data', readSize: 100, readDelay: 0, steps, finish });
const WRITE = { act: 'write', bytes: 100 };
const LONG_OPTION = { act: 'option', share: 0.2 };
const on = (event) => ({ act: 'on', event });

/** Four connections from one port. Each has a request and a reply, and ends in another way. */
const ROUNDS = [
  { near: script('end', WRITE, on('end')), far: script('end', on('read'), LONG_OPTION, WRITE) },
  { near: script('resetAndDestroy', WRITE, on('read')), far: script('end', on('read'), WRITE, on('end')) },
  { near: script('end', WRITE, on('end')), far: script('resetAndDestroy', on('read')) },
  { near: script('end', WRITE), far: script('end', on('end'), WRITE) },
];

function scenarioOf({ client, server }, reusesPort, mishaps) {
  const common = { allowHalfOpen: true, keepAlive: false };
  return {
    v6: false,
    isSimultaneous: false,
    reusesPort,
    stall: STALL,
    stacks: { client: {}, server: {} },
    server: { ...common, ...server },
    rounds: ROUNDS.map((round) => ({ ...round, client: { ...common, ...client }, gap: 5 * DELAY })),
    path: { weather: 'one', conditions: { delay: DELAY }, mishaps, boxes: [] },
  };
}

/** Returns how many segments were sent. Throws the first fault. */
async function play(load, scenario, print) {
  const world = new World({ load, dice: new Dice(1), trace: print && tracer(load, print) }, scenario);
  try {
    await playConversation(world, scenario);
    return world.packets;
  } finally {
    await world.close();
  }
}

/** Returns the number of runs, and a line for each that fails. Only a client that has no fixed port races two SYNs. */
async function sweep(load, combination) {
  const failures = [];
  let runs = 0;
  const races = [combination.client.optionSpace].flat().some((name) => /^(inner|extended)/.test(name));
  for (const reusesPort of races ? [true, false] : [true]) {
    const segments = await play(load, scenarioOf(combination, reusesPort, []));
    for (let nth = 0; nth < segments; nth++)
      for (const mishap of MISHAPS) {
        runs++;
        const scenario = scenarioOf(combination, reusesPort, [{ ...mishap, round: 0, kind: 'any', nth }]);
        await play(load, scenario).catch(({ message }) =>
          failures.push(`${JSON.stringify({ reusesPort, nth, ...mishap })}: ${message}`),
        );
      }
  }
  return { runs, failures };
}

module.exports = { combinations, play, scenarioOf, sweep };
