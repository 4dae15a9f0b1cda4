// Packet sockets on one interface, with segmentation and checksums left to the kernel or the card.
#pragma once

#include "link/host_link.h"
#include "link/next_hops.h"

namespace widetcp {

class PacketLink final : public HostLink {
 public:
  using HostLink::HostLink;

  int open(const std::string& interface);

  Egress egressFor(const Path& path) override;
  int route(Path& path, int& mtu) override;
  int reservePort(const Path& path, uint32_t flags) override;
  void releasePort(const Path& path) override;

 private:
  void deliver(const Socket& socket, const Message& message, Bytes datagram, Ingress& ingress) override;
  Framed frame(Message& message, std::span<const OutboundSegment> segments) override;
  bool filterPorts(const PortRanges& ranges) override;
  Socket openFrameSocket(uint16_t etherType, bool icmp) const;
  bool filter(const Socket& socket, const PortRanges& ranges, bool icmp) const;
  int joinFanout(uint16_t port);

  NextHops nextHops_;
  // These arrays hold IPv4 and then IPv6.
  std::array<const Socket*, 2> frameSockets_{};
  // For sending through the kernel's IP layer while a next hop is not known.
  std::array<Socket, 2> ipSockets_;
  // A reused port has sockets of its own, in groups with those of the other stacks.
  std::map<uint16_t, std::array<const Socket*, 2>> fanouts_;
};

}  // namespace widetcp
