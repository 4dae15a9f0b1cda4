// This folder is `widetcp/wire`, which decodes and encodes segments for tools, and does not need the addon. Start with
// decoder.ts. It finds the segments in a packet with carrier.ts, reads their headers with segment.ts and options.ts,
// and follows Inner Space streams with frames.ts. encoder.ts builds segments, and capture-file.ts reads captures.
export { type CapturedFrame, readCapture } from './capture-file';
export { Decoder, type DecoderOptions, decodeSegment } from './decoder';
export { encodeSegment, type SegmentFields } from './encoder';
export { decodeFields } from './fields';
export { type DecodedOption, decodeOptions, encodeOptions, type OptionFields } from './options';
export type { DecodedSegment } from './segment';
