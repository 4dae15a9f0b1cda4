// A Poller tells its owner when a socket is readable, using the JavaScript thread's event loop.
#pragma once

#include <uv.h>

#include <functional>

namespace widetcp {

class Poller {
 public:
  // A new Poller does not keep the process alive. It may be destroyed from inside `onReadable`.
  Poller(uv_loop_t* loop, int fd, std::function<void(bool hasError)> onReadable);
  Poller(const Poller&) = delete;
  ~Poller();

  void keepAlive(bool keep);

 private:
  // libuv closes a handle asynchronously, so the handle lives in this separate object, which outlives the
  // Poller.
  struct Watch {
    uv_poll_t poll;
    std::function<void(bool hasError)> onReadable;
  };

  static void onEvent(uv_poll_t* poll, int status, int events);
  uv_handle_t* handle() { return reinterpret_cast<uv_handle_t*>(&watch_->poll); }

  Watch* watch_;
};

}  // namespace widetcp
