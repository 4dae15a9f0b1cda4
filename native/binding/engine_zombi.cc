// These methods give TypeScript Inner Space's ZOMBI encoding, which wire/zombi.h describes.
#include <algorithm>

#include "binding/arguments.h"
#include "binding/engine.h"
#include "wire/zombi.h"

namespace widetcp {
namespace {

// Reads the arguments (bytes, from, to), and clamps the range to the buffer.
inline MutableBytes rangeOf(const CallbackInfo& info) {
  const MutableBytes bytes = elementsOf<uint8_t>(info[0]);
  const size_t end = std::min<size_t>(uint32Of(info[2]), bytes.size());
  return bytes.first(end).subspan(std::min<size_t>(uint32Of(info[1]), end));
}

void Engine::encodeFrames(const CallbackInfo& info) {
  widetcp::encodeFrames(rangeOf(info), uint32Of(info[3]));
}

Napi::Value Engine::decodeFrames(const CallbackInfo& info) {
  const auto [length, stop] = widetcp::decodeFrames(rangeOf(info), uint32Of(info[3]));
  return number(static_cast<int32_t>(length) * FrameStop::Count + stop);
}

}  // namespace
}  // namespace widetcp
