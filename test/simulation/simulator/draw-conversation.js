// A conversation: two stacks, a path, and one or more rounds, each a connection with a script for either end.
const { drawPath } = require('./draw-path');
const { BARE_KINDS, drawSettings, drawStack, drawTheme } = require('./draw-settings');
const { sign } = require('./draw-signature');

/** A count of option bytes, or a share of the room that the socket reports at the time. */
function drawSize(dice) {
  const kind = dice.weighted({ small: 5, any: 2, share: 4, full: 1 });
  if (kind === 'small') return { bytes: dice.integer(2, 12) };
  if (kind === 'any') return { bytes: dice.skewed(2, 1500) };
  return { share: kind === 'full' ? 1 : dice.integer(1, 999) / 1000 };
}

const STEPS = {
  write: (dice) => ({
    bytes: dice.chance(0.5) ? dice.pick(0, 1, 2, 4, 7, 100, 536, 1440, 1448, 2880) : dice.skewed(1, 70_000),
    zeros: dice.chance(0.3),
  }),
  bulk: (dice) => ({ bytes: dice.integer(3000, 70_000), zeros: dice.chance(0.3) }),
  option: (dice) => ({ ...drawSize(dice), bare: dice.chance(0.3) }),
  // Neighbouring totals of option bytes, each before a short write.
  sweep: (dice) => ({
    share: dice.integer(0, 999) / 1000,
    count: dice.integer(4, 16),
    stride: dice.pick(1, 4, 4),
  }),
  segmentOptions: (dice) => (dice.chance(0.2) ? { bytes: 0 } : drawSize(dice)),
  echo: (dice) => ({ bytes: dice.often(dice.integer(1, 26), dice.integer(1, 251)) }),
  leave: () => ({}),
  pause: (dice) => ({ lasts: dice.skewed(0, 5000) }),
  wait: (dice) => ({ lasts: dice.integer(0, 300) }),
  // The steps after it run inside the handler, if the event comes in time.
  on: (dice) => ({
    event: dice.pick(
      'read',
      'read',
      'option',
      'option',
      'end',
      'drain',
      'echoReply',
      'modeSwitch',
      'written',
    ),
    patience: dice.pick(50, 400, 2000),
  }),
};
const WEIGHTS = {
  write: 20,
  bulk: 1,
  option: 12,
  sweep: 1,
  segmentOptions: 3,
  echo: 2,
  leave: 1,
  pause: 3,
  wait: 5,
  on: 6,
};

function drawScript(dice, connects) {
  const step = (act) => ({ act, ...STEPS[act](dice) });
  const steps = dice.list(dice.pick(dice.integer(0, 3), dice.integer(0, 20)), () =>
    step(dice.weighted(WEIGHTS)),
  );
  if (connects && dice.chance(0.6)) {
    // What comes before 'connect' is mostly a request, since long options would often only be refused.
    steps.unshift({ act: 'on', event: 'connect' });
    if (dice.chance(0.5)) steps.unshift(step('write'));
  }
  return {
    reads: dice.pick(
      'data',
      'data',
      'late',
      'pause',
      'readable',
      'sized',
      'iterate',
      'pipe',
      connects ? 'onread' : 'data',
    ),
    readSize: dice.skewed(16, 5000),
    readDelay: dice.pick(0, 1, 30, 300),
    steps,
    finish: dice.weighted({ end: 14, destroy: 2, resetAndDestroy: 3, destroySoon: 1 }),
  };
}

function drawRound(dice, client, isSimultaneous) {
  const round = {
    client,
    gap: dice.pick(0, 0, 1, 400, 3000, 70_000, 200_000),
    near: drawScript(dice, true),
    far: drawScript(dice, isSimultaneous),
  };
  // Only one end may wait for the other without limit.
  if (dice.chance(0.3)) {
    const { steps } = dice.pick(round.far, round.far, round.near);
    steps.splice(dice.integer(0, steps.length), 0, { act: 'on', event: 'end' });
  }
  return round;
}

function drawConversation(dice) {
  const v6 = dice.chance(0.3);
  const isSimultaneous = dice.chance(0.12);
  const theme = drawTheme(dice);
  const client = drawSettings(dice, theme, true);
  const server = isSimultaneous && dice.chance(0.4) ? client : drawSettings(dice, theme, isSimultaneous);
  const rounds = dice.list(isSimultaneous ? 1 : dice.pick(1, 1, 2, 2, 3), (index) =>
    drawRound(
      dice,
      index > 0 && dice.chance(0.15) ? drawSettings(dice, theme, true) : client,
      isSimultaneous,
    ),
  );
  const clients = rounds.map((round) => round.client);
  const codepoints = dice.chance(0.2) ? BARE_KINDS : undefined;
  const scenario = {
    v6,
    isSimultaneous,
    /** In a simultaneous open, how much later the second end connects, as a share of the delay. */
    lag: dice.pick(0, 0.5),
    reusesPort: isSimultaneous || dice.chance(0.35),
    stacks: {
      client: { ...drawStack(dice, v6), codepoints },
      server: { ...drawStack(dice, v6), codepoints },
    },
    server,
    rounds,
    path: drawPath(dice, { v6, rounds: rounds.length, clients, server, isSimultaneous }),
  };
  if (dice.chance(0.07)) sign(dice, scenario);
  const { weather, boxes } = scenario.path;
  return { ...scenario, isDecoded: weather === 'clean' && boxes.length === 0 };
}

module.exports = { drawConversation };
