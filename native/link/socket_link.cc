#include "link/socket_link.h"

#include <linux/errqueue.h>

#include <algorithm>
#include <cerrno>

namespace widetcp {
namespace {

// A batch aims at this size, so that it stays in the processor's cache and blocks the event loop only
// briefly.
constexpr size_t kBatchBytes = 256 << 10;

}  // namespace

SocketLink::~SocketLink() {
  for (const Socket& socket : sockets_) watcher_.unwatch(socket);
}

const Socket& SocketLink::addSocket(Socket socket) {
  watcher_.watch(sockets_.emplace_back(std::move(socket)));
  return sockets_.back();
}

void SocketLink::removeSocket(const Socket& socket) {
  watcher_.unwatch(socket);
  sockets_.remove_if([&](const Socket& listed) { return &listed == &socket; });
}

void SocketLink::receive(const Socket& socket, Ingress& ingress) {
  const auto slot = [&](size_t i) {
    return shared_.receiveArea.subspan(i * Capacity::SlotBytes, Capacity::SlotBytes);
  };
  for (size_t i = 0; i < usedSlots_; i++) inbound_.messages[i].prepareToReceive(slot(i));
  const int count =
      recvmmsg(socket.fd(), inbound_.headers.data(), static_cast<unsigned>(offeredSlots_), 0, nullptr);
  usedSlots_ = count > 0 ? static_cast<size_t>(count) : 0;
  size_t bytes = 0;
  for (size_t i = 0; i < usedSlots_; i++) {
    const mmsghdr& header = inbound_.headers[i];
    bytes += header.msg_len;
    if ((header.msg_hdr.msg_flags & MSG_TRUNC) != 0) {
      shared_.counters[Counter::Truncated]++;
    } else {
      deliver(socket, inbound_.messages[i], slot(i).first(header.msg_len), ingress);
    }
  }
  if (bytes > 0)
    offeredSlots_ = std::clamp<size_t>(kBatchBytes * usedSlots_ / bytes, 1, Capacity::BatchPackets);
}

void SocketLink::receiveErrors(const Socket& socket, Ingress& ingress) {
  for (size_t i = 0; i < Capacity::BatchPackets; i++) {
    uint8_t quoted[kQuotedTcpBytes];
    msghdr header{};
    Message message(&header);
    message.prepareToReceive(quoted);
    const ssize_t length = recvmsg(socket.fd(), &header, MSG_ERRQUEUE);
    if (length < 0) break;
    auto error = message.control<sock_extended_err>(IPPROTO_IPV6, IPV6_RECVERR);
    if (!error) error = message.control<sock_extended_err>(IPPROTO_IP, IP_RECVERR);
    Path path = message.path();
    if (!error || (error->ee_origin != SO_EE_ORIGIN_ICMP && error->ee_origin != SO_EE_ORIGIN_ICMP6) ||
        length != sizeof quoted || !isIcmpError(error->ee_type, path.remote.isV4())) {
      continue;
    }
    path.ports = load32(quoted);
    ingress.addIcmp({path, load32(quoted + 4), error->ee_type, error->ee_code, error->ee_info});
  }
  int pending = 0;
  socklen_t length = sizeof pending;
  getsockopt(socket.fd(), SOL_SOCKET, SO_ERROR, &pending, &length);
}

void SocketLink::send(std::span<const OutboundSegment> segments) {
  while (!segments.empty()) {
    const Socket* socket = nullptr;
    size_t first = 0;
    size_t end = 0;
    for (; !segments.empty() && end < outbound_.messages.size(); end++) {
      const BuiltMessage built = buildMessage(outbound_.messages[end], segments);
      segments = segments.subspan(built.segments);
      if (socket != nullptr && socket != built.socket) sendMessages(*socket, std::exchange(first, end), end);
      socket = built.socket;
    }
    if (socket != nullptr) sendMessages(*socket, first, end);
  }
}

void SocketLink::sendMessages(const Socket& socket, size_t first, size_t end) {
  // A call can fail with an error that ICMP reported about an earlier datagram, so each message gets a second
  // try.
  size_t retried = end;
  for (size_t next = first; next < end;) {
    const int sent = sendmmsg(socket.fd(), &outbound_.headers[next], static_cast<unsigned>(end - next), 0);
    if (sent > 0) {
      next += static_cast<size_t>(sent);
    } else if (retried != next) {
      retried = next;
    } else {
      shared_.counters[errno == EAGAIN || errno == ENOBUFS ? Counter::SendQueueFull : Counter::SendFailed]++;
      onSendError(outbound_.messages[next++], errno);
    }
  }
}

}  // namespace widetcp
