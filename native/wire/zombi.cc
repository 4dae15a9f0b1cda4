#include "wire/zombi.h"

#include <cstring>

namespace widetcp {
namespace {

// Byte positions in the InSpace option.
constexpr size_t kZombiAt = 2;
constexpr size_t kSdsAt = 4;
constexpr size_t kInOoAt = 6;
constexpr size_t kSooAt = 10;
constexpr size_t kShortestOption = 8;

// The compiler makes these SSE2 or NEON.
using Shorts = uint16_t __attribute__((vector_size(16)));
using Halves = uint64_t __attribute__((vector_size(16)));
constexpr size_t kLanes = sizeof(Shorts) / 2;
constexpr size_t kStrideLanes = 4 * kLanes;
// A distance of one, as a little-endian load sees it.
constexpr uint16_t kAdjacent = 0x0100;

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

// The chain as it is being written. Places count shorts from the marker.
class Chain {
 public:
  explicit Chain(MutableBytes frame) : frame_(frame) {}

  void linkTo(size_t place) {
    const size_t distance = place - last_;
    // The first link shares its short with the P flag.
    store16(&frame_[2 * last_], last_ == 1 ? distance << 1 | (frame_[kZombiAt + 1] & 1U) : distance);
    last_ = place;
  }

  void linkZeros(size_t from, size_t to) {
    for (size_t place = from; place < to; place++) {
      if (load16(&frame_[2 * place]) == 0) linkTo(place);
    }
  }

  void linkVectorOfZeros(size_t from) {
    linkTo(from);
    const Shorts adjacent = Shorts{} + kAdjacent;
    std::memcpy(&frame_[2 * from], &adjacent, sizeof adjacent);
    last_ = from + kLanes - 1;
  }

  // An odd last byte counts as a short that is not zero.
  void finish(size_t from) {
    linkZeros(from, frame_.size() / 2);
    linkTo((frame_.size() + 1) / 2);
  }

 private:
  MutableBytes frame_;
  size_t last_ = 1;
};

template <bool kVectors>
bool followChain(MutableBytes frame) {
  const size_t whole = frame.size() / 2;
  size_t distance = load16(&frame[kZombiAt]) >> 1;
  store16(&frame[kZombiAt], frame[kZombiAt + 1] & 1U);
  size_t place = 1;
  while (distance != 0 && (place += distance) < whole) {
    if (kVectors && distance == 1) {
      for (; place + kLanes < whole && !any(loadShorts(&frame[2 * place]) != kAdjacent); place += kLanes)
        std::memset(&frame[2 * place], 0, sizeof(Shorts));
    }
    distance = load16(&frame[2 * place]);
    store16(&frame[2 * place], 0);
  }
  return distance != 0 && place == (frame.size() + 1) / 2;
}

size_t padAt(size_t offset) { return -offset & 3; }

// Of a frame that has not been decoded. Zero if the chain runs through the short, or for a jumbo marker.
size_t lenOf(Bytes frame) {
  const size_t firstLink = load16(&frame[kZombiAt]) >> 1;
  return firstLink <= 2 ? 0 : frame[kInOoAt + 1] & 3;
}

}  // namespace

void zombiEncode(MutableBytes frame) {
  Chain chain(frame);
  size_t place = 2;
  for (; place + kStrideLanes <= frame.size() / 2; place += kStrideLanes) {
    const auto zerosAt = [&](size_t lane) { return loadShorts(&frame[2 * (place + lane)]) == 0; };
    if (!any(zerosAt(0) | zerosAt(kLanes) | zerosAt(2 * kLanes) | zerosAt(3 * kLanes))) continue;
    for (size_t lane = 0; lane < kStrideLanes; lane += kLanes) {
      const auto zeros = zerosAt(lane);
      if (!any(~zeros)) {
        chain.linkVectorOfZeros(place + lane);
      } else if (any(zeros)) {
        chain.linkZeros(place + lane, place + lane + kLanes);
      }
    }
  }
  chain.finish(place);
}

void zombiEncodeScalar(MutableBytes frame) { Chain(frame).finish(2); }

bool zombiDecode(MutableBytes frame) { return followChain<true>(frame); }

bool zombiDecodeScalar(MutableBytes frame) { return followChain<false>(frame); }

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
