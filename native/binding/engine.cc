// The addon: one Engine per stack. lib/engine/addon.ts declares and documents its methods.
#include <napi.h>

#include <cerrno>
#include <map>
#include <memory>

#include "binding/poller.h"
#include "binding/warm_heap.h"
#include "fastpath/farewell.h"
#include "link/packet_link.h"
#include "link/raw_link.h"
#include "link/udp_link.h"
#include "wire/zombi.h"

namespace widetcp {
namespace {

using Napi::CallbackInfo;

template <typename Element>
std::span<Element> elementsOf(Napi::Value value) {
  auto array = value.As<Napi::TypedArrayOf<Element>>();
  return {array.Data(), array.ElementLength()};
}

// TypeScript reads words as signed, so that they stay small integers; C++ needs them to wrap.
std::span<uint32_t> wordsOf(Napi::Value value) {
  const auto words = elementsOf<int32_t>(value);
  return {reinterpret_cast<uint32_t*>(words.data()), words.size()};
}

uint32_t uint32Of(Napi::Value value) { return value.As<Napi::Number>().Uint32Value(); }

SipHash keyOf(Napi::Value keys, size_t index) {
  return SipHash(&elementsOf<uint8_t>(keys)[index * SipHash::kKeyBytes]);
}

class Engine : public Napi::ObjectWrap<Engine>, private SocketWatcher, private SegmentSink {
 public:
  static Napi::Function define(Napi::Env env) {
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
                           InstanceMethod<&Engine::encode>("encodeFrames"),
                           InstanceMethod<&Engine::decode>("decodeFrames"),
                           InstanceMethod<&Engine::route>("route"),
                           InstanceMethod<&Engine::reservePort>("reservePort"),
                           InstanceMethod<&Engine::releasePort>("releasePort"),
                       });
  }

  explicit Engine(const CallbackInfo& info)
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

  ~Engine() override { closeLink(); }

 private:
  Napi::Value openRaw(const CallbackInfo& info) {
    auto& link = attach<RawLink>(info);
    return opened(link.open(), 0);
  }

  Napi::Value openPacket(const CallbackInfo& info) {
    auto& link = attach<PacketLink>(info);
    return opened(link.open(info[2].As<Napi::String>()), 0);
  }

  Napi::Value openUdp(const CallbackInfo& info) {
    auto& link = attach<UdpLink>(info);
    auto port = static_cast<uint16_t>(uint32Of(info[2]));
    const int error = link.open(port, info[3].ToBoolean(), info[4].ToBoolean());
    return opened(error, port);
  }

  template <typename Link>
  Link& attach(const CallbackInfo& info) {
    link_ = std::make_unique<Link>(shared_, static_cast<SocketWatcher&>(*this));
    shared_.receiveArea = elementsOf<uint8_t>(info[0]);
    onBatch_ = Napi::Persistent(info[1].As<Napi::Function>());
    context_ = std::make_unique<Napi::AsyncContext>(Env(), "widetcp");
    // A worker may be terminated with the link open.
    napi_add_env_cleanup_hook(Env(), onTeardown, this);
    return static_cast<Link&>(*link_);
  }

  Napi::Value opened(int error, int result) {
    if (error != 0) closeLink();
    return number(error != 0 ? -error : result);
  }

  void watch(const Socket& socket) override {
    uv_loop_t* loop = nullptr;
    napi_get_uv_event_loop(Env(), &loop);
    pollers_.try_emplace(&socket, loop, socket.fd(),
                         [this, &socket](bool hasError) { onReadable(socket, hasError); });
  }

  void unwatch(const Socket& socket) override { pollers_.erase(&socket); }

  static void onTeardown(void* data) {
    auto* engine = static_cast<Engine*>(data);
    resetOpenFlows(engine->shared_, engine->flows_, engine->segmenter_);
    engine->closeLink();
  }

  void closeLink() {
    if (!link_) return;
    napi_remove_env_cleanup_hook(Env(), onTeardown, this);
    link_.reset();
    onBatch_.Reset();
  }

  void close(const CallbackInfo& /*info*/) { closeLink(); }

  // A link's first socket lasts as long as the link.
  void keepAlive(const CallbackInfo& info) {
    if (link_) pollers_.at(&link_->sockets().front()).keepAlive(info[0].ToBoolean());
  }

  Egress egressFor(const Path& path) override { return link_ ? link_->egressFor(path) : Egress{}; }

  void send(std::span<const OutboundSegment> segments) override {
    shared_.counters[Counter::SegmentsOut] += static_cast<double>(segments.size());
    for (const OutboundSegment& segment : segments) tap_.addOutbound(segment);
    if (link_) link_->send(segments);
  }

  void onReadable(const Socket& socket, bool hasError) {
    const Napi::Env env = Env();
    const Napi::HandleScope scope(env);
    // The callback may close the stack; this handle keeps the Engine until it returns.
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

  Napi::Value receive(const CallbackInfo& info) {
    const size_t index = uint32Of(info[0]);
    if (!link_ || index >= link_->sockets().size()) return Env().Undefined();
    return readBatch(*std::next(link_->sockets().begin(), static_cast<ptrdiff_t>(index)), false);
  }

  Napi::Array readBatch(const Socket& socket, bool errors) {
    ingress_.begin(shared_.receiveArea.data());
    errors ? SocketLink::receiveErrors(socket, ingress_) : link_->receive(socket, ingress_);
    return finishBatch();
  }

  Napi::Value inject(const CallbackInfo& info) {
    Bytes rest = elementsOf<uint8_t>(info[0]);
    ingress_.begin(rest.data());
    static_assert(int{Capacity::ScratchWords} >= int{Capacity::BatchPackets});
    for (uint32_t length :
         shared_.scratch.first(std::min<size_t>(uint32Of(info[1]), Capacity::BatchPackets))) {
      if (length > rest.size()) break;
      ingress_.addPacket(rest.first(length));
      rest = rest.subspan(length);
    }
    return finishBatch();
  }

  Napi::Array finishBatch() {
    auto payloads = Napi::Array::New(Env());
    uint32_t count = 0;
    // Plain Node-API, whose failures in a worker that is being terminated are not fatal.
    shared_.counters[Counter::Events] = ingress_.finish([&](size_t length) -> uint8_t* {
      keepHeapWarmFor(length);
      void* data = nullptr;
      napi_value buffer = nullptr;
      const bool made = napi_create_buffer(Env(), length, &data, &buffer) == napi_ok &&
                        napi_set_element(Env(), payloads, count++, buffer) == napi_ok;
      return made ? static_cast<uint8_t*>(data) : nullptr;
    });
    return payloads;
  }

  void transmit(const CallbackInfo& info) {
    if (!segmenter_.run(uint32Of(info[0]))) {
      Napi::Error::New(Env(), "widetcp built a malformed send command").ThrowAsJavaScriptException();
    }
  }

  void tap(const CallbackInfo& info) {
    tap_.inbound = info[0].ToBoolean();
    tap_.outbound = true;
  }

  Napi::Value takeTapped(const CallbackInfo& /*info*/) {
    const Bytes records = tap_.records();
    if (records.empty()) return Env().Undefined();
    const auto copy = Napi::Buffer<uint8_t>::Copy(Env(), records.data(), records.size());
    tap_.clear();
    return copy;
  }

  void setFlows(const CallbackInfo& info) { shared_.flows = wordsOf(info[0]); }

  void setBlock(const CallbackInfo& info) {
    const size_t id = uint32Of(info[0]);
    if (id >= shared_.blocks.size()) shared_.blocks.resize(id + 1);
    shared_.blocks[id] = info[1].IsUndefined() ? Bytes{} : elementsOf<uint8_t>(info[1]);
  }

  void addFlow(const CallbackInfo& info) { flows_.add(scratchPath(), uint32Of(info[0])); }

  void removeFlow(const CallbackInfo& /*info*/) { flows_.remove(scratchPath()); }

  Napi::Value findFlow(const CallbackInfo& /*info*/) {
    const Flow* flow = flows_.find(scratchPath());
    return number(flow != nullptr ? static_cast<int32_t>(flow->slot) : -1);
  }

  Napi::Value digest(const CallbackInfo& info) {
    const size_t words = std::min<size_t>(uint32Of(info[0]), shared_.scratch.size());
    const SipHash& hash = info[1].ToBoolean() ? cookieSecret_ : secret_;
    return number(static_cast<int32_t>(hash(shared_.scratch.data(), 4 * words)));
  }

  // Fills the result eight bytes at a time. The message's first byte is ours, and numbers them.
  // NOLINTNEXTLINE(readability-convert-member-functions-to-static)
  void sign(const CallbackInfo& info) {
    const SipHash hash = keyOf(info[0], 0);
    const MutableBytes message = elementsOf<uint8_t>(info[1]);
    const MutableBytes result = elementsOf<uint8_t>(info[2]);
    for (size_t at = 0; at < result.size() && !message.empty(); at += sizeof(uint64_t)) {
      message[0] = static_cast<uint8_t>(at);
      const uint64_t block = hash(message.data(), message.size());
      std::memcpy(&result[at], &block, std::min(sizeof block, result.size() - at));
    }
  }

  static MutableBytes rangeOf(const CallbackInfo& info) {
    const MutableBytes bytes = elementsOf<uint8_t>(info[0]);
    const size_t end = std::min<size_t>(uint32Of(info[2]), bytes.size());
    return bytes.first(end).subspan(std::min<size_t>(uint32Of(info[1]), end));
  }

  // NOLINTNEXTLINE(readability-convert-member-functions-to-static)
  void encode(const CallbackInfo& info) { encodeFrames(rangeOf(info), uint32Of(info[3])); }

  Napi::Value decode(const CallbackInfo& info) {
    const auto [length, stop] = decodeFrames(rangeOf(info), uint32Of(info[3]));
    return number(static_cast<int32_t>(length) * FrameStop::Count + stop);
  }

  Napi::Value route(const CallbackInfo& /*info*/) {
    Path path = scratchPath();
    int mtu = 0;
    const int error = link_ ? link_->route(path, mtu) : EBADF;
    path.write(shared_.scratch.data());
    return number(error == 0 ? mtu : -error);
  }

  Napi::Value reservePort(const CallbackInfo& info) {
    return number(link_ ? -link_->reservePort(scratchPath(), uint32Of(info[0])) : -EBADF);
  }

  void releasePort(const CallbackInfo& /*info*/) {
    if (link_) link_->releasePort(scratchPath());
  }

  Path scratchPath() const { return Path::read(shared_.scratch.data()); }
  Napi::Value number(int32_t value) { return Napi::Number::New(Env(), value); }

  Shared shared_;
  SipHash secret_;
  SipHash cookieSecret_;
  FlowTable flows_;
  Tap tap_;
  Ingress ingress_{shared_, flows_, tap_};
  Segmenter segmenter_{shared_, *this};
  std::map<const Socket*, Poller> pollers_;
  std::unique_ptr<SocketLink> link_;
  Napi::FunctionReference onBatch_;
  std::unique_ptr<Napi::AsyncContext> context_;
};

Napi::Object initialize(Napi::Env env, Napi::Object exports) {
  exports.Set("Engine", Engine::define(env));
  return exports;
}

}  // namespace

NODE_API_MODULE(widetcp, initialize)

}  // namespace widetcp
