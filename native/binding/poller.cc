#include "binding/poller.h"

namespace widetcp {

Poller::Poller(uv_loop_t* loop, int fd, std::function<void(bool hasError)> onReadable)
    : watch_(new Watch{{}, std::move(onReadable)}) {
  uv_poll_init(loop, &watch_->poll, fd);
  watch_->poll.data = watch_;
  uv_poll_start(&watch_->poll, UV_READABLE, onEvent);
  keepAlive(false);
}

Poller::~Poller() {
  uv_close(handle(), [](uv_handle_t* closed) { delete static_cast<Watch*>(closed->data); });
}

void Poller::keepAlive(bool keep) { keep ? uv_ref(handle()) : uv_unref(handle()); }

void Poller::onEvent(uv_poll_t* poll, int status, int /*events*/) {
  // libuv stops watching a socket that has an error pending. Reading clears the error.
  if (status < 0) uv_poll_start(poll, UV_READABLE, onEvent);
  static_cast<Watch*>(poll->data)->onReadable(status < 0);
}

}  // namespace widetcp
