// These methods give TypeScript keyed hashes (SipHash) for the values that a peer must not guess or forge,
// such as initial sequence numbers and cookies.
#include <algorithm>
#include <cstring>

#include "binding/arguments.h"
#include "binding/engine.h"

namespace widetcp {
namespace {

SipHash Engine::keyOf(Napi::Value keys, size_t index) {
  return SipHash(&elementsOf<uint8_t>(keys)[index * SipHash::kKeyBytes]);
}

Napi::Value Engine::digest(const CallbackInfo& info) {
  const size_t words = std::min<size_t>(uint32Of(info[0]), shared_.scratch.size());
  const SipHash& hash = info[1].ToBoolean() ? cookieSecret_ : secret_;
  return number(static_cast<int32_t>(hash(shared_.scratch.data(), 4 * words)));
}

// SipHash gives only eight bytes, so a longer result takes several hashes. The caller leaves the message's
// first byte free for a counter that makes each of them different.
void Engine::sign(const CallbackInfo& info) {
  const SipHash hash = keyOf(info[0], 0);
  const std::span<uint8_t> message = elementsOf<uint8_t>(info[1]);
  const std::span<uint8_t> result = elementsOf<uint8_t>(info[2]);
  for (size_t at = 0; at < result.size() && !message.empty(); at += sizeof(uint64_t)) {
    message[0] = static_cast<uint8_t>(at);
    const uint64_t block = hash(message.data(), message.size());
    std::memcpy(&result[at], &block, std::min(sizeof block, result.size() - at));
  }
}

}  // namespace
}  // namespace widetcp
