// A Message wraps one msghdr for recvmmsg or sendmmsg, and owns the memory for its address and control data.
#pragma once

#include <array>
#include <optional>

#include "kernel/socket.h"

namespace widetcp {

// These are IPV6_RECVFRAGSIZE, IPV6_FREEBIND and IPV6_AUTOFLOWLABEL, which older C libraries lack.
constexpr int kIpv6RecvFragSize = 77;
constexpr int kIpv6FreeBind = 78;
constexpr int kIpv6AutoFlowLabel = 70;

class Message {
 public:
  explicit Message(msghdr* header = nullptr) : header_(header) {}

  void prepareToReceive(std::span<uint8_t> slot) {
    slot_ = {slot.data(), slot.size()};
    setBuffers({&slot_, 1});
    header_->msg_name = &peer_;
    header_->msg_namelen = sizeof peer_;
    header_->msg_controllen = sizeof control_;
  }

  Bytes slot() const { return {static_cast<const uint8_t*>(slot_.iov_base), slot_.iov_len}; }

  // Starts a message to send, with no address and no control data.
  void setBuffers(std::span<iovec> parts) {
    *header_ = {};
    header_->msg_iov = parts.data();
    header_->msg_iovlen = parts.size();
    header_->msg_control = control_;
  }

  void setDestination(const SocketAddress& peer) {
    peer_ = peer;
    header_->msg_name = &peer_;
    header_->msg_namelen = peer_.length();
  }

  // The source address is part of the flow, so the kernel must not choose another. `interface` may be zero.
  void setSource(int family, const Address& address, uint32_t interface) {
    if (family == AF_INET) {
      addControl(IPPROTO_IP, IP_PKTINFO,
                 in_pktinfo{static_cast<int>(interface), {htonl(address.words[3])}, {}});
    } else {
      in6_pktinfo source{{}, interface};
      address.storeV6(source.ipi6_addr.s6_addr);
      addControl(IPPROTO_IPV6, IPV6_PKTINFO, source);
    }
  }

  void setPath(int family, const Path& path, int typeOfService) {
    setDestination(SocketAddress::of(family, path.remote, static_cast<uint16_t>(path.udpPort), path.scope));
    setSource(family, path.local, path.scope);
    if (typeOfService == 0) return;
    path.remote.isV4() ? addControl(IPPROTO_IP, IP_TOS, typeOfService)
                       : addControl(IPPROTO_IPV6, IPV6_TCLASS, typeOfService);
  }

  // Returns the path of a received message, without its TCP ports. `local` is set only if the socket reports
  // it (IP_PKTINFO).
  Path path() const {
    Address local;
    if (const auto v6 = control<in6_pktinfo>(IPPROTO_IPV6, IPV6_PKTINFO)) {
      local = Address::v6(v6->ipi6_addr.s6_addr);
    } else if (const auto v4 = control<in_pktinfo>(IPPROTO_IP, IP_PKTINFO)) {
      local = Address::v4(ntohl(v4->ipi_addr.s_addr));
    }
    return {local, peer_.address(), 0, peer_.port(), local.isLinkLocal() ? interface() : peer_.scope()};
  }

  // Returns the interface that a message arrived on, or zero if the socket does not report it.
  uint32_t interface() const {
    if (peer_.any.sa_family == AF_PACKET) return static_cast<uint32_t>(peer_.link.sll_ifindex);
    if (const auto v6 = control<in6_pktinfo>(IPPROTO_IPV6, IPV6_PKTINFO)) return v6->ipi6_ifindex;
    return static_cast<uint32_t>(
        control<in_pktinfo>(IPPROTO_IP, IP_PKTINFO).value_or(in_pktinfo{}).ipi_ifindex);
  }

  // Returns zero unless the socket has asked for it.
  uint8_t hopLimit() const {
    const std::optional<int> v6 = control<int>(IPPROTO_IPV6, IPV6_HOPLIMIT);
    return static_cast<uint8_t>(v6 ? *v6 : control<int>(IPPROTO_IP, IP_TTL).value_or(0));
  }

  // Returns zero unless the socket has asked for it. IPv4 reports it in a byte, and IPv6 in an int.
  uint8_t typeOfService() const {
    const std::optional<int> v6 = control<int>(IPPROTO_IPV6, IPV6_TCLASS);
    return v6 ? static_cast<uint8_t>(*v6) : control<uint8_t>(IPPROTO_IP, IP_TOS).value_or(0);
  }

  // Returns true if the kernel made the message from fragments, and the socket has asked to be told so.
  bool wasReassembled() const {
    return control<int>(IPPROTO_IP, IP_RECVFRAGSIZE) || control<int>(IPPROTO_IPV6, kIpv6RecvFragSize);
  }

  template <typename Value>
  void addControl(int level, int type, const Value& value) {
    auto* entry = reinterpret_cast<cmsghdr*>(control_ + header_->msg_controllen);
    header_->msg_controllen += CMSG_SPACE(sizeof value);
    entry->cmsg_len = CMSG_LEN(sizeof value);
    entry->cmsg_level = level;
    entry->cmsg_type = type;
    std::memcpy(CMSG_DATA(entry), &value, sizeof value);
  }

  template <typename Value>
  std::optional<Value> control(int level, int type) const {
    for (cmsghdr* entry = CMSG_FIRSTHDR(header_); entry != nullptr; entry = CMSG_NXTHDR(header_, entry)) {
      if (entry->cmsg_level != level || entry->cmsg_type != type || entry->cmsg_len < CMSG_LEN(sizeof(Value)))
        continue;
      Value value;
      std::memcpy(&value, CMSG_DATA(entry), sizeof value);
      return value;
    }
    return std::nullopt;
  }

 private:
  msghdr* header_;
  SocketAddress peer_{};
  iovec slot_{};
  alignas(cmsghdr) uint8_t control_[192]{};
};

struct MessageBatch {
  std::array<mmsghdr, Capacity::BatchPackets> headers{};
  std::array<Message, Capacity::BatchPackets> messages;

  MessageBatch() {
    for (size_t i = 0; i < messages.size(); i++) messages[i] = Message(&headers[i].msg_hdr);
  }
  MessageBatch(const MessageBatch&) = delete;
};

}  // namespace widetcp
