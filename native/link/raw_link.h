// RawLink sends and receives TCP segments on raw IP sockets, so the host's addresses, routes and firewall
// apply to them.
#pragma once

#include "link/host_link.h"

namespace widetcp {

class RawLink final : public HostLink {
 public:
  using HostLink::HostLink;

  // Opens a TCP and an ICMP socket for each address family, or only for IPv4 on a host without IPv6.
  int open();

  Egress egressFor(const Path& /*path*/) override { return {}; }

 private:
  void deliver(const Socket& socket, const Message& message, Bytes datagram, Ingress& ingress) override;
  BuiltMessage buildMessage(Message& message, std::span<const OutboundSegment> segments) override;
  bool filterPorts(const PortRanges& ranges) override;

  // The IPv4 socket comes first, and then the IPv6 socket if there is one.
  std::vector<const Socket*> tcpSockets_;
};

}  // namespace widetcp
