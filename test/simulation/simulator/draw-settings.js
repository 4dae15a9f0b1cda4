// The settings of one end. Each end draws its own, and a shared theme only makes agreement likely.
const SCHEMES = ['edo', 'long-options', 'extended-segments', 'inner-space', 'tcpct'];
const EXTRAS = ['aggregate', 'echo', 'echoCookie', 'rfc1072Echo', 'fastOpen', 'ttcp', 'userTimeoutOption'];
const SCHEME_SETTINGS = ['edo', 'longOptions', 'extendedSegments', 'innerSpace', 'tcpct'];
const EVERYONE = ['0.0.0.0/0', '::/0'];
const BITS = [
  { group: 2, bit: 0, option: 'edo' },
  { group: 3, bit: 5, option: 'echo' },
];

/** What `connect` refuses by name. See docs/choosing.md. */
const CONFLICTS = {
  tcpct: ['ttcp', 'fastOpen', 'aggregate', 'rfc1072Echo', 'echoCookie'],
  ttcp: ['fastOpen', 'inner-space', 'extended-segments', 'long-options'],
  fastOpen: ['long-options'],
};
const clash = (one, other) => CONFLICTS[one]?.includes(other) || CONFLICTS[other]?.includes(one);

const schemesOf = (settings) => [settings.optionSpace ?? []].flat();

function drawTheme(dice) {
  return {
    features: dice.shuffled([
      ...dice.shuffled(SCHEMES).slice(0, dice.pick(0, 1, 1, 1, 1, 2, 2, 3, 5)),
      ...dice.shuffled(EXTRAS).slice(0, dice.pick(0, 0, 1, 1, 2, 3)),
    ]),
    // Ends that give one bit different meanings are misconfigured.
    aggregate: dice.often(true, { bits: BITS }),
  };
}

function drawFeatures(dice, theme, connects) {
  if (dice.chance(0.06)) return [];
  const stray = [...SCHEMES, ...EXTRAS].filter((name) => !theme.features.includes(name) && dice.chance(0.05));
  const all = [...theme.features.filter(() => dice.chance(0.93)), ...stray];
  const kept = [];
  for (const name of dice.chance(0.4) ? dice.shuffled(all) : all)
    if (!connects || !kept.some((other) => clash(name, other))) kept.push(name);
  return kept;
}

function drawTcpct(dice, connects) {
  const tcpct = {
    cookieSize: dice.pick(8, 8, 10, 12, 14, 16, 16, 16, 0),
    timestamps64: dice.chance(0.4),
    cookieless: dice.chance(0.15),
    sendCookie: dice.chance(0.95),
  };
  const rapidRestart = dice.chance(0.3);
  if (connects)
    return dice.chance(0.4) ? { ...tcpct, synDataLimit: dice.pick(20, 496), rapidRestart } : tcpct;
  tcpct.requireCookie = dice.chance(0.04);
  // With no reply from `respond`, the connection comes as a socket.
  return dice.chance(0.3) ? { ...tcpct, respond: () => undefined, rapidRestart } : tcpct;
}

const FEATURES = {
  edo: (dice) => ({ edo: { segmentLength: dice.chance(0.85) } }),
  'long-options': (dice) => ({ longOptions: dice.pick({}, {}, { slo: false }, { lo: false }) }),
  'extended-segments': (dice) => ({ extendedSegments: dice.often({}, { ask: true }, { ask: false }) }),
  'inner-space': (dice) => ({
    innerSpace: {
      handshake: dice.pick('dual', 'dual', 'explicit', 'single'),
      prefer: dice.pick('space', 'latency'),
      dpiTraversal: dice.chance(0.4),
    },
  }),
  tcpct: (dice, connects) => ({ tcpct: drawTcpct(dice, connects), timestamps: true }),
  aggregate: (_dice, _dials, { aggregate }) => ({ aggregate }),
  echo: (dice) => ({ echo: dice.often(true, { ask: false }) }),
  echoCookie: () => ({ echoCookie: true }),
  userTimeoutOption: () => ({ userTimeoutOption: true }),
  rfc1072Echo: () => ({ rfc1072Echo: true }),
  fastOpen: (dice, connects) => ({ fastOpen: connects || dice.often(true, { rotation: 30_000 }) }),
  ttcp: (dice, connects) => ({ ttcp: connects || dice.chance(0.15) || { trust: EVERYONE } }),
};

/** Settings for `connect` if `connects`, or else for `createServer`. `synOptions` holds only their lengths. */
function drawSettings(dice, theme, connects) {
  const features = drawFeatures(dice, theme, connects);
  const settings = {
    timestamps: dice.chance(0.8),
    sack: dice.chance(0.8),
    windowScale: dice.chance(0.8),
    noDelay: dice.chance(0.5),
    congestionControl: dice.pick('cubic', 'reno', 'bbr'),
    allowHalfOpen: dice.chance(0.85),
    keepAlive: dice.chance(0.5),
    keepAliveInitialDelay: 300_000,
  };
  if (dice.chance(0.15)) settings.highWaterMark = dice.pick(1, 100, 2000);
  if (dice.aside.chance(0.6)) settings.ecn = dice.aside.chance(0.85);
  if (dice.chance(0.05)) settings.userTimeout = 400_000;
  if (!connects) settings.synCookies = dice.pick('auto', 'auto', 'never', 'always');
  const schemes = features.filter((name) => SCHEMES.includes(name));
  if (schemes.length > 0) settings.optionSpace = schemes.length > 1 ? schemes : schemes[0];
  for (const name of features) Object.assign(settings, FEATURES[name](dice, connects, theme));
  if (schemes.length > 0 && settings.longOptions?.lo !== false && dice.chance(0.06))
    settings.requireOptionSpace = true;
  if (dice.chance(0.25))
    settings.synOptions = dice.list(dice.often(1, 2, 5), () =>
      dice.often(dice.integer(0, 12), dice.integer(0, 251)),
    );
  return settings;
}

/** The same with one thing less, for when a SYN has no room for it all. */
function withLess(settings) {
  const { synOptions, ...rest } = settings;
  if (synOptions) return synOptions.length > 1 ? { ...rest, synOptions: synOptions.slice(1) } : rest;
  const extra = EXTRAS.find((name) => name in rest);
  if (extra) {
    delete rest[extra];
    return rest;
  }
  const schemes = schemesOf(rest);
  if (schemes.length < 2) return undefined;
  delete rest[SCHEME_SETTINGS[SCHEMES.indexOf(schemes.at(-1))]];
  if (rest.longOptions?.lo === false) delete rest.requireOptionSpace;
  return { ...rest, optionSpace: schemes.slice(0, -1) };
}

const BARE_KINDS = Object.fromEntries(
  'edo lo slo aggregated echo echoReply echoCookie modeSwitch inSpaceO inSpaceU tcpctCookie tcpctTimestamps precedingOptions'
    .split(' ')
    .map((name, index) => [name, { kind: 200 + index }]),
);

function drawStack(dice, v6) {
  return {
    fastPath: dice.chance(0.6),
    mtu: dice.chance(0.85) ? 1500 : dice.pick(v6 ? 1280 : 576, 1280, 9000),
    limits: {
      receiveBufferBytes: dice.often(1 << 20, 2048, 2048, 4096, 10_000, 70_000),
      sendBufferBytes: dice.often(1 << 20, 2048, 2048, 4096, 50_000),
    },
  };
}

module.exports = { BARE_KINDS, EVERYONE, clash, drawSettings, drawStack, drawTheme, schemesOf, withLess };
