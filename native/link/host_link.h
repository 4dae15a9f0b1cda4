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
  int setListening(const Path& path, int listening) override;
  int otherStacks(const Path& path) override;
  size_t otherListenerFor(const Path& path) override;

 protected:
  // Says how a packet reached us.
  struct Arrival {
    uint32_t scope;
    ChecksumRule rule;
    MergeDetector* detector = nullptr;
    // These are for a packet that comes without its IP header.
    uint8_t hopLimit = 0;
    uint8_t typeOfService = 0;
  };

  // Passes an ICMP error, or a segment for one of our ports, to `ingress`.
  void deliverPacket(const IpPacket& packet, const Arrival& arrival, Ingress& ingress);
  static Path pathOf(const IpPacket& segment, uint32_t interface);
  const PortFilter& portFilter() const { return filter_; }

  // Replaces the filters of the link's sockets, so that they accept what `portFilter` says.
  virtual bool applyFilter() = 0;

 private:
  // A port is reserved by a kernel listener that drops every segment. Other programs then cannot bind the
  // port, and the kernel sends no resets for it.
  struct Reservation {
    Address address;
    uint32_t scope;
    Socket socket;
    SharedPort* shared = nullptr;
  };

  SharedPort* sharedPortOf(const Path& path) override;
  void deliverShared(SharedPort& port, const PassedSegment& arrived, Ingress& ingress) override;
  void followShares(SharedPort& port) override;

  Reservation* reservationOf(const Path& path);
  int bindListener(Reservation& reservation, uint16_t port, uint32_t flags);
  int share(Reservation& reservation, uint16_t port, int listening);
  int join(Reservation& reservation, SharedPort& shared, int listening);
  bool isOurs(SharedPort* port, const PassedSegment& arrived);
  int addToFilter(uint16_t port);
  int refilter();

  std::multimap<uint16_t, Reservation> reservations_;
  PortFilter filter_;
};

}  // namespace widetcp
