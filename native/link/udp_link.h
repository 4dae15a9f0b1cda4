// One TCP segment per UDP datagram, on one socket for both address families.
#pragma once

#include "link/socket_link.h"

namespace widetcp {

class UdpLink final : public SocketLink {
 public:
  using SocketLink::SocketLink;

  // `port` becomes the port that was bound. With `offload`, datagrams cross the kernel many at a time.
  int open(uint16_t& port, bool reusePort, bool offload);

  Egress egressFor(const Path& /*path*/) override { return {ChecksumRule::kAddressless}; }

  // TCP ports inside the datagrams are unknown to the kernel.
  int reservePort(const Path& path, uint32_t /*flags*/) override {
    return path.local.isUnspecified() ? 0 : checkLocalAddress(path.local, path.scope);
  }
  void releasePort(const Path& /*path*/) override {}

 private:
  void deliver(const Socket& socket, const Message& message, Bytes datagram, Ingress& ingress) override;
  Framed frame(Message& message, std::span<const OutboundSegment> segments) override;
  void onRefused(const Message& message, int error) override;

  bool gso_ = false;
};

}  // namespace widetcp
