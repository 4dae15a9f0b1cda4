// HostLink is the base of the links that use the host's own IP addresses. The kernel's TCP sees every segment
// that they do, so each port must be reserved to keep it from answering.
#pragma once

#include <map>

#include "link/filter.h"
#include "link/socket_link.h"

namespace widetcp {

class HostLink : public SocketLink {
 public:
  using SocketLink::SocketLink;

  int reservePort(const Path& path, uint32_t flags) override;
  void releasePort(const Path& path) override;

 protected:
  // Says how a packet reached us.
  struct Arrival {
    uint32_t scope;
    ChecksumRule rule;
    // This is true if it came from a socket for a port that is shared with other stacks.
    bool reusePort = false;
    MergeDetector* detector = nullptr;
  };

  // Passes an ICMP error, or a segment for one of our ports, to `ingress`.
  void deliverPacket(const IpPacket& packet, const Arrival& arrival, Ingress& ingress);
  const PortRanges& filterRanges() const { return filterRanges_; }
  bool isSharedPort(uint16_t port) const;

  // Replaces the filters of the link's sockets, so that they accept segments addressed to `ranges`.
  virtual bool filterPorts(const PortRanges& ranges) = 0;

 private:
  // A port is reserved by a kernel listener that drops every segment. Other programs then cannot bind the
  // port, and the kernel sends no resets for it.
  struct Reservation {
    Address address;
    uint32_t scope;
    Socket socket;
    bool reusePort;
  };

  int addToFilter(uint16_t port);

  std::multimap<uint16_t, Reservation> reservations_;
  PortRanges filterRanges_;
};

}  // namespace widetcp
