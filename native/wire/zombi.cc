#include "wire/zombi.h"

#include <cstring>

namespace widetcp {
namespace {

// These are the byte positions of fields in the InSpace option: ZOMBI, Sent Data Size (SDS), Inner Options
// Offset (InOO) and Suffix Options Offset (SOO).
constexpr size_t kZombiAt = 2;
constexpr size_t kSdsAt = 4;
constexpr size_t kInOoAt = 6;
constexpr size_t kSooAt = 10;
constexpr size_t kShortestOption = 8;

// The compiler turns operations on these vector types into SSE2 or NEON instructions.
using Shorts = uint16_t __attribute__((vector_size(16)));
using Halves = uint64_t __attribute__((vector_size(16)));
constexpr size_t kLanes = sizeof(Shorts) / 2;
constexpr size_t kStrideLanes = 4 * kLanes;
// Consecutive zero shorts each encode as an offset of one, which a little-endian load reads as this value.
constexpr uint16_t kOffsetOne = 0x0100;

Shorts loadShorts(const uint8_t* at) {
  Shorts shorts;
  std::memcpy(&shorts, at, sizeof shorts);
  return shorts;
}

template <typename Mask>
bool any(Mask mask) {
  const auto halves = reinterpret_cast<Halves>(mask);
  return (halves[0] | halves[1]) != 0;
}

// An OffsetWriter overwrites each zero short with the offset to the next. An index counts shorts from the
// marker.
class OffsetWriter {
 public:
  explicit OffsetWriter(MutableBytes frame) : frame_(frame) {}

  void pointTo(size_t index) {
    const size_t offset = index - last_;
    // The first offset goes in the ZOMBI field, which shares its short with the P flag.
    store16(&frame_[2 * last_], last_ == 1 ? offset << 1 | (frame_[kZombiAt + 1] & 1U) : offset);
    last_ = index;
  }

  void replaceZeros(size_t from, size_t to) {
    for (size_t index = from; index < to; index++) {
      if (load16(&frame_[2 * index]) == 0) pointTo(index);
    }
  }

  void replaceVectorOfZeros(size_t from) {
    pointTo(from);
    const Shorts ones = Shorts{} + kOffsetOne;
    std::memcpy(&frame_[2 * from], &ones, sizeof ones);
    last_ = from + kLanes - 1;
  }

  // An odd last byte counts as a short that is not zero.
  void finish(size_t from) {
    replaceZeros(from, frame_.size() / 2);
    pointTo((frame_.size() + 1) / 2);
  }

 private:
  MutableBytes frame_;
  size_t last_ = 1;
};

template <bool kVectors>
bool restoreZeros(MutableBytes frame) {
  const size_t wholeShorts = frame.size() / 2;
  size_t offset = load16(&frame[kZombiAt]) >> 1;
  store16(&frame[kZombiAt], frame[kZombiAt + 1] & 1U);
  size_t index = 1;
  while (offset != 0 && (index += offset) < wholeShorts) {
    if (kVectors && offset == 1) {
      for (; index + kLanes < wholeShorts && !any(loadShorts(&frame[2 * index]) != kOffsetOne);
           index += kLanes)
        std::memset(&frame[2 * index], 0, sizeof(Shorts));
    }
    offset = load16(&frame[2 * index]);
    store16(&frame[2 * index], 0);
  }
  return offset != 0 && index == (frame.size() + 1) / 2;
}

size_t padAt(size_t offset) { return -offset & 3; }

// Returns the Len field of a frame that is still encoded. Returns zero if encoding has replaced the short
// that holds Len, or if the frame has a jumbo marker.
size_t lenOf(Bytes frame) {
  const size_t firstOffset = load16(&frame[kZombiAt]) >> 1;
  return firstOffset <= 2 ? 0 : frame[kInOoAt + 1] & 3;
}

}  // namespace

void zombiEncode(MutableBytes frame) {
  OffsetWriter writer(frame);
  size_t index = 2;
  for (; index + kStrideLanes <= frame.size() / 2; index += kStrideLanes) {
    const auto zerosAt = [&](size_t lane) { return loadShorts(&frame[2 * (index + lane)]) == 0; };
    if (!any(zerosAt(0) | zerosAt(kLanes) | zerosAt(2 * kLanes) | zerosAt(3 * kLanes))) continue;
    for (size_t lane = 0; lane < kStrideLanes; lane += kLanes) {
      const auto zeros = zerosAt(lane);
      if (!any(~zeros)) {
        writer.replaceVectorOfZeros(index + lane);
      } else if (any(zeros)) {
        writer.replaceZeros(index + lane, index + lane + kLanes);
      }
    }
  }
  writer.finish(index);
}

void zombiEncodeScalar(MutableBytes frame) { OffsetWriter(frame).finish(2); }

bool zombiDecode(MutableBytes frame) { return restoreZeros<true>(frame); }

bool zombiDecodeScalar(MutableBytes frame) { return restoreZeros<false>(frame); }

void encodeFrames(MutableBytes frames, size_t offset) {
  for (size_t at = 0; at + padAt(offset + at) + kShortestOption <= frames.size();) {
    const size_t pad = padAt(offset + at);
    const size_t sds = load16(&frames[at + pad + kSdsAt]);
    if (sds < pad + kShortestOption || sds > frames.size() - at) return;
    zombiEncode(frames.subspan(at + pad, sds - pad));
    at += sds;
  }
}

DecodedFrames decodeFrames(MutableBytes frames, size_t offset) {
  for (size_t at = 0;;) {
    const size_t pad = padAt(offset + at);
    if (at + pad + kShortestOption > frames.size()) return {at, FrameStop::Incomplete};
    const MutableBytes rest = frames.subspan(at + pad);
    if (load16(rest.data()) != 0) return {at, FrameStop::Malformed};
    const size_t len = lenOf(rest);
    if (len != 1 && len != 2) return {at, FrameStop::UnknownLen};
    const size_t sds = load16(&rest[kSdsAt]);
    const size_t inOo = load16(&rest[kInOoAt]) >> 2;
    if (sds < pad + 4 * (len + 1 + inOo)) return {at, FrameStop::Malformed};
    if (sds > frames.size() - at) return {at, FrameStop::Incomplete};
    if (!zombiDecode(rest.first(sds - pad)) || (len == 2 && size_t{load16(&rest[kSooAt])} >> 2 > inOo))
      return {at, FrameStop::Malformed};
    at += sds;
    if (inOo > 0) return {at, FrameStop::Options};
  }
}

}  // namespace widetcp
