// What the path does: its conditions, its middleboxes, and mishaps that strike chosen segments.
const { schemesOf } = require('./draw-settings');

/** For each name, a middlebox from the exports of `widetcp/testing`. */
const BOXES = {
  nat: (testing, v6) => testing.translateAddresses(v6 ? '2001:db8::99' : '203.0.113.9'),
  shift: (testing) => testing.shiftSequenceNumbers(0x7fff0000),
  strip: (testing) => testing.stripOptions(),
  stripAfterSyn: (testing) => testing.stripOptions('afterSyn'),
  stripAnswers: (testing) => testing.stripOptions('afterSyn', 'toClient'),
  stripLater: (testing) => testing.stripOptions(120),
  reflect: (testing) => testing.reflectOptions(),
  split: (testing) => testing.splitSegments(500),
  merge: (testing) => testing.mergeSegments(),
  mergeAnswers: (testing) => {
    const merge = testing.mergeSegments();
    return (packet, hop) => (hop.direction === 'toClient' ? merge(packet, hop) : hop.forward(packet));
  },
  dropSynData: (testing) => testing.dropSynData(),
};
const HARMLESS_BOXES = ['nat', 'shift', 'dropSynData'];
const GENTLE_BOXES = [...HARMLESS_BOXES, 'strip', 'reflect'];
const merges = (box) => box.startsWith('merge');

/** Whether a scheme is safe by design from `box`, added to `boxes`. docs/choosing.md has the rest. */
const WITHSTANDS = {
  // Merging and then cutting anew can restore any length, so no length field catches it. See docs/edo.md.
  edo: (box, boxes, { edo }) =>
    !(box === 'split' && (!edo.segmentLength || boxes.some(merges))) &&
    !(merges(box) && (!edo.segmentLength || boxes.includes('split'))),
  'long-options': (box) => [...GENTLE_BOXES, 'stripAfterSyn'].includes(box),
  'extended-segments': (box) => [...GENTLE_BOXES, 'stripAfterSyn'].includes(box),
  'inner-space': () => true,
  tcpct: (box) => GENTLE_BOXES.includes(box),
};

/** Nothing tells a reflected Cookie-less option or SLO-OK from the peer's own. */
const believesReflection = ({ tcpct, longOptions }) => tcpct?.cookieless || longOptions?.lo === false;

function drawBoxes(dice, clients, server, isSimultaneous) {
  const ends = [...clients, server];
  const mayBeAgreed = (scheme) =>
    [clients.flatMap(schemesOf), schemesOf(server)].every((own) => own.includes(scheme));
  const boxes = [];
  for (const box of dice.shuffled(Object.keys(BOXES)).slice(0, dice.pick(1, 1, 2, 2, 3, 4))) {
    if (isSimultaneous && (box === 'nat' || box === 'reflect')) continue;
    if (box === 'reflect' && clients.some(believesReflection)) continue;
    const isSafe = (settings) =>
      schemesOf(settings).every((scheme) => !mayBeAgreed(scheme) || WITHSTANDS[scheme](box, boxes, settings));
    if (ends.every(isSafe)) boxes.push(box);
  }
  return boxes;
}

/** A mishap strikes the `nth` segment of a `kind`, counting both directions from the start of a round. */
function drawTarget(dice, rounds) {
  const kind = dice.weighted({ any: 10, syn: 2, fin: 2, reset: 2, data: 2 });
  const nth =
    kind === 'any'
      ? dice.often(dice.integer(0, 9), dice.skewed(0, 100))
      : dice.skewed(0, kind === 'data' ? 20 : 3);
  return { round: dice.integer(0, rounds - 1), kind, nth };
}

const MISHAPS = {
  lose: () => ({}),
  repeat: (dice, delay) => ({ after: dice.pick(0, delay, 3 * delay, 10 * delay, 1500, 20_000) }),
  delay: (dice, delay) => ({ after: dice.pick(delay / 2, 3 * delay, 250, 1200, 5000) }),
  outage: (dice) => ({
    lasts: dice.pick(500, 5000, 20_000, 100_000, 400_000, 2_000_000),
    directions: dice.pick(['toServer'], ['toClient'], ['toServer', 'toClient']),
  }),
  lowerMtu: (dice, _delay, v6) => ({
    mtu: v6 ? dice.pick(1280, 1400) : dice.pick(576, 1006, 1280, 1400),
    icmp: dice.chance(0.3),
  }),
};

function drawRoughness(dice) {
  const share = (percent) => (dice.chance(0.5) ? dice.integer(1, percent) / 100 : 0);
  return {
    queue: dice.pick(Infinity, 100_000, 8000),
    loss: share(10),
    burst: dice.pick(1, 1, 3),
    duplicate: share(10),
    reorder: share(20),
    corrupt: share(5),
    mtu: dice.often(1500, 1280, 1400),
    icmp: dice.chance(0.7),
  };
}

function drawPath(dice, { v6, rounds, clients, server, isSimultaneous }) {
  const weather = dice.weighted({ clean: 3, one: 6, few: 3, rough: 4, outage: 2, lowerMtu: 2 });
  const delay = dice.pick(0.05, 1, 20, 150);
  const conditions = { delay, rate: dice.pick(Infinity, 1e8, 2e6), batchInterval: dice.pick(0, 1) };
  if (dice.aside.chance(0.5)) conditions.mark = dice.aside.pick(0.02, 0.1, 0.3);
  const mishap = (act) => ({ act, ...drawTarget(dice, rounds), ...MISHAPS[act](dice, delay, v6) });
  const slips = { one: 1, few: dice.integer(2, 4), clean: 0 }[weather] ?? dice.often(0, 1);
  const mishaps = dice.list(slips, () => mishap(dice.pick('lose', 'lose', 'repeat', 'delay')));
  if (weather in MISHAPS) mishaps.push(mishap(weather));
  return {
    weather,
    conditions: weather === 'rough' ? { ...conditions, ...drawRoughness(dice) } : conditions,
    mishaps,
    lostResets: ['clean', 'one'].includes(weather) || dice.chance(0.8) ? 0 : dice.pick(1, 2, 3),
    boxes: dice.chance(0.3) ? drawBoxes(dice, clients, server, isSimultaneous) : [],
  };
}

module.exports = { BOXES, HARMLESS_BOXES, drawPath };
