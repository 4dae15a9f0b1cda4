// These methods pass TypeScript's send commands through the Segmenter, and give the segments to the link.
#include "binding/arguments.h"
#include "binding/engine.h"

namespace widetcp {
namespace {

void Engine::setBlock(const CallbackInfo& info) {
  const size_t id = uint32Of(info[0]);
  if (id >= shared_.blocks.size()) shared_.blocks.resize(id + 1);
  shared_.blocks[id] = info[1].IsUndefined() ? Bytes{} : elementsOf<uint8_t>(info[1]);
}

void Engine::transmit(const CallbackInfo& info) {
  const DeathHook::Guard guard(deathHook_.get());
  if (link_) link_->followChanges();
  shared_.borrowed.clear();
  if (info[1].IsArray()) {
    const auto buffers = info[1].As<Napi::Array>();
    for (uint32_t i = 0; i < buffers.Length(); i++)
      shared_.borrowed.push_back(elementsOf<uint8_t>(buffers[i]));
  }
  if (!segmenter_.run(uint32Of(info[0]))) {
    Napi::Error::New(Env(), "widetcp built a malformed send command").ThrowAsJavaScriptException();
  }
}

Egress Engine::egressFor(const SendRequest& request) {
  return link_ ? link_->egressFor(request) : Egress{.typeOfService = request.typeOfService};
}

void Engine::send(std::span<const OutboundSegment> segments) {
  shared_.counters[Counter::SegmentsOut] += static_cast<double>(segments.size());
  for (const OutboundSegment& segment : segments) tap_.addOutbound(segment);
  if (link_) link_->send(segments);
}

}  // namespace
}  // namespace widetcp
