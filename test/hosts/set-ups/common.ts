// What the set-ups share.
import { inBothFamilies } from '../world';

/** How long to wait for what should never happen. */
export const SILENCE = 700;
export const FAR = { v4: '10.88.0.1', v6: 'fd88::1' };

export const bothWays = (us, them, host, peer) =>
  inBothFamilies(async (family) => {
    // The peer goes first, so that our SYN finds its neighbour known, as it does on a host that has been running.
    const results = [await them.talk({ host: host[family] }), await us.talk({ host: peer[family] })];
    return results[0] === results[1] ? results[0] : results;
  });

/** A set-up in which, after `prepare`, the two ends of one veth pair must simply talk. */
export const talksAfter = (name, prepare, options = {}) => ({
  name,
  expected: 'ok',
  async run(world) {
    const { host, peer } = await world.pair();
    prepare(host, peer);
    const { us, them } = await world.programs(host, peer, options);
    return bothWays(us, them, host, peer);
  },
});
