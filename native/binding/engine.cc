// This file registers the Engine class with Node.js, and connects a new Engine to its shared memory.
#include "binding/engine.h"

#include "binding/arguments.h"

namespace widetcp {
namespace {

Napi::Function Engine::define(Napi::Env env) {
  return DefineClass(env, "Engine",
                     {
                         InstanceMethod<&Engine::openRaw>("openRaw"),
                         InstanceMethod<&Engine::openPacket>("openPacket"),
                         InstanceMethod<&Engine::openUdp>("openUdp"),
                         InstanceMethod<&Engine::keepAlive>("keepAlive"),
                         InstanceMethod<&Engine::close>("close"),
                         InstanceMethod<&Engine::receive>("receive"),
                         InstanceMethod<&Engine::inject>("inject"),
                         InstanceMethod<&Engine::transmit>("transmit"),
                         InstanceMethod<&Engine::tap>("tap"),
                         InstanceMethod<&Engine::takeTapped>("takeTapped"),
                         InstanceMethod<&Engine::setFlows>("setFlows"),
                         InstanceMethod<&Engine::setBlock>("setBlock"),
                         InstanceMethod<&Engine::addFlow>("addFlow"),
                         InstanceMethod<&Engine::removeFlow>("removeFlow"),
                         InstanceMethod<&Engine::findFlow>("findFlow"),
                         InstanceMethod<&Engine::digest>("digest"),
                         InstanceMethod<&Engine::sign>("sign"),
                         InstanceMethod<&Engine::encodeFrames>("encodeFrames"),
                         InstanceMethod<&Engine::decodeFrames>("decodeFrames"),
                         InstanceMethod<&Engine::route>("route"),
                         InstanceMethod<&Engine::offloadFor>("offloadFor"),
                         InstanceMethod<&Engine::ownerOf>("ownerOf"),
                         InstanceMethod<&Engine::canSeeIpsec>("canSeeIpsec"),
                         InstanceMethod<&Engine::reservePort>("reservePort"),
                         InstanceMethod<&Engine::releasePort>("releasePort"),
                         InstanceMethod<&Engine::setListening>("setListening"),
                         InstanceMethod<&Engine::otherStacks>("otherStacks"),
                         InstanceMethod<&Engine::passOn>("passOn"),
                         InstanceMethod<&Engine::catchSignals>("catchSignals"),
                     });
}

Engine::Engine(const CallbackInfo& info)
    : ObjectWrap(info),
      secret_(keyOf(info[1], 0)),
      cookieSecret_(keyOf(info[1], 1)),
      flows_(keyOf(info[1], 2)) {
  const auto memory = info[0].As<Napi::Object>();
  shared_.counters = elementsOf<double>(memory.Get("counters"));
  shared_.events = wordsOf(memory.Get("events"));
  shared_.marks = wordsOf(memory.Get("marks"));
  shared_.commands = wordsOf(memory.Get("commands"));
  shared_.reserved = wordsOf(memory.Get("reserved"));
  shared_.scratch = wordsOf(memory.Get("scratch"));
  shared_.commandOptions = elementsOf<uint8_t>(memory.Get("commandOptions"));
}

Engine::~Engine() { closeLink(); }

Napi::Object initialize(Napi::Env env, Napi::Object exports) {
  exports.Set("Engine", Engine::define(env));
  return exports;
}

}  // namespace

NODE_API_MODULE(widetcp, initialize)

}  // namespace widetcp
