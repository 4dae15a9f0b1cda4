// These methods start packet capture, and give the captured packets to JavaScript.
#include "binding/engine.h"

namespace widetcp {
namespace {

void Engine::tap(const CallbackInfo& info) {
  tap_.inbound = info[0].ToBoolean();
  tap_.outbound = true;
}

Napi::Value Engine::takeTapped(const CallbackInfo& /*info*/) {
  const Bytes records = tap_.records();
  if (records.empty()) return Env().Undefined();
  const auto copy = Napi::Buffer<uint8_t>::Copy(Env(), records.data(), records.size());
  tap_.clear();
  return copy;
}

}  // namespace
}  // namespace widetcp
