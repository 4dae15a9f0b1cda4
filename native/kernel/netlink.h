// These classes build netlink requests, and read the kernel's replies and notifications. See netlink(7).
#pragma once

#include <linux/netlink.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <functional>
#include <optional>
#include <string_view>

#include "kernel/socket.h"

namespace widetcp {

// Copies a value from the start of `bytes`, or returns nothing if there are too few.
template <typename Value>
std::optional<Value> valueIn(Bytes bytes) {
  if (bytes.size() < sizeof(Value)) return std::nullopt;
  Value value;
  std::memcpy(&value, bytes.data(), sizeof value);
  return value;
}

// A view of a list of attributes. An absent attribute reads as no bytes.
class Attributes {
 public:
  explicit Attributes(Bytes bytes) : bytes_(bytes) {}

  void forEach(const std::function<void(uint16_t type, Bytes value)>& visit) const;
  Bytes find(uint16_t type) const;
  Attributes nested(uint16_t type) const { return Attributes(find(type)); }
  uint32_t number(uint16_t type) const { return valueIn<uint32_t>(find(type)).value_or(0); }
  std::string_view text(uint16_t type) const;

 private:
  Bytes bytes_;
};

// `Body` is the fixed part of a message, such as rtmsg, which its attributes follow.
struct NetlinkMessage {
  uint16_t type;
  Bytes payload;

  template <typename Body>
  Body body() const {
    return valueIn<Body>(payload).value_or(Body{});
  }
  template <typename Body>
  Attributes attributes() const {
    return Attributes(payload.subspan(std::min<size_t>(NLMSG_ALIGN(sizeof(Body)), payload.size())));
  }
};

class NetlinkRequest {
 public:
  template <typename Body>
  NetlinkRequest(int type, const Body& body, int flags = 0)
      : type_(static_cast<uint16_t>(type)), flags_(static_cast<uint16_t>(flags | NLM_F_REQUEST)) {
    append(&body, sizeof body);
  }

  template <typename Value>
  void add(uint16_t type, const Value& value) {
    add(type, &value, sizeof value);
  }
  void add(uint16_t type, const Address& address);
  void add(uint16_t type, const void* value, size_t length);
  // The attributes that `fill` adds go inside one of `type`.
  void nest(uint16_t type, const std::function<void()>& fill);

  Bytes finish(uint32_t sequence);

 private:
  void append(const void* value, size_t length);

  uint16_t type_;
  uint16_t flags_;
  std::array<uint8_t, 256> bytes_{};
  size_t length_ = NLMSG_HDRLEN;
};

class Netlink {
 public:
  using Visit = std::function<void(const NetlinkMessage&)>;

  Netlink() = default;
  explicit Netlink(int protocol);

  const Socket& socket() const { return socket_; }

  // Passes each message of the reply to `visit`, and returns an errno, or zero. The kernel replies within the
  // system calls, so this never waits.
  int ask(NetlinkRequest& request, const Visit& visit);

  // Use another Netlink for requests, since a reply could be lost among many notifications.
  bool subscribe(int group) const { return socket_.set(SOL_NETLINK, NETLINK_ADD_MEMBERSHIP, group); }
  // Passes the waiting notifications to `visit`. Returns false if some were lost.
  bool readNotifications(const Visit& visit) const;

 private:
  Socket socket_;
  int openError_ = EBADF;
  uint32_t sequence_ = 0;
};

}  // namespace widetcp
