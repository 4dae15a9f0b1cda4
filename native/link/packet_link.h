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
  void onFlowEnded(const Path& path) override;

 private:
  void deliver(const Socket& socket, const Message& message, Bytes datagram, Ingress& ingress) override;
  bool isCopyOfFrame(const Message& message, const IpPacket& packet) override;
  bool applyFilter() override;
  Egress egressOn(const Route* route, const SendRequest& request) override;
  int offloadOn(const Route& route) override;
  int errorOn(const Route& route) override;
  bool onSendError(const Message& message, const OutboundSegment& segment, int error) override;
  void onNetworkChanged(const NetworkChanges& changes) override;

  void deliverFrame(const Message& message, Bytes frame, Ingress& ingress);
  void takeCopies(bool takes);
  void onSynThroughIpLayer(const Path& path);
  bool isForIpsec(const Path& path);
  bool isBound();
  bool kernelMayReject();
  int openFrameSockets();
  void closeFrameSockets();

  std::string name_;
  // This is zero while no Ethernet interface has that name.
  uint32_t interface_ = 0;
  std::vector<const Socket*> frameSockets_;
  // These flows' SYNs went through the IP layer, and no answer has come as a frame. NAT may be translating
  // them, so they stay on the IP layer. The value says that a flow has ended, though it may have a reset yet
  // to send.
  std::map<Path, bool> maybeTranslated_;
  size_t endedFlows_ = 0;
  // While fragments or translated segments are arriving, the raw sockets take the interface's segments too,
  // since they get them reassembled and translated back. This counts down the copies that were of no use.
  size_t uselessCopiesLeft_ = 0;
  // Copies may still be queued after the raw sockets have stopped getting them.
  bool mayHaveCopies_ = false;
};

}  // namespace widetcp
