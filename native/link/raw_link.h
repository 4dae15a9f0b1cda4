// RawLink sends and receives TCP segments on raw IP sockets, so the host's addresses, routes and firewall
// apply to them. A raw socket has no segmentation offload, so bursts of new data may go as GSO frames on a
// packet socket instead, where the IP layer would only have passed them on.
#pragma once

#include "link/host_link.h"

namespace widetcp {

class RawLink : public HostLink, private MergeDetector {
 public:
  using HostLink::HostLink;

  // Opens a TCP and an ICMP socket for each address family, or only for IPv4 on a host without IPv6.
  // `offload` is an `OffloadSetting`.
  int open(int offload);

 protected:
  void deliver(const Socket& socket, const Message& message, Bytes datagram, Ingress& ingress) override;
  BuiltMessage buildMessage(Message& message, std::span<const OutboundSegment> segments) override;
  bool applyFilter() override { return filterRawSockets(0, 0); }
  Egress egressOn(const Route* route, const SendRequest& request) override;
  int offloadOn(const Route& route) override;
  void onNetworkChanged(const NetworkChanges& changes) override;

  virtual bool isCopyOfFrame(const Message& /*message*/, const IpPacket& /*packet*/) { return false; }

  // The TCP sockets, and the ICMP sockets, ignore the interface that is given for them unless it is zero.
  bool filterRawSockets(uint32_t notTcpFrom, uint32_t notIcmpFrom) const;
  // Returns the `Offload` that the route itself allows, whatever the firewall.
  int frameObstacle(const Route& route);
  Egress throughIpLayer(const Route& route);
  std::optional<LinkAddresses> linkAddressesOf(const Route& route, const Neighbour& neighbour);
  // Returns nothing if the kernel must first find the neighbour, or check that it is still there.
  std::optional<Egress> asFrame(const Route& route);
  // This socket only sends. Unless offload was asked for, it is opened on first use, since closing one takes
  // the kernel milliseconds.
  const Socket& frameSocket();

 private:
  bool wasMerged(const InboundSegment& segment) override;
  // Returns the `Offload` that the host's rules allow, whatever the route.
  int hostObstacle();

  int offload_ = OffloadSetting::Never;
  // In each of these, the IPv4 socket comes first, and then the IPv6 socket if there is one.
  std::vector<const Socket*> tcpSockets_;
  std::vector<const Socket*> icmpSockets_;
  // These send packets whose IP header we write.
  std::array<Socket, 2> headerSockets_;
  Socket frameSocket_;
  bool areFramesRefused_ = false;
  size_t singleSegments_ = 0;
  const Message* delivering_ = nullptr;
};

}  // namespace widetcp
