// Watches one descriptor on the JavaScript thread's event loop.
#pragma once

#include <uv.h>

#include <functional>

namespace widetcp {

class Poller {
 public:
  // Starts without keeping the process alive. It may be destroyed from inside `onReadable`.
  Poller(uv_loop_t* loop, int fd, std::function<void(bool hasError)> onReadable);
  Poller(const Poller&) = delete;
  ~Poller();

  void keepAlive(bool keep);

 private:
  // Outlives the Poller, until libuv has closed the handle.
  struct Watch {
    uv_poll_t poll;
    std::function<void(bool hasError)> onReadable;
  };

  static void onEvent(uv_poll_t* poll, int status, int events);
  uv_handle_t* handle() { return reinterpret_cast<uv_handle_t*>(&watch_->poll); }

  Watch* watch_;
};

}  // namespace widetcp
