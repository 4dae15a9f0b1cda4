// UdpLink carries one TCP segment in each UDP datagram, on one socket for both address families. It needs no
// privileges.
#pragma once

#include <set>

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
  int ownerOf(const Path& path) override;
  int setListening(const Path& path, int listening) override;
  size_t otherListenerFor(const Path& path) override;

 private:
  SharedPort* sharedPortOf(const Path& /*path*/) override {
    return sharedPorts_.empty() ? nullptr : &sharedPorts_.front();
  }
  void deliverShared(SharedPort& port, const PassedSegment& arrived, Ingress& ingress) override;
  void deliver(const Socket& socket, const Message& message, Bytes datagram, Ingress& ingress) override;
  BuiltMessage buildMessage(Message& message, std::span<const OutboundSegment> segments) override;
  bool onSendError(const Message& message, const OutboundSegment& segment, int error) override;
  Egress egressOn(const Route* /*route*/, const SendRequest& /*request*/) override {
    return {plainChecksum_};
  }
  int offloadOn(const Route& /*route*/) override { return gso_ ? Offload::InUse : Offload::Unsupported; }

  bool gso_ = false;
  // The stacks on a UDP port may listen on different TCP ports. So each claims its servers' addresses as it
  // does its flows, as paths without a remote end.
  std::set<Path> listeners_;
};

}  // namespace widetcp
