// Generated paths, settings and conversations.
import fc from 'fast-check';
import * as testing from '../../lib/testing';

const often = (usual, rare) =>
  fc.oneof({ arbitrary: fc.constant(usual), weight: 2 }, { arbitrary: rare, weight: 1 });
const sometimes = (value) => often(undefined, fc.constant(value));
const chance = (percent) =>
  often(
    0,
    fc.integer({ min: 1, max: percent }).map((value) => value / 100),
  );

export const BOXES = {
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
export const HARMLESS_BOXES = ['nat', 'shift', 'dropSynData'];
const ALL_BOXES = Object.keys(BOXES);
const ALL_SCHEMES = ['edo', 'long-options', 'extended-segments', 'inner-space', 'tcpct'];

const boxesOf = (names, maxLength = 2) => often([], fc.shuffledSubarray(names, { minLength: 1, maxLength }));
/** Merging and then cutting anew can restore any length, so no length field catches it. See docs/edo.md. */
const isDetectable = (boxes) => !(boxes.includes('split') && boxes.some((name) => name.startsWith('merge')));
const edoBoxes = boxesOf(ALL_BOXES).filter(isDetectable);
/** The paths on which the other drafts are safe by design. docs/choosing.md has the rest. */
const gentleBoxes = (...more) => boxesOf([...HARMLESS_BOXES, 'strip', 'reflect', ...more]);

const TRUST = { trust: ['0.0.0.0/0', '::/0'] };
const echoes = { echo: sometimes(true), echoCookie: sometimes(true) };
const anyExtras = fc.oneof(
  fc.record({ ...echoes, aggregate: sometimes(true) }),
  fc.record({ rfc1072Echo: sometimes(true), aggregate: sometimes(true), echo: sometimes(true) }),
);
const early = (...choices) => often({}, fc.constantFrom(...choices));
const FAST_OPEN = { fastOpen: true };

/** What both ends have, and the boxes that it must withstand. `parts` are merged. */
const family = (name, boxes, ...parts) =>
  fc.record({
    name: fc.constant(name),
    boxes,
    shared: fc.tuple(...parts).map((each) => Object.assign({}, ...each)),
  });
const scheme = (optionSpace, more = {}) => fc.record({ optionSpace: fc.constant(optionSpace), ...more });

const families = fc.oneof(
  family('edo', edoBoxes, scheme('edo')),
  family('edo', edoBoxes, scheme('edo'), anyExtras, early(FAST_OPEN, { ttcp: TRUST })),
  family('plain', boxesOf(ALL_BOXES), anyExtras),
  family(
    'early',
    boxesOf(ALL_BOXES),
    fc.constantFrom(FAST_OPEN, { ttcp: TRUST }),
    often({}, scheme('edo')),
  ).filter(({ boxes, shared }) => !shared.optionSpace || isDetectable(boxes)),
  family(
    'long-options',
    gentleBoxes('stripAfterSyn'),
    scheme('long-options', { longOptions: sometimes({ slo: false }) }),
    fc.record(echoes),
  ),
  family(
    'extended-segments',
    gentleBoxes('stripAfterSyn'),
    scheme('extended-segments', { extendedSegments: sometimes({ ask: true }) }),
    anyExtras,
    early(FAST_OPEN),
  ),
  {
    weight: 2,
    arbitrary: family(
      'inner-space',
      boxesOf(ALL_BOXES, 4),
      scheme('inner-space', {
        innerSpace: fc.record({
          handshake: fc.constantFrom('dual', 'dual', 'explicit', 'single'),
          prefer: fc.constantFrom('space', 'latency'),
          dpiTraversal: fc.boolean(),
        }),
      }),
      fc.record({ echo: sometimes(true), aggregate: sometimes(true) }),
      early(FAST_OPEN),
    ),
  },
  family(
    'tcpct',
    gentleBoxes(),
    scheme('tcpct', {
      timestamps: fc.constant(true),
      echo: sometimes(true),
      tcpct: fc.record({
        cookieSize: fc.constantFrom(8, 16),
        timestamps64: fc.boolean(),
        cookieless: sometimes(true),
        synDataLimit: fc.constantFrom(0, 496),
      }),
    }),
    // Nothing tells a reflected Cookie-less option from the peer's own.
  ).filter(({ boxes, shared }) => !(shared.tcpct.cookieless && boxes.includes('reflect'))),
  family(
    'list',
    gentleBoxes(),
    fc.record({
      optionSpace: fc.shuffledSubarray(ALL_SCHEMES, { minLength: 2 }),
      timestamps: fc.constant(true),
    }),
  ),
);

const step = fc.oneof(
  { weight: 6, arbitrary: fc.record({ write: fc.constantFrom(0, 1, 2, 4, 7, 100, 536, 1440, 1448, 2880) }) },
  { weight: 6, arbitrary: fc.record({ write: fc.integer({ min: 1, max: 70_000 }), zeros: fc.boolean() }) },
  { weight: 6, arbitrary: fc.record({ option: fc.integer({ min: 0, max: 251 }) }) },
  { weight: 2, arbitrary: fc.record({ segmentOption: fc.integer({ min: -20, max: 100 }) }) },
  { weight: 2, arbitrary: fc.record({ wait: fc.integer({ min: 0, max: 300 }) }) },
  { weight: 2, arbitrary: fc.record({ pause: fc.integer({ min: 0, max: 5000 }) }) },
  { weight: 1, arbitrary: fc.record({ echo: fc.integer({ min: 1, max: 251 }) }) },
  { weight: 1, arbitrary: fc.record({ leave: fc.boolean() }) },
);

const side = fc.record({
  steps: fc.oneof(fc.array(step, { maxLength: 30, size: 'max' }), fc.array(step, { maxLength: 3 })),
  finish: fc.constantFrom('end', 'end', 'end', 'end', 'end', 'end', 'destroy', 'resetAndDestroy'),
  isLegacy: fc.integer({ min: 0, max: 7 }).map((value) => value === 7),
  synOptionBytes: often(0, fc.constantFrom(1, 12, 200)),
  stack: fc.record({
    fastPath: fc.boolean(),
    limits: fc.record({
      receiveBufferBytes: often(1 << 20, fc.constantFrom(2048, 10_000, 70_000)),
      sendBufferBytes: often(1 << 20, fc.constantFrom(2048, 50_000)),
    }),
  }),
  settings: fc.record({
    timestamps: often(true, fc.boolean()),
    sack: often(true, fc.boolean()),
    windowScale: often(true, fc.boolean()),
    noDelay: fc.boolean(),
    congestionControl: fc.constantFrom('cubic', 'reno'),
  }),
});

export const path = fc.record({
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
});

const BARE_KINDS = Object.fromEntries(
  'edo lo slo aggregated echo echoReply echoCookie modeSwitch inSpaceO inSpaceU tcpctCookie tcpctTimestamps'
    .split(' ')
    .map((name, index) => [name, { kind: 200 + index }]),
);

export const scenario = fc.record({
  family: families,
  v6: fc.boolean(),
  codepoints: sometimes(BARE_KINDS),
  synCookies: often('auto', fc.constant('always')),
  /** Whether an earlier connection has filled the caches. */
  isWarm: fc.boolean(),
  path,
  client: side,
  server: side,
});
