// This file implements Inner Space's ZOMBI encoding (draft-briscoe-tcpm-inspace-mode-tcpbis-00, appendix A),
// which lets a receiver find the sender's segment boundaries after resegmentation.
//
// A frame is the TCP Data of one segment as it was sent: padding, the InSpace option, inner options and
// payload. The InSpace option begins with the marker 0x0000. Encoding replaces every other zero short (16
// bits) with the offset, in shorts, to the next one or to the end of the frame.
#pragma once

#include "layout.h"
#include "wire/bytes.h"

namespace widetcp {

using MutableBytes = std::span<uint8_t>;

// These functions work in place, on a frame from its marker on. The scalar versions are the reference for
// tests.
void zombiEncode(MutableBytes frame);
void zombiEncodeScalar(MutableBytes frame);
// Decoding returns false if the offsets do not lead exactly to the end of the frame, whose contents are then
// garbage.
bool zombiDecode(MutableBytes frame);
bool zombiDecodeScalar(MutableBytes frame);

// Encodes consecutive frames. `offset` is the first one's position in the stream, which determines its
// padding.
void encodeFrames(MutableBytes frames, size_t offset);

struct DecodedFrames {
  size_t length;
  // This FrameStop says why decoding stopped.
  int stop;
};

// Decodes whole frames, up to and including the first with inner options, which may change what follows.
DecodedFrames decodeFrames(MutableBytes frames, size_t offset);

}  // namespace widetcp
