// The ZOMBI encoding of Inner Space frames (draft-briscoe-tcpm-inspace-mode-tcpbis-00, appendix A).
//
// A frame is a pad, the InSpace option, inner options and payload. Encoding leaves its marker as its only
// zero short: each other one holds the distance, in shorts, to the next or to the frame's end.
#pragma once

#include "layout.h"
#include "wire/bytes.h"

namespace widetcp {

using MutableBytes = std::span<uint8_t>;

// These work in place, on a frame from its marker on. The scalar ones are what the tests compare with.
void zombiEncode(MutableBytes frame);
void zombiEncodeScalar(MutableBytes frame);
// False if the chain of distances is broken. The frame is then garbage.
bool zombiDecode(MutableBytes frame);
bool zombiDecodeScalar(MutableBytes frame);

// Encodes frames that lie back to back. `offset` is the place of the first in the stream.
void encodeFrames(MutableBytes frames, size_t offset);

struct DecodedFrames {
  size_t length;
  int stop;  // A FrameStop.
};

// Decodes whole frames, up to and including the first with inner options, which may change what follows.
DecodedFrames decodeFrames(MutableBytes frames, size_t offset);

}  // namespace widetcp
