// This folder is `widetcp/testing`, a simulated network for repeatable tests. Start with `Network`, which joins stacks
// on a `VirtualClock`. Each packet passes through the middleboxes, and then through the `Lane` for its direction, which
// delays, drops or damages it.
export { decodePacket, encodePacket, type TcpPacket } from '../packet/packet';
export type { Conditions, Lane, LaneStats } from './lane';
export {
  type Direction,
  dropSynData,
  type Hop,
  type Middlebox,
  mergeSegments,
  reflectOptions,
  shiftSequenceNumbers,
  splitSegments,
  stripOptions,
  translateAddresses,
} from './middleboxes';
export { Network, type NetworkOptions, type SimulatedStackOptions } from './network';
export { VirtualClock } from './virtual-clock';
