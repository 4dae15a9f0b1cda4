import type { LossDetector } from './loss-detector';
import { LossProbe } from './loss-probe';
import { NewReno } from './new-reno';
import { Rack } from './rack';
import type { RttEstimator } from './rtt';
import { Scoreboard } from './scoreboard';

const FREE_WHEN_IDLE_FOR = 5000;

/** All the state that tracks sent segments. An idle connection frees it to save memory. */
export class Flight {
  readonly detector: LossDetector;
  readonly probe: LossProbe | undefined;

  /** `activeAt` is when something was last sent. */
  constructor(
    rtt: RttEstimator,
    sack: boolean,
    public activeAt: number,
    readonly scoreboard = new Scoreboard(),
  ) {
    this.detector = sack ? new Rack(this.scoreboard, rtt) : new NewReno(this.scoreboard);
    this.probe = sack ? new LossProbe() : undefined;
  }

  get freeAt(): number {
    return this.activeAt + FREE_WHEN_IDLE_FOR;
  }
}
