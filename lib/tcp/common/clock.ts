/** The protocol reads no clock of its own. It is told the time once in each phase of a turn of the event loop. */
export interface TurnClock {
  readonly now: number;
}
