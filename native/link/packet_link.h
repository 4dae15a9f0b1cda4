// PacketLink sends and receives one interface's segments as Ethernet frames, on packet sockets (AF_PACKET).
// They pass by the host's firewall, and segmentation and checksums are left to the kernel or the network
// card. Whatever does not use that interface is carried as on the raw link.
#pragma once

#include <string>

#include "link/raw_link.h"

namespace widetcp {

class PacketLink final : public RawLink {
 public:
  using RawLink::RawLink;

  int open(const std::string& interface);

  int ownerOf(const Path& path) override;
  int reservePort(const Path& path, uint32_t flags) override;
  void releasePort(const Path& path) override;

 private:
  using Sockets = std::vector<const Socket*>;

  void deliver(const Socket& socket, const Message& message, Bytes datagram, Ingress& ingress) override;
  bool filterPorts(const PortRanges& ranges) override;
  Egress egressOn(const Route* route, const SendRequest& request) override;
  int offloadOn(const Route& route) override;
  int errorOn(const Route& route) override;
  bool onSendError(const Message& message, const OutboundSegment& segment, int error) override;
  void onNetworkChanged(const NetworkChanges& changes) override;

  void deliverFrame(const Socket& socket, const Message& message, Bytes frame, Ingress& ingress);
  void takeReassembled(bool takes);
  bool kernelMayReject();
  int openFrameSockets();
  int joinFanout(uint16_t port, Sockets& sockets);
  void closeAll(Sockets& sockets);

  std::string name_;
  // This is zero while no Ethernet interface has that name.
  uint32_t interface_ = 0;
  Sockets frameSockets_;
  // A port that is shared with other stacks has sockets of its own. They join PACKET_FANOUT groups, through
  // which the kernel gives each flow to one stack.
  std::map<uint16_t, Sockets> fanouts_;
  // While fragments are arriving, the raw sockets take the interface's segments too, since they get them
  // reassembled. This counts down the segments that have come whole since the last that did not.
  size_t wholeSegmentsLeft_ = 0;
};

}  // namespace widetcp
