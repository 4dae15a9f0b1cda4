// This folder is `widetcp/options`, which reads and makes the options that other software uses, and matches received
// options to the data that they came with.
export type { ClientAddressFormat } from '../packet/client-address';
export { type ClientAddress, clientAddress } from './client-address';
export { type DataWithOptions, OptionReader } from './option-reader';
export { type TraceContext, traceContext } from './trace-context';
