// The addon: one Engine per stack. lib/engine/addon.ts declares and documents its methods.
#include <napi.h>

#include <cerrno>
#include <memory>

#include "binding/poller.h"
#include "fastpath/segmenter.h"
#include "link/raw_link.h"
#include "link/udp_link.h"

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

class Engine : public Napi::ObjectWrap<Engine> {
 public:
  static Napi::Function define(Napi::Env env) {
    return DefineClass(env, "Engine",
                       {
                           InstanceMethod<&Engine::openRaw>("openRaw"),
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
                           InstanceMethod<&Engine::route>("route"),
                           InstanceMethod<&Engine::reservePort>("reservePort"),
                           InstanceMethod<&Engine::releasePort>("releasePort"),
                       });
  }

  explicit Engine(const CallbackInfo& info)
      : ObjectWrap(info),
        secret_(elementsOf<uint8_t>(info[1]).data()),
        flows_(SipHash(elementsOf<uint8_t>(info[1]).data() + SipHash::kKeyBytes)),
        ingress_(shared_, flows_, tap_) {
    const auto memory = info[0].As<Napi::Object>();
    shared_.counters = elementsOf<double>(memory.Get("counters"));
    shared_.events = wordsOf(memory.Get("events"));
    shared_.marks = wordsOf(memory.Get("marks"));
    shared_.commands = wordsOf(memory.Get("commands"));
    shared_.reserved = wordsOf(memory.Get("reserved"));
    shared_.scratch = wordsOf(memory.Get("scratch"));
    shared_.commandOptions = elementsOf<uint8_t>(memory.Get("commandOptions"));
    prepareSegmenter();
  }

  ~Engine() override { closeLink(); }

 private:
  Napi::Value openRaw(const CallbackInfo& info) {
    auto link = std::make_unique<RawLink>(shared_);
    const int error = link->open();
    if (error == 0) attach(std::move(link), info);
    return number(-error);
  }

  Napi::Value openUdp(const CallbackInfo& info) {
    auto link = std::make_unique<UdpLink>(shared_);
    auto port = static_cast<uint16_t>(uint32Of(info[2]));
    const int error = link->open(port);
    if (error == 0) attach(std::move(link), info);
    return number(error == 0 ? port : -error);
  }

  void attach(std::unique_ptr<SocketLink> link, const CallbackInfo& info) {
    link_ = std::move(link);
    shared_.receiveArea = elementsOf<uint8_t>(info[0]);
    onBatch_ = Napi::Persistent(info[1].As<Napi::Function>());
    context_ = std::make_unique<Napi::AsyncContext>(Env(), "widetcp");
    prepareSegmenter();
    uv_loop_t* loop = nullptr;
    napi_get_uv_event_loop(Env(), &loop);
    for (const Socket& socket : link_->sockets()) {
      pollers_.push_back(std::make_unique<Poller>(
          loop, socket.fd(), [this, &socket](bool hasError) { onReadable(socket, hasError); }));
    }
    // A worker may be terminated with the link open.
    napi_add_env_cleanup_hook(Env(), onTeardown, this);
  }

  static void onTeardown(void* engine) { static_cast<Engine*>(engine)->closeLink(); }

  void closeLink() {
    if (!link_) return;
    napi_remove_env_cleanup_hook(Env(), onTeardown, this);
    pollers_.clear();
    link_.reset();
    onBatch_.Reset();
  }

  void close(const CallbackInfo& /*info*/) { closeLink(); }

  void keepAlive(const CallbackInfo& info) {
    for (const auto& poller : pollers_) poller->keepAlive(info[0].ToBoolean());
  }

  void prepareSegmenter() {
    const ChecksumRule rule = link_ ? link_->checksumRule() : ChecksumRule::kStandard;
    segmenter_ = std::make_unique<Segmenter>(shared_, rule, [this, rule](auto segments) {
      shared_.counters[Counter::SegmentsOut] += static_cast<double>(segments.size());
      for (const OutboundSegment& segment : segments) tap_.addOutbound(segment, rule);
      if (link_) link_->send(segments);
    });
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
    return readBatch(link_->sockets()[index], false);
  }

  Napi::Array readBatch(const Socket& socket, bool errors) {
    ingress_.begin(shared_.receiveArea.data());
    errors ? link_->receiveErrors(socket, ingress_) : link_->receive(socket, ingress_);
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
      void* data = nullptr;
      napi_value buffer = nullptr;
      const bool made = napi_create_buffer(Env(), length, &data, &buffer) == napi_ok &&
                        napi_set_element(Env(), payloads, count++, buffer) == napi_ok;
      return made ? static_cast<uint8_t*>(data) : nullptr;
    });
    return payloads;
  }

  void transmit(const CallbackInfo& info) {
    if (!segmenter_->run(uint32Of(info[0]))) {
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
    return number(static_cast<int32_t>(secret_(shared_.scratch.data(), 4 * words)));
  }

  Napi::Value route(const CallbackInfo& /*info*/) {
    Path path = scratchPath();
    int mtu = 0;
    const int error = findRoute(path, mtu);
    path.write(shared_.scratch.data());
    return number(error == 0 ? mtu : -error);
  }

  Napi::Value reservePort(const CallbackInfo& info) {
    return number(link_ ? -link_->reservePort(scratchPath(), info[0].ToBoolean()) : -EBADF);
  }

  void releasePort(const CallbackInfo& /*info*/) {
    if (link_) link_->releasePort(scratchPath());
  }

  Path scratchPath() const { return Path::read(shared_.scratch.data()); }
  Napi::Value number(int32_t value) { return Napi::Number::New(Env(), value); }

  Shared shared_;
  SipHash secret_;
  FlowTable flows_;
  Tap tap_;
  Ingress ingress_;
  std::unique_ptr<Segmenter> segmenter_;
  std::unique_ptr<SocketLink> link_;
  std::vector<std::unique_ptr<Poller>> pollers_;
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
