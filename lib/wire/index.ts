// What `widetcp/wire` exports. None of it needs the addon.
export { Decoder, type DecoderOptions, decodeSegment } from './decoder';
export { encodeSegment, type SegmentFields } from './encoder';
export { type DecodedOption, decodeOptions, encodeOptions, type OptionFields } from './options';
export type { DecodedSegment } from './segment';
