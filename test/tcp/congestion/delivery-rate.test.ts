import { DeliveryRateSampler } from '../../../lib/tcp/congestion/delivery-rate';
import { BbrPacer } from '../../../lib/tcp/recovery/bbr-pacer';

describe('delivery rate samples', () => {
  let sampler: DeliveryRateSampler;
  beforeEach(() => {
    sampler = new DeliveryRateSampler();
  });
  const ack = (now, ...packets) => {
    for (const packet of packets) sampler.onDelivered(packet, 10);
    return { ...sampler.generateRateSample(0, 50, now) };
  };

  test('the most recently sent packet gives the sample, in whatever order an ACK covers them', () => {
    const first = sampler.onPacketSent(10, 0, false, 1000);
    const second = sampler.onPacketSent(10, 10, false, 1030);
    expect(ack(1100, second, first)).toMatchObject({ deliveryRate: 0.2, rtt: 70, txInFlight: 20 });
  });

  test('compressed ACKs give no more than the rate of sending', () => {
    const first = sampler.onPacketSent(10, 0, false, 0);
    const second = sampler.onPacketSent(10, 10, false, 100);
    ack(190, first);
    const third = sampler.onPacketSent(10, 10, false, 200);
    expect(ack(250, second, third).deliveryRate).toBe(20 / 200);
  });

  test('an ACK too soon after a retransmission gives neither a rate nor an RTT', () => {
    const packet = sampler.onPacketSent(10, 0, true, 0);
    expect(ack(5, packet)).toMatchObject({ deliveryRate: 0, rtt: Infinity, newlyAcked: 10 });
  });

  test('packets are application-limited until one that was sent after the gap is delivered', () => {
    const before = sampler.onPacketSent(10, 0, false, 0);
    sampler.markAppLimited(10);
    expect(ack(50, before).isAppLimited).toBe(false);
    expect(ack(100, sampler.onPacketSent(10, 0, false, 50)).isAppLimited).toBe(true);
    expect(ack(150, sampler.onPacketSent(10, 0, false, 100)).isAppLimited).toBe(false);
  });

  test('a segment that a duplicate ACK stood for is not counted again', () => {
    const packet = sampler.onPacketSent(10, 0, false, 0);
    expect(sampler.generateRateSample(3, 50, 50)).toBeUndefined();
    sampler.onDelivered(packet, 10);
    expect(sampler.generateRateSample(-3, 50, 100)).toMatchObject({ newlyAcked: 7, delivered: 10 });
  });
});

describe('pacing', () => {
  test.each([
    [0.1, 2],
    [8.6, 8],
    [860, 45],
  ])('timers that ring late keep a rate of %d segments a millisecond, in quanta of %d', (rate, quantum) => {
    const pacer = new BbrPacer();
    let sent = 0;
    for (let now = 0; now < 10_000; now += Math.ceil(pacer.nextSendTime - now) + 0.7) {
      const segments = pacer.allowance(rate, quantum, true, now);
      pacer.spend(segments);
      sent += segments;
    }
    expect(sent / 10_000 / rate).toBeCloseTo(1, 2);
    expect(sent % quantum).toBe(0);
  });

  test('a pause earns one quantum, and a timer that is very late earns two milliseconds more', () => {
    const pacer = new BbrPacer();
    pacer.spend(pacer.allowance(100, 40, false, 0));
    expect(pacer.allowance(100, 40, false, 0.3)).toBe(0);
    expect(pacer.allowance(100, 40, false, 500)).toBe(40);
    expect(pacer.allowance(100, 40, true, 1000)).toBe(240);
  });
});
