#include "link/socket_link.h"

#include <linux/errqueue.h>

#include <cerrno>

namespace widetcp {
namespace {

template <typename Value>
Value controlValue(const cmsghdr* control) {
  Value value;
  std::memcpy(&value, CMSG_DATA(control), sizeof value);
  return value;
}

template <typename Value>
void setControl(msghdr& message, int level, int type, const Value& value) {
  message.msg_controllen = CMSG_SPACE(sizeof value);
  auto* control = static_cast<cmsghdr*>(message.msg_control);
  control->cmsg_len = CMSG_LEN(sizeof value);
  control->cmsg_level = level;
  control->cmsg_type = type;
  std::memcpy(CMSG_DATA(control), &value, sizeof value);
}

Address destinationOf(msghdr& message) {
  for (cmsghdr* control = CMSG_FIRSTHDR(&message); control != nullptr;
       control = CMSG_NXTHDR(&message, control)) {
    if (control->cmsg_level == IPPROTO_IPV6 && control->cmsg_type == IPV6_PKTINFO) {
      return Address::v6(controlValue<in6_pktinfo>(control).ipi6_addr.s6_addr);
    }
    if (control->cmsg_level == IPPROTO_IP && control->cmsg_type == IP_PKTINFO) {
      return Address::v4(ntohl(controlValue<in_pktinfo>(control).ipi_addr.s_addr));
    }
  }
  return {};
}

std::optional<sock_extended_err> icmpErrorOf(msghdr& message) {
  for (cmsghdr* control = CMSG_FIRSTHDR(&message); control != nullptr;
       control = CMSG_NXTHDR(&message, control)) {
    if ((control->cmsg_level == IPPROTO_IPV6 && control->cmsg_type == IPV6_RECVERR) ||
        (control->cmsg_level == IPPROTO_IP && control->cmsg_type == IP_RECVERR)) {
      const auto error = controlValue<sock_extended_err>(control);
      if (error.ee_origin == SO_EE_ORIGIN_ICMP || error.ee_origin == SO_EE_ORIGIN_ICMP6) return error;
    }
  }
  return std::nullopt;
}

}  // namespace

void SocketLink::prepareSlot(size_t index) {
  Envelope& envelope = inboundEnvelopes_[index];
  envelope.slot = {&shared_.receiveArea[index * Capacity::SlotBytes], Capacity::SlotBytes};
  msghdr& message = inbound_[index].msg_hdr;
  message.msg_name = &envelope.peer;
  message.msg_namelen = sizeof envelope.peer;
  message.msg_iov = &envelope.slot;
  message.msg_iovlen = 1;
  message.msg_control = envelope.control;
  message.msg_controllen = sizeof envelope.control;
}

void SocketLink::receive(const Socket& socket, Ingress& ingress) {
  for (size_t i = 0; i < usedSlots_; i++) prepareSlot(i);
  const int count = recvmmsg(socket.fd(), inbound_.data(), Capacity::BatchPackets, 0, nullptr);
  usedSlots_ = count > 0 ? static_cast<size_t>(count) : 0;
  for (size_t i = 0; i < usedSlots_; i++) {
    msghdr& message = inbound_[i].msg_hdr;
    if ((message.msg_flags & MSG_TRUNC) != 0) {
      shared_.counters[Counter::Truncated]++;
      continue;
    }
    const SocketAddress& peer = inboundEnvelopes_[i].peer;
    const Path path{destinationOf(message), peer.address(), 0, peer.port(), peer.scope()};
    deliver(socket, path, shared_.receiveArea.subspan(i * Capacity::SlotBytes, inbound_[i].msg_len), ingress);
  }
}

void SocketLink::receiveErrors(const Socket& socket, Ingress& ingress) {
  for (size_t i = 0; i < Capacity::BatchPackets; i++) {
    SocketAddress peer{};
    uint8_t quoted[kQuotedTcpBytes];
    alignas(cmsghdr) uint8_t control[256];
    iovec slot{quoted, sizeof quoted};
    msghdr message{};
    message.msg_name = &peer;
    message.msg_namelen = sizeof peer;
    message.msg_iov = &slot;
    message.msg_iovlen = 1;
    message.msg_control = control;
    message.msg_controllen = sizeof control;
    const ssize_t length = recvmsg(socket.fd(), &message, MSG_ERRQUEUE);
    if (length < 0) return;
    const auto error = icmpErrorOf(message);
    if (!error || length != sizeof quoted || !isIcmpError(error->ee_type, peer.address().isV4())) continue;
    const Path path{destinationOf(message), peer.address(), load32(quoted), peer.port(), peer.scope()};
    ingress.addIcmp({path, load32(quoted + 4), error->ee_type, error->ee_code, error->ee_info});
  }
}

void SocketLink::send(std::span<const OutboundSegment> segments) {
  while (!segments.empty()) {
    const Socket& socket = socketFor(segments[0].path);
    size_t count = 0;
    while (count < segments.size() && count < outbound_.size() &&
           &socketFor(segments[count].path) == &socket) {
      address(count, socket.family(), segments[count]);
      count++;
    }
    sendPrepared(socket, count);
    segments = segments.subspan(count);
  }
}

void SocketLink::address(size_t index, int family, const OutboundSegment& segment) {
  const Path& path = segment.path;
  Envelope& envelope = outboundEnvelopes_[index];
  envelope.peer = SocketAddress::of(family, path.remote, static_cast<uint16_t>(path.udpPort), path.scope);
  msghdr& message = outbound_[index].msg_hdr;
  message.msg_name = &envelope.peer;
  message.msg_namelen = envelope.peer.length();
  message.msg_iov = segment.parts.data();
  message.msg_iovlen = segment.parts.size();
  message.msg_control = envelope.control;
  // The source address is part of the flow, so the kernel must not choose another.
  if (family == AF_INET) {
    setControl(message, IPPROTO_IP, IP_PKTINFO, in_pktinfo{0, {htonl(path.local.words[3])}, {}});
  } else {
    in6_pktinfo source{{}, path.scope};
    path.local.storeV6(source.ipi6_addr.s6_addr);
    setControl(message, IPPROTO_IPV6, IPV6_PKTINFO, source);
  }
}

void SocketLink::sendPrepared(const Socket& socket, size_t count) {
  // A call can fail with an error that ICMP reported about an earlier datagram, so each gets a second try.
  size_t retried = count;
  for (size_t done = 0; done < count;) {
    const int sent = sendmmsg(socket.fd(), &outbound_[done], static_cast<unsigned>(count - done), 0);
    if (sent > 0) {
      done += static_cast<size_t>(sent);
    } else if (retried != done) {
      retried = done;
    } else {
      shared_.counters[errno == EAGAIN || errno == ENOBUFS ? Counter::SendQueueFull : Counter::SendFailed]++;
      done++;
    }
  }
}

}  // namespace widetcp
