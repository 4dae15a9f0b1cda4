// Raw IP sockets: the host's addresses, routes and firewall, and our TCP.
#pragma once

#include "link/host_link.h"

namespace widetcp {

class RawLink final : public HostLink {
 public:
  using HostLink::HostLink;

  // A host without IPv6 gets the IPv4 sockets alone.
  int open();

  Egress egressFor(const Path& /*path*/) override { return {}; }

 private:
  void deliver(const Socket& socket, const Message& message, Bytes datagram, Ingress& ingress) override;
  Framed frame(Message& message, std::span<const OutboundSegment> segments) override;
  bool filterPorts(const PortRanges& ranges) override;

  // IPv4 first.
  std::vector<const Socket*> tcpSockets_;
};

}  // namespace widetcp
