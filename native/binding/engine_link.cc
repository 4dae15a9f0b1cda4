// These methods open and close a stack's link, put its sockets on the event loop, and ask it for routes and
// ports.
#include <cerrno>

#include "binding/arguments.h"
#include "binding/engine.h"
#include "fastpath/reset_on_exit.h"
#include "link/packet_link.h"
#include "link/raw_link.h"
#include "link/udp_link.h"

namespace widetcp {
namespace {

// Every `open` method begins with the same two arguments: the receive area and the callback for batches.
template <typename Link>
Link& Engine::attach(const CallbackInfo& info) {
  link_ = std::make_unique<Link>(shared_, flows_, static_cast<SocketWatcher&>(*this));
  shared_.receiveArea = elementsOf<uint8_t>(info[0]);
  onBatch_ = Napi::Persistent(info[1].As<Napi::Function>());
  context_ = std::make_unique<Napi::AsyncContext>(Env(), "widetcp");
  // A worker may be terminated with the link open, and must then still reset its connections and close its
  // sockets.
  napi_add_env_cleanup_hook(Env(), onExit, this);
  return static_cast<Link&>(*link_);
}

Napi::Value Engine::openRaw(const CallbackInfo& info) {
  auto& link = attach<RawLink>(info);
  return opened(link.open(static_cast<int>(uint32Of(info[2]))), 0);
}

Napi::Value Engine::openPacket(const CallbackInfo& info) {
  auto& link = attach<PacketLink>(info);
  return opened(link.open(info[2].As<Napi::String>()), 0);
}

Napi::Value Engine::openUdp(const CallbackInfo& info) {
  auto& link = attach<UdpLink>(info);
  auto port = static_cast<uint16_t>(uint32Of(info[2]));
  const int error = link.open(port, info[3].ToBoolean(), info[4].ToBoolean());
  return opened(error, port);
}

Napi::Value Engine::opened(int error, int result) {
  if (error != 0) {
    closeLink();
  } else {
    deathHook_ = std::make_unique<DeathHook>(onDeath, this);
    catchFatalSignals();
  }
  return number(error != 0 ? -error : result);
}

void Engine::close(const CallbackInfo& /*info*/) { closeLink(); }

void Engine::closeLink() {
  if (!link_) return;
  napi_remove_env_cleanup_hook(Env(), onExit, this);
  deathHook_.reset();
  link_.reset();
  onBatch_.Reset();
  packetBuffers_.clear();
}

void Engine::onExit(void* data) {
  auto* engine = static_cast<Engine*>(data);
  resetOnExit(engine->shared_, engine->flows_, engine->segmenter_);
  engine->closeLink();
}

// This runs in a signal handler, so it must not allocate.
void Engine::onDeath(void* data) {
  auto* engine = static_cast<Engine*>(data);
  // A queue that stays full, as behind a dead neighbour, may delay the end by a second in all.
  int millisecondsLeft = 1000;
  forEachResetOwed(engine->shared_, engine->flows_, [&](const Path& path, uint32_t seq) {
    while (!engine->link_->sendReset(path, seq) && millisecondsLeft-- > 0) poll(nullptr, 0, 1);
  });
}

void Engine::catchSignals(const CallbackInfo& /*info*/) {
  if (link_) catchFatalSignals();
}

void Engine::watch(const Socket& socket) {
  uv_loop_t* loop = nullptr;
  napi_get_uv_event_loop(Env(), &loop);
  pollers_.try_emplace(&socket, loop, socket.fd(),
                       [this, &socket](bool hasError) { onReadable(socket, hasError); });
}

void Engine::unwatch(const Socket& socket) { pollers_.erase(&socket); }

// Only the link's first socket keeps the process alive, because that one lasts as long as the link.
void Engine::keepAlive(const CallbackInfo& info) {
  if (link_) pollers_.at(&link_->sockets().front()).keepAlive(info[0].ToBoolean());
}

Napi::Value Engine::route(const CallbackInfo& /*info*/) {
  Path path = scratchPath();
  uint32_t mtu = 0;
  const int error = link_ ? link_->route(path, mtu) : EBADF;
  path.write(shared_.scratch.data());
  return number(error == 0 ? static_cast<int32_t>(mtu) : -error);
}

Napi::Value Engine::offloadFor(const CallbackInfo& /*info*/) {
  return number(link_ ? link_->offloadFor(scratchPath()) : Offload::NoRoute);
}

Napi::Value Engine::ownerOf(const CallbackInfo& /*info*/) {
  return number(link_ ? link_->ownerOf(scratchPath()) : SegmentOwner::Us);
}

Napi::Value Engine::canSeeIpsec(const CallbackInfo& /*info*/) {
  return Napi::Boolean::New(Env(), link_ && link_->canSeeIpsec());
}

Napi::Value Engine::reservePort(const CallbackInfo& info) {
  return number(link_ ? -link_->reservePort(scratchPath(), uint32Of(info[0])) : -EBADF);
}

void Engine::releasePort(const CallbackInfo& /*info*/) {
  if (link_) link_->releasePort(scratchPath());
}

Napi::Value Engine::setListening(const CallbackInfo& info) {
  return number(link_ ? -link_->setListening(scratchPath(), static_cast<int>(uint32Of(info[0]))) : 0);
}

Napi::Value Engine::otherStacks(const CallbackInfo& /*info*/) {
  return number(link_ ? link_->otherStacks(scratchPath()) : OtherStacks::None);
}

Napi::Value Engine::passOn(const CallbackInfo& info) {
  return Napi::Boolean::New(Env(), link_ && link_->passOn(scratchPath(), elementsOf<uint8_t>(info[0])));
}

}  // namespace
}  // namespace widetcp
