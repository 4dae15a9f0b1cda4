// PacketLink sends and receives Ethernet frames on one interface with packet sockets (AF_PACKET), which lets
// it leave segmentation and checksums to the kernel or the network card.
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
  BuiltMessage buildMessage(Message& message, std::span<const OutboundSegment> segments) override;
  bool filterPorts(const PortRanges& ranges) override;
  Socket openFrameSocket(uint16_t etherType, bool icmp) const;
  bool filter(const Socket& socket, const PortRanges& ranges, bool icmp) const;
  int joinFanout(uint16_t port);

  NextHops nextHops_;
  // Each pair of sockets has the one for IPv4 first, and the one for IPv6 second.
  std::array<const Socket*, 2> frameSockets_{};
  // These raw sockets send through the kernel's IP layer while a next hop is not known.
  std::array<Socket, 2> ipSockets_;
  // A port that is shared with other stacks has sockets of its own. They join PACKET_FANOUT groups, through
  // which the kernel gives each flow to one stack.
  std::map<uint16_t, std::array<const Socket*, 2>> fanouts_;
};

}  // namespace widetcp
