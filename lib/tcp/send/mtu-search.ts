// The search upward for the path MTU, by probes (RFC 4821 7). It runs only while a black hole has left the connection
// with a guess. A probe is an ordinary segment of new data that is larger than the rest, so a lost one is repaired as
// any other loss is. Sizes here are those of `PathMss`, and count a segment's options and data.
import type { CongestionControl } from '../congestion/congestion-control';
import { DUP_THRESH } from '../recovery/loss-detector';
import { MtuProbe } from '../recovery/mtu-probe';
import type { Recovery } from '../recovery/recovery';
import type { RttEstimator } from '../recovery/rtt';
import type { Span } from '../recovery/scoreboard';
import { plan } from './plan';

/** The MTUs of common links and tunnels, which are tried before any others (7.3). */
const COMMON_MTUS = [
  576, 1006, 1280, 1360, 1380, 1400, 1420, 1440, 1450, 1460, 1476, 1480, 1492, 1500, 4352, 9000,
];
/** On a short path, the interval of 7.6.2 would be next to nothing. */
const LEAST_INTERVAL = 1000;
/** By 7.6.3, a probe that cost a timeout is followed by a longer interval. */
const TIMEOUT_FACTOR = 5;
/**
 * This many inconclusive probes in a row count as a failure. Behind a short queue, the repair of each lost probe can
 * itself cause a loss, and 7.6.4 would have the same size tried for ever.
 */
const MOST_INCONCLUSIVE = 3;

/** What a search needs of `PathMss`. `mss` is both eff_pmtu and search_low. */
interface SearchedPath {
  readonly mss: number;
  readonly known: number;
  raise(mss: number): void;
  endSearch(now: number): void;
}

/** What it needs of `Sender`. */
interface Prober {
  readonly sndUna: number;
  readonly recovery: Recovery | undefined;
  readonly congestion: CongestionControl;
  readonly rtt: RttEstimator;
}

export class MtuSearch {
  /** The largest size that no probe has ruled out. With what ICMP allows, it gives search_high. */
  private ceiling = Infinity;
  private probe: MtuProbe | undefined = undefined;
  private probeAt = -Infinity;
  private inconclusive = 0;

  constructor(
    private readonly path: SearchedPath,
    private readonly headerBytes: number,
  ) {}

  /**
   * Makes `plan` that of a probe and returns true, if the preconditions of 7.4 hold. `usable` is the room in the peer's
   * window.
   */
  planProbe({ recovery, congestion }: Prober, usable: number, hasSack: boolean, now: number): boolean {
    if (this.probe || now < this.probeAt || !recovery?.isClear || plan.preceding) return false;
    const payload = this.nextSize - plan.optionBytes;
    // Enough must follow the probe for its loss to be found without a timeout. For RACK, one segment is enough.
    const needed = payload + (hasSack ? 1 : DUP_THRESH) * plan.segmentSize;
    const room = Math.min(plan.stretch, usable, Math.floor(congestion.cwnd) * plan.segmentSize);
    if (payload <= plan.segmentSize || needed > room) return false;
    plan.segmentSize = payload;
    return true;
  }

  /** Call as soon as the planned probe is on the scoreboard. */
  onProbeSent(recovery: Recovery): void {
    const span = recovery.scoreboard.inFlightSpans.newest as Span;
    this.probe = new MtuProbe(span, plan.optionBytes + span.end - span.start);
    recovery.mtuProbe = this.probe;
  }

  /** Acts on the result of the probe, if that is now known (7.6), and ends a search that has converged. */
  update({ sndUna, recovery, congestion, rtt }: Prober, now: number): void {
    const { path, probe } = this;
    const result = probe?.resultAt(sndUna);
    if (probe && result) {
      this.probe = undefined;
      if (recovery) recovery.mtuProbe = undefined;
      this.inconclusive = result === 'inconclusive' ? (this.inconclusive + 1) % MOST_INCONCLUSIVE : 0;
      if (result === 'success') {
        const before = path.mss;
        path.raise(probe.size);
        // The window counts segments, and section 4 forbids it to grow in bytes because they have.
        congestion.restart(Math.max(1, (congestion.cwnd * before) / path.mss));
      } else {
        if (this.inconclusive === 0) this.ceiling = probe.size - 1;
        // Losses that congestion control ignores must be rarer than those that it would cause itself (7.6.2).
        const interval = Math.max(LEAST_INTERVAL, congestion.cwnd * rtt.srtt);
        this.probeAt = now + interval * (result === 'timeoutFailure' ? TIMEOUT_FACTOR : 1);
      }
    }
    if (!this.probe && path.mss >= Math.min(this.ceiling, path.known)) path.endSearch(now);
  }

  private get nextSize(): number {
    const { ceiling, headerBytes } = this;
    const { mss, known } = this.path;
    // An outage looks like a black hole and is more common, so the first probe is of the full size.
    if (ceiling >= known) return known;
    const sizes = COMMON_MTUS.map((mtu) => mtu - headerBytes);
    const common = sizes.filter((size) => size > mss && size <= ceiling);
    if (common.length > 0) return common[(common.length - 1) >> 1];
    // If a common size is the path's own, one byte more proves that with a single loss.
    return sizes.includes(mss) ? mss + 1 : Math.ceil((mss + ceiling) / 2);
  }
}
