// kernel/ asks the kernel about the host's network: its routes, interfaces, neighbours, IPsec policies and
// firewall. Every link uses it, and it changes no setting of the host.
//
// Start with HostNetwork below, which holds one cache for each subject, and empties them when netlink
// announces a change. Then read routes.h.
#pragma once

#include <vector>

#include "kernel/firewall.h"
#include "kernel/routes.h"

namespace widetcp {

struct NetworkChanges {
  bool interfaces = false;
  // This is set for any change that may give a flow another route: to an interface, an address, a route, a
  // routing rule or an IPsec policy.
  bool routes = false;
  // These neighbours have answered, or have failed to.
  std::vector<NextHop> resolved;
  std::vector<NextHop> failed;
};

class HostNetwork {
 public:
  HostNetwork();
  HostNetwork(const HostNetwork&) = delete;

  // This descriptor is readable while a notification is waiting.
  const Socket& notifications() const { return epoll_; }
  bool hasNetlink() const { return hasNetlink_; }

  // Reads the waiting notifications, and forgets what they have made wrong. It costs one system call if there
  // are none.
  NetworkChanges readChanges();

  Routes& routes() { return routes_; }
  Interfaces& interfaces() { return interfaces_; }
  Neighbours& neighbours() { return neighbours_; }
  IpsecPolicies& ipsec() { return ipsec_; }
  Firewall& firewall() { return firewall_; }

 private:
  bool watch(const Netlink& netlink) const;
  void onRouting(const NetlinkMessage& message, NetworkChanges& changes);

  Socket epoll_;
  Netlink requests_{NETLINK_ROUTE};
  Netlink routing_{NETLINK_ROUTE};
  bool hasNetlink_ = false;
  std::chrono::steady_clock::time_point settingsExpireAt_;
  Interfaces interfaces_{requests_};
  Neighbours neighbours_{requests_};
  IpsecPolicies ipsec_{[this](const Netlink& netlink) { return watch(netlink); }};
  Firewall firewall_{[this](const Netlink& netlink) { return watch(netlink); }};
  Routes routes_{requests_, interfaces_, ipsec_};
};

}  // namespace widetcp
