// UdpLink carries one TCP segment in each UDP datagram, on one socket for both address families. It needs no
// privileges.
#pragma once

#include "link/socket_link.h"

namespace widetcp {

class UdpLink final : public SocketLink {
 public:
  using SocketLink::SocketLink;

  // Opens the socket, and sets `port` to the port that was bound. With `offload`, the kernel takes and gives
  // many datagrams at a time (UDP GSO and GRO).
  int open(uint16_t& port, bool reusePort, bool offload);

  // The kernel never sees the TCP ports inside the datagrams, so only the local address needs checking.
  int reservePort(const Path& path, uint32_t /*flags*/) override {
    return path.local.isUnspecified() ? 0 : checkLocalAddress(path.local, path.scope);
  }
  void releasePort(const Path& /*path*/) override {}

 private:
  void deliver(const Socket& socket, const Message& message, Bytes datagram, Ingress& ingress) override;
  BuiltMessage buildMessage(Message& message, std::span<const OutboundSegment> segments) override;
  bool onSendError(const Message& message, const OutboundSegment& segment, int error) override;
  Egress egressOn(const Route* /*route*/, const SendRequest& /*request*/) override {
    return {ChecksumRule::kZeroAddresses};
  }
  int offloadOn(const Route& /*route*/) override { return gso_ ? Offload::InUse : Offload::Unsupported; }

  bool gso_ = false;
};

}  // namespace widetcp
