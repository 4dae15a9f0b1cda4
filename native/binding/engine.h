// binding/ connects the C++ to Node.js, and is the only folder that uses Node-API or libuv.
//
// Start with the Engine class below. Each stack has one, which owns the stack's link, flow table and fast
// path. lib/engine/addon.ts documents the methods that JavaScript calls, and each group of methods is defined
// in the file named above it. To follow a packet in, read engine_receive.cc. To follow one out, read
// engine_transmit.cc.
#pragma once

#include <napi.h>

#include <map>
#include <memory>

#include "binding/fatal_signals.h"
#include "binding/node_buffers.h"
#include "binding/poller.h"
#include "fastpath/segmenter.h"
#include "link/socket_link.h"

namespace widetcp {
// The unnamed namespace lets the compiler inline each method into its Node-API wrapper, which saves a call
// each time JavaScript enters C++. It works because addon.cc compiles all of these files as one unit.
namespace {

using Napi::CallbackInfo;

class Engine final : public Napi::ObjectWrap<Engine>, private SocketWatcher, private SegmentSink {
 public:
  // engine.cc
  static Napi::Function define(Napi::Env env);
  explicit Engine(const CallbackInfo& info);
  ~Engine() override;

 private:
  // engine_link.cc
  template <typename Link>
  Link& attach(const CallbackInfo& info);
  Napi::Value openRaw(const CallbackInfo& info);
  Napi::Value openPacket(const CallbackInfo& info);
  Napi::Value openUdp(const CallbackInfo& info);
  Napi::Value opened(int error, int result);
  void close(const CallbackInfo& info);
  void closeLink();
  static void onExit(void* data);
  static void onDeath(void* data);
  void catchSignals(const CallbackInfo& info);
  void watch(const Socket& socket) override;
  void unwatch(const Socket& socket) override;
  void keepAlive(const CallbackInfo& info);
  Napi::Value route(const CallbackInfo& info);
  Napi::Value offloadFor(const CallbackInfo& info);
  Napi::Value ownerOf(const CallbackInfo& info);
  Napi::Value canSeeIpsec(const CallbackInfo& info);
  Napi::Value reservePort(const CallbackInfo& info);
  void releasePort(const CallbackInfo& info);
  Napi::Value setListening(const CallbackInfo& info);
  Napi::Value otherStacks(const CallbackInfo& info);
  Napi::Value passOn(const CallbackInfo& info);

  // engine_receive.cc
  void onReadable(const Socket& socket, bool hasError);
  Napi::Value receive(const CallbackInfo& info);
  Napi::Value inject(const CallbackInfo& info);
  Napi::Array readBatch(const Socket& socket, bool errors);
  Napi::Array finishBatch();

  // engine_transmit.cc
  void setBlock(const CallbackInfo& info);
  void transmit(const CallbackInfo& info);
  Egress egressFor(const SendRequest& request) override;
  void send(std::span<const OutboundSegment> segments) override;

  // engine_flows.cc
  void setFlows(const CallbackInfo& info);
  void addFlow(const CallbackInfo& info);
  void removeFlow(const CallbackInfo& info);
  Napi::Value findFlow(const CallbackInfo& info);

  // engine_tap.cc
  void tap(const CallbackInfo& info);
  Napi::Value takeTapped(const CallbackInfo& info);

  // engine_hash.cc
  static SipHash keyOf(Napi::Value keys, size_t index);
  Napi::Value digest(const CallbackInfo& info);
  void sign(const CallbackInfo& info);

  // engine_zombi.cc
  void encodeFrames(const CallbackInfo& info);
  Napi::Value decodeFrames(const CallbackInfo& info);

  // TypeScript passes a path in the scratch array, which is cheaper than converting an object.
  Path scratchPath() const { return Path::read(shared_.scratch.data()); }
  Napi::Value number(int32_t value) { return Napi::Number::New(Env(), value); }

  Shared shared_;
  SipHash secret_;
  SipHash cookieSecret_;
  FlowTable flows_;
  Tap tap_;
  Ingress ingress_{shared_, flows_, tap_};
  Segmenter segmenter_{shared_, *this};
  NodeBuffers packetBuffers_{Env()};
  std::map<const Socket*, Poller> pollers_;
  // The link is null after `close`, and when JavaScript carries the packets itself (`inject` and `tap`).
  std::unique_ptr<SocketLink> link_;
  // It exists while the link is open. Whatever changes the flow table, or sends, holds a guard on it.
  std::unique_ptr<DeathHook> deathHook_;
  Napi::FunctionReference onBatch_;
  std::unique_ptr<Napi::AsyncContext> context_;
};

}  // namespace
}  // namespace widetcp
