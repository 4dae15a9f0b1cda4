// This folder holds what every part of the protocol may use: times, limits, counters, secrets, the memory of peers,
// and the Timestamps option. Nothing here knows of connections. Start with `Services`, which gathers most of them.
import type { Engine } from '../../engine/engine';
import type { TurnClock } from './clock';
import type { Counters } from './counters';
import type { Limits } from './limits';
import type { PeerCache } from './peer-cache';
import type { Secrets } from './secrets';

/** What the connections of one stack share. A part that needs less takes a `Pick` of it. */
export interface Services extends TurnClock {
  /** The interface to C++, which queues segments and lends the memory that holds data to be sent. */
  readonly engine: Engine;
  readonly limits: Limits;
  readonly counters: Counters;
  readonly secrets: Secrets;
  readonly peers: PeerCache;
}
