// Routes asks the kernel how it would send a flow's packets, and whether an address is the host's own. It
// keeps each answer until `forget` is called.
#pragma once

#include <chrono>

#include "kernel/interfaces.h"
#include "kernel/ipsec.h"

namespace widetcp {

struct Route {
  // This is an errno, a `LinkError` or zero. The other members are set only if it is zero.
  int error = 0;
  Address source{};
  // The interface is zero where netlink cannot be used.
  NextHop nextHop{};
  // The host is configured to send no larger packet than `mtu`. A new connection starts from `pathMtu`, which
  // also allows for what the kernel has learned from ICMP, and for the headers of IPsec.
  uint32_t mtu = 0;
  uint32_t pathMtu = 0;
  uint8_t hopLimit = 0;
  bool isLocal = false;
  // The route itself wraps packets, as with MPLS or segment routing.
  bool encapsulates = false;
  // The kernel routes a raw socket's packets without their ports, and would choose another next hop.
  bool dependsOnPorts = false;
  IpsecVerdict ipsec = IpsecVerdict::kNone;
};

class Routes {
 public:
  Routes(Netlink& netlink, Interfaces& interfaces, IpsecPolicies& ipsec)
      : netlink_(netlink), interfaces_(interfaces), ipsec_(ipsec) {}

  // Makes the questions be about UDP datagrams from `port`, and not TCP segments.
  void useUdp(uint16_t port) { udpPort_ = port; }
  // Makes the answers come from `probeRoute`, for a process that may not use netlink. Nothing then says when
  // one has become wrong, so each lasts a second.
  void useProbes() { usesProbes_ = true; }

  // `path.local` may be unspecified, and its local port zero. The result lasts until the next call.
  const Route& find(const Path& path, uint8_t typeOfService = 0);
  // Returns true if the kernel would deliver a packet for `address` to this host's own TCP.
  bool isLocal(const Address& address, uint32_t scope);
  // Returns true if a routing rule or an IPsec policy may treat flows between the same two hosts differently.
  bool portsMatter();

  void forget();
  void forget(const Path& path);
  void forgetRules() { rulesUsePorts_.reset(); }

 private:
  using Time = std::chrono::steady_clock::time_point;
  struct Key {
    Path path;
    uint32_t typeOfService;

    bool operator<(const Key& other) const { return std::memcmp(this, &other, sizeof other) < 0; }
  };
  struct Entry {
    Route route;
    std::optional<Time> expiresAt{};
  };

  Key keyFor(const Path& path, uint8_t typeOfService);
  Entry resolve(Key key);
  Entry ask(const Key& key);
  void allowForPortRules(const Key& key, Route& route);
  NetlinkRequest requestFor(const Key& key) const;
  bool rulesUsePorts();

  Netlink& netlink_;
  Interfaces& interfaces_;
  IpsecPolicies& ipsec_;
  uint16_t udpPort_ = 0;
  bool usesProbes_ = false;
  // A cgroup may bind every new socket to a device or give it a mark, as "ip vrf exec" does.
  Socket sample_{AF_INET, SOCK_DGRAM, 0};
  uint32_t boundInterface_ = static_cast<uint32_t>(sample_.get(SOL_SOCKET, SO_BINDTOIFINDEX));
  uint32_t mark_ = static_cast<uint32_t>(sample_.get(SOL_SOCKET, SO_MARK));
  std::optional<bool> rulesUsePorts_;
  std::map<Key, Entry> entries_;
  // Segments come in trains, so most look-ups are for the latest key.
  std::pair<const Key, Entry>* latest_ = nullptr;
  std::map<NextHop, bool> localAddresses_;
};

}  // namespace widetcp
