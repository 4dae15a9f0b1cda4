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
