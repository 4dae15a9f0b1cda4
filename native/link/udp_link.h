// One TCP segment per UDP datagram, on one socket for both address families.
#pragma once

#include "link/socket_link.h"

namespace widetcp {

class UdpLink final : public SocketLink {
 public:
  using SocketLink::SocketLink;

  // Returns an errno, or zero. `port` becomes the port that was bound.
  int open(uint16_t& port);

  ChecksumRule checksumRule() const override { return ChecksumRule::kAddressless; }

  // TCP ports inside the datagrams are unknown to the kernel.
  int reservePort(const Path& path, bool /*pastTimeWait*/) override {
    return path.local.isUnspecified() ? 0 : checkLocalAddress(path.local, path.scope);
  }
  void releasePort(const Path& /*path*/) override {}

 private:
  void deliver(const Socket& /*socket*/, const Path& path, Bytes datagram, Ingress& ingress) override {
    ingress.addSegment({path, datagram, {}}, checksumRule());
  }
  const Socket& socketFor(const Path& /*path*/) const override { return sockets_.front(); }
};

}  // namespace widetcp
