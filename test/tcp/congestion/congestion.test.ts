import { Cubic } from '../../../lib/tcp/congestion/cubic';
import { Reno } from '../../../lib/tcp/congestion/reno';

/** Acknowledges whole windows, ten ACKs to a round trip. */
function driver(control) {
  let now = 0;
  let ack = 0;
  return (rounds, rtt, limited = true) => {
    for (let round = 0; round < rounds; round++) {
      const segments = control.cwnd / 10;
      for (let count = 0; count < 10; count++) {
        now += rtt / 10;
        ack++;
        control.onDelivered({ segments, ack, sndNxt: ack + 9, sample: rtt, srtt: rtt, limited, now });
      }
    }
    return control.cwnd;
  };
}

function afterLossAt(cwnd, control = new Cubic()) {
  control.cwnd = cwnd;
  control.onLoss(cwnd);
  control.cwnd = control.ssthresh;
  return control;
}

test('Reno adds one segment a round trip', () => {
  expect(driver(afterLossAt(200, new Reno()))(20, 100)).toBeCloseTo(120, 0);
});

describe('CUBIC', () => {
  test('follows W(t) = 0.4 (t - K)^3 + Wmax', () => {
    const run = driver(afterLossAt(1000));
    const k = Math.cbrt(300 / 0.4);
    for (let t = 2; t <= 16; t += 2)
      expect(Math.abs(run(20, 100) - (0.4 * (t - k) ** 3 + 1000))).toBeLessThan(5);
  });

  test('keeps up with Reno on a short path: 0.53 a round trip, then 1', () => {
    const run = driver(afterLossAt(100));
    expect(run(34, 1)).toBeCloseTo(70 + 34 * (0.9 / 1.7), 0);
    const passed = run(30, 1);
    expect(run(20, 1) - passed).toBeCloseTo(20, 0);
  });

  test('aims lower after a second loss below the first', () => {
    const control = afterLossAt(900, afterLossAt(1000));
    const k = Math.cbrt((900 * 0.85 - 630) / 0.4);
    expect(driver(control)(Math.round(10 * k), 100)).toBeCloseTo(900 * 0.85, -1);
  });

  test('does not count time when the application held it back', () => {
    const [steady, paused] = [driver(afterLossAt(1000)), driver(afterLossAt(1000))];
    paused(10, 100);
    paused(500, 100, false);
    expect(paused(10, 100)).toBeCloseTo(steady(20, 100), 0);
  });
});

describe('HyStart++', () => {
  test('a rise in RTT slows growth to a quarter, and ends slow start five rounds later', () => {
    const control = new Cubic();
    const run = driver(control);
    expect(run(3, 100)).toBeCloseTo(80);
    const before = run(1, 113);
    expect(run(1, 113) / before).toBeCloseTo(1.25);
    run(3, 113);
    expect(control.ssthresh).toBe(Infinity);
    run(1, 113);
    expect(control.ssthresh).toBeLessThan(Infinity);
  });

  test('a rise below an eighth changes nothing, and one that passes resumes slow start', () => {
    const run = driver(new Cubic());
    run(3, 100);
    expect(run(2, 112)).toBeCloseTo(320);
    run(1, 140);
    const resumed = run(1, 100);
    expect(run(1, 100) / resumed).toBeCloseTo(2);
  });
});
