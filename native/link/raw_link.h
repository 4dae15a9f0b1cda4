// Raw IP sockets: the host's addresses, routes and firewall, and our TCP.
#pragma once

#include <map>

#include "link/port_filter.h"
#include "link/socket_link.h"

namespace widetcp {

class RawLink final : public SocketLink {
 public:
  using SocketLink::SocketLink;

  // Returns an errno, or zero. A host without IPv6 gets the IPv4 sockets alone.
  int open();

  ChecksumRule checksumRule() const override { return ChecksumRule::kOffloaded; }
  int reservePort(const Path& path, bool pastTimeWait) override;
  void releasePort(const Path& path) override;

 private:
  // A kernel listener that drops everything. It holds the port and keeps the kernel from sending resets.
  struct Guard {
    Address address;
    Socket socket;
  };

  void deliver(const Socket& socket, const Path& path, Bytes datagram, Ingress& ingress) override;
  const Socket& socketFor(const Path& path) const override;
  bool owns(const Address& address, uint16_t port) const;
  int admit(uint16_t port);

  std::multimap<uint16_t, Guard> guards_;
  std::vector<PortRange> admitted_;
};

}  // namespace widetcp
