// A NetlinkQuery makes one rtnetlink request, and holds the reply.
#pragma once

#include <linux/rtnetlink.h>

#include <array>

#include "link/socket.h"

namespace widetcp {

// `Body` is the fixed part of the request and of the reply, such as rtmsg.
template <typename Body>
class NetlinkQuery {
 public:
  NetlinkQuery(uint16_t type, const Body& body) : type_(type) { append(&body, sizeof body); }

  void add(uint16_t type, const void* value, size_t length) {
    const rtattr attribute{static_cast<uint16_t>(RTA_LENGTH(length)), type};
    append(&attribute, sizeof attribute);
    append(value, length);
  }

  void add(uint16_t type, const Address& address) {
    uint8_t bytes[16];
    address.storeV6(bytes);
    address.isV4() ? add(type, bytes + 12, 4) : add(type, bytes, 16);
  }

  // Sends the request, and returns true if the reply has `replyType`. The kernel replies before `send`
  // returns, so there is no need to wait.
  bool exchange(const Socket& socket, uint16_t replyType) {
    nlmsghdr header{static_cast<uint32_t>(length_), type_, NLM_F_REQUEST, 0, 0};
    std::memcpy(bytes_.data(), &header, sizeof header);
    if (send(socket.fd(), bytes_.data(), length_, 0) < 0) return false;
    const ssize_t received = recv(socket.fd(), bytes_.data(), bytes_.size(), 0);
    if (received < static_cast<ssize_t>(kAttributesAt)) return false;
    length_ = static_cast<size_t>(received);
    std::memcpy(&header, bytes_.data(), sizeof header);
    return header.nlmsg_type == replyType;
  }

  Body body() const {
    Body body;
    std::memcpy(&body, &bytes_[NLMSG_HDRLEN], sizeof body);
    return body;
  }

  // Returns the value of an attribute of the reply, or no bytes if it is absent.
  Bytes attribute(uint16_t type) const {
    rtattr header{};
    for (size_t at = kAttributesAt; at + sizeof header <= length_; at += RTA_ALIGN(header.rta_len)) {
      std::memcpy(&header, &bytes_[at], sizeof header);
      if (header.rta_len < sizeof header || at + header.rta_len > length_) break;
      if (header.rta_type == type)
        return Bytes(bytes_).subspan(at + sizeof header, header.rta_len - sizeof header);
    }
    return {};
  }

 private:
  static constexpr size_t kAttributesAt = NLMSG_SPACE(sizeof(Body));

  void append(const void* value, size_t length) {
    std::memcpy(&bytes_[length_], value, length);
    length_ += NLMSG_ALIGN(length);
  }

  uint16_t type_;
  std::array<uint8_t, 1024> bytes_{};
  size_t length_ = NLMSG_HDRLEN;
};

}  // namespace widetcp
