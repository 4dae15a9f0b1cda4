// These methods pass a batch of packets through Ingress, and give the events and payloads to JavaScript.
#include <algorithm>

#include "binding/arguments.h"
#include "binding/engine.h"
#include "binding/malloc_trim.h"

namespace widetcp {
namespace {

void Engine::onReadable(const Socket& socket, bool hasError) {
  const Napi::Env env = Env();
  const Napi::HandleScope scope(env);
  // The callback may close the stack, so this handle keeps the Engine from being collected until it returns.
  const Napi::Object self = ObjectWrap::Value();
  const Napi::Array payloads = readBatch(socket, hasError);
  if (shared_.counters[Counter::Events] == 0 && tap_.records().empty()) return;
  napi_value argument = payloads;
  napi_make_callback(env, *context_, self, onBatch_.Value(), 1, &argument, nullptr);
  napi_value exception = nullptr;
  if (env.IsExceptionPending() && napi_get_and_clear_last_exception(env, &exception) == napi_ok) {
    napi_fatal_exception(env, exception);
  }
}

Napi::Value Engine::receive(const CallbackInfo& info) {
  const size_t index = uint32Of(info[0]);
  if (!link_ || index >= link_->sockets().size()) return Env().Undefined();
  return readBatch(*std::next(link_->sockets().begin(), static_cast<ptrdiff_t>(index)), false);
}

Napi::Value Engine::inject(const CallbackInfo& info) {
  const auto packets = elementsOf<uint8_t>(info[0]);
  ingress_.begin(packets);
  Bytes rest = packets;
  static_assert(int{Capacity::ScratchWords} >= int{Capacity::BatchPackets});
  for (uint32_t length : shared_.scratch.first(std::min<size_t>(uint32Of(info[1]), Capacity::BatchPackets))) {
    if (length > rest.size()) break;
    ingress_.addPacket(rest.first(length));
    rest = rest.subspan(length);
  }
  return finishBatch();
}

Napi::Array Engine::readBatch(const Socket& socket, bool errors) {
  ingress_.begin(shared_.receiveArea);
  errors ? link_->receiveErrors(socket, ingress_) : link_->receive(socket, packetBuffers_, ingress_);
  return finishBatch();
}

inline Napi::Array Engine::finishBatch() {
  auto payloads = Napi::Array::New(Env());
  uint32_t count = 0;
  // This uses the C API because node-addon-api can abort the process when a call fails, as calls do in a
  // worker that is being terminated.
  const auto allocate = [&](size_t length) -> uint8_t* {
    raiseTrimThresholdFor(length);
    void* data = nullptr;
    napi_value buffer = nullptr;
    const bool made = napi_create_buffer(Env(), length, &data, &buffer) == napi_ok &&
                      napi_set_element(Env(), payloads, count++, buffer) == napi_ok;
    return made ? static_cast<uint8_t*>(data) : nullptr;
  };
  const auto adopt = [&](Bytes payload) -> const uint8_t* {
    const auto [buffer, start] = packetBuffers_.take(payload.data());
    return buffer != nullptr && napi_set_element(Env(), payloads, count++, buffer) == napi_ok ? start
                                                                                              : nullptr;
  };
  shared_.counters[Counter::Events] = ingress_.finish(allocate, adopt);
  return payloads;
}

}  // namespace
}  // namespace widetcp
