// A link on the host's own addresses, where the kernel's TCP sees every segment that we do.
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
  // Passes on an ICMP error, or a segment for one of our ports. `reusedPort` says which kind of port the
  // packet's socket serves.
  void deliverPacket(const IpPacket& packet, uint32_t scope, ChecksumRule rule, bool reusedPort,
                     Ingress& ingress);
  bool isReused(uint16_t port) const;

  // Makes the sockets let through the segments for `ranges`.
  virtual bool filterPorts(const PortRanges& ranges) = 0;

 private:
  // A kernel listener that drops everything. It holds the port and keeps the kernel from sending resets.
  struct Guard {
    Address address;
    Socket socket;
    bool reused;
  };

  int admit(uint16_t port);

  std::multimap<uint16_t, Guard> guards_;
  PortRanges admitted_;
};

}  // namespace widetcp
