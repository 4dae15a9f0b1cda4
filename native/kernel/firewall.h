// Firewall says what netfilter would do to packets of the IP layer, as far as we can see. Reading nftables
// and the connection tracking table needs CAP_NET_ADMIN, and reading the list of legacy iptables needs root.
#pragma once

#include <chrono>

#include "kernel/netlink.h"

namespace widetcp {

// Each value is a stronger limit than the one before it.
enum class FirewallRules : uint8_t {
  kNone,
  kSome,
  // A rule may answer a packet with a reset or an ICMP error.
  kRejecting,
  kInvisible,
};

class Firewall {
 public:
  explicit Firewall(std::function<bool(const Netlink&)> watch) : watch_(std::move(watch)) {}

  // Until this is called, the rules are invisible.
  void open();
  FirewallRules rules();
  // Returns true if the connection tracking table has any entry. This needs no privilege.
  bool tracksConnections();
  // Returns a `SegmentOwner` for a segment that has arrived on `path`, and was seen before NAT.
  int ownerOf(const Path& path);

  // A handshake may have made the table's first entry.
  void onHandshake() {
    if (!tracksConnections_) trackingExpiresAt_ = {};
  }
  void readNotifications();

 private:
  using Time = std::chrono::steady_clock::time_point;

  FirewallRules readNftables();

  std::function<bool(const Netlink&)> watch_;
  Netlink notifications_;
  Netlink requests_;
  bool isWatched_ = false;
  FirewallRules nftables_ = FirewallRules::kInvisible;
  bool haveRulesChanged_ = false;
  // Reading a large rule set blocks the event loop, so one that keeps changing is not read again before this.
  std::optional<Time> nextReadAt_;
  // The kernel announces no change to these two, so they are read again after a short time.
  FirewallRules iptables_ = FirewallRules::kNone;
  Time iptablesExpireAt_;
  bool tracksConnections_ = false;
  Time trackingExpiresAt_;
};

}  // namespace widetcp
