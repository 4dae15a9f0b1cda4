// These methods let TypeScript maintain the flow table, which maps addresses and ports to a flow record.
#include "binding/arguments.h"
#include "binding/engine.h"

namespace widetcp {
namespace {

void Engine::setFlows(const CallbackInfo& info) {
  const DeathHook::Guard guard(deathHook_.get());
  shared_.flows = wordsOf(info[0]);
}

void Engine::addFlow(const CallbackInfo& info) {
  const DeathHook::Guard guard(deathHook_.get());
  flows_.add(scratchPath(), uint32Of(info[0]));
  if (link_) link_->onFlowBegan(scratchPath());
}

void Engine::removeFlow(const CallbackInfo& /*info*/) {
  const DeathHook::Guard guard(deathHook_.get());
  flows_.remove(scratchPath());
  if (link_) link_->onFlowEnded(scratchPath());
}

Napi::Value Engine::findFlow(const CallbackInfo& /*info*/) {
  const Flow* flow = flows_.find(scratchPath());
  return number(flow != nullptr ? static_cast<int32_t>(flow->slot) : -1);
}

}  // namespace
}  // namespace widetcp
